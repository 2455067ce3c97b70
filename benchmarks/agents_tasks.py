"""The runner's tasks for benchmarks/agents.py: train one agent, and measure one that is saved."""

import time
from functools import cache
from typing import Any

import numpy as np

from setupq_agents import Agent, CurvePoint, load, train
from setupq_baselines import evaluate_exactly
from setupq_env import Estimate, Problem, evaluate
from setupq_env.evaluation.estimates import per_time
from setupq_env.evaluation.runs import AREAS, CLOCK, SETUP_COST, Runs
from setupq_env.kernels import Threads

BACKLOG = 500
_RUNS = 16


@cache
def _warm_up(algo: str) -> None:
    """Keep importing and compiling out of the timings."""
    train("paper-1", algo=algo, steps=1)


def trained(problem: Problem, algo: str, seed: int, folder: str) -> dict[str, Any]:
    """Train with default settings. `timeline` has the CPU seconds at which each checkpoint was measured."""
    _warm_up(algo)
    start, seconds = time.process_time(), {}

    def note(point: CurvePoint) -> None:
        seconds.setdefault(point.steps, time.process_time() - start)

    agent = train(problem, seed, algo=algo, progress=note)
    spent = time.process_time() - start
    agent.save(folder, overwrite=True)
    timeline = [{"seconds": seconds[point.steps], **vars(point)} for point in agent.curve]
    return agent.result | {"seconds": spent, "timeline": timeline}


def exact_cost(folder: str) -> dict[str, Any]:
    agent = load(folder)
    return evaluate_exactly(agent.problem, agent, tolerance=2e-3, max_seconds=90, threads=1).to_dict()


def long_simulation(folder: str) -> dict[str, Any]:
    """For an agent whose exact cost has wide bounds."""
    agent = load(folder)
    return evaluate(agent.problem, agent, jobs=200_000_000, seed=1, threads=1).to_dict()


def cost_after_backlog(agent: Agent, jobs: int) -> Estimate:
    """Start with `BACKLOG` jobs in each queue, wait three times as long as they need at best, and measure the cost."""
    problem = agent.problem
    allowed = 3 * BACKLOG * (1 / problem.service_rates).sum() / (1 - problem.load)
    times = allowed + np.array([0, jobs / _RUNS / problem.arrival_rates.sum()])
    runs = Runs(problem, agent, _RUNS, seed=0, times=times)
    runs.system.reset(([BACKLOG] * problem.n_queues, 0))
    with Threads(1) as thread:
        if not runs.advance(1, 10**9, thread):
            raise RuntimeError("the agent takes too many steps")
    kept = np.diff(runs.totals, axis=1)
    return per_time(kept[..., AREAS:] @ problem.holding_costs + kept[..., SETUP_COST], kept[..., CLOCK])


def backlog(folder: str) -> dict[str, float]:
    agent = load(folder)
    return cost_after_backlog(agent, 8_000_000 if agent.problem.n_queues <= 4 else 2_000_000)._asdict()
