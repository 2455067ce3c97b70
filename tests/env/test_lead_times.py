"""Ages, FIFO and percentiles of the time in the system, against closed forms, Ciw and lists of jobs kept here."""

from collections import deque

import ciw
import gymnasium as gym
import numpy as np
import pytest

import closed_forms as exact
from closed_forms import make_problem
from setupq_baselines import CMu, Fifo, evaluate_exactly
from setupq_env import IDLE, SERVE, SWITCH, CompiledPolicy, SetupqError, evaluate, kernel


def within(values, cis, expected, slack=1.2):
    return (np.abs(np.array(values) - expected) <= slack * np.array(cis)).all()


@pytest.mark.parametrize("load", [0.2, 0.8])
def test_fifo_with_like_exponential_jobs_has_an_exponential_time_in_the_system(load):
    problem = make_problem([0.7 * load, 0.3 * load, 0], [1] * 3, [2, 1, 1], 3, promised_time=4)
    result = evaluate(problem, Fifo(problem), 2_000_000, seed=1, lead_times=True)
    mean = 1 / (1 - load)
    assert result.cost == pytest.approx(1.7 * load * mean + 3 * load * 2 * 0.7 * 0.3, abs=result.ci)
    assert within(result.times_in_system_p50[:2], result.times_in_system_p50_ci[:2], mean * np.log(2))
    assert within(result.times_in_system_p95[:2], result.times_in_system_p95_ci[:2], mean * np.log(20))
    assert within(result.late_shares[:2], result.late_shares_ci[:2], np.exp(-4 / mean))
    assert max(result.times_in_system_p95_ci[:2]) < 0.04 * mean * np.log(20)
    assert result.times_in_system_p50[2] is result.late_shares[2] is None


def test_fifo_with_unlike_jobs_has_the_wait_of_pollaczek_and_khinchine():
    problem = make_problem([0.3, 0.1], [2, 0.25], service="gamma", service_scv=[0.2, 2])
    result = evaluate(problem, Fifo(problem), 2_000_000)
    expected = exact.pollaczek_khinchine_wait(problem) + 1 / problem.service_rates
    assert within(result.times_in_system, result.times_in_system_ci, expected)
    assert result.times_in_system_p95 is result.late_shares is None


def test_a_percentile_that_falls_on_a_fixed_time_is_covered():
    problem = make_problem([0.01], [1 / 1.37], service="deterministic")
    result = evaluate(problem, Fifo(problem), 500_000, lead_times=True)
    assert within(result.times_in_system_p50, result.times_in_system_p50_ci, 1.37, slack=1)
    assert result.times_in_system_p50_ci[0] < 0.02 * 1.37
    assert result.late_shares == (None,)


@pytest.mark.slow
def test_the_interval_of_a_percentile_covers_it_and_is_no_wider_than_it_need_be():
    problem = make_problem([0.6], [1])
    results = [evaluate(problem, Fifo(problem), 100_000, seed, lead_times=True) for seed in range(60)]
    errors = np.array([each.times_in_system_p95[0] - 2.5 * np.log(20) for each in results])
    cis = np.array([each.times_in_system_p95_ci[0] for each in results])
    assert (np.abs(errors) > cis).sum() <= 2
    assert np.median(cis) < 4.5 * errors.std()


@pytest.mark.slow
def test_percentiles_under_priorities_match_ciw():
    network = ciw.create_network(
        arrival_distributions={"a": [ciw.dists.Exponential(0.3)], "b": [ciw.dists.Exponential(0.15)]},
        service_distributions={"a": [ciw.dists.Exponential(1)], "b": [ciw.dists.Uniform(0, 3)]},
        priority_classes={"a": 0, "b": 1},
        number_of_servers=[1],
    )
    ciw.seed(0)
    simulation = ciw.Simulation(network)
    simulation.simulate_until_max_time(80_000)
    records = simulation.get_all_records()
    problem = make_problem([0.3, 0.15], [1, 1 / 1.5], service=["exponential", "uniform"], service_scv=[1, 1 / 3])
    result = evaluate(problem, CMu(problem), 2_000_000, lead_times=True)
    for k, name in enumerate("ab"):
        times = [each.exit_date - each.arrival_date for each in records if each.customer_class == name]
        ours = [result.times_in_system_p50[k], result.times_in_system_p95[k]]
        assert ours == pytest.approx(np.percentile(times, [50, 95]), rel=0.04)


def test_lead_times_change_no_other_figure_and_work_for_a_policy_in_python():
    problem = make_problem([0.3, 0.3], [1, 1], [2, 1], 5, setup_time=0.2)
    rule = CMu(problem)
    plain, timed = (evaluate(problem, rule, 60_000, lead_times=each) for each in (False, True))
    in_python = evaluate(problem, type("Mine", (), {"predict": rule.predict})(), 60_000, lead_times=True)
    assert (timed.cost, timed.ci) == (plain.cost, plain.ci)
    assert within(in_python.times_in_system_p95, timed.times_in_system_p95_ci, timed.times_in_system_p95, slack=0.5)


@pytest.mark.parametrize("preemptive", [False, True])
def test_ages_are_those_of_a_list_of_the_jobs(preemptive):
    """An env that only idles shows each arrival's time, and the same seed gives the same arrivals under any actions."""
    problem = make_problem([0.3, 0.4], [1, 1], preemptive=preemptive)
    env = gym.make("SetupQueues-v0", problem=problem).unwrapped
    jobs, clock, (seen, _) = [deque([0.0, 0.0]), deque()], 0, env.reset(seed=1)
    for _ in range(600):
        observation, _, _, _, info = env.step(IDLE)
        clock += info["duration"]
        jobs[int((observation - seen).argmax())].append(clock)
        seen = observation

    clock = 0
    env.reset(seed=1, options={"queue_lengths": [2, 0]})
    for action in np.random.default_rng(0).integers(4, size=400):
        observation, _, _, _, info = env.step(action)
        clock += info["duration"]
        for k in range(2):
            while sum(time <= clock + 1e-9 for time in jobs[k]) > observation[k]:
                jobs[k].popleft()
        assert env.ages() == pytest.approx([max(0, clock - own[0]) for own in jobs], abs=1e-9)


@kernel()
def at_most_five(situation, memory, figures, table):
    """Idle at queue 0 until its oldest job is 5 old, and then empty it."""
    memory[0] = situation.lengths[0] > 0 and (memory[0] or situation.ages[0] >= 5) and situation.clock > 0
    return SERVE if memory[0] else IDLE


class Patient(CompiledPolicy):
    decide = staticmethod(at_most_five)
    uses_ages, memory_size = True, 1


def test_a_users_kernel_sees_ages_whether_it_is_compiled_or_not():
    problem = make_problem([0.5], [100])
    in_python = Patient(problem)
    in_python.decide = at_most_five.py_func
    compiled = evaluate(problem, Patient(problem), 8000)
    assert evaluate(problem, in_python, 8000).cost == compiled.cost
    assert compiled.run_lengths == (None,) and 3 < compiled.times_in_system[0] < 4.5


def test_a_policy_that_uses_ages_says_so_when_it_gets_none():
    problem = make_problem([0.3, 0.3], [1, 1])
    assert Fifo(problem).predict([1, 1, 1, 0], ages=[1, 2])[0] == SWITCH + 1
    with pytest.raises(SetupqError, match=r"env.unwrapped.ages\(\)"):
        Fifo(problem).predict([1, 1, 1, 0])
    with pytest.raises(SetupqError, match="one age for each queue"):
        Fifo(problem).predict([1, 1, 1, 0], ages=[1])
    with pytest.raises(SetupqError, match="evaluate"):
        evaluate_exactly(problem, Fifo(problem))
