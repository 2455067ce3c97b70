"""All that `setupq compare` does. Making a `Study` checks every input and output, so that no long work is wasted."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from setupq_agents.policy.agent import AGENT_FILE
from setupq_baselines.solver.reference import OptimumChoice, check_choice, find_reference
from setupq_env import Problem
from setupq_train.comparison.agents import AGENT_FOLDER, Recipe, open_agent
from setupq_train.comparison.result import Origin, Settings, Standings
from setupq_train.comparison.run import measure
from setupq_train.output.folders import check_output_files
from setupq_train.output.progress import Progress, solver_progress
from setupq_train.output.text import command_line
from setupq_train.report.files import REPORT_FILES


class Study:
    """A comparison with saved `agents` and, given a `recipe`, a new one. `source` is the problem's name or file."""

    def __init__(
        self,
        problem: Problem,
        source: str,
        settings: Settings,
        optimum: OptimumChoice,
        agents: Sequence[Path],
        recipe: Recipe | None,
        out: Path | None,
    ) -> None:
        self.problem, self.source, self.settings, self.optimum, self.recipe = problem, source, settings, optimum, recipe
        numbered = enumerate(agents, start=2 if recipe else 1)
        self.folders = {"agent" if number == 1 else f"agent-{number}": folder for number, folder in numbered}
        self.agents = {name: open_agent(folder, problem) for name, folder in self.folders.items()}
        check_choice(problem, optimum)
        self.reused = None
        if out is not None:
            check_output_files(out, REPORT_FILES, [source])
            if recipe:
                self.folders["agent"] = out / AGENT_FOLDER
                check_output_files(self.folders["agent"], [AGENT_FILE], [source])
                self.reused = recipe.reusable(problem, self.folders["agent"])

    def run(self, arguments: Sequence[str], progress: Progress) -> Standings:
        problem, budget, agents = self.problem, self.settings.budget, self.agents
        reference = find_reference(problem, self.optimum, budget, solver_progress(budget, progress))
        if self.recipe:
            folder = self.folders.get("agent")
            agents = {"agent": self.reused or self.recipe.train(problem, folder, progress, optimum=reference.optimum)}
        command = command_line("setupq", *arguments)
        origin = Origin(command, Path(self.source).name, {name: str(folder) for name, folder in self.folders.items()})
        return replace(measure(problem, agents | self.agents, reference, self.settings, progress), origin=origin)
