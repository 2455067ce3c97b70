"""A trained agent, and its folder: `agent.json` and `weights.safetensors`."""

import math
import os
import warnings
from pathlib import Path
from typing import Any

import numpy as np
import safetensors.numpy

from setupq_agents.policy.algorithms import ALGORITHMS, find_algorithm
from setupq_agents.policy.records import CurvePoint, Result, RunRecord
from setupq_env import CompiledPolicy, Problem, SetupqError, load_problem
from setupq_env.arrays import Ints, Tensors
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
from setupq_env.simulator.guard import queue_scales

AGENT_FILE, WEIGHTS_FILE = "agent.json", "weights.safetensors"
_TABLE_SIZE, _MOST_TABLED_QUEUES = 2**23, 8


class AgentRecord(RunRecord):
    result: Result


def _box(problem: Problem) -> Ints:
    """The sides of the box of states whose actions are noted. With many queues, states seldom come again."""
    n = problem.n_queues
    if n > _MOST_TABLED_QUEUES:
        return np.zeros(n, np.int64)
    scales = queue_scales(problem)
    sides = np.sqrt(scales["batch"] * scales["usual"] / scales["priority"].clip(0.01) ** 0.5)
    sides = sides.clip(max=sides.min() * 20)
    sides *= (_TABLE_SIZE / n / sides.prod()) ** (1 / n)
    return np.minimum(sides, 4 * scales["far"]).astype(np.int64)


def refuse_finished(folder: Path) -> None:
    if os.path.lexists(folder / AGENT_FILE):
        raise SetupqError(
            f"{folder} already holds a finished agent. Choose another folder, or replace it with --overwrite "
            "(overwrite=True in Python)."
        )


class Agent(CompiledPolicy):
    """A trained policy, from `train` or `load`. It takes the env's own observation, and needs no torch.

    - `problem`, `algo`, `seed`, `steps`: what it was trained on, how, and for how long.
    - `curve`: the measurements during training. The agent is the checkpoint with the lowest cost among them.
    - `result`: its cost on fresh jobs, against the rules and the optimum, ready for JSON.
    """

    def __init__(self, problem: ProblemSource, algo: str, tensors: Tensors, seed: int = 0, steps: int = 0) -> None:
        super().__init__(problem)
        n, algorithm = self.problem.n_queues, find_algorithm(algo)
        self.algo, self.seed, self.steps = algo, seed, steps
        self.curve: list[CurvePoint] = []
        self.result: dict[str, Any] = {}
        self._tensors = {name: np.ascontiguousarray(tensors[name]) for name in algorithm.layout(n)}
        sides = _box(self.problem)
        packed = b"".join(part.tobytes() for part in (sides.astype(np.float64), *self._tensors.values()))
        self.figures = np.frombuffer(packed + bytes(-len(packed) % 8), np.float64).copy()
        self.table = np.zeros(n * math.prod(sides.tolist()), np.int8)
        self.job_budget = 50_000_000 if n <= 4 else 80_000_000 // (n + 4)

    @property
    def decide(self) -> Any:
        return find_algorithm(self.algo).decide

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
        )
        write_atomically(folder / WEIGHTS_FILE, safetensors.numpy.save(self._tensors))
        write_atomically(folder / AGENT_FILE, record.model_dump_json(indent=1) + "\n")  # last: it marks the run done


def _read(folder: Path) -> Agent:
    record = parse_record(read_bytes(folder / AGENT_FILE), AgentRecord, folder / AGENT_FILE)
    if record.algo not in ALGORITHMS:
        raise DamageError(f"its algorithm is none of {', '.join(ALGORITHMS)}")
    problem = stored_problem(record.problem)
    tensors, _ = read_tensors(folder / WEIGHTS_FILE)
    check_tensors(tensors, find_algorithm(record.algo).layout(problem.n_queues), record.sha256)
    agent = Agent(problem, record.algo, tensors, record.seed, record.steps)
    agent.curve, agent.result = record.curve, record.result.model_dump()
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
