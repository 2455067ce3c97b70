"""A trained agent, and its folder: `agent.json` and `weights.safetensors`."""

import os
import warnings
from pathlib import Path
from typing import Any, Literal

import numpy as np
import safetensors.numpy

from setupq_agents.policy.algorithms import ALGORITHMS, NetworkPolicy, find_algorithm, largest_file
from setupq_agents.policy.old_formats import old_layout, upgraded
from setupq_agents.policy.records import FORMAT_VERSION, CurvePoint, Result, RunRecord
from setupq_baselines import PaperHeuristic, ThresholdRule
from setupq_env import CompiledPolicy, Problem, SetupqError, load_problem
from setupq_env.arrays import Tensors
from setupq_env.files.loading import ProblemSource
from setupq_env.files.storage import writable_folder, write_atomically
from setupq_env.files.tensors import (
    DamageError,
    check_tensors,
    digest,
    explaining_damage,
    parse_record,
    read_bytes,
    read_tensors,
    stored_problem,
)
from setupq_env.model.problem import without_names

AGENT_FILE = "agent.json"
WEIGHTS_FILE = "weights.safetensors"
# An agent that follows the tuned rule saves these of its numbers, with -1 for infinity. Older ones lack the last.
_RULE_TENSORS = ("busy", "empty", "choices", "ranks", "via", "via_jobs")
Follows = Literal["network", "tuned", "heuristic"]


class AgentRecord(RunRecord):
    result: Result
    follows: Follows = "network"


def refuse_finished(folder: Path) -> None:
    if os.path.lexists(folder / AGENT_FILE):
        raise SetupqError(
            f"{folder} already holds a finished agent. Choose another folder, or replace it with --overwrite "
            "(overwrite=True in Python)."
        )


class Agent(CompiledPolicy):
    """A trained policy, from `train` or `load`. It takes the env's own observation, and needs no torch.

    - `problem`, `algo`, `seed`, `steps`: what it was trained on, how, and for how long.
    - `curve`: the measurements during training.
    - `result`: its cost on fresh jobs, against the rules and the optimum, ready for JSON.
    - `follows`: "network", or "tuned" or "heuristic" if no network beat that rule, so that the agent is the rule.
    """

    def __init__(
        self,
        problem: ProblemSource,
        algo: str,
        tensors: Tensors | ThresholdRule | PaperHeuristic,
        seed: int = 0,
        steps: int = 0,
    ) -> None:
        super().__init__(problem)
        self.algo = algo
        self.seed = seed
        self.steps = steps
        self.curve: list[CurvePoint] = []
        self.result: dict[str, Any] = {}
        self.follows: Follows = "network"
        self._tensors: Tensors = {}
        self._policy: CompiledPolicy
        if isinstance(tensors, PaperHeuristic):
            self._policy = tensors
            self.follows = "heuristic"
        elif isinstance(tensors, ThresholdRule):
            self._policy = tensors
            self.follows = "tuned"
            numbers = {name: np.ascontiguousarray(getattr(tensors.numbers, name), np.float64) for name in _RULE_TENSORS}
            self._tensors = {name: np.where(np.isinf(own), -1.0, own) for name, own in numbers.items()}
        else:
            layout = find_algorithm(algo).layout(self.problem.n_queues)
            if "trips" in layout and "trips" not in tensors:  # a network of an older format
                tensors = upgraded(self.problem, tensors)
            self._tensors = {name: np.ascontiguousarray(tensors[name]) for name in layout}
            self._policy = NetworkPolicy(self.problem, algo, self._tensors)
        self.figures = self._policy.figures
        self.table = self._policy.table
        self.notes_size = self._policy.notes_size
        self.job_budget = self._policy.job_budget

    @property
    def decide(self) -> Any:
        """The kernel."""
        return self._policy.decide

    def __repr__(self) -> str:
        return f"<Agent {self.algo}: {self.problem.n_queues} queues, seed {self.seed}, {self.steps:,} steps>"

    def check_problem(self, problem: Problem) -> None:
        """Refuse a problem of another size, and warn of one with other rates or costs."""
        if problem.n_queues != self.problem.n_queues:
            raise SetupqError(
                f"This agent was trained on {self.problem.n_queues} queues, but the problem has {problem.n_queues}. "
                "Train an agent on this problem."
            )
        if without_names(problem) != without_names(self.problem):
            warnings.warn(
                "This agent was trained on other rates or costs. It acts as it learnt to there, which may be poor or "
                "unstable here. Train an agent on this problem.",
                stacklevel=2,
            )

    def save(self, folder: str | os.PathLike[str], overwrite: bool = False) -> None:
        """Write the agent to a folder, for `load`. An agent that is there already stays, unless `overwrite`."""
        folder = writable_folder(folder)
        if not overwrite:
            refuse_finished(folder)
        record = AgentRecord(
            algo=self.algo,
            seed=self.seed,
            steps=self.steps,
            problem=self.problem.to_dict(),
            curve=self.curve,
            sha256=digest(self._tensors),
            result=Result(**self.result),
            follows=self.follows,
        )
        write_atomically(folder / WEIGHTS_FILE, safetensors.numpy.save(self._tensors))
        write_atomically(folder / AGENT_FILE, record.model_dump_json(indent=1) + "\n")  # last: it marks the run done


def _read_policy(folder: Path, record: AgentRecord, problem: Problem) -> Tensors | ThresholdRule | PaperHeuristic:
    tensors, _ = read_tensors(folder / WEIGHTS_FILE, largest_file(problem.n_queues))
    if record.follows == "network":
        layout = find_algorithm(record.algo).layout(problem.n_queues)
        if record.format_version < FORMAT_VERSION and "trips" in layout:
            layout = old_layout(problem.n_queues, record.format_version)
        check_tensors(tensors, layout, record.sha256)
        return tensors
    if record.follows == "heuristic":
        check_tensors(tensors, {}, record.sha256)
        return PaperHeuristic(problem)
    names = _RULE_TENSORS if "via_jobs" in tensors else _RULE_TENSORS[:-1]
    check_tensors(tensors, {name: (np.shape(tensors.get(name, 0)), np.float64) for name in names}, record.sha256)
    try:
        return ThresholdRule(problem, **{name: np.where(tensors[name] < 0, np.inf, tensors[name]) for name in names})
    except SetupqError:
        raise DamageError("its rule is not valid") from None


def _read(folder: Path) -> Agent:
    record = parse_record(read_bytes(folder / AGENT_FILE), AgentRecord, folder / AGENT_FILE)
    if record.algo not in ALGORITHMS:
        raise DamageError(f"its algorithm is none of {', '.join(ALGORITHMS)}")
    problem = stored_problem(record.problem)
    agent = Agent(problem, record.algo, _read_policy(folder, record, problem), record.seed, record.steps)
    agent.curve = record.curve
    agent.result = record.result.model_dump(exclude_unset=True)
    return agent


def load(folder: str | os.PathLike[str], problem: ProblemSource | None = None) -> Agent:
    """The agent that `train` or `Agent.save` left in a folder. No code in the folder is run.

    With `problem`, check that the agent suits it: another number of queues is an error, other figures a warning.
    """
    folder = Path(folder)
    if not os.path.lexists(folder / AGENT_FILE):
        raise SetupqError(
            f"There is no saved agent in {folder}: it has no {AGENT_FILE}. Give the folder that training wrote to. "
            "If that was interrupted, run it again to finish."
        )
    with explaining_damage(f"The saved agent in {folder}", "Copy it again, or train a new one."):
        agent = _read(folder)
    if problem is not None:
        agent.check_problem(load_problem(problem))
    return agent
