"""Properties of the dynamics that hold for any problem and any actions."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from closed_forms import make_problem
from setupq_baselines import RULES
from setupq_env import IDLE, SERVE, SWITCH, SetupQueuesEnv, SetupQueuesVectorEnv
from setupq_env.evaluation.runs import AREAS, CLOCK, SETUP_COST, SWITCHES, Runs
from setupq_env.kernels import Threads

seeded = settings(derandomize=True, database=None, deadline=None, max_examples=50)
seeds = st.integers(0, 2**32)


@st.composite
def problems(draw):
    n = draw(st.integers(1, 4))

    def column(values):
        return np.array(draw(st.lists(values, min_size=n, max_size=n)))

    service_rates, shares = column(st.floats(0.2, 5)), column(st.sampled_from([0, 0.3, 1]))
    shares = shares if shares.any() else shares + 1
    arrival_rates = draw(st.floats(0.2, 0.95)) * service_rates * shares / shares.sum()
    costs = st.integers(0, 50)
    setup_costs = (
        column(costs) if draw(st.booleans()) else np.array([column(costs) for _ in range(n)]) * (1 - np.eye(n))
    )
    kinds = [
        {"preemptive": True},
        {"service": "deterministic"},
        {"service": column(st.sampled_from(["gamma", "lognormal", "uniform"])), "service_scv": 0.3},
        {"setup_time": column(st.sampled_from([0, 0.5, 3]))},
    ]
    kind = kinds[draw(st.integers(0, len(kinds) - 1))]
    return make_problem(arrival_rates, service_rates, column(st.floats(0.1, 9)), setup_costs, **kind)


def arrival_times(problem, seed, until):
    """Each queue's arrival times, as an env that always idles sees them."""
    env = SetupQueuesEnv(problem)
    seen, _ = env.reset(seed=seed)
    times, clock = [[] for _ in problem.queues], 0.0
    while clock <= until:
        before = seen
        seen, *_, info = env.step(IDLE)
        clock += info["duration"]
        times[(seen - before).argmax()].append(clock)
    return [np.array(each) for each in times]


def service_times(problem, seed, position, count):
    """A queue's first service times, as an env that serves only there, with no preemption, sees them."""
    env = SetupQueuesEnv({**problem.to_dict(), "preemptive": False})
    env.reset(seed=seed, options={"queue_lengths": [count] * problem.n_queues, "position": position})
    return [env.step(SERVE)[4]["duration"] for _ in range(count)]


@pytest.mark.slow
@seeded
@given(problems(), seeds, st.data())
def test_jobs_and_costs_balance_under_any_actions(problem, seed, data):
    """Keep the books job by job, from arrival and service times that were seen under other actions."""
    n = problem.n_queues
    actions = data.draw(st.lists(st.integers(0, n + 1), min_size=30, max_size=60))
    env = SetupQueuesEnv(problem)
    env.reset(seed=seed)
    outcomes = [env.step(action) for action in actions]
    arrivals = arrival_times(problem, seed, sum(outcome[4]["duration"] for outcome in outcomes))
    every_arrival = np.concatenate(arrivals)
    work = [service_times(problem, seed, k, len(actions)) for k in range(n)]
    departures = [[] for _ in range(n)]
    lengths, position, clock, paid = [0] * n, 0, 0.0, 0.0

    for action, (seen, reward, _, _, info) in zip(actions, outcomes, strict=True):
        target = action - SWITCH if action >= SWITCH else position
        until_arrival = every_arrival[every_arrival > clock + 1e-9].min() - clock
        if target != position and problem.setup_times[target] > 0:
            duration = problem.setup_times[target]
        elif action == IDLE or lengths[target] == 0:
            duration = until_arrival
        elif problem.preemptive and until_arrival < work[target][0]:
            duration = until_arrival
            work[target][0] -= duration
        else:
            duration = work[target].pop(0)
            departures[target].append(clock + duration)
        assert info["duration"] == pytest.approx(duration, abs=1e-9)
        assert info["duration"] > 0
        assert info["setup_cost"] == problem.setup_matrix[position, target]
        assert reward == -info["holding_cost"] - info["setup_cost"]

        position, clock, paid = target, clock + duration, paid + info["holding_cost"]
        arrived = [times[times <= clock + 1e-9] for times in arrivals]
        lengths = [len(arrived[k]) - len(departures[k]) for k in range(n)]
        assert seen.tolist() == [*lengths, *np.eye(n)[position]]
        waited = [lengths[k] * clock + sum(departures[k]) - arrived[k].sum() for k in range(n)]
        assert paid == pytest.approx(problem.holding_costs @ waited, abs=1e-7)


def log_of_runs(problem, policy, seed, times):
    runs = Runs(problem, policy, 2, seed, times)
    with Threads(1) as threads:
        assert runs.advance(len(times) - 1, 10**6, threads)
    return runs.totals


class AskedInPython:
    def __init__(self, policy):
        self.predict = policy.predict


@pytest.mark.slow
@seeded
@given(problems(), seeds, st.sampled_from(sorted(RULES)))
def test_env_vector_env_and_evaluator_agree_step_for_step(problem, seed, rule):
    policy = RULES[rule](problem)
    env, envs = SetupQueuesEnv(problem), SetupQueuesVectorEnv(2, problem)
    (seen, _), (all_seen, _) = env.reset(seed=seed), envs.reset(seed=seed)
    state = all_state = None
    steps = []
    for _ in range(40):
        position = seen[problem.n_queues :].argmax()
        action, state = policy.predict(seen, state)
        actions, all_state = policy.predict(all_seen, all_state)
        seen, reward, _, _, info = env.step(action)
        all_seen, rewards, _, _, infos = envs.step(actions)
        assert (seen.tolist(), reward, info["duration"]) == (all_seen[0].tolist(), rewards[0], infos["duration"][0])
        switched = seen[problem.n_queues :].argmax() != position
        steps.append((info["duration"], info["holding_cost"], info["setup_cost"], switched))

    clock, holding_cost, setup_cost, switches = np.cumsum(steps, axis=0).T
    within_each_step = clock - np.diff(clock, prepend=0) / 2
    totals = log_of_runs(problem, policy, seed, within_each_step)
    assert totals[0, :, CLOCK] == pytest.approx(clock)
    assert totals[0, :, AREAS:] @ problem.holding_costs == pytest.approx(holding_cost)
    assert totals[0, :, SETUP_COST].tolist() == setup_cost.tolist()
    assert totals[0, :, SWITCHES].tolist() == switches.tolist()
    assert (log_of_runs(problem, AskedInPython(policy), seed, within_each_step) == totals).all()
