"""`train`: its arguments, and what a run needs before it starts."""

import os
from collections.abc import Callable
from typing import Any

import numpy as np

from setupq_agents.policy.agent import Agent
from setupq_agents.policy.algorithms import STARTS, find_algorithm
from setupq_agents.policy.records import CurvePoint
from setupq_agents.training.checkpoints import Checkpoint, RunFolder
from setupq_agents.training.evaluation import Baselines, curve_jobs, find_optimum
from setupq_agents.training.exploration import typical_delay
from setupq_agents.training.trainer import CURVE, Trainer, derived_seed
from setupq_baselines import RULES, ThresholdRule, solve, tune
from setupq_env import Problem, SetupqError, load_problem
from setupq_env.arguments import whole_number
from setupq_env.evaluation.adapters import batch_actor
from setupq_env.files.loading import ProblemSource

_LONG_DELAY = 400  # with transitions of about this many steps of the env, simulating takes longer than learning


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


def _check_start(start: object, algo: str, teacher: Any) -> None:
    if start is not None and (not isinstance(start, str) or start not in STARTS):
        raise SetupqError(f"Unknown start {start!r}. Use one of {', '.join(STARTS)}, or leave it out for the best.")
    if start is not None and (algo != "informed" or teacher is not None):
        raise SetupqError("start is for the informed algorithm without a teacher. Leave out one or the other.")


def _check_tuned(tuned: Any, problem: Problem, start: str | None) -> None:
    is_rule = isinstance(tuned, ThresholdRule) and tuned.problem == problem
    is_auto = isinstance(tuned, str) and tuned == "auto"
    does_without = tuned is None and start != "tuned"
    if not (is_rule or is_auto or does_without):
        raise SetupqError("tuned must be 'auto', what tune returned for this problem, or None if it is not the start.")


def default_steps(problem: Problem, algo: str) -> int:
    """There are fewer past 20 queues, or where a step spans thousands of jobs, so that the time stays the same."""
    if algo in ("ppo", "dqn"):
        return 200_000
    n = problem.n_queues
    rollouts = np.clip(16 * n, 48, 80) * min(1, 20 / n, _LONG_DELAY / typical_delay(problem))
    return 4096 * max(8, round(rollouts))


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
    start: str | None = None,
    tuned: Any = "auto",
) -> Agent:
    """Train an agent, and return the best policy found, with a `result` from fresh jobs.

    - `seed`: the same seed gives the same agent on the same machine, even if interrupted (but for "dqn").
    - `out`: a folder for the agent, `curve.csv` and checkpoints. The same call resumes an unfinished run there.
    - `algo`: a name in `ALGORITHMS`.
    - `steps`: rounded up to whole rollouts. The default depends on the algorithm and the number of queues.
    - `teacher`: a rule's name, "optimal" or any policy, to copy before learning starts.
    - `overwrite`: replace a finished run in `out`, or an unfinished one with other settings.
    - `tensorboard`: also log the curve to `out`/tensorboard.
    - `optimum`: to measure against, and to tell which checkpoint is best. No network learns from it. "auto" tries a
      quick solve, and else takes the stored one. None does without.
    - `progress`: called often, with the steps so far and the latest measurement.
    - `start`: "pretrained", "tuned" or "heuristic"; by default the best of them. The agent is never worse than any of
      the three, except from "heuristic": that is a baseline, which owes nothing to the solver or the tuned rule.
    - `tuned`: the tuned rule. "auto" tunes one, more roughly if `steps` is below the default; None does without.
    """
    problem = load_problem(problem)
    seed = whole_number("seed", seed, 0)
    steps = None if steps is None else whole_number("steps", steps, 1, 10**12)
    find_algorithm(algo)
    _check_optimum(optimum, problem)
    _check_start(start, algo, teacher)
    _check_tuned(tuned, problem, start)
    if tensorboard and out is None:
        raise SetupqError("TensorBoard logs need a folder. Give one with --out (out= in Python).")
    settings = Checkpoint(
        algo=algo,
        seed=seed,
        steps=steps or 0,
        problem=problem.to_dict(),
        teacher=_teacher_name(teacher, problem),
        start=start,
        curve=[],
        sha256="",
    )
    folder = None if out is None else RunFolder(out, settings, overwrite, tensorboard)

    if isinstance(teacher, str) and teacher == "optimal":
        solution = optimum if hasattr(optimum, "policy") else solve(problem)
        teacher = solution.policy
        if isinstance(optimum, str) and solution.converged:
            optimum = solution
    elif isinstance(teacher, str):
        teacher = RULES[teacher](problem)
    if isinstance(optimum, str):
        optimum = find_optimum(problem)

    usual_steps = default_steps(problem, algo)
    steps = steps or usual_steps
    if folder and folder.format_1_point:
        steps = folder.format_1_point.total_steps
    if isinstance(tuned, str):
        effort = min(1.0, max(0.02, steps / usual_steps))
        tuned = tune(problem, seed, effort=effort, threads=1)
    baselines = Baselines(problem, optimum, tuned, curve_jobs(problem, steps), derived_seed(seed, CURVE))

    from setupq_agents.training.learners import borrowed_globals  # this loads torch

    try:
        with borrowed_globals():
            trainer = Trainer(settings, steps, baselines, teacher, folder, progress or (lambda point: None))
            trainer.learn()
    finally:
        if folder:
            folder.close()
    agent = trainer.finish()
    if folder:
        agent.save(folder.path, overwrite)
        folder.drop_checkpoint()
    return agent
