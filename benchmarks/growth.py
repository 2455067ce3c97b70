"""How time and memory grow with the jobs simulated, the copies of the env, the queues and the solver's states."""

import tracemalloc
from collections.abc import Callable
from functools import partial
from typing import Any

import gymnasium as gym

from benchmarks.races import stepping
from benchmarks.timing import Stopwatch, Trial, figure, print_table
from setupq_baselines import PaperHeuristic
from setupq_baselines.solver.corrections import ValueIteration
from setupq_baselines.solver.model import Model
from setupq_baselines.solver.region import Outline
from setupq_baselines.solver.stage import Stage
from setupq_env import evaluate, load_problem
from setupq_env.kernels import Threads
from setupq_env.specs import PLAIN


def peak_kilobytes(work: Callable[[], Any]) -> str:
    """The most memory that the work holds at once. Kernels cannot allocate, so tracemalloc sees all of it."""
    tracemalloc.start()
    work()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return figure(peak / 1000)


def _evaluation(problem: Any, jobs: int) -> Trial:
    policy = PaperHeuristic(problem)
    evaluate(problem, policy, 1000)  # compile
    return Trial(lambda _: evaluate(policy.problem, policy, jobs, threads=1))


def _one_step(make: Callable[[], Any]) -> None:
    env = make()
    env.reset(seed=0)
    env.step(env.action_space.sample())


def _jobs(stopwatch: Stopwatch) -> None:
    sizes = {f"{jobs:,}": jobs for jobs in (400_000, 4_000_000, 40_000_000)}
    trials = {name: _evaluation("paper-54", jobs) for name, jobs in sizes.items()}
    rows = [
        (name, timing.scaled(1e9 / sizes[name]), peak_kilobytes(partial(trials[name].run, None)))
        for name, timing in stopwatch.interleave(trials).items()
    ]
    print_table("Growth with the jobs simulated", ("Jobs", "ns a job", "Peak kB"), rows)


def _copies(stopwatch: Stopwatch) -> None:
    steps = 100
    sizes = {f"{copies:,}": copies for copies in (1024, 10_240, 102_400)}
    makers = {name: partial(gym.make_vec, PLAIN, copies) for name, copies in sizes.items()}
    timings = stopwatch.interleave({name: stepping(make(), steps) for name, make in makers.items()})
    rows = [
        (name, timing.scaled(1e9 / steps / sizes[name]), peak_kilobytes(partial(_one_step, makers[name])))
        for name, timing in timings.items()
    ]
    print_table("Growth with the copies of the env", ("Copies", "ns a step of a copy", "Peak kB"), rows)


def _many_queues(count: int) -> dict[str, Any]:
    shared = {"arrival_rate": 0.7 / count, "service_rate": 1, "setup_cost": 20}
    return {"queue": [{"holding_cost": 1 + k / count, **shared} for k in range(count)]}


def _queues(stopwatch: Stopwatch) -> None:
    steps, copies, jobs = 2000, 64, 200_000
    rows = []
    for count in (4, 40, 400):
        problem = _many_queues(count)
        make = partial(gym.make, PLAIN, problem=problem)
        single, vector, evaluation = stopwatch.interleave(
            {
                "env": stepping(make(), steps),
                "vector env": stepping(gym.make_vec(PLAIN, copies, problem=problem), steps),
                "evaluator": _evaluation(problem, jobs),
            }
        ).values()
        times = single.scaled(1e9 / steps), vector.scaled(1e9 / steps / copies), evaluation.scaled(1e9 / jobs)
        rows.append((count, *times, peak_kilobytes(partial(_one_step, make))))
    header = ("Queues", "Env, ns a step", f"{copies} copies, ns a step of each", "Heuristic, ns a job", "Env, peak kB")
    print_table("Growth with the queues", header, rows)


def _states(stopwatch: Stopwatch) -> None:
    problem, sweeps = load_problem("paper-54"), 32
    model, rows = Model(problem, 1e-3), []
    for depth in (5, 15, 33):
        region = Outline.of(problem).region(depth)
        with Threads(1) as one, Threads(2) as two:
            build = partial(Stage, model, region, 22.0)
            trials = {}
            for name, threads in (("one", one), ("two", two)):
                stage = build(threads)
                stage.backup()
                grid, advantages = stage.layout.single_grid, stage.bellman.advantages
                iteration = ValueIteration(model, grid, stage.steps, stage.pipeline, advantages)
                iteration.sweep(0.0, 2)  # compile
                trials[name] = Trial(lambda _, iteration=iteration: iteration.sweep(0.0, sweeps))
            times = [timing.scaled(1e9 / sweeps / region.size) for timing in stopwatch.interleave(trials).values()]
            rows.append((f"{region.size:,}", *times, peak_kilobytes(partial(build, one))))
    header = ("States", "ns a state in a sweep, one core", "Two cores", "Peak kB")
    print_table("Growth with the solver's states", header, rows)


def growth(stopwatch: Stopwatch) -> None:
    for measure in (_jobs, _copies, _queues, _states):
        measure(stopwatch)
