"""Light loads, rare and slow queues, prohibitive changeovers and breakdowns, and each of the solver's methods."""

import numpy as np
import pytest
from scipy import stats

from benchmarks.second_method import policy_iteration
from benchmarks.solver_errors import check
from closed_forms import cobham_cost, make_problem
from setupq_baselines import CMu, ProblemTooLargeError, as_mdp, evaluate_exactly, solve
from setupq_baselines.solver.aggregation import CoarseChain, Coarsening
from setupq_baselines.solver.anderson import Anderson
from setupq_baselines.solver.arrivals import arrivals_during
from setupq_baselines.solver.families import FAMILIES, family_problem
from setupq_baselines.solver.iteration import StageSolver
from setupq_baselines.solver.model import Model
from setupq_baselines.solver.region import Region
from setupq_baselines.solver.stage import Stage
from setupq_env import SWITCH, evaluate, load_problem
from setupq_env.kernels import Threads
from setupq_env.model.distributions import distribution

pytestmark = pytest.mark.slow

RARE_DEAR_QUEUE = make_problem([0.04, 0.1, 0.00056], [1, 1, 1.6], [1, 1.1, 8], [0.01, 0.07, 910_000])


def assert_contains(solution, cost):
    """The cost is known to five figures."""
    assert solution.converged
    assert solution.lower * (1 - 1e-5) <= cost <= solution.upper * (1 + 1e-5)


@pytest.mark.parametrize(
    ("problem", "cost"),
    [
        (make_problem([0.00075, 0.0067], [0.22, 1], [0.047, 10], [4.4, 20]), 0.085117),
        (make_problem([0.0047, 0.095], [1, 1], [0.14, 3], [8.6, 50]), 0.52072),
    ],
)
def test_light_loads_converge_with_no_help_from_a_coarse_chain(problem, cost, monkeypatch):
    monkeypatch.setattr("setupq_baselines.solver.iteration._LONGEST_FACTORISATION", 0)
    assert_contains(solve(problem), cost)


def test_idling_at_a_queue_that_was_dear_to_set_up_is_given_its_room(monkeypatch):
    monkeypatch.setattr("setupq_baselines.solver.growth.checking_region", lambda stage: None)
    assert_contains(solve(RARE_DEAR_QUEUE), 85.441)


def test_the_check_on_a_larger_region_catches_what_the_edge_cost_misses(monkeypatch):
    monkeypatch.setattr("setupq_baselines.solver.edge.Edge.forced_departures", lambda *arguments: 0)
    monkeypatch.setattr("setupq_baselines.solver.edge.Edge.forced_visits", lambda *arguments: np.zeros(2))
    monkeypatch.setattr("setupq_baselines.solver.expansion._CHEAP_STATES", 300)
    problem = make_problem([0.14, 0.00056], [1, 1.6], [1, 8], [0.01, 910_000])
    lower, _, _ = policy_iteration(as_mdp(problem, [110, 24]))
    assert_contains(solve(problem), lower)


def test_a_queue_that_is_nearly_free_to_hold_is_not_kept_long_to_shed_the_others_jobs():
    problem = make_problem([0.22, 0.48, 0.08], [1.3, 2.1, 0.6], [3e-6, 6, 7.5], [0, 0, 0.01], setup_time=0.01)
    solution = solve(problem, max_memory=3e7)
    assert solution.converged and solution.lower > cobham_cost(problem)


@pytest.mark.parametrize("service", ["exponential", "deterministic"])
def test_a_queue_that_is_a_hundred_times_slower_has_cobhams_cost(service):
    problem = make_problem([0.4, 0.004], [1, 0.01], [1, 3], 0, service=service)
    assert_contains(solve(problem), cobham_cost(problem))


@pytest.mark.parametrize("preemptive", [False, True])
def test_the_coarse_chain_gives_the_edge_cost_of_the_exact_chain(preemptive):
    problem = make_problem([0.4, 0.004], [1, 0.01], [1, 1], 50, preemptive=preemptive)
    model = Model(problem, 1e-3)
    region = Region(np.full((1, 20), 400), 0)
    found = []
    with Threads(1) as threads:
        for widest in (1, 16):
            stage = Stage(model, region, 30.0, threads)
            solver = StageSolver(stage, lambda: True)
            solver.chain = CoarseChain(model, region, stage.layout, Coarsening.of(model, region, widest))
            assert solver.converge(1e-5) and solver.find_occupancy(1e-9)
            found.append(stage.edge_cost)
    assert found[1] == pytest.approx(found[0], rel=0.3)


def test_a_cell_that_the_mass_has_not_yet_crossed_is_no_trap():
    model = Model(make_problem([0.4, 0.004], [1, 0.01], [1, 1], 50), 1e-3)
    region = Region(np.full((1, 20), 400), 0)
    with Threads(1) as threads:
        stage = Stage(model, region, 30.0, threads)
        solver = StageSolver(stage, lambda: True)
        solver.chain = CoarseChain(model, region, stage.layout, Coarsening.of(model, region, 16))
        assert solver.converge(1e-3) and solver.find_occupancy(1e-9)
    lengths = stage.layout.lengths(np.arange(region.size))[:, 0].reshape(-1, 1, 8)
    bottom = solver.chain.coarsening.starts[0][-12]

    def share_far_out():
        return (stage.mass[:-1] * (lengths > bottom)).sum() / stage.mass.sum()

    true_share = share_far_out()
    stage.mass[:-1] *= lengths != bottom
    solver.chain.correct_mass(stage.steps, stage.bellman.actions, stage.mass, stage.occupancy, 1e7)
    assert true_share / 2 < share_far_out() < 4 * true_share


@pytest.mark.parametrize(("mean", "scv"), [(36, 2), (1.3, 26), (0.3, 2), (20, 0.4)])
def test_the_arrivals_during_a_gamma_time_are_negative_binomial_in_few_terms(mean, scv):
    exact, rough, error = arrivals_during(distribution("gamma", mean, scv), 1.0, 1e-6, 1e-2)
    counts = np.arange(5000)
    true = stats.nbinom.sf(counts, 1 / scv, 1 / (1 + mean * scv))

    def more_than(law):
        series = law.ratios ** counts[:, None] @ (law.weights * (1 - law.ratios))
        return np.append(law.head, series)[::-1].cumsum()[::-1][1 : len(counts) + 1]

    def beyond(chances):
        return chances[::-1].cumsum()[::-1]

    jobs = max(1, mean)
    assert np.abs(more_than(exact)[:4000] - true[:4000]).sum() <= 1.05 * error * jobs
    assert error <= 1e-6
    assert (beyond(more_than(rough)[:4000]) >= 0.89 * beyond(true[:4000]) - 2e-6 * jobs).all()
    assert scv < 1 or (rough.work <= 12 and exact.work <= 24)


@pytest.mark.parametrize(("service", "scv"), [("lognormal", 10), ("gamma", 30)])
def test_a_price_on_lost_jobs_gives_cobhams_cost_for_a_heavy_tail_on_few_states(service, scv, monkeypatch):
    monkeypatch.setattr("setupq_baselines.solver.growth.checking_region", lambda stage: None)
    problem = make_problem([0.2, 0.35], [1, 1], [3, 1], 0, service=service, service_scv=scv)
    priced = solve(problem, 2e-3)
    monkeypatch.setattr("setupq_baselines.solver.edge.Edge.fair_prices", lambda *arguments: np.zeros(2))
    unpriced = solve(problem, 2e-3)
    assert_contains(priced, cobham_cost(problem))
    assert priced.cost == pytest.approx(cobham_cost(problem), rel=1e-4)
    assert priced.states < 0.7 * unpriced.states


def test_a_rare_queue_with_a_huge_set_up_cost_is_served_in_economic_batches_on_few_states():
    solution = solve(make_problem([1.5, 0.001], [2.2, 1.2], [0.5, 5], [0, 1e6]))
    assert solution.converged and solution.states < 30_000
    assert solution.cost == pytest.approx(np.sqrt(2 * 1e6 * 0.001 * 5), rel=0.03)


def test_long_set_up_times_are_given_their_batches_from_the_start():
    problem = make_problem([0.011, 0.22], [0.12, 0.41], [4.6, 72], 0, setup_time=[20, 45])
    regions = set()
    solution = solve(problem, progress=lambda states, error: regions.add(states))
    result = evaluate(problem, solution.policy, jobs=1_000_000)
    assert solution.converged and len(regions) <= 5
    assert solution.lower - 1.3 * result.ci <= result.cost <= solution.upper + 1.3 * result.ci


@pytest.mark.parametrize("coarse_chain_works", [True, False])
def test_when_acceleration_diverges_a_safer_method_takes_over(coarse_chain_works, monkeypatch):
    mix = Anderson.mix

    def overshoot(self, level):
        mix(self, level)
        if self._depth == 8:
            self._values *= -3

    monkeypatch.setattr(Anderson, "mix", overshoot)
    if not coarse_chain_works:
        monkeypatch.setattr(CoarseChain, "correct_values", lambda *arguments: np.nan)
    problem = make_problem([0.2, 0.3], [1, 1], [3, 1], 0)
    with np.errstate(all="ignore"):
        assert_contains(solve(problem), cobham_cost(problem))


def test_a_solve_that_rounding_stops_says_so():
    solution = solve(
        make_problem([1.1e-9, 1.3e-9], [1e3, 1.7e3], [1.1, 2.3], [3.1e10, 1.7e10], setup_time=[0, 7e8]), 1e-9
    )
    assert not solution.converged
    assert "rounding" in solution.reason


def forbidden(figure, table="times"):
    """The switch from the last queue to the first has this figure."""
    tables = {"times": [[0, 0.5, 0.5], [1, 0, 0.5], [10, 1, 0]], "costs": [[0, 5, 5], [5, 0, 5], [5, 5, 0]]}
    tables[table][2][0] = figure
    queues = [{"arrival_rate": 0.2, "service_rate": 1, "holding_cost": cost} for cost in (3, 2, 1)]
    return load_problem({"queue": queues, "setup_times": tables["times"], "setup_costs": tables["costs"]})


@pytest.mark.parametrize("figure", [9999, 1e8, "never"])
@pytest.mark.parametrize("table", ["times", "costs"])
def test_a_changeover_that_is_never_made_changes_nothing(figure, table):
    problem = forbidden(figure, table)
    solution = solve(problem)
    assert_contains(solution, 6.7449)
    assert solution.states < 20_000
    assert (solution.policy.table.reshape(-1, 3)[:, 2] != SWITCH).all()
    assert_contains(evaluate_exactly(problem, solution.policy), 6.7449)


def test_a_policy_that_asks_for_a_closed_changeover_costs_what_it_does_in_the_env():
    rule = CMu(forbidden(0.1))
    tenth = (0.1 * forbidden("never").changeovers.times).tolist()
    problem = make_problem([0.1] * 3, [1] * 3, [3, 2, 1], 5, setup_times=tenth)
    exact = evaluate_exactly(problem, rule)
    result = evaluate(problem, rule, jobs=1_000_000)
    assert exact.lower - 1.3 * result.ci <= result.cost <= exact.upper + 1.3 * result.ci
    with pytest.raises(ProblemTooLargeError, match=r"from .queue 3. to .queue 1.*about 5,999 jobs"):
        evaluate_exactly(forbidden(9999), rule)


@pytest.mark.parametrize(("family", "n_queues", "seed"), [("breakdowns", 2, 0), ("breakdowns", 3, 1)])
def test_the_simulator_agrees(family, n_queues, seed):
    problem = family_problem(family, n_queues, seed)
    solution = solve(problem)
    result = evaluate(problem, solution.policy, jobs=3_000_000)
    assert solution.lower - 1.3 * result.ci <= result.cost <= solution.upper + 1.3 * result.ci


@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.parametrize(("n_queues", "seed"), [(2, 2), (3, 0)])
def test_a_slice_of_the_wide_check(family, n_queues, seed):
    found = check(family_problem(family, n_queues, seed), seconds=np.inf)
    assert found.reference and found.ratio <= 1


def test_the_wide_checks_reference_does_not_shed_jobs_behind_a_queue_that_is_nearly_free():
    found = check(family_problem("costs far apart", 3, 201427), seconds=np.inf)
    assert found.reference and found.ratio <= 1
