"""setupq against the tools that a user would pick instead."""

from functools import partial
from itertools import count
from typing import Any
from unittest import mock

import gymnasium as gym
import numpy as np
from scipy import stats

from benchmarks.timing import Stopwatch, Trial, figure, print_table, require
from setupq_baselines import CMu, PaperHeuristic
from setupq_env import evaluate, load_problem
from setupq_env.kernels import Threads
from setupq_env.specs import PLAIN, RANDOM, SHAPED


def evaluator(stopwatch: Stopwatch) -> None:
    from benchmarks.peer_simulators import ciw_cost, simpy_cost, tuned_simpy_cost

    problem, seeds = load_problem("paper-54"), count()
    cmu, heuristic = CMu(problem), PaperHeuristic(problem)
    for policy in (cmu, heuristic):
        evaluate(problem, policy, 1000, lead_times=policy is cmu)  # compile
    reference = evaluate(problem, cmu, jobs=10_000_000)

    def ours(policy: Any, threads: int, _: Any, jobs: int, seed: int, lead_times: bool = False) -> float | None:
        return evaluate(problem, policy, jobs, seed, threads=threads, lead_times=lead_times).cost

    rivals: dict[str, tuple[Any, int]] = {
        "SimPy, cμ": (simpy_cost, 50_000),
        "Ciw, cμ": (ciw_cost, 30_000),
        "SimPy tuned by hand, cμ": (tuned_simpy_cost, 100_000),
        "setupq, cμ, one core": (partial(ours, cmu, 1), 10_000_000),
        "setupq, cμ, two cores": (partial(ours, cmu, 2), 10_000_000),
        "setupq, cμ, one core, with lead times": (partial(ours, cmu, 1, lead_times=True), 10_000_000),
        "setupq, heuristic, one core": (partial(ours, heuristic, 1), 10_000_000),
    }
    timings = stopwatch.interleave(
        {name: Trial(partial(simulate, problem, jobs), seeds.__next__) for name, (simulate, jobs) in rivals.items()}
    )
    best_peer = max(rivals[name][1] / timings[name].median for name in ("SimPy, cμ", "Ciw, cμ"))
    rows = []
    for name, (_, jobs) in rivals.items():
        costs = timings[name].answers
        mean, ci = np.mean(costs), stats.sem(costs) * stats.t.ppf(0.995, len(costs) - 1)
        if not name.startswith("setupq"):
            agrees = abs(mean - reference.cost) <= ci + reference.ci
            require(agrees, f"{name} gave {mean:.2f} ± {ci:.2f}, and setupq {reference.cost:.2f}.")
        ratio = jobs / timings[name].median / best_peer
        rows.append((name, timings[name].rate(jobs / 1000), f"{figure(ratio)}×", f"{mean:.2f} ± {ci:.2f}"))
    header = ("Simulator", "Thousand jobs a second", "Against the faster of the first two", "Cost, with 99% interval")
    print_table("Evaluating a rule on example 54", header, rows)


def stepping(env: Any, steps: int) -> Trial:
    """Random actions, drawn beforehand. A single env is reset when its episode ends, and that is timed too."""
    env.reset(seed=0)
    env.action_space.seed(0)
    actions = [env.action_space.sample() for _ in range(steps)]
    single = isinstance(env, gym.Env)

    def run(_: Any) -> None:
        for action in actions:
            _, _, terminated, truncated, _ = env.step(action)
            if single and (terminated or truncated):
                env.reset()

    run(None)  # compile
    return Trial(run)


def _race_cartpole(stopwatch: Stopwatch, title: str, make: Any, steps: int, copies: int) -> None:
    names = ("CartPole-v1", PLAIN, SHAPED, RANDOM)
    timings = stopwatch.interleave({name: stepping(make(name), steps) for name in names})
    rows = []
    for name, timing in timings.items():
        ratios = [f"{figure(timings[rival].median / timing.median)}×" for rival in names[:2]]
        rows.append((name, timing.rate(steps * copies / 1000), *ratios))
    print_table(title, ("Env", "Thousand steps a second", "Against CartPole", "Against the plain env"), rows)


def _drawing_share(stopwatch: Stopwatch, env: Any, restart: str, steps: int) -> str:
    """The share of a run's time that goes on the method which draws new problems and begins their episodes."""
    method = getattr(env.unwrapped, restart)
    spells = []

    def timed(*arguments: Any, **options: Any) -> Any:
        start = stopwatch.clock()
        result = method(*arguments, **options)
        spells.append(stopwatch.clock() - start)
        return result

    trial = stepping(env, steps)
    setattr(env.unwrapped, restart, timed)
    seconds = stopwatch.interleave({RANDOM: trial})[RANDOM].seconds
    return f"{sum(spells) / sum(seconds):.1%}"


def _vec_stepping(envs: Any, steps: int) -> Trial:
    envs.reset()
    actions = np.random.default_rng(0).integers(envs.action_space.n, size=(steps, envs.num_envs))

    def run(_: Any) -> None:
        for row in actions:
            envs.step(row)

    run(None)  # compile
    return Trial(run)


def _race_vec_envs(stopwatch: Stopwatch, total: int = 2**15) -> None:
    from stable_baselines3.common.env_util import make_vec_env

    from setupq_agents import NativeVecEnv

    rows = []
    for copies in (1, 8, 64, 512):
        trials = {
            make.__name__: _vec_stepping(make(SHAPED, copies, seed=0), total // copies)
            for make in (make_vec_env, NativeVecEnv)
        }
        theirs, ours = stopwatch.interleave(trials).values()
        ratio = f"{figure(theirs.median / ours.median)}×"
        rows.append((copies, theirs.rate(total / 1000), ours.rate(total / 1000), ratio))
    header = ("Copies", "`make_vec_env`, thousand steps a second", "`NativeVecEnv`", "Ratio")
    print_table("Stable-Baselines3's `VecEnv` on the shaped env", header, rows)


def env(stopwatch: Stopwatch) -> None:
    _race_cartpole(stopwatch, "`step` through `gym.make`", gym.make, 30_000, 1)
    _race_cartpole(stopwatch, "Native vector env, 1,024 copies", partial(gym.make_vec, num_envs=1024), 2001, 1024)
    shares = [
        ("`gym.make`", _drawing_share(stopwatch, gym.make(RANDOM), "reset", 30_000)),
        ("1,024 copies", _drawing_share(stopwatch, gym.make_vec(RANDOM, 1024), "_begin", 2000)),
    ]
    print_table("Drawing problems in the random env", ("Env", "Share of the time"), shares)
    _race_vec_envs(stopwatch)


def _stepping_on(threads: Threads, name: str, copies: int, steps: int) -> Trial:
    """Its answer is the sum of the last rewards."""
    envs = gym.make_vec(name, copies)
    envs.reset(seed=0)
    envs.action_space.seed(0)
    actions = [envs.action_space.sample() for _ in range(steps)]

    def run(_: Any) -> float:
        with mock.patch("setupq_env.vector._threads", lambda process: threads):
            for action in actions:
                rewards = envs.step(action)[1]
        return rewards.sum()

    run(None)  # compile
    return Trial(run)


def cores(stopwatch: Stopwatch, copies: int = 16_384, steps: int = 200) -> None:
    rows = []
    with Threads(1) as alone, Threads(2) as pair:
        for name in (PLAIN, SHAPED, RANDOM):
            trials = {str(threads.count): _stepping_on(threads, name, copies, steps) for threads in (alone, pair)}
            one, two = stopwatch.interleave(trials).values()
            require(one.answers == two.answers, f"{name} gave other rewards on two cores than on one.")
            amount = steps * copies / 1000
            rows.append((name, one.rate(amount), two.rate(amount), f"{figure(one.median / two.median)}×"))
    header = ("Env", "Thousand steps a second, one core", "Two cores", "Ratio")
    print_table(f"Native vector env, {copies:,} copies", header, rows)
