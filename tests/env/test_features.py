"""A consumer of the model refuses a feature that it does not handle."""

from enum import Enum

import pytest

from setupq_agents import pretrained
from setupq_baselines import lower_bound, solve
from setupq_env import Problem, SetupqError, SetupQueuesShapedEnv, load_problem
from setupq_env.model import features
from setupq_env.model.features import Feature, features_of, require_handled
from setupq_env.model.problem import Queue

QUEUE = {"arrival_rate": 0.2, "service_rate": 1, "holding_cost": 1}
# Each field of a problem, with a value for it and the feature that this brings. None means that every consumer of the
# model reads it, or that it changes no cost. A new field must be added here, and then needs one or the other.
FIELDS = {
    **dict.fromkeys(["queues", "name", "family", "promised_time", "time_unit"]),
    **dict.fromkeys(["arrival_rate", "service_rate", "holding_cost", "setup_cost"]),
    "service": ({}, {"service": "deterministic"}, Feature.GENERAL_SERVICE),
    "service_scv": ({}, {"service": "gamma", "service_scv": 2}, Feature.GENERAL_SERVICE),
    "service_samples": ({}, {"service_rate": None, "service_samples": [1, 2]}, Feature.GENERAL_SERVICE),
    "setup_time": ({}, {"setup_time": 1}, Feature.SETUP_TIMES),
    "setup_time_scv": ({}, {"setup_time": 1, "setup_time_scv": 1}, Feature.RANDOM_SETUP_TIMES),
    "preemptive": ({"preemptive": True}, {}, Feature.PREEMPTION),
    "setup_costs": ({"setup_costs": [[0, 1, "never"], [1, 0, 1], [1, 1, 0]]}, {"setup_cost": None}, Feature.NEVER),
    "from_to_times": ({"setup_times": [[0, 1, 2], [1, 0, 1], [1, 1, 0]]}, {}, Feature.FROM_TO),
    **dict.fromkeys(
        ["mean_time_between_failures", "mean_repair_time", "repair_time_scv"],
        ({"mean_time_between_failures": 9, "mean_repair_time": 1, "repair_time_scv": 2}, {}, Feature.BREAKDOWNS),
    ),
}


def test_every_field_of_a_problem_is_basic_or_brings_a_feature_that_a_consumer_can_refuse():
    assert FIELDS.keys() == {*Problem.model_fields, *Queue.model_fields}
    assert features_of(load_problem({"queue": [QUEUE | {"setup_cost": 1}] * 3})) == set()
    for machine, queue, feature in filter(None, FIELDS.values()):
        problem = load_problem(machine | {"queue": [QUEUE | {"setup_cost": 1} | queue] * 3})
        require_handled(problem, "the new method", set(Feature))
        with pytest.raises(SetupqError, match=f"has {feature.value}, which the new method does not handle"):
            require_handled(problem, "the new method", set(Feature) - {feature})


@pytest.mark.parametrize("consumer", [solve, lower_bound, SetupQueuesShapedEnv, pretrained])
def test_every_consumer_refuses_a_feature_that_it_has_not_been_taught(consumer, monkeypatch):
    new = Enum("Feature", {"BATCHES": "arrivals in batches"}).BATCHES
    monkeypatch.setattr(features, "features_of", lambda problem: {new})
    with pytest.raises(SetupqError, match=r"has arrivals in batches, which the .* does not handle"):
        consumer("paper-4")
