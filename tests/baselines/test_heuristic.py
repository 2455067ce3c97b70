"""The paper's heuristic, against a second implementation and its limiting cases, and our extension of it."""

import math

import numpy as np
import pytest

from closed_forms import make_problem
from setupq_baselines import CMu, Exhaustive, PaperHeuristic
from setupq_env import IDLE, SERVE, SWITCH, evaluate, load_problem


def nearest(value):
    return max(1, math.floor(value + 0.5 + 1e-9))


def plain_heuristic(problem, x, i):
    """The rule as the paper states it, one formula at a time."""
    queues = problem.queues
    scores = {}
    for j, queue in enumerate(queues):
        here = queues[i]
        arrival, mu, cmu = queue.arrival_rate, queue.service_rate, queue.holding_cost * queue.service_rate
        there_and_back = here.setup_cost + queue.setup_cost
        gain = cmu - here.holding_cost * here.service_rate
        if x[i] > 0 and gain > 1e-12:
            y = there_and_back * (1 - arrival / mu) * here.service_rate * mu / gain
            if x[j] >= nearest((y**2 * arrival / here.service_rate) ** (1 / 3)):
                scores[j] = cmu - there_and_back * (mu - arrival) / x[j]
        elif x[i] == 0 and j != i:
            cost = there_and_back if len(queues) == 2 else queue.setup_cost
            if x[j] >= nearest(math.sqrt(arrival * cost * (mu - arrival) / (queue.holding_cost * mu))):
                scores[j] = cmu - queue.setup_cost * (mu - arrival) / x[j]
    if not scores:
        return {SERVE if x[i] > 0 else IDLE}
    return {SWITCH + j for j, score in scores.items() if score > max(scores.values()) - 1e-9}


def random_states(n, count=300):
    """Queue lengths, positions, and the observations of them."""
    generator = np.random.default_rng(0)
    lengths = generator.integers(generator.choice([2, 6, 30], size=(count, n)))
    positions = generator.integers(n, size=count)
    return lengths, positions, np.hstack([lengths, np.eye(n)[positions]])


def random_problem(seed, setup_times=True):
    generator = np.random.default_rng(seed)
    n = generator.integers(2, 7)

    def spread(low, high):
        return np.exp(generator.uniform(math.log(low), math.log(high), n))

    service_rates = spread(0.3, 3)
    arrival_rates = generator.uniform(0.3, 0.9) * generator.dirichlet(np.full(n, 2)) * service_rates
    setup_costs = spread(1, 300) * (generator.random() < 0.6)
    times = spread(0.3, 3) * generator.choice([0.1, 1, 10]) * setup_times
    return make_problem(arrival_rates, service_rates, spread(0.3, 10), setup_costs, setup_time=times)


def test_it_matches_a_plain_implementation():
    named = [load_problem(f"paper-{number}") for number in range(1, 93)] + [load_problem("large-1")]
    for problem in named + [random_problem(seed, setup_times=False) for seed in range(30)]:
        policy = PaperHeuristic(problem)
        lengths, positions, observations = random_states(problem.n_queues)
        assert not policy.extended
        for x, i, action in zip(lengths.tolist(), positions, policy.predict(observations)[0], strict=True):
            assert action in plain_heuristic(problem, x, i), (problem, x, i)


def test_with_free_setups_it_is_cmu():
    problem = make_problem([0.1, 0.2, 0.1, 0.3], [1, 2, 0.5, 3], [2, 3, 1, 1])
    *_, observations = random_states(4)
    assert (PaperHeuristic(problem).predict(observations)[0] == CMu(problem).predict(observations)[0]).all()


def test_with_identical_queues_it_empties_each_and_then_takes_the_longest():
    policy = PaperHeuristic(make_problem([0.2] * 3, [1] * 3, 1, 100))
    lengths, positions, observations = random_states(3)
    for x, i, action in zip(lengths, positions, policy.predict(observations)[0], strict=True):
        worth_a_setup = x.max() >= 4  # √(0.2 × 100 × 0.8)
        assert action == (SERVE if x[i] else SWITCH + x.argmax() if worth_a_setup else IDLE)


def test_from_to_costs_that_depend_only_on_the_target_change_nothing():
    figures = ([0.2, 0.1, 0.1], [0.6] * 3, [4, 2, 1])
    plain = PaperHeuristic(make_problem(*figures, [1, 10, 100]))
    extended = PaperHeuristic(make_problem(*figures, [[0, 10, 100], [1, 0, 100], [1, 10, 0]]))
    *_, observations = random_states(3)
    assert extended.extended
    assert (plain.predict(observations)[0] == extended.predict(observations)[0]).all()


@pytest.mark.slow
def test_with_setup_times_it_stays_stable_and_beats_exhaustive_on_average():
    ratios = []
    for seed in range(40):
        problem = random_problem(seed)
        policy = PaperHeuristic(problem)
        ours, plain = (evaluate(problem, each, precision=0.05) for each in (policy, Exhaustive(problem)))
        assert policy.extended
        assert (ours.status, plain.status) == ("ok", "ok"), seed
        ratios.append(ours.cost / plain.cost)
    assert np.mean(ratios) < 0.9
    assert max(ratios) < 1.15


@pytest.mark.parametrize("setup_time", [1e-12, 1e-6])
def test_a_tiny_setup_time_leaves_the_thresholds_alone(setup_time):
    figures = ([0.2, 0.1, 0.1], [0.6] * 3, [4, 2, 1], 200)
    plain, timed = (PaperHeuristic(make_problem(*figures, setup_time=time)) for time in (0, setup_time))
    assert (plain.switch_thresholds == timed.switch_thresholds).all()
    assert (plain.idle_thresholds == timed.idle_thresholds).all()
