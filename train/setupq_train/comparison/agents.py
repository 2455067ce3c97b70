"""Training, reusing and opening agents, for `setupq train` and `setupq compare`."""

import os
from dataclasses import asdict, dataclass, fields
from pathlib import Path
from typing import Any

from setupq_agents import Agent, CurvePoint, load, train
from setupq_agents.policy.agent import AGENT_FILE
from setupq_agents.policy.algorithms import STARTS, find_algorithm
from setupq_baselines import RULES, Optimum
from setupq_baselines.solver.budget import Budget
from setupq_baselines.solver.reference import OptimumChoice, find_reference
from setupq_env import Problem, SetupqError
from setupq_env.messages import quoted
from setupq_train.output.progress import Progress
from setupq_train.output.text import listed, number
from setupq_train.policies import OPTIMAL

AGENT_FOLDER = "agent"  # inside the --out of compare
_SOLVING_SECONDS = 10


def _measurement(point: CurvePoint) -> str:
    """Such as "cost 23.4, heuristic 24.1, optimal 23.1": the agent, the best rule and the optimum."""
    known = {name: cost for name, cost in point.baselines.items() if cost is not None}
    best_rule = sorted(known.keys() - {OPTIMAL}, key=known.__getitem__)[:1]
    rivals = [f"{name} {number(known[name])}" for name in (*best_rule, OPTIMAL) if name in known]
    return ", ".join([point.status if point.cost is None else f"cost {number(point.cost)}", *rivals])


def _cost_only(problem: Problem, choice: OptimumChoice) -> Optimum | None:
    """The optimum without its policy or its regrets. It can label a curve, but cannot help to choose a checkpoint."""
    optimum = choice
    if isinstance(optimum, str):
        optimum = find_reference(problem, choice, Budget(max_seconds=_SOLVING_SECONDS)).optimum
    if optimum is None:
        return None
    return Optimum(**{field.name: getattr(optimum, field.name) for field in fields(Optimum)})


@dataclass(frozen=True)
class Recipe:
    """The flags that decide which agent comes of training, and whether it may replace a saved one."""

    algo: str
    seed: int
    steps: int | None
    teacher: str | None
    start: str | None
    overwrite: bool
    unaided: bool = False

    def __post_init__(self) -> None:
        """Check the flags now. `train` would refuse bad ones too, but only after solving and tuning."""
        find_algorithm(self.algo)
        if self.teacher not in (None, *RULES, OPTIMAL):
            raise SetupqError(f"Unknown teacher {quoted(self.teacher)}. Use one of {', '.join(RULES)} or {OPTIMAL}.")
        if self.start is not None and (self.start not in STARTS or self.algo != "informed" or self.teacher):
            raise SetupqError(f"--start takes one of {', '.join(STARTS)}, and goes with no other --algo or --teacher.")
        uses_pretrained = self.algo == "informed" and self.start != "heuristic"
        if self.unaided and (uses_pretrained or self.teacher == OPTIMAL):
            raise SetupqError(
                "--unaided rules out the optimal teacher, and the pretrained agent, which the solver taught. "
                "Use it with --algo model-free or with --start heuristic."
            )

    @property
    def flags(self) -> dict[str, object]:
        """`unaided` is None if it is off, as it is in an agent that was saved without that key."""
        flags = {flag: value for flag, value in asdict(self).items() if flag != "overwrite"}
        return flags | {"unaided": self.unaided or None}

    def train(self, problem: Problem, folder: Path | None, progress: Progress, **options: Any) -> Agent:
        def report(point: CurvePoint) -> None:
            progress("Training", point.steps / point.total_steps, _measurement(point))

        progress("Training", None, "")
        arguments = asdict(self) | options
        if arguments.pop("unaided"):
            arguments["optimum"] = _cost_only(problem, options.get("optimum", "auto"))
        agent = train(problem, out=folder, progress=report, **arguments)
        if folder is not None:
            agent.result["settings"] = self.flags  # the agent's own `steps` are rounded up, so keep the flags too
            agent.save(folder, overwrite=True)
        return agent

    def reusable(self, problem: Problem, folder: Path) -> Agent | None:
        """The finished agent in the folder, if there is one. It must be the one that this recipe would give."""
        if self.overwrite or not os.path.lexists(folder / AGENT_FILE):
            return None
        agent = load(folder)
        recorded = agent.result.get("settings")
        differing = ["problem"] if agent.problem != problem else []
        if isinstance(recorded, dict):
            differing += [f"--{flag}" for flag, value in self.flags.items() if recorded.get(flag) != value]
        if differing or not isinstance(recorded, dict):
            difference = f"another {listed(differing)}" if differing else "settings that it does not record"
            raise SetupqError(
                f"{folder} holds a finished agent, trained with {difference}. Choose another --out, replace it with "
                f"--overwrite, or compare it with --agent {folder} in place of --train."
            )
        return agent


def open_agent(folder: Path, problem: Problem) -> Agent:
    """The agent in a folder that `train` or `compare --train` wrote."""
    nested = folder / AGENT_FOLDER
    only_nested = os.path.lexists(nested / AGENT_FILE) and not os.path.lexists(folder / AGENT_FILE)
    return load(nested if only_nested else folder, problem)
