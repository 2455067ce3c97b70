"""Is the solver's error honest, and does it converge, on awkward problems of two and three queues?

    python -m benchmarks.solver_errors [--problems 2000] [--first 210000] [--out FILE]
    python -m benchmarks.solver_errors --search 60 [--out FILE]

The problems come from each of the families in `setupq_baselines.solver.families` in turn, and a third have three
queues. Each solve has 10 CPU seconds on one thread. Its result is compared with a reference on many more states:

- `mdp`: textbook policy iteration on `as_mdp`, in a box around the solver's region and a tenth wider.
- `larger`, where those arrays would be too large: the solver's own sweeps, on its region stretched in every
  direction. That checks the estimate of the truncation error, but not the arithmetic.
- Both, for three queues, if `as_mdp` has room at least for the lengths that the policy visits.

Rows are added to FILE as they finish, and a second run does only those that are missing. `--search` starts from each
family's worst problem in FILE, and moves its figures for that many steps to make the error worse.
Problems numbered below 210,000 were used in development.
"""

import argparse
import csv
import math
import time
from pathlib import Path
from typing import NamedTuple
from unittest.mock import patch

import numpy as np

from benchmarks.second_method import policy_iteration
from benchmarks.timing import print_table
from setupq_baselines import ProblemTooLargeError, Solution, as_mdp, solve
from setupq_baselines.solver.families import FAMILIES, family_problem, family_uniforms, problem_from
from setupq_baselines.solver.growth import stretched_region
from setupq_baselines.solver.iteration import StageSolver
from setupq_baselines.solver.mdp import _visit_prices
from setupq_baselines.solver.model import Model
from setupq_baselines.solver.stage import Stage
from setupq_baselines.solver.values import ValueTable
from setupq_env import Problem
from setupq_env.arrays import Floats
from setupq_env.kernels import Threads

SECONDS = 10
_MDP_MEMORY = 5e7
_ROUNDING = 1e-8  # as a share of the cost
_UNSEEN = 2e-5
Interval = tuple[float, float]


class Check(NamedTuple):
    """A `ratio` over 1 is a miss. It is the reference's distance from the cost, over that of the bound on its side."""

    seconds: float
    states: int = 0
    failure: str = ""
    reference: str = ""
    ratio: float = 0.0
    true_error: float = 0.0  # as a share of the cost


class _TooSlowError(Exception):
    pass


def case(number: int) -> tuple[str, int, Floats]:
    """The family, the number of queues and the uniform numbers of the problem with this number."""
    family = list(FAMILIES)[number % len(FAMILIES)]
    n_queues = 3 if number // len(FAMILIES) % 3 == 2 else 2
    return family, n_queues, family_uniforms(family, n_queues, number)


def _by_policy_iteration(solution: Solution, caps: Floats, goal: float, memory: float) -> Interval | None:
    whole_caps = np.ceil(caps).astype(int)
    cross_section = (whole_caps + 1).prod() / (whole_caps.max() + 1)
    if cross_section**2 * (whole_caps + 1).prod() > 2 * memory:  # The factorisations would take too long.
        return None
    try:
        mdp = as_mdp(solution.problem, whole_caps.tolist(), max_memory=memory)
    except ProblemTooLargeError:
        return None
    lower, upper, _ = policy_iteration(mdp, solution.policy.predict(mdp.observations)[0], goal)
    return (lower, upper) if upper - lower <= 2 * goal * lower else None


def _in_a_box(solution: Solution, stage: Stage, caps: Floats, goal: float) -> Interval | None:
    """The box has a truncation error too. So if the two are far apart, a larger box with fairer prices decides."""
    bounds = _by_policy_iteration(solution, caps, goal, _MDP_MEMORY)
    if bounds is None or _ratio(solution, *bounds) <= 0.5:
        return bounds
    larger = caps * 3 ** (1 / len(caps))
    prices = np.where(stage.next_prices != 0, stage.next_prices, _visit_prices(solution.problem, larger.astype(int)))
    with patch("setupq_baselines.solver.mdp._visit_prices", return_value=prices):
        return _by_policy_iteration(solution, larger, goal, 10 * _MDP_MEMORY) or bounds


def _visited_caps(stage: Stage) -> Floats:
    """A little above the lengths that each queue passes for under a millionth of the time."""
    lengths = stage.layout.lengths(np.arange(stage.region.size))
    time_beyond = [np.bincount(own, stage.occupancy)[::-1].cumsum() for own in lengths.T]
    return np.array([(shares > 1e-6).sum() + 2.0 for shares in time_beyond])


def _on_a_larger_region(solution: Solution, stage: Stage, goal: float) -> Interval:
    """Its bounds are proven whatever the values start from, so they start from the solver's."""
    n = solution.problem.n_queues
    growth = min(1.5**n, max(1.8, 15_000 / stage.region.size))
    stretched = stretched_region(stage, np.full(n, growth ** (1 / n)))
    with Threads(1) as threads:
        model = Model(solution.problem, 10 * goal)
        larger = Stage(model, stretched, solution.cost, threads, prices=stage.next_prices)
        larger.continue_from(stage)
        deadline = time.process_time() + 3 * SECONDS
        StageSolver(larger, lambda: time.process_time() < deadline).converge(goal)
    return larger.bounds.lower, larger.bounds.upper


def _references(solution: Solution, stage: Stage) -> dict[str, Interval]:
    # A reference's own bounds are closer together than the solver's, but a miss by under 0.002% may go unseen.
    goal = max(_UNSEEN, (solution.upper - solution.lower) / solution.cost / 5)
    bounds = _in_a_box(solution, stage, 1.1 * stage.region.caps, goal)
    if bounds:
        return {"mdp": bounds}
    references = {}
    if solution.problem.n_queues > 2 and (bounds := _in_a_box(solution, stage, _visited_caps(stage), goal)):
        references["mdp"] = (bounds[0] * (1 - _UNSEEN), bounds[1] * (1 + _UNSEEN))  # This allows for its own edge.
    bounds = _on_a_larger_region(solution, stage, goal)
    if bounds[1] - bounds[0] <= 2 * goal * solution.cost:
        references["larger"] = bounds
    return references


def _ratio(solution: Solution, lower: float, upper: float) -> float:
    slack = _ROUNDING * solution.cost
    above = (lower - solution.cost) / (solution.upper - solution.cost + slack)
    below = (solution.cost - upper) / (solution.cost - solution.lower + slack)
    return max(0.0, above, below)


def check(problem: Problem, seconds: float = SECONDS) -> Check:
    start = time.process_time()

    def watch(states: int, error: float) -> None:
        if time.process_time() - start > seconds:
            raise _TooSlowError(states)

    kept: list[Stage] = []  # the stage that the solution comes from
    value_table = Stage.value_table

    def keep(stage: Stage) -> ValueTable:
        kept[:] = [stage]
        return value_table(stage)

    try:
        with patch.object(Stage, "value_table", keep):
            solution = solve(problem, max_seconds=None, threads=1, progress=watch)
    except _TooSlowError as error:
        return Check(time.process_time() - start, error.args[0], "too slow")
    except ProblemTooLargeError:
        return Check(time.process_time() - start, 0, "refused as too large")
    used = time.process_time() - start
    if not solution.converged or used > seconds:
        return Check(used, solution.states, solution.reason or "too slow")

    references = _references(solution, kept[0])
    ratio = max((_ratio(solution, *bounds) for bounds in references.values()), default=0.0)
    distances = [max(lower - solution.cost, solution.cost - upper) for lower, upper in references.values()]
    return Check(used, solution.states, "", " ".join(references), ratio, max([0.0, *distances]) / solution.cost)


def _compile() -> None:
    """The limit on time is for solving, so every kernel is compiled first."""
    for n_queues in (2, 3):
        solve(family_problem("rare queue", n_queues, 2), 0.05, threads=1)


def _read(out: Path) -> dict[int, Check]:
    rows = csv.reader(out.read_text(encoding="utf-8").splitlines()[1:])
    return {int(row[0]): Check(float(row[1]), int(row[2]), row[3], row[4], *map(float, row[5:])) for row in rows}


def run(numbers: range, out: Path) -> None:
    if not out.exists():
        out.write_text(",".join(("number", *Check._fields)) + "\n", encoding="utf-8")
    missing = sorted(set(numbers) - _read(out).keys())
    if missing:
        _compile()
    for number in missing:
        found = check(problem_from(*case(number)))
        with out.open("a", encoding="utf-8", newline="") as file:
            cells = (f"{cell:.3g}" if isinstance(cell, float) else cell for cell in found)
            csv.writer(file, lineterminator="\n").writerow((number, *cells))


def summarise(checks: dict[int, Check]) -> None:
    groups = {family: [each for number, each in checks.items() if case(number)[0] == family] for family in FAMILIES}
    for n in (2, 3):
        groups[f"{n} queues"] = [each for number, each in checks.items() if case(number)[1] == n]
    groups["all"] = list(checks.values())
    rows = []
    for name, group in groups.items():
        if group:
            converged = sum(not each.failure for each in group)
            references = [sum(kind in each.reference for each in group) for kind in ("mdp", "larger")]
            misses = sum(each.ratio > 1 for each in group)
            worst = f"{max(each.ratio for each in group):.2f}"
            median = f"{np.median([each.seconds for each in group]):.2f}"
            rows.append((name, len(group), converged, *references, misses, worst, median))
    header = ("Family", "Problems", "Converged", "By mdp", "By larger", "Misses", "Worst ratio", "Median CPU s")
    print_table("The solver on awkward problems", header, rows)
    for number, each in checks.items():
        if each.failure or each.ratio > 1 or not each.reference:
            print(number, *case(number)[:2], each)


def search(checks: dict[int, Check], steps: int) -> None:
    """Hill climbing on the ratio. Each step moves about a quarter of the problem's uniform numbers."""
    random = np.random.default_rng(0)
    for family in FAMILIES:
        quick = [number for number, each in checks.items() if case(number)[0] == family and each.seconds < 1]
        start = max(quick, key=lambda number: checks[number].ratio)
        _, n_queues, uniforms = case(start)
        worst = checks[start].ratio
        for _ in range(steps):
            moves = random.normal(0, 0.15, len(uniforms)) * (random.random(len(uniforms)) < 0.25)
            trial = np.clip(uniforms + moves, 0, math.nextafter(1, 0))
            ratio = check(problem_from(family, n_queues, trial), seconds=2).ratio
            if ratio > worst:
                worst = ratio
                uniforms = trial
        print(f"{family}: from {checks[start].ratio:.2f} on problem {start} to {worst:.2f}", flush=True)
        if worst > 1:
            print(problem_from(family, n_queues, uniforms).to_dict())


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--problems", type=int, default=2000)
    parser.add_argument("--first", type=int, default=210_000, help="the number of the first problem")
    parser.add_argument("--search", type=int, metavar="STEPS")
    parser.add_argument("--out", type=Path, default=Path("solver-errors.csv"))
    options = parser.parse_args()
    run(range(options.first, options.first + options.problems), options.out)
    if options.search:
        search(_read(options.out), options.search)
    else:
        summarise(_read(options.out))


if __name__ == "__main__":
    main()
