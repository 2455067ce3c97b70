"""The optimum, against a separate implementation (reference_optima.csv, good to 0.05%), closed forms and simulation."""

import csv
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from closed_forms import cobham_cost, make_problem
from setupq_baselines import RULES, solve, stored_optimum
from setupq_baselines.solver.corrections import ValueIteration
from setupq_baselines.solver.iteration import StageSolver
from setupq_baselines.solver.model import Model
from setupq_baselines.solver.occupancy import PowerIteration
from setupq_baselines.solver.region import Region
from setupq_baselines.solver.stage import Stage
from setupq_env import evaluate, load_problem
from setupq_env.kernels import Threads

pytestmark = pytest.mark.slow  # The first solve with each number of queues compiles for several seconds.

REFERENCE = [
    (int(row["example"]), preemptive, float(row[column]))
    for row in csv.DictReader((Path(__file__).parent / "reference_optima.csv").read_text().splitlines())
    for preemptive, column in ((True, "optimal_preemptive"), (False, "optimal_non_preemptive"))
    if row[column]
]
SERVICES = [
    {},
    {"service": "deterministic"},
    {"service": "gamma", "service_scv": 0.3},
    {"service": "gamma", "service_scv": 3},
    {"service": "lognormal", "service_scv": 1.5},
    {"service": "uniform", "service_scv": 1 / 3},
]
PASSING_THROUGH = make_problem([0.3, 0.1, 0.3], [1, 1, 1], [1, 1.2, 1], [[0, 1, 100], [1, 0, 1], [100, 1, 0]])


def variant(number, preemptive=False, **columns):
    """One of the paper's examples with other keys: a list has a value for each queue."""
    data = load_problem(f"paper-{number}").to_dict() | {"preemptive": preemptive}
    for k, queue in enumerate(data["queue"]):
        queue |= {key: value[k] if isinstance(value, list) else value for key, value in columns.items()}
    return load_problem(data)


def assert_contains(solution, cost, slack=1e-9):
    assert solution.converged
    assert solution.lower * (1 - slack) <= cost <= solution.upper * (1 + slack)


@pytest.mark.parametrize(("number", "preemptive", "cost"), REFERENCE)
def test_reference_optima_and_the_stored_ones(number, preemptive, cost):
    problem = variant(number, preemptive)
    solution, stored = solve(problem), stored_optimum(problem)
    assert solution.cost == pytest.approx(cost, rel=1e-3)
    assert_contains(solution, cost, slack=5e-4)
    assert solution.upper - solution.lower <= 1e-3 * solution.cost
    assert (stored.stored, solution.stored) == (True, False)
    assert_contains(stored, solution.cost)


def test_every_example_and_nothing_else_has_a_stored_optimum():
    for number in range(1, 93):
        stored = stored_optimum(f"paper-{number}")
        assert 0 < stored.upper - stored.lower <= 1e-3 * stored.cost
    assert stored_optimum(variant(25, name=["a", "b", "c"])).cost == stored_optimum("paper-25").cost
    assert stored_optimum(variant(25, setup_time=0.1)) is None
    assert stored_optimum(variant(25, service="deterministic")) is None
    assert stored_optimum("large-1") is None


@pytest.mark.parametrize(
    ("problem", "cost"),
    [
        (make_problem([0.2, 0.2], [0.6, 0.6], [3, 1], [40, 20], preemptive=True), 7.2219),
        (make_problem([1, 1], [6, 3], [2, 1], [2, 2], preemptive=True), 3.09262),
        (variant(7, service="deterministic"), 21.6745),
        (variant(7, service="gamma", service_scv=0.25), 22.1196),
        (variant(4, setup_time=[1, 2]), 5.07764),
        (PASSING_THROUGH, 3.530),
    ],
)
def test_values_from_a_separate_implementation(problem, cost):
    assert solve(problem, tolerance=1e-5).cost == pytest.approx(cost, rel=5e-5)


@pytest.mark.parametrize("service", SERVICES)
def test_free_setups_give_cobhams_cost(service):
    problem = make_problem([0.2, 0.5, 0.1], [1, 2, 0.5], [1, 3, 4], 0, **service)
    assert_contains(solve(problem, tolerance=1e-4), cobham_cost(problem))


def measured(setup_costs):
    samples = ([0.2, 0.2, 0.9, 4.0], [0.5, 1.0])
    queues = [{"arrival_rate": 0.3, "holding_cost": 1 + k, "service_samples": samples[k]} for k in range(2)]
    return load_problem({"queue": [queue | {"setup_cost": setup_costs} for queue in queues]})


@pytest.mark.parametrize(
    "problem",
    [
        measured(0),
        make_problem([0.5], [1], 2, 30),
        make_problem([0.99], [1], 2, 30),
        make_problem([0.5, 0.98], [1, 2], [1, 3], 0),
        make_problem([0.3, 0.6], [1, 2], [2, 1], 0),
        make_problem([0.3, 0.2], [1, 1], [2, 1], 0, preemptive=True),
        make_problem([0.1, 0.05, 0.1, 0.1, 0.2], [1, 1, 2, 1, 3], [5, 4, 3, 2, 1], 0),
    ],
    ids=["empirical", "one queue", "one at load 0.99", "two at load 0.99", "tied", "preemptive", "five queues"],
)
def test_edge_cases_with_a_closed_form(problem):
    assert_contains(solve(problem), cobham_cost(problem))


def test_a_queue_with_no_arrivals_changes_nothing():
    without = solve(make_problem([0.2, 0.3], [1, 1], [3, 1], [10, 5]), 1e-6)
    assert_contains(solve(make_problem([0, 0.2, 0.3], [1, 1, 1], [9, 3, 1], [1, 10, 5])), without.cost)


@pytest.mark.parametrize(
    "problem",
    [
        variant(13, preemptive=True),
        variant(25),
        variant(7, service="lognormal", service_scv=2),
        variant(7, service=["uniform", "gamma"], service_scv=[0.2, 2.5]),
        variant(4, setup_time=[1, 2]),
        variant(25, setup_time=[0, 2, 0.5], service="deterministic"),
        make_problem([0.3, 0.3], [1, 1], [5, 1], 0, setup_time=2),
        measured(20),
        PASSING_THROUGH,
        make_problem([0.2, 0.15, 0.2], [1, 1, 1], [3, 2, 1], [[0, 5, 5], [30, 0, 5], [60, 30, 0]]),
        make_problem([0.3, 0.3], [1, 1], [4, 1], [[0, 40], [2, 0]], setup_time=[0.5, 1.5]),
    ],
)
def test_the_policy_costs_what_was_said_and_no_rule_beats_it(problem):
    solution = solve(problem)
    result = evaluate(problem, solution.policy, jobs=4_000_000)
    assert solution.lower - 1.3 * result.ci <= result.cost <= solution.upper + 1.3 * result.ci
    for rule in RULES.values():
        other = evaluate(problem, rule(problem), jobs=500_000)
        assert other.status != "ok" or other.cost + 1.3 * other.ci >= solution.lower


@st.composite
def figures(draw, most_queues=3):
    n = draw(st.integers(2, most_queues))

    def column(low, high):
        return 10 ** np.array(draw(st.lists(st.floats(low, high), min_size=n, max_size=n)))

    rates, shares = column(-0.4, 0.4), column(0, 0.7)
    arrivals = draw(st.floats(0.2, 0.85 if n == 2 else 0.65)) * rates * shares / shares.sum()
    times = column(-1, 0.3) * draw(st.booleans())
    return arrivals, rates, column(-0.5, 1), column(-0.5, 2), times


def build(arrivals, rates, holding, setups, times):
    return make_problem(*(each.tolist() for each in (arrivals, rates, holding, setups)), setup_time=times.tolist())


@settings(max_examples=20, derandomize=True, deadline=None)
@given(figures(), st.randoms(use_true_random=False), st.sampled_from([1e-6, 1 / 60, 1e6]))
def test_the_order_of_queues_and_the_unit_of_time_change_only_the_scale(columns, random, speed):
    first = solve(build(*columns))
    order = random.sample(range(len(columns[0])), len(columns[0]))
    arrivals, rates, holding, setups, times = (column[order] for column in columns)
    second = solve(build(arrivals * speed, rates * speed, holding * speed, setups, times / speed))
    assert_contains(first, second.cost / speed)
    assert_contains(second, first.cost * speed)


@settings(max_examples=15, derandomize=True, deadline=None)
@given(figures())
def test_a_tighter_solve_lands_inside_the_first_error(columns):
    problem = build(*columns)
    assert_contains(solve(problem, 1e-2), solve(problem, 1e-5).cost)


def test_a_cheap_queue_with_a_dear_setup_is_not_abandoned():
    problem = make_problem([0.3, 0.3], [1, 1], [10, 0.01], [5, 2000])
    solution = solve(problem)
    assert solution.policy.region.caps[1] > 200
    result = evaluate(problem, solution.policy, jobs=4_000_000)
    assert solution.lower - 1.3 * result.ci <= result.cost <= solution.upper + 1.3 * result.ci


@pytest.mark.parametrize("problem", [variant(25, preemptive=True), variant(25, setup_time=2, service="deterministic")])
def test_passes_on_three_threads_give_the_same_bits(problem):
    found = []
    for count in (1, 3):
        with Threads(count) as threads:
            stage = Stage(Model(problem, 1e-3), Region(np.full((50, 1, 40), 40), 1), 25.0, threads)
            assert stage.pipeline.count == count
            grid, steps, bellman = stage.layout.single_grid, stage.steps, stage.bellman
            stage.backup()
            iteration = ValueIteration(stage.model, grid, steps, stage.pipeline, bellman.advantages)
            iteration.sweep(0.0, 9)
            bellman.values += bellman.advantages.unit * iteration.changes
            stage.backup()
            PowerIteration(stage.model, grid, steps, stage.pipeline, bellman, stage.mass).sweep(9)
            found.append(np.stack([bellman.values[:-1], bellman.advantages.idling, stage.mass[:-1]]))
    assert np.ptp(found[0][0]) > 1 and np.array_equal(*found)


def test_wrong_rough_laws_change_neither_the_bounds_nor_the_answer():
    problem = variant(25, setup_time=2, service="deterministic")
    exact, spoilt = Model(problem, 1e-3), Model(problem, 1e-3)
    assert len(exact.rough_laws.weights) < 0.7 * len(exact.laws.weights)
    spoilt.rough_laws = Model(variant(25, setup_time=0.5, service="deterministic"), 1).rough_laws
    with Threads(1) as threads:
        true, rough = (Stage(model, Region(np.full((10, 1, 10), 16), 1), 60.0, threads) for model in (exact, spoilt))
        assert StageSolver(true, lambda: True).converge(1e-9)  # far past single precision
        assert not StageSolver(rough, lambda: False).converge(1e-9)
        assert rough.bounds.lower < true.gain < rough.bounds.upper
        assert StageSolver(rough, lambda: True).converge(1e-9)
    assert rough.gain == pytest.approx(true.gain, rel=2e-9)


def test_threads_do_not_change_the_answer():
    alone, together = (solve("paper-82", threads=threads) for threads in (1, 2))
    assert alone.states > 60_000  # enough to be shared out
    assert together.cost == pytest.approx(alone.cost, rel=1e-6)


@pytest.mark.parametrize(
    "problem",
    [
        make_problem([0.3, 0.001, 0.001], [1, 1, 1], [10, 0.02, 0.02], [3000, 0, 0]),
        make_problem([0.3, 0.0002, 0.0002], [1, 10, 10], [10, 0.01, 0.01], [1000, 0, 0]),
    ],
)
def test_a_cap_that_forces_early_visits_is_noticed(problem, monkeypatch):
    roomy = solve(problem)
    monkeypatch.setattr("setupq_baselines.solver.expansion._CHEAP_STATES", 1)  # as with many queues
    monkeypatch.setattr("setupq_baselines.solver.growth.checking_region", lambda stage: None)
    assert_contains(solve(problem, 1e-2), roomy.cost)


def test_forced_visits_count_though_the_queue_is_seldom_near_its_cap():
    problem = make_problem([2.5, 0.6, 0.025], [5, 2, 0.5], [1, 1, 1], [1, 1000, 1])
    with Threads(1) as threads:
        tight, roomy = (
            Stage(Model(problem, 1e-3), Region(np.full((1, 72, lengths), 112), 0), 45.0, threads) for lengths in (9, 12)
        )
        solver = StageSolver(tight, lambda: True)
        assert solver.converge(1e-5) and StageSolver(roomy, lambda: True).converge(1e-5)
        assert solver.find_occupancy(1e-6)
    assert 3e-5 * tight.gain < tight.gain - roomy.gain < tight.edge_cost


def test_jobs_lost_during_a_rare_long_service_are_worth_what_they_delay():
    problem = make_problem([0.00176, 0.00412, 0.994], [0.475, 0.104, 5.49], [2.47, 7.05, 1.36], [246, 6.7, 860])
    rough, fine = solve(problem), solve(problem, 1e-5)
    assert abs(rough.cost - fine.cost) < rough.truncation_error


@pytest.mark.parametrize("time", [1e-4, 1e-6])
@pytest.mark.parametrize("by_origin", [False, True])
def test_free_set_ups_that_take_next_to_no_time_give_cobhams_cost(time, by_origin):
    free = make_problem([0.3, 0.05, 0.4], [1, 0.5, 2], [3, 1, 0.1], [0, 0, 0])
    times = np.array([[0, 1, 5], [2, 0, 1], [1, 3, 0]] if by_origin else [[0, 2, 3], [1, 0, 3], [1, 2, 0]]) * time
    solution = solve(free.to_dict() | {"setup_times": times.tolist()}, max_seconds=None)
    assert solution.converged and solution.upper > cobham_cost(free)
    assert solution.cost == pytest.approx(cobham_cost(free), rel=2e-4 + 20 * time)


def test_keeping_a_rare_queue_long_to_shut_out_the_others_does_not_pay():
    problem = make_problem([0.6, 0.36, 0.001], [1.1, 2.4, 0.9], [0.036, 0.8, 0.15], [198, 277, 3])
    solution = solve(problem, 1e-2, max_seconds=None)
    result = evaluate(problem, solution.policy, jobs=4_000_000)
    assert solution.lower - 1.3 * result.ci <= result.cost <= solution.upper + 1.3 * result.ci
