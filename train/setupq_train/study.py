"""All that `setupq compare` does. Making a `Study` checks every input and output, so that no long work is wasted."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

from setupq_agents.policy.agent import AGENT_FILE
from setupq_baselines import load_rule
from setupq_baselines.solver.reference import OptimumChoice, check_choice, find_reference
from setupq_env import Problem, load_orders
from setupq_env.evaluation.adapters import Policy
from setupq_train.comparison.agents import AGENT_FOLDER, Recipe, open_agent
from setupq_train.comparison.measurement import measure, with_replays
from setupq_train.comparison.result import Origin, Standings
from setupq_train.comparison.settings import Settings
from setupq_train.comparison.tuning import tuned_policies
from setupq_train.output.folders import check_output_files
from setupq_train.output.progress import Progress, solver_progress
from setupq_train.output.text import command_line, plain
from setupq_train.policies import RULE, TUNED, Entry, entry, numbered_paths
from setupq_train.report.files import check_report_folder


@dataclass
class Study:
    problem: Problem
    source: str  # the problem's name or file
    settings: Settings
    optimum: OptimumChoice
    agents: Sequence[Path]
    rules: Sequence[Path]
    tune: bool
    recipe: Recipe | None  # for an agent to train
    out: Path | None
    orders_file: Path | None

    def __post_init__(self) -> None:
        self.folders = numbered_paths("agent", self.agents, 2 if self.recipe else 1)
        self.files = numbered_paths(RULE, self.rules)
        self.saved: dict[str, Policy] = {name: open_agent(path, self.problem) for name, path in self.folders.items()}
        self.saved |= {name: load_rule(path, self.problem) for name, path in self.files.items()}
        self.orders = None if self.orders_file is None else load_orders(self.orders_file, self.problem)
        check_choice(self.problem, self.optimum)
        self.reused = None
        if self.out is not None:
            check_report_folder(self.out, [self.source, *map(str, self.rules), str(self.orders_file or self.source)])
            if self.recipe:
                self.folders["agent"] = self.out / AGENT_FOLDER
                check_output_files(self.folders["agent"], [AGENT_FILE], [self.source])
                self.reused = self.recipe.reusable(self.problem, self.folders["agent"])

    def _entries(self) -> dict[str, Entry]:
        """A rule is labelled with its file. So is an agent with its folder, if there are several agents."""
        entries = {}
        for name, path in self.files.items():
            entries[name] = Entry("Your rule", f"your rule in {plain(path, 40)}", remark=plain(path, 24))
        for name, path in self.folders.items() if len(self.agents) + bool(self.recipe) > 1 else ():
            entries[name] = entry(name, own=True)._replace(remark=plain(path, 20))
        return entries

    def run(self, arguments: Sequence[str], progress: Progress) -> Standings:
        problem = self.problem
        settings = self.settings
        own = self.saved
        reference = find_reference(problem, self.optimum, settings.budget, solver_progress(settings.budget, progress))
        tuned = tuned_policies(problem, settings.seed, progress) if self.tune else {}
        if self.recipe:
            folder = self.folders.get("agent")
            rivals = {"optimum": reference.optimum, "tuned": tuned.get(TUNED, "auto")}
            own = {"agent": self.reused or self.recipe.train(problem, folder, progress, **rivals)} | own
        comparison = measure(problem, own, tuned, reference, self.optimum in ("auto", "solve"), settings, progress)
        if self.orders is not None:
            comparison = with_replays(comparison, self.orders, progress)
        folders = {name: str(path) for name, path in self.folders.items()}
        files = {name: str(path) for name, path in self.files.items()}
        origin = Origin(command_line("setupq", *arguments), Path(self.source).name, folders, files)
        return replace(comparison, origin=origin, entries=comparison.entries | self._entries())
