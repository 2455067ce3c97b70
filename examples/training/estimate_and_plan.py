"""An entry for the benchmark's blind track that estimates the problem from what it sees, and solves the estimate.

python estimate_and_plan.py

It knows the form of the model but none of its figures, and takes service and set-up times to be gamma.
"""

from typing import NamedTuple

import numpy as np

from setupq_baselines import solve
from setupq_env import SWITCH, load_problem
from setupq_train import benchmark

COPIES = 20
PLANS_AT = (12_500, 50_000, 200_000)  # steps


class Steps(NamedTuple):
    """Each array has a row for each step."""

    lengths: np.ndarray
    changes: np.ndarray
    origins: np.ndarray
    targets: np.ndarray
    durations: np.ndarray
    holding_costs: np.ndarray
    setup_costs: np.ndarray


def explore(lengths, positions, random):
    """Empty the present queue, then go to any other that has jobs. That is stable, and tries every changeover."""
    preferences = (lengths > 0) * (1 + random.random(lengths.shape))
    preferences[np.arange(len(lengths)), positions] += np.where(lengths[np.arange(len(lengths)), positions], 2, 0.5)
    return preferences.argmax(axis=1)


def scv(times):
    return round(float(times.var() / times.mean() ** 2), 3)


def estimate(steps):
    n = steps.lengths.shape[1]
    rows = np.arange(len(steps.targets))
    stays = steps.origins == steps.targets
    serves = stays & (steps.lengths[rows, steps.targets] > 0)
    # A step in which a job left and none came shows the holding costs exactly, and that no time went on a set-up.
    quiet = (steps.changes.sum(axis=1) == -1) & (np.abs(steps.changes).sum(axis=1) == 1)
    holding_costs = np.linalg.lstsq(steps.lengths[quiet], steps.holding_costs[quiet] / steps.durations[quiet])[0]
    preemptive = bool((np.abs(steps.changes[serves]).sum(axis=1) == 1).all())  # each arrival ends a step

    queues = []
    setup_costs = np.zeros((n, n))
    setup_times = np.zeros((n, n))
    for k in range(n):
        elsewhere = steps.targets != k
        arrival_rate = steps.changes[elsewhere, k].sum() / steps.durations[elsewhere].sum()
        services = serves & ~elsewhere
        finished = (services & quiet).sum() if preemptive else services.sum()
        queue = {"arrival_rate": arrival_rate, "holding_cost": holding_costs[k]}
        queue["service_rate"] = finished / steps.durations[services].sum()
        if not preemptive:
            queue |= {"service": "gamma", "service_scv": max(scv(steps.durations[services]), 0.01)}
        switches = ~stays & ~elsewhere
        is_timed = not (switches & quiet).any()
        for origin in set(range(n)) - {k}:
            made = switches & (steps.origins == origin)
            made = made if made.any() else switches
            setup_costs[origin, k] = steps.setup_costs[made].mean()
            setup_times[origin, k] = steps.durations[made].mean() if is_timed else 0
        if is_timed:
            queue["setup_time_scv"] = scv(steps.durations[switches] / setup_times[steps.origins[switches], k])
        queues.append(queue)
    tables = {"setup_costs": setup_costs.tolist(), "setup_times": setup_times.tolist()}
    return load_problem({"queue": queues, "preemptive": preemptive, **tables})


def blind(make_env, seed, plans_at=PLANS_AT):
    envs = make_env(COPIES, max_episode_steps=-1)
    random = np.random.default_rng(seed)
    observations, _ = envs.reset(seed=seed)
    n = observations.shape[1] // 2
    history = []
    for count in range(COPIES, plans_at[-1] + 1, COPIES):
        lengths = observations[:, :n].astype(float)
        origins = observations[:, n:].argmax(axis=1)
        targets = explore(lengths, origins, random)
        observations, _, _, _, infos = envs.step(SWITCH + targets)  # a switch to the present queue stays there
        costs = (infos["duration"], infos["holding_cost"], infos["setup_cost"])
        history.append((lengths, observations[:, :n] - lengths, origins, targets, *costs))
        if count in plans_at:
            problem = estimate(Steps(*map(np.concatenate, zip(*history, strict=True))))
            yield solve(problem, max_seconds=None).policy


if __name__ == "__main__":
    result = benchmark(blind, "runs/estimate-and-plan", track="blind", name="Estimate and plan")
    print(f"Its interquartile mean gap is {result['entry']['iqm_gap']:.2%}. See runs/estimate-and-plan/benchmark.html.")
