"""Set-up times that are random or depend on the queue left, and the family of random problems."""

import numpy as np
import pytest
from scipy import stats

from closed_forms import make_problem
from setupq_baselines import RULES, Gated, PaperHeuristic
from setupq_env import (
    IDLE,
    SERVE,
    SWITCH,
    CompiledPolicy,
    Problem,
    ProblemError,
    SetupqError,
    SetupQueuesEnv,
    SetupQueuesVectorEnv,
    evaluate,
    kernel,
    load_problem,
    random_problem,
)
from setupq_env.model.distributions import DISTRIBUTIONS, distribution
from setupq_env.model.fluid import fluid_hessian, step_costs
from setupq_env.simulator.guard import QueueScales, allows, queue_scales, zone_of

TIMES = [[0, 0.5, 4], [0, 0, 0.25], [2, 3, 0]]
THREE = {"arrival_rates": [0.2, 0.1, 0.25], "service_rates": [1, 2, 1], "holding_costs": [3, 1, 2], "setup_costs": 2}
SCALES = QueueScales.dtype


def one_step(problem, origin, target, copies):
    envs = SetupQueuesVectorEnv(copies, problem)
    envs.reset(seed=1, options={"queue_lengths": [3, 1, 2], "position": origin})
    observations, _, _, _, infos = envs.step(np.full(copies, SWITCH + target))
    return observations[:, :3], infos


@pytest.mark.parametrize(("origin", "target", "scv"), [(0, 2, 0.05), (1, 2, 0.05), (0, 1, 3), (2, 0, 1)])
def test_a_setup_has_its_pairs_mean_and_its_targets_spread(origin, target, scv):
    problem = make_problem(**THREE, setup_times=TIMES, setup_time_scv=[1, 3, 0.05])
    lengths, infos = one_step(problem, origin, target, 40_000)
    mean = TIMES[origin][target]
    assert stats.kstest(infos["duration"], stats.gamma(1 / scv, scale=mean * scv).cdf).pvalue > 1e-3
    start, hessian, costs = np.array([3, 1, 2]), fluid_hessian(problem), step_costs(problem)
    net = infos["holding_cost"] + (np.einsum("ij,jk,ik->i", lengths, hessian, lengths) - start @ hessian @ start) / 2
    expected = mean * (costs.slopes[-1] @ start + costs.constants[-1]) + costs.setup_constants[origin, target]
    assert net.mean() == pytest.approx(expected, abs=4 * stats.sem(net))


def test_a_switch_with_no_time_serves_at_once_though_others_into_that_queue_take_time():
    problem = make_problem(**THREE, setup_times=TIMES, setup_time_scv=1)
    assert one_step(problem, 1, 0, 500)[0][:, 0].min() == 2
    assert one_step(problem, 2, 0, 500)[0][:, 0].min() == 3


def test_random_setups_leave_the_jobs_as_they_were():
    def services_and_arrivals(switches, **setups):
        env = SetupQueuesEnv(make_problem(**THREE, **setups))
        env.reset(seed=4, options={"queue_lengths": [50, 0, 0]})
        steps = [env.step(action) for action in [SWITCH + 2, SWITCH] * switches + [SERVE] * 20]
        services, clock = [step[4]["duration"] for step in steps[-20:]], sum(step[4]["duration"] for step in steps)
        while clock < 300:
            observation, _, _, _, info = env.step(IDLE)
            clock += info["duration"]
        return [*services, clock, *observation]

    assert services_and_arrivals(5, setup_times=TIMES, setup_time_scv=0.7) == pytest.approx(services_and_arrivals(0))


@pytest.mark.parametrize("rule", RULES.values())
def test_constant_columns_give_the_per_queue_result(rule):
    each, common = np.array([0.5, 0, 1]), THREE | {"setup_time_scv": [0.5, 0, 2]}
    problems = make_problem(**common, setup_time=each), make_problem(**common, setup_times=each * (1 - np.eye(3)))
    assert evaluate(problems[0], rule(problems[0]), 50_000) == evaluate(problems[1], rule(problems[1]), 50_000)
    assert np.array_equal(*map(queue_scales, problems))


def test_a_gate_closes_at_once_only_after_a_switch_that_takes_no_time():
    gated = Gated(make_problem(**THREE, setup_times=[[0, 0, 1], [1, 0, 1], [1, 1, 0]]))
    for origin, expected in ((0, SWITCH), (2, SERVE)):
        action, state = gated.predict([0, 1, 0, *np.eye(3)[origin]])
        assert action == SWITCH + 1
        assert gated.predict([1, 2, 0, 0, 1, 0], state)[0] == expected


def test_run_lengths_are_those_of_a_queues_busy_periods():
    """Passing through the other queue whenever its own is empty, the machine makes each busy period a run."""

    def restless(observation):
        return SERVE if observation[0] and observation[2] else SWITCH if observation[0] else SWITCH + 1

    result = evaluate(make_problem([0.6, 0], 1), restless, 40_000)
    assert result.run_lengths[0] == pytest.approx(1 / (1 - 0.6), abs=1.5 * result.run_lengths_ci[0])
    assert (result.run_lengths[1], result.times_in_system[1]) == (None, None)


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"setup_times": TIMES, "setup_time": 1}, "as well as from-to setup_times"),
        ({"setup_times": TIMES[:2]}, "setup_times has 2 row"),
        ({"setup_times": np.ones((3, 3))}, "setup_times from 'queue 1' to itself"),
        ({"setup_times": np.eye(3) - 1}, "setup_times from 'queue 1' to 'queue 2' is -1"),
        ({"setup_times": TIMES, "preemptive": True}, "preemptive needs"),
        ({"setup_time_scv": -1}, "setup_time_scv is -1"),
        ({"setup_time_scv": 1e6}, "the limit is 1000"),
    ],
)
def test_bad_setup_times_are_refused(keys, words):
    with pytest.raises(ProblemError, match=words):
        make_problem(**THREE, **keys)


@pytest.mark.parametrize("name", DISTRIBUTIONS)
def test_each_distributions_law_of_arrivals_has_its_moments(name):
    kind = DISTRIBUTIONS[name]
    scv = 0.3 if kind.fixed_scv is None else kind.fixed_scv
    law = kind.of((0.5, 1.0, 4.0)) if kind.measured else distribution(name, 1.5, scv)
    counts = np.arange(400.0)
    beyond = law.arrivals(2.0)(counts)
    assert (beyond.sum(), 2 * counts @ beyond) == pytest.approx((2 * law.mean, 4 * law.second_moment), rel=1e-6)


@pytest.mark.slow
def test_random_problems_repeat_and_span_their_ranges():
    problems = [random_problem(seed=seed) for seed in range(300)]
    assert problems[7] == random_problem(seed=7) != problems[8]
    assert all(load_problem(each.to_dict()) == each == Problem(**each.model_dump()) for each in problems)
    assert 0.92 < max(each.load for each in problems) <= 0.95
    assert 900 < max(each.holding_costs.max() / each.holding_costs.min() for each in problems) <= 1000.001
    batches = [np.median(queue_scales(each)["batch"]) for each in problems]
    assert min(batches) < 2 and max(batches) > 2000
    assert {queue.service for each in problems for queue in each.queues} == set(DISTRIBUTIONS)
    kinds = {(p.preemptive, p.setup_costs is None, p.setup_times.ndim, p.changeovers.timed) for p in problems}
    assert len(kinds) >= 7
    assert any(each.changeovers.time_scvs.any() for each in problems)
    assert [random_problem(n, 1).n_queues for n in (1, 200)] == [1, 200]
    assert random_problem(3, load=0.5, changeovers="times").load == pytest.approx(0.5)
    for bad in ({"n_queues": 0}, {"seed": -1}, {"load": 1}, {"batch": 0}, {"changeovers": "both"}):
        with pytest.raises(SetupqError, match=next(iter(bad))):
            random_problem(**bad)


@kernel()
def slowest_allowed(lengths, position, memory, figures, table):
    n = len(lengths)
    queues, times = figures[n * n :].view(SCALES), figures[position * n :]
    zone, chosen, worst = zone_of(lengths, queues), SERVE, -1.0
    for action in range(SWITCH + n):
        waste = times[action - SWITCH] + 1e-9 if action >= SWITCH else 1e-6 * (action == IDLE)
        if allows(action, lengths, position, zone, queues, memory[:0]) and waste > worst:
            chosen, worst = action, waste
    return chosen


class Wasteful(CompiledPolicy):
    decide = staticmethod(slowest_allowed)

    def __init__(self, problem):
        super().__init__(problem)
        self.figures = np.append(problem.changeovers.times, queue_scales(problem).view(np.float64))


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(8))
def test_the_heuristic_and_the_worst_guarded_policy_are_stable_with_from_to_times(seed):
    problem = random_problem(2 + seed % 4, seed, load=0.8, batch=2, changeovers="from-to both")
    for policy in (PaperHeuristic(problem), Wasteful(problem)):
        assert evaluate(problem, policy, precision=0.1, max_jobs=30_000_000).status == "ok"
