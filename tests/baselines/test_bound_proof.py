"""The proof against a second method: V at every state of a box, and each action's outcomes one by one."""

import itertools
import math
from dataclasses import replace

import numpy as np
import pytest
from scipy import stats

from closed_forms import make_problem
from setupq_baselines import stored_optimum
from setupq_baselines.solver.bound.forms import candidates
from setupq_baselines.solver.bound.grids import Grid
from setupq_baselines.solver.bound.proof import least_by_action, proven_bound
from setupq_baselines.solver.bound.steps import Move, Step, moves
from setupq_baselines.solver.bound.terms import QueueTerms
from setupq_baselines.solver.bound.values import AT, AWAY, NEAR, FullValues, PairTable, ReducedValues, Table
from setupq_env import load_problem
from setupq_env.model.distributions import distribution
from setupq_env.model.fluid import fluid_hessian

KNOTS, PAIR_KNOTS = np.array([1.0, 3, 6]), np.array([1.0, 4])
BOX, ARRIVALS = 9, 22  # lengths that are tried, and arrivals to each queue that are followed
COSTS = [[0, 1, 30], [0, 0, 2], [9, 1, 0]]  # the way from the first queue to the last is through the middle
PROBLEMS = {
    "preemptive": make_problem([0.2, 0.3, 0.1], [1, 2, 0.7], [3, 1, 2], COSTS, preemptive=True),
    "laws": make_problem(
        [0.2, 0.3, 0.1], [1, 2, 0.7], [3, 1, 2], [4, 0, 9], service=["deterministic", "uniform", "gamma"],
        service_scv=[None, 0.3, 0.5], setup_time=[0, 1.5, 0.4], setup_time_scv=[0, 0, 0.6],
    ),
    "from-to times": load_problem(
        make_problem([0.2, 0, 0.1], [1, 2, 0.7], [3, 1, 2], COSTS, setup_time_scv=[0.5, 0, 1]).to_dict()
        | {"setup_times": [[0, 0, 1.5], [0.3, 0, 0], [0, 0.8, 0]]}
    ),
    "never": make_problem([0.2, 0.3, 0.1], [1, 2, 0.7], [3, 1, 2], COSTS).model_copy(
        update={"from_to_times": ((0, 0.5, math.inf), (math.inf, 0, 0), (1, 0.2, 0))}
    ),
}  # fmt: skip


def times_of(mean, scv, name="gamma"):
    """Times and their weights: Gauss's rule for the density."""
    if scv == 0:
        return np.array([mean]), np.ones(1)
    if name == "uniform":
        nodes, weights = np.polynomial.legendre.leggauss(20)
        return mean * (1 + np.sqrt(3 * scv) * nodes), weights / 2
    from scipy.special import roots_genlaguerre

    nodes, weights = roots_genlaguerre(60, 1 / scv - 1)
    return mean * scv * nodes, weights / weights.sum()


def table_at(knots, lengths):
    """[length, knot], by adding up the differences from the far end."""
    return np.array([[-sum(range(int(knot) - x + 1)) for knot in knots] for x in lengths], float)


def tabulated(values, position):
    lengths = range(BOX + ARRIVALS)
    x = np.stack(np.meshgrid(*[lengths] * 3, indexing="ij"), -1)
    total = ((x @ values.hessian) * x).sum(-1) / 2 + x @ values.linear + values.offsets[position]
    for k, (knots, bends) in values.tables.items():
        row = position
        if isinstance(values, ReducedValues):
            row = AT if k == position else NEAR if values.families[k] == values.families[position] > 0 else AWAY
        total += (table_at(knots, lengths) @ bends[row])[x[..., k]]
    for (k, j), pair in getattr(values, "pairs", {}).items():
        first, second = (table_at(knots, lengths) for knots in pair.knots)
        total += (first @ pair.bends[position] @ second.T)[x[..., k], x[..., j]]
    return total


def least_by_enumeration(problem, values, stretch):
    rates, costs, changeovers = problem.arrival_rates, stretch * problem.holding_costs, problem.changeovers
    x = np.stack(np.meshgrid(*[range(BOX)] * 3, indexing="ij"), -1)
    tables, box = [tabulated(values, i) for i in range(3)], (slice(BOX),) * 3

    def one_event(after, service_rate):
        total = rates.sum() + service_rate
        arrived = sum(rate * np.roll(after, -1, k) for k, rate in enumerate(rates))
        return (x @ costs + (arrived + service_rate * np.roll(after, 1, target))[box]) / total

    def whole_time(after, law, served):
        expected = 0
        for time, weight in zip(*law, strict=True):
            outcome = after
            for k in range(3):
                arrivals = np.arange(len(after)) - np.arange(BOX)[:, None] + (k == served)
                outcome = np.tensordot(outcome, stats.poisson.pmf(arrivals, rates[k] * time), (0, 1))
            expected += weight * (outcome + time * x @ costs + time**2 / 2 * rates @ costs)
        return expected

    leasts = np.full((2, 3, 3), np.inf)
    for origin, target in np.argwhere(~changeovers.never):
        after, before, queue = tables[target], tables[origin][box], problem.queues[target]
        possible, waiting = (x[..., rates == 0] == 0).all(-1), x[..., target] > 0
        if time := changeovers.times[origin, target]:
            options = [(0, whole_time(after, times_of(time, queue.setup_time_scv), None), possible)]
        else:
            law = times_of(1 / queue.service_rate, queue.service_scv, queue.service)
            served = one_event(after, queue.service_rate) if problem.preemptive else whole_time(after, law, target)
            options = [
                (0, one_event(after, 0), possible & (~waiting | (origin == target))),
                (1, served, possible & waiting),
            ]
        for kind, expected, states in options:
            leasts[kind, origin, target] = np.min((expected - before)[states], initial=np.inf)
    return leasts


def arbitrary_values(problem, form, random):
    used = np.flatnonzero(problem.arrival_rates).tolist()
    noise = random.normal(size=(3, 3))
    hessian = fluid_hessian(problem) * (0.5 + 0.1 * (noise + noise.T))
    common = hessian, random.normal(size=3), random.normal(size=3)
    tables = {k: Table(KNOTS, random.normal(size=(3, 3))) for k in used}
    if form == "grouped":
        for table in tables.values():
            table.bends[2] = table.bends[0]
    if form == "reduced":
        return ReducedValues(*common, tables, np.array([1, 0, 1]), random.normal(1, 2, size=(4, 3)))
    pairs = {
        pair: PairTable(
            (PAIR_KNOTS,) * 2, random.normal(size=(3, 2, 2)) / 9, {m: random.normal(size=6) for m in moves(problem)}
        )
        for pair in itertools.combinations(used, 2)
    }
    return FullValues(*common, tables, pairs if form == "pairs" else {})


@pytest.mark.parametrize("form", ["reduced", "grouped", "full", "pairs"])
@pytest.mark.parametrize("name", PROBLEMS)
def test_no_state_falls_below_the_least_that_the_proof_finds(name, form):
    problem, random = PROBLEMS[name], np.random.default_rng(1)
    values = arbitrary_values(problem, form, random)
    leasts, stretch = least_by_action(problem, values)
    enumerated = least_by_enumeration(problem, values, stretch)
    assert (np.isfinite(leasts) == np.isfinite(enumerated)).all()
    assert (leasts <= enumerated + 1e-5).all()
    if form in ("grouped", "full"):  # nothing is given away in a step at one place, or in a set-up time
        exact = np.eye(3, dtype=bool) | (problem.changeovers.times > 0)
        assert leasts[:, exact] == pytest.approx(enumerated[:, exact], abs=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("name", PROBLEMS)
def test_the_functions_that_the_programmes_find_hold_at_every_state(name):
    """These leave no slack, so a small slip in any term would show."""
    problem = PROBLEMS[name]
    for _, values, _ in candidates(problem, 30):
        leasts, stretch = least_by_action(problem, values)
        assert (leasts <= least_by_enumeration(problem, values, stretch) + 1e-5).all()


@pytest.mark.parametrize("served", [None, 0])
@pytest.mark.parametrize(("mean", "scv"), [(0.6, 2.0), (150.0, 0.0), (150.0, 0.3)])
def test_between_far_knots_the_least_is_below_every_length_and_near_the_true_one(mean, scv, served):
    knots, random, lengths = np.array([300.0, 1100, 2500]), np.random.default_rng(2), np.arange(7000)
    law = distribution("gamma", mean, scv)
    step = Step(mean, law.second_moment, law, served, completion=served == 0)
    arrivals = stats.nbinom(1 / scv, 1 / (1 + mean * scv)) if scv else stats.poisson(mean)
    gaps = np.maximum(knots - lengths[:, None], 0)
    for origin in [0, 1] * 6:
        bends = random.normal(size=(2, 3)) / knots
        before, after = (-(gaps * (gaps + 1) / 2) @ bends[[origin, 1]].T).T
        expected = np.correlate(after, arrivals.pmf(np.arange(4000)))
        start, slope = int(served == 0), random.choice([0, 0.1])
        terms = slope * lengths[start:2900] + expected[: 2900 - start] - before[start:2900]
        least = QueueTerms(0, Table(knots, bends), 1.0).least(Move(origin, 1, step), slope)
        assert terms.min() - 1e-3 * np.ptp(terms) <= least <= terms.min() + 1e-8


def test_a_heavy_tail_beyond_the_tabulated_arrivals_is_charged_at_its_worst():
    law = distribution("gamma", 3000.0, 1.0)
    step, table = Step(law.mean, law.second_moment, law), Table(np.array([50_000.0]), -np.ones((1, 1)))
    counts = np.arange(50_000)
    exact = -(stats.geom(1 / 3001, loc=-1).sf(counts) @ (50_000 - counts))
    assert 1.05 * exact < QueueTerms(0, table, 1.0).least(Move(0, 0, step), 0.0) <= exact


def spoilt(values, size, random):
    def shaken(figures):
        return figures * (1 + size * random.normal(size=figures.shape))

    changes = {name: shaken(getattr(values, name)) for name in ("hessian", "linear", "offsets")}
    changes["tables"] = {k: table._replace(bends=shaken(table.bends)) for k, table in values.tables.items()}
    if isinstance(values, FullValues):
        changes["pairs"] = {key: pair._replace(bends=shaken(pair.bends)) for key, pair in values.pairs.items()}
    return replace(values, **changes)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["paper-17", "paper-25"])
def test_a_spoilt_function_proves_less_and_never_too_much(name):
    problem, random, optimum = load_problem(name), np.random.default_rng(3), stored_optimum(name).lower
    for _, values, _ in candidates(problem, 30):
        sound = proven_bound(problem, values)
        slight, *worse = (proven_bound(problem, spoilt(values, size, random)) for size in (1e-7, 1e-2, 1, 1e9, 1e200))
        assert 0.98 * sound < slight < optimum
        assert all(0 <= bound < slight for bound in worse)
        # Too steep a V looks better than the true one at short lengths, and fails only in the tail.
        assert proven_bound(problem, replace(values, hessian=3 * values.hessian, linear=3 * values.linear)) < optimum
        for figure in np.nan, np.inf:
            assert proven_bound(problem, replace(values, linear=np.full(problem.n_queues, figure))) == 0


def test_control_values_give_back_a_piecewise_quadratic_and_are_weights():
    grid, lengths = Grid(np.array([1.0, 2, 4, 9, 30])), np.arange(1.0, 31)
    weights = grid.weights(lengths)

    def function(x):
        return (x - 7) ** 2 - 3 * np.maximum(x - 9, 0) ** 2

    assert weights @ grid.controls @ function(grid.nodes) == pytest.approx(function(lengths))
    assert weights.min() > -1e-15
    assert weights.sum(axis=1) == pytest.approx(1)
