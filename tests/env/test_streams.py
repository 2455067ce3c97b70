"""Arrival and service times, as the vector env shows them, against scipy's distributions."""

import math

import numpy as np
import pytest
from scipy import stats

from setupq_env import IDLE, SERVE, SetupQueuesVectorEnv

MEAN = 2.5
P_VALUE = 1e-3


def queue(**keys):
    return {"arrival_rate": 0.1, "holding_cost": 1, "setup_cost": 0, **keys}


def durations(queues, action, steps=50, copies=2000):
    """The duration of each step of each copy, at the last queue, which never runs out of jobs."""
    envs = SetupQueuesVectorEnv(copies, {"queue": queues})
    envs.reset(seed=0, options={"queue_lengths": [steps] * len(queues), "position": len(queues) - 1})
    return np.array([envs.step(np.full(copies, action))[4]["duration"] for _ in range(steps)])


@pytest.mark.parametrize(
    ("keys", "law"),
    [
        ({}, stats.expon(scale=MEAN)),
        ({"service": "gamma", "service_scv": 0.25}, stats.gamma(4, scale=MEAN / 4)),
        ({"service": "gamma", "service_scv": 1}, stats.expon(scale=MEAN)),
        ({"service": "gamma", "service_scv": 4}, stats.gamma(0.25, scale=MEAN * 4)),
        ({"service": "lognormal", "service_scv": 3}, stats.lognorm(math.sqrt(math.log(4)), scale=MEAN / 2)),
        ({"service": "uniform", "service_scv": 1 / 12}, stats.uniform(MEAN / 2, MEAN)),
        ({"service": "uniform", "service_scv": 1 / 3}, stats.uniform(0, 2 * MEAN)),
    ],
    ids=lambda value: " ".join(map(str, value.values())) if isinstance(value, dict) else "",
)
def test_service_times_follow_their_distribution(keys, law):
    assert law.stats() == pytest.approx((MEAN, keys.get("service_scv", 1) * MEAN**2))
    times = durations([queue(mean_service_time=MEAN, **keys)], SERVE)
    assert times.min() > 0
    assert stats.kstest(times.ravel(), law.cdf).pvalue > P_VALUE


def test_deterministic_service_is_constant():
    assert durations([queue(mean_service_time=MEAN, service="deterministic")], SERVE, copies=2) == pytest.approx(MEAN)


def test_empirical_service_draws_evenly_from_its_own_samples():
    queues = [queue(service="empirical", service_samples=samples) for samples in ([0.1, 0.2], [1, 2, 2, 7])]
    values, counts = np.unique(durations(queues, SERVE), return_counts=True)
    assert values.tolist() == [1, 2, 7]
    assert stats.chisquare(counts, counts.sum() * np.array([0.25, 0.5, 0.25])).pvalue > P_VALUE


@pytest.mark.slow
def test_the_exponential_is_right_in_fine_detail_and_in_its_tail():
    times = durations([queue(mean_service_time=1)], SERVE, steps=2000).ravel()
    counts, _ = np.histogram(np.exp(-times), bins=2000, range=(0, 1))
    assert stats.chisquare(counts).pvalue > P_VALUE
    assert stats.kstest(times[times > 7] - 7, "expon").pvalue > P_VALUE


def test_the_queues_arrivals_merge_into_one_poisson_process():
    gaps = durations([queue(arrival_rate=rate, service_rate=9) for rate in (0.5, 0, 1.5, 2)], IDLE)
    assert stats.kstest(gaps.ravel(), stats.expon(scale=1 / 4).cdf).pvalue > P_VALUE
    assert stats.pearsonr(gaps[1:].ravel(), gaps[:-1].ravel()).pvalue > P_VALUE


def test_services_are_independent_of_arrivals_and_of_the_next_copy():
    services, gaps = (durations([queue(service_rate=1)], action) for action in (SERVE, IDLE))
    assert stats.pearsonr(services.ravel(), gaps.ravel()).pvalue > P_VALUE
    assert stats.pearsonr(services[:, 1:].ravel(), services[:, :-1].ravel()).pvalue > P_VALUE
