"""The process in plain arrays, and the solver's values and regrets, each against the other and against closed forms."""

from functools import cache

import numpy as np
import pytest

from benchmarks.second_method import action_values, policy_iteration
from closed_forms import cobham_cost, make_problem
from setupq_baselines import ProblemTooLargeError, as_mdp, solve
from setupq_baselines.solver.budget import Budget
from setupq_baselines.solver.regrets import solve_covering, well_inside
from setupq_baselines.solver.solution import table_of
from setupq_baselines.solver.values import regret_at
from setupq_env import IDLE, SERVE, SWITCH, SetupqError, SetupQueuesVectorEnv, load_problem
from setupq_env.simulator.spaces import observations_of

pytestmark = pytest.mark.slow


def ring(figure):
    """Three queues, where the switch from the last to the first takes this long."""
    return make_problem([0.04] * 3, [1, 2, 1], [3, 2, 1], 5, setup_times=[[0, 0, 0.5], [1, 0, 0.5], [figure, 1, 0]])


TWO_QUEUES = make_problem([0.1, 0.1], [1, 1], [3, 1], [9, 4], service="deterministic")
PROBLEMS = {
    "preemptive": (make_problem([0.2, 0.2], [1, 0.8], [3, 1], [20, 10], preemptive=True), 24),
    "timed": (make_problem([0.2, 0.1], [1, 1], [3, 1], 2, setup_time=[1, 2], setup_time_scv=[0, 1]), 24),
    "gamma": (make_problem([0.1, 0.2], [1, 1], [3, 1], [30, 0], service="gamma", service_scv=[0.3, 1.5]), 24),
    "breakdowns": (load_problem(TWO_QUEUES.to_dict() | {"mean_time_between_failures": 9, "mean_repair_time": 1}), 28),
    "never": (ring("never"), 8),
}


@cache
def mdp_of(name):
    return as_mdp(*PROBLEMS[name])


@pytest.mark.parametrize("name", PROBLEMS)
def test_the_values_satisfy_the_bellman_equation_away_from_the_edge(name):
    problem, cap = PROBLEMS[name]
    mdp = mdp_of(name)
    solution = solve_covering(problem, np.full((1, problem.n_queues), cap), Budget(1e-8))
    values = solution.values(mdp.observations)
    q = action_values(mdp, values, solution.cost)
    inner = mdp.observations[:, : problem.n_queues].max(axis=1) <= cap // 4
    assert values[0] == 0
    assert q.min(axis=1)[inner] == pytest.approx(values[inner], abs=1e-3)
    assert solution.regrets(mdp.observations[inner]) == pytest.approx((q - values[:, None])[inner], abs=1e-3)


@pytest.mark.parametrize("name", PROBLEMS)
def test_policy_iteration_finds_the_solvers_optimum(name):
    lower, upper, _ = policy_iteration(mdp_of(name))
    assert [lower, upper] == pytest.approx([solve(PROBLEMS[name][0], 1e-6).cost] * 2, rel=1e-4)


@pytest.mark.parametrize("name", PROBLEMS)
def test_each_action_has_the_mean_cost_time_and_next_state_that_the_env_gives(name):
    problem, _ = PROBLEMS[name]
    mdp = mdp_of(name)
    n = problem.n_queues
    env = SetupQueuesVectorEnv(20_000, problem)
    observations, _ = env.reset(seed=0)
    random = np.random.default_rng(0)
    shape = (n, *(int(mdp.observations.max()) + 1,) * n)
    for _ in range(4):
        states = np.ravel_multi_index((observations[:, n:].argmax(axis=1), *observations[:, :n].astype(int).T), shape)
        actions = random.integers(SWITCH + n, size=len(states))
        observations, _, _, _, info = env.step(actions)
    means = np.stack([transitions @ mdp.observations for transitions in mdp.transitions], axis=1)
    costs = info["holding_cost"] + info["setup_cost"]
    surprises = np.column_stack(
        [
            costs - mdp.costs[states, actions],
            info["duration"] - mdp.durations[states, actions],
            observations - means[states, actions],
        ]
    )
    for action in range(SWITCH + n):
        own = surprises[actions == action]
        assert (np.abs(own.mean(axis=0)) <= 4.5 * own.std(axis=0) / len(own) ** 0.5 + 1e-9).all()


def test_free_set_ups_give_cobhams_cost():
    problem = make_problem([0.2, 0.3], [1, 2], [1, 3], 0, service="lognormal", service_scv=1)
    assert policy_iteration(as_mdp(problem, [25, 20]))[0] == pytest.approx(cobham_cost(problem), rel=1e-5)


@pytest.mark.parametrize("setup_time", [0, 3])
def test_giving_up_on_a_cheap_queue_with_a_dear_set_up_does_not_pay(setup_time):
    problem = make_problem([0.3, 0.3], [1, 1], [10, 0.01], [5, 2000], setup_time=setup_time)
    mdp = as_mdp(problem, 15)
    lower, _, actions = policy_iteration(mdp)
    full_beside_an_empty_queue = (mdp.observations == [0, 15, 1, 0]).all(axis=1)
    assert actions[full_beside_an_empty_queue] == SWITCH + 1
    assert lower > solve(problem).upper


@pytest.mark.parametrize(("name", "cap"), [("large-1", 20), ("paper-54", 30), ("paper-4", 10**9), ("paper-25", 150)])
def test_a_size_that_cannot_fit_is_refused(name, cap):
    with pytest.raises(ProblemTooLargeError, match="smaller max_lengths"):
        as_mdp(name, cap, max_memory=1e9)


@pytest.mark.parametrize("cap", [0, 2.5, "20", [5, 5, 5], None])
def test_bad_max_lengths_are_named(cap):
    with pytest.raises(SetupqError, match="max_lengths"):
        as_mdp("paper-4", cap)


@pytest.mark.parametrize("service", [{}, {"service": "deterministic"}, {"preemptive": True}])
def test_one_queue_has_the_values_of_the_closed_form(service):
    """Each of x jobs starts a busy period, during which the jobs behind it wait: V = c x (x − 1) B / 2 + x V(1)."""
    problem = make_problem([0.6], [1], 2, 30, **service)
    solution = solve(problem, 1e-8)
    busy_period = 1 / (1 - 0.6)
    lengths = np.arange(12)
    first = cobham_cost(problem) / 0.6  # From the empty state, the wait for one job earns g/λ.
    assert solution.values(observations_of(lengths[:, None], 0)) == pytest.approx(
        2 * lengths * (lengths - 1) * busy_period / 2 + lengths * first, rel=1e-5
    )


def test_one_observation_or_a_batch_and_nan_beyond_the_solved_states():
    solution = solve("paper-4")
    batch = observations_of([[3, 2], [10**6, 0], [0, 10**6]], 1)
    assert solution.values(batch[0]) == solution.values(batch)[0] > 0
    assert (solution.regrets(batch[0]).shape, solution.regrets(batch).shape) == ((4,), (3, 4))
    assert np.isnan(solution.values(batch)[1:]).all() and np.isnan(solution.regrets(batch)[1:]).all()
    assert solution.regrets(batch[:0]).shape == (0, 4)
    with pytest.raises(SetupqError, match="4 numbers"):
        solution.values([1, 2, 3])


def test_the_kernel_gives_the_same_regrets():
    solution = solve("paper-25")
    random = np.random.default_rng(0)
    lengths = random.integers(25, size=(300, 3))
    positions = random.integers(3, size=300)
    actions = random.integers(5, size=300)
    arrays = table_of(solution).kernel_arguments()
    found = [regret_at(*state, *arrays) for state in zip(lengths, positions, actions, strict=True)]
    expected = solution.regrets(observations_of(lengths, positions))[np.arange(300), actions]
    assert 30 < np.isnan(expected).sum() < 290
    np.testing.assert_array_equal(found, expected)


def test_a_switch_that_is_too_long_to_model_has_the_regret_of_its_waiting():
    time = 1e5
    regrets = solve(ring(time)).regrets([2, 0, 0, 0, 0, 1])
    # The jobs that arrive in that time wait for half of it, and then while they are served in order of cμ.
    lengths = np.full(3, 0.04 * time)
    holding_costs = np.array([3, 2, 1])
    waiting = holding_costs @ lengths * time / 2
    for served in (1, 0, 2):
        load_ahead = {1: 0, 0: 0.02, 2: 0.06}[served]
        slopes = np.where(lengths > 0, 0.04, 0)
        slopes[served] -= (2 if served == 1 else 1) * (1 - load_ahead)
        duration = -lengths[served] / slopes[served]
        waiting += holding_costs @ (lengths + slopes * duration / 2) * duration
        lengths += slopes * duration
        lengths[served] = 0
    assert regrets[SWITCH] == pytest.approx(waiting, rel=1e-3)
    assert max(regrets[SERVE], regrets[IDLE], regrets[SWITCH + 1]) < 1e3


@pytest.mark.parametrize("name", ["paper-7", "paper-25"])
def test_a_covering_solve_has_the_regrets_of_a_far_larger_one(name):
    solution = solve(name)
    problem = solution.problem
    far = (30 if problem.n_queues == 3 else 90) * np.eye(problem.n_queues, dtype=int) + 2
    assert not well_inside(solution, far).any()
    covering, larger = (solve_covering(problem, lengths, Budget()) for lengths in (far, 2 * far))
    assert covering.converged and well_inside(covering, far).all()
    for position in range(problem.n_queues):
        seen = observations_of(far, position)
        assert covering.values(seen) == pytest.approx(larger.values(seen), rel=2e-3)
        assert covering.regrets(seen) == pytest.approx(larger.regrets(seen), rel=0.02, abs=0.02 * solution.cost)
