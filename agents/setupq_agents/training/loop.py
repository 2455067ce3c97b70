"""A run of training: learn in stages, measure after each, keep the best, and judge it on fresh jobs."""

import dataclasses
import math
import os
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import numpy as np

from setupq_agents.policy.agent import Agent
from setupq_agents.policy.algorithms import find_algorithm
from setupq_agents.policy.records import CurvePoint
from setupq_agents.training.checkpoints import Checkpoint, RunFolder
from setupq_agents.training.judging import Baselines, curve_jobs, final_jobs, find_optimum
from setupq_baselines import RULES, solve
from setupq_env import Problem, SetupqError, load_problem
from setupq_env.arguments import whole_number
from setupq_env.arrays import Tensors
from setupq_env.evaluation.adapters import batch_actor
from setupq_env.files.loading import ProblemSource

if TYPE_CHECKING:
    from setupq_agents.training.learners import Learner

_FEWEST_STAGES, _LONGEST_STAGE = 10, 2**20  # the second in steps
_REPORTS = 200  # calls of `progress` in a run, at most, besides those for measurements
_NETWORK, _TEACHING, _CURVE, _FINAL, _STAGE = range(5)  # what a run's seeds are for


def _derived_seed(seed: int, *purpose: int) -> int:
    """Unrelated for each run and purpose, so the final jobs are neither trained on nor selected on."""
    return int(np.random.SeedSequence(seed, spawn_key=purpose).generate_state(1)[0])


def _best(curve: list[CurvePoint]) -> CurvePoint:
    """The point with the lowest cost; of equals, the latest."""
    return min(reversed(curve), key=lambda point: math.inf if point.cost is None else point.cost)


class _Run:
    def __init__(
        self,
        problem: Problem,
        algo: str,
        seed: int,
        learner: "Learner",
        optimum: Any,
        folder: RunFolder | None,
        progress: Callable[[CurvePoint], None],
    ) -> None:
        self.problem, self.algo, self.seed = problem, algo, seed
        self.learner, self.folder, self.progress = learner, folder, progress
        jobs = curve_jobs(problem, learner.total_steps)
        self.baselines = Baselines(problem, optimum, jobs, _derived_seed(seed, _CURVE))
        self.curve: list[CurvePoint] = []
        self.best = learner.agent_tensors()
        self._stages = max(_FEWEST_STAGES, learner.total_steps // _LONGEST_STAGE)
        self._seeded = self._reported = -1

    def _state(self) -> Tensors:
        return self.learner.state() | {f"best.{name}": tensor for name, tensor in self.best.items()}

    def resume(self) -> bool:
        unfinished = self.folder.resume(like=self._state()) if self.folder else None
        if unfinished:
            self.curve, state = unfinished
            self.learner.restore(state, self.curve[-1].steps)
            self.best = {name: state[f"best.{name}"] for name in self.best}
        return bool(unfinished)

    def measure(self) -> None:
        tensors = self.learner.agent_tensors()
        agent = Agent(self.problem, self.algo, tensors)
        self.curve.append(self.baselines.point(agent, self.learner.steps, self.learner.total_steps))
        if _best(self.curve) is self.curve[-1]:
            self.best = tensors
        if self.folder:
            self.folder.note(self.curve, self._state())

    def _share(self, steps: int, parts: int) -> int:
        return steps * parts // self.learner.total_steps

    def _between_rollouts(self) -> None:
        steps = self.learner.steps
        if self._share(steps, self._stages) > self._share(self.curve[-1].steps, self._stages):
            self.measure()
        if self._seeded != len(self.curve):
            self._seeded = len(self.curve)
            self.learner.reseed(_derived_seed(self.seed, _STAGE, steps))
        if steps == self.curve[-1].steps or self._share(steps, _REPORTS) > self._reported:
            self._reported = self._share(steps, _REPORTS)
            self.progress(dataclasses.replace(self.curve[-1], steps=steps))

    def learn(self) -> None:
        if self.learner.steps < self.learner.total_steps:
            self.learner.learn(self._between_rollouts)
            self.measure()
        self.progress(self.curve[-1])

    def finish(self) -> Agent:
        agent = Agent(self.problem, self.algo, self.best, self.seed, self.learner.steps)
        best = _best(self.curve)
        jobs = final_jobs(best, self.baselines.jobs)
        fresh = Baselines(self.problem, self.baselines.optimum, jobs, _derived_seed(self.seed, _FINAL))
        agent.curve = self.curve
        agent.result = fresh.verdict(agent, best.steps).model_dump()
        return agent


def _teacher_name(teacher: Any, problem: Problem) -> str | None:
    """Check the teacher, and name it for the checkpoint."""
    if isinstance(teacher, str) and teacher not in (*RULES, "optimal"):
        raise SetupqError(f"Unknown teacher {teacher!r}. Use one of {', '.join(RULES)} or optimal.")
    if teacher is None or isinstance(teacher, str):
        return teacher
    batch_actor(teacher, problem)
    return getattr(teacher, "__name__", type(teacher).__name__)


def _check_optimum(optimum: Any, problem: Problem) -> None:
    if optimum is None or (isinstance(optimum, str) and optimum == "auto"):
        return
    if not hasattr(optimum, "cost") or getattr(optimum, "problem", problem) != problem:
        raise SetupqError("optimum must be 'auto', None, or what solve or stored_optimum returned for this problem.")


def train(
    problem: ProblemSource,
    seed: int = 0,
    out: str | os.PathLike[str] | None = None,
    *,
    algo: str = "informed",
    steps: int | None = None,
    teacher: Any = None,
    overwrite: bool = False,
    tensorboard: bool = False,
    optimum: Any = "auto",
    progress: Callable[[CurvePoint], None] | None = None,
) -> Agent:
    """Train an agent on one core, and return its best checkpoint with a `result` from fresh jobs.

    - `seed`: the same seed gives the same agent on the same machine, even if interrupted (but for "dqn").
    - `out`: a folder for the agent, `curve.csv` and checkpoints. The same call resumes an unfinished run there.
    - `algo`: a name in `ALGORITHMS`.
    - `steps`: rounded up to whole rollouts. The default depends on the algorithm and the number of queues.
    - `teacher`: a rule's name, "optimal" or any policy, to copy before learning starts.
    - `overwrite`: replace a finished run in `out`, or an unfinished one with other settings.
    - `tensorboard`: also log the curve to `out`/tensorboard.
    - `optimum`: only to measure against. "auto" takes the stored one or tries a quick solve; None does without.
    - `progress`: called often, with the steps so far and the latest measurement.
    """
    problem = load_problem(problem)
    seed = whole_number("seed", seed, 0)
    steps = None if steps is None else whole_number("steps", steps, 1, 10**12)
    find_algorithm(algo)
    _check_optimum(optimum, problem)
    if tensorboard and out is None:
        raise SetupqError("TensorBoard logs need a folder. Give one with --out (out= in Python).")
    settings = Checkpoint(
        algo=algo,
        seed=seed,
        steps=steps or 0,
        problem=problem.to_dict(),
        teacher=_teacher_name(teacher, problem),
        curve=[],
        sha256="",
    )
    folder = None if out is None else RunFolder(out, settings, overwrite, tensorboard)

    if isinstance(teacher, str) and teacher == "optimal":
        solution = optimum if hasattr(optimum, "policy") else solve(problem)
        teacher = solution.policy
        optimum = solution if isinstance(optimum, str) and solution.converged else optimum
    elif isinstance(teacher, str):
        teacher = RULES[teacher](problem)
    if isinstance(optimum, str):
        optimum = find_optimum(problem)

    from setupq_agents.training.imitation import imitate
    from setupq_agents.training.learners import borrowed_globals, make_learner

    try:
        with borrowed_globals():
            learner = make_learner(algo, problem, steps, _derived_seed(seed, _NETWORK))
            run = _Run(problem, algo, seed, learner, optimum, folder, progress or (lambda point: None))
            if not run.resume():
                if teacher is not None:
                    imitate(learner, problem, teacher, _derived_seed(seed, _TEACHING))
                run.measure()
            run.learn()
    finally:
        if folder:
            folder.close()
    agent = run.finish()
    if folder:
        agent.save(folder.path, overwrite)
        folder.drop_checkpoint()
    return agent
