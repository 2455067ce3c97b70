"""Agents on problems with closed switches or breakdowns."""

import math

import gymnasium as gym
import numpy as np
import pytest

from agent_support import observations_of, random_agent, random_states, random_tensors, ring, with_times
from closed_forms import make_problem
from setupq_agents import Agent, DifferentialReward, QueueFeatures, StableActions, load, pretrained, train
from setupq_agents.policy import scales
from setupq_agents.policy.forward import plain_layout
from setupq_agents.policy.light_traffic import light_traffic
from setupq_agents.policy.pretrained import pretrained_tensors
from setupq_agents.policy.scoring import TRUST
from setupq_agents.training.api import default_steps
from setupq_agents.training.evaluation import curve_jobs
from setupq_agents.training.rollouts import RolloutCollector
from setupq_baselines import evaluate_exactly, solve
from setupq_env import SWITCH, SetupqError, evaluate
from setupq_env.model.features import Feature

FIGURES = (9999, 1e8, math.inf)
BREAKDOWNS = {"mean_time_between_failures": 10.0, "mean_repair_time": 2.0}


def colours(figure):
    """Black cannot be followed by white. The optimum is 6.7447."""
    return with_times(make_problem([0.2] * 3, 1, [3, 2, 1], 5), [[0, 0.5, 0.5], [1, 0, 0.5], [figure, 1, 0]])


def line(n):
    """The machine can only move to a neighbour, at once and for a cost."""
    origins, targets = np.indices((n, n))
    costs = np.select([origins == targets, abs(origins - targets) == 1], [0, 8], math.inf)
    problem = make_problem([0.5 / n] * n, 1, [1 + k % 3 for k in range(n)], np.zeros((n, n)).tolist())
    return problem.model_copy(update={"setup_costs": tuple(map(tuple, costs.tolist()))})


def test_the_figure_of_a_closed_switch_sets_no_scale():
    def all_scales(problem):
        env = DifferentialReward(QueueFeatures(gym.make("SetupQueues-v0", problem=problem), prior=True))
        features = env.env.observation(observations_of(*random_states(3, 50)))
        sizes = [env.unit, default_steps(problem, "informed"), curve_jobs(problem, 10_000)]
        return [*pretrained_tensors(problem).values(), features, sizes]

    first, *others = (all_scales(colours(figure)) for figure in FIGURES)
    assert all(np.array_equal(*pair) for other in others for pair in zip(first, other, strict=True))


@pytest.mark.parametrize("figure", FIGURES)
def test_no_agent_makes_a_closed_switch_and_the_masks_leave_it_out(figure):
    problem = ring(5, figure)
    lengths, positions = random_states(5)
    observations = observations_of(lengths, positions)
    generator = np.random.default_rng(0)
    stock = {name: generator.normal(size=shape).astype(dtype) for name, (shape, dtype) in plain_layout(5).items()}
    masks = StableActions(gym.make("SetupQueues-v0", problem=problem)).masks_for(observations)
    steps_round = (np.arange(5) - positions[:, None]) % 5
    assert not masks[:, SWITCH:][steps_round != 1].any()

    for agent in pretrained(problem), random_agent(problem, 0), Agent(problem, "dqn", stock):
        actions = agent.predict(observations)[0]
        moves = ((actions - SWITCH - positions) % 5)[actions >= SWITCH]
        assert moves.max() == 1
        if agent.decide is pretrained(problem).decide:
            assert masks[np.arange(len(actions)), actions].mean() > 0.999  # a bin can put a length in another zone


def test_the_pretrained_agent_is_near_the_optimum_with_a_forbidden_changeover():
    problem = colours(9999)
    assert evaluate(problem, pretrained(problem), 1_000_000, threads=1).cost == pytest.approx(6.7447, rel=0.02)


@pytest.mark.parametrize("problem", [ring(3), line(3)], ids=["ring", "line"])
def test_the_pretrained_agent_finds_its_way_round(problem):
    cost = evaluate_exactly(problem, pretrained(problem), 0.005, threads=1).cost
    assert cost < 1.06 * solve(problem, 0.005, threads=1).cost


@pytest.mark.slow
def test_on_a_long_ring_it_does_as_well_as_going_round_and_emptying_each_queue():
    """That takes 15 for a round, and its mean wait is (λE[S²] + r(1 − ρ/N)) / (2(1 − ρ)), by Takagi."""
    wait = (0.6 * 2 + 6 * (1 - 0.05)) / (2 * 0.4)
    polling = 2 * 0.6 * (1 + wait) + 12 * 2 / 15
    assert evaluate(ring(12), pretrained(ring(12)), 100_000, threads=1).cost < 1.05 * polling


@pytest.mark.slow
@pytest.mark.parametrize(
    "problem", [ring(3, 9999), ring(3).model_copy(update=BREAKDOWNS)], ids=["closed", "breakdowns"]
)
def test_rollouts_cost_what_the_agent_costs(problem):
    tensors = random_tensors(problem, 0, spread=0)
    tensors["last"][-1, TRUST] = 4000  # so sure of its prior that it never explores
    collector = RolloutCollector(problem, scales.scales_of(problem, prior=True), 16, informed=True)
    generator = np.random.default_rng(0)
    collector.collect(tensors, 100, generator)
    buffer = collector.collect(tensors, 600, generator)
    cost = evaluate(problem, Agent(problem, "informed", tensors), 500_000, threads=1).cost
    assert buffer.costs.sum() / buffer.durations.sum() == pytest.approx(cost, rel=0.04)


@pytest.mark.slow
def test_an_agent_copies_a_teacher_on_a_ring_and_keeps_its_way_when_saved(tmp_path):
    problem = ring(3).model_copy(update=BREAKDOWNS)
    agent = train(problem, out=tmp_path, steps=1, algo="model-free", teacher="optimal", tuned=None)
    assert agent.result["gap"] < 0.02
    observations = observations_of(*random_states(3))
    assert np.array_equal(load(tmp_path).predict(observations)[0], agent.predict(observations)[0])


def test_breakdowns_look_like_the_longer_and_more_variable_jobs_that_they_cause():
    """By Gaver's formula, a job then takes 1.2 on average, with a variance of 1.2² + 8 / 10."""
    figures = {"setup_time": 0.5, "service": "gamma"}
    failing = make_problem([0.3, 0.2], 1, [2, 1], 10, service_scv=1, **figures).model_copy(update=BREAKDOWNS)
    slower = make_problem([0.3, 0.2], 1 / 1.2, [2, 1], 10, service_scv=1 + 0.8 / 1.2**2, **figures)
    ours, theirs = (scales.scales_of(problem, prior=True).tensors() for problem in (failing, slower))
    for name, tensor in ours.items():
        assert tensor == pytest.approx(theirs[name], rel=1e-5, abs=1e-6)
    cost = evaluate_exactly(failing, pretrained(failing), 0.003, threads=1).cost
    assert cost < 1.02 * solve(failing, threads=1).cost


def test_a_feature_that_the_network_does_not_handle_is_refused(monkeypatch):
    monkeypatch.setattr(scales, "_HANDLED", set(Feature) - {Feature.PREEMPTION})
    with pytest.raises(SetupqError, match="preemption, which the agents' network does not handle"):
        pretrained("paper-4")


def free_way_round():
    """The way from 0 to 2 costs nothing, but the machine must wait for an arrival at 1."""
    return make_problem([0.05, 0.02, 0.1], [0.4, 0.7, 2.6], [1.4, 2.5, 3.3], [[0, 0, 1e8], [0, 0, 0], [1, 8, 0]])


def test_the_way_round_a_closed_switch_is_charged_its_wait_at_an_empty_queue():
    ways = light_traffic(free_way_round()).ways
    assert ways[1, 2] == 0
    assert ways[0, 2] == pytest.approx(3.3 / 0.17)  # one job's holding cost, until anything arrives


@pytest.mark.slow
def test_the_pretrained_agent_does_not_wait_behind_a_closed_switch():
    problem = free_way_round()
    assert evaluate_exactly(problem, pretrained(problem), 0.003).cost < 1.05 * solve(problem).cost
