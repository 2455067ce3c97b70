"""How an agent acts: its compiled forward pass, its masks, and its stability whatever its weights."""

import pickle

import numpy as np
import pytest
import torch

from agent_support import (
    DETOUR,
    TIMED,
    binned,
    observations_of,
    random_agent,
    random_states,
    random_tensors,
    ring,
    with_times,
)
from closed_forms import make_problem
from setupq_agents import Agent
from setupq_agents.policy.features import FIRST_OF_NEIGHBOURS, ONWARD_DEMAND, network_inputs
from setupq_agents.policy.light_traffic import light_traffic
from setupq_agents.policy.packing import pack
from setupq_agents.policy.pretrained import pretrained_tensors
from setupq_agents.policy.scales import Scales, scales_of
from setupq_agents.policy.scoring import cache_size, score_actions, shared_layout
from setupq_agents.policy.trips import TAKES_NO_TIME
from setupq_agents.training.learners import borrowed_globals, make_learner
from setupq_baselines import PaperHeuristic, solve
from setupq_env import IDLE, SERVE, SWITCH, SetupQueuesVectorEnv, evaluate, load_problem, random_problem
from setupq_env.model.scales import cost_unit
from setupq_env.simulator.guard import action_masks, guard_hops, queue_scales


def with_circles(tensors):
    """The network is told that no switch takes time, so the agent takes its best action even if that leads back."""
    trips = tensors["trips"].copy()
    trips[:, TAKES_NO_TIME] = 1
    return tensors | {"trips": trips}


@pytest.mark.slow
@pytest.mark.parametrize(
    ("algo", "problem"),
    [
        ("informed", TIMED),
        ("informed", "large-1"),
        ("model-free", DETOUR),
        ("informed", ring(5)),
        ("ppo", "paper-54"),
        ("dqn", "paper-13"),
    ],
    ids=range(6),
)
def test_the_compiled_agent_takes_the_action_that_torch_scores_highest(algo, problem):
    problem = load_problem(problem)
    with borrowed_globals():
        learner = make_learner(algo, problem, steps=1, seed=0)
        for parameter in learner.policy.parameters():
            torch.nn.init.normal_(parameter, std=0.25)
    lengths, positions = random_states(problem.n_queues)
    observations = observations_of(lengths, positions)
    tensors = learner.agent_tensors()
    agent = Agent(problem, algo, with_circles(tensors) if "trips" in tensors else tensors)
    if "trips" in tensors:
        learner.collector.scales = Scales.from_tensors(with_circles(tensors))
    actions = agent.predict(observations)[0]
    logits, allowed = learner.logits(
        observations if algo in ("ppo", "dqn") else observations_of(binned(lengths), positions)
    )
    scores = logits.detach().masked_fill(~allowed, -np.inf).numpy()
    assert scores[np.arange(len(actions)), actions] == pytest.approx(scores.max(axis=1), rel=1e-4, abs=1e-4)
    assert len(set(actions)) > 1
    assert (agent.predict(observations)[0] == actions).all()  # now from the table
    if algo in ("ppo", "dqn"):
        assert (learner.model.predict(observations, deterministic=True)[0] == actions).mean() > 0.999


def test_a_next_hop_sees_the_jobs_beyond_it_and_the_cache_notices():
    line = make_problem([0.1] * 4, 1, 1, [[(i - j) ** 2 * 3 for j in range(4)] for i in range(4)])  # best step by step
    lengths = np.array([[0, 0, 0, 0], [0, 0, 0, 1], [0, 0, 0, 5]])
    demands = network_inputs(lengths, np.zeros(3, int), scales_of(line))[..., ONWARD_DEMAND]
    assert (demands[:, [0, 2, 3]] == 0).all()
    assert 0 == demands[0, 1] < demands[1, 1] < demands[2, 1]

    tensors = pack(guard_hops(line), pretrained_tensors(line), shared_layout(4))
    kept, lengths, generator = np.zeros(cache_size(4), np.int64), np.zeros(4, np.int64), np.random.default_rng(0)
    for step in range(200):
        lengths[generator.integers(4)], fresh = generator.integers(6), np.zeros_like(kept)
        for cache in (kept, fresh):
            score_actions(lengths, step // 50, cache, tensors)
        assert np.array_equal(kept, fresh)


def test_a_switch_sees_the_jobs_in_its_family_and_those_that_it_leaves_behind():
    families = np.arange(6) // 2
    costs = np.where(families == families[:, None], 0.001, 1000) * (1 - np.eye(6))
    lengths = np.array([[0, 1, 0, 3, 0, 4]])
    inputs = network_inputs(lengths, np.zeros(1, int), scales_of(make_problem([0.1] * 6, 1, 1, costs.tolist())))
    _, near_cost, near_growth, _, left_cost, left_growth = inputs[0, :, FIRST_OF_NEIGHBOURS:-3].T / 2
    assert near_cost == pytest.approx([0, 0, 3 / 8, 0, 4 / 8, 0], abs=0.02)
    assert left_cost == pytest.approx([0, 0, 1 / 8, 1 / 8, 1 / 8, 1 / 8], abs=0.02)
    assert near_growth == pytest.approx([0, 0, *[1 / 6] * 4], abs=0.02) == left_growth
    plain = scales_of(make_problem([0.1] * 6, 1, 1, [1, 2, 3, 4, 5, 6]))
    assert not network_inputs(lengths, np.zeros(1, int), plain)[..., FIRST_OF_NEIGHBOURS:].any()


def share_that_circles(agent):
    """Of states with short queues, in which the machine never stops switching while the lengths stay the same."""
    n = agent.problem.n_queues
    generator = np.random.default_rng(0)
    lengths = generator.integers(3, size=(500, n)) * (generator.random((500, n)) < 0.3)
    positions = generator.integers(n, size=500)
    for _ in range(2 * n):
        actions = agent.predict(observations_of(lengths, positions))[0]
        positions = np.where(actions >= SWITCH, actions - SWITCH, positions)
    return (actions >= SWITCH).mean()


@pytest.mark.parametrize("seed", [0, 2])
def test_no_weights_make_it_go_round_in_circles(seed):
    problem = make_problem([0.1] * 4, 1, [4, 3, 2, 1], 5, setup_time=[0.5] * 4)
    tensors = random_tensors(problem, seed)
    assert share_that_circles(Agent(problem, "informed", with_circles(tensors))) > 0.05
    assert share_that_circles(Agent(problem, "informed", tensors)) == 0


def test_the_light_traffic_model_gives_the_solvers_regrets_at_a_light_load():
    costs = [[0, 9, 20, 2], [0, 0, 0, 5], [0, 1, 0, 0.5], [8, 0, 0, 0]]
    times = [[0, 1, 0, 2], [1, 0, 2, 0.3], [0, 1, 0, 0], [1, 0.5, 0.2, 0]]
    problem = with_times(make_problem([2e-4, 1e-4, 3e-4, 4e-4], 1, [3, 1, 2, 4], costs), times)
    parking = light_traffic(problem).parking
    regrets = solve(problem, 1e-4, threads=1).regrets(observations_of(np.zeros((4, 4)), np.arange(4)))
    assert parking - parking.min(axis=1, keepdims=True) == pytest.approx(regrets[:, SWITCH:], abs=0.03)


@pytest.mark.parametrize("problem", ["paper-13", "paper-82", "large-3"])
def test_an_untrained_informed_agent_is_the_heuristic(problem):
    agent, heuristic = random_agent(problem, 0, spread=0), PaperHeuristic(problem)
    lengths, positions = random_states(agent.problem.n_queues)
    observations = observations_of(
        binned(np.minimum(lengths, queue_scales(agent.problem)["far"].astype(int))), positions
    )
    assert (agent.predict(observations)[0] == heuristic.predict(observations)[0]).mean() > 0.995  # but for ties


def allowed(problem, lengths, position):
    masks = action_masks(np.array([lengths]), np.array([position]), queue_scales(load_problem(problem)))
    return set(np.flatnonzero(masks[0]))


def test_masks_use_the_theorems_only_where_they_hold():
    assert allowed("paper-25", [1, 2, 0], 0) == {SERVE}
    assert allowed("paper-25", [1, 2, 0], 1) == {SERVE, IDLE, SWITCH}
    assert allowed(TIMED, [1, 2, 0], 0) == {SERVE, IDLE, SWITCH + 1, SWITCH + 2}
    assert allowed(DETOUR, [0, 1, 0], 1) == {SERVE, IDLE, SWITCH, SWITCH + 2}
    triangular = make_problem([0.2, 0.1, 0.1], 0.6, [4, 2, 1], [[0, 2, 3], [2, 0, 2], [4, 2, 0]])
    assert allowed(triangular, [1, 2, 0], 0) == {SERVE, IDLE, SWITCH + 1}


def test_jobs_in_a_queue_without_arrivals_are_never_left_waiting():
    assert allowed(make_problem([0.3, 0], 1, 1, 500), [0, 1], 0) == {SWITCH + 1}


@pytest.mark.parametrize("problem", ["paper-13", "large-4", TIMED, DETOUR, make_problem([0.5], 1)], ids=range(5))
def test_some_action_is_always_allowed(problem):
    problem = load_problem(problem)
    assert action_masks(*random_states(problem.n_queues), queue_scales(problem)).any(axis=1).all()


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("problem", ["paper-25", TIMED, DETOUR], ids=range(3))
def test_any_weights_drain_a_backlog(problem, seed):
    agent = random_agent(problem, seed)
    env = SetupQueuesVectorEnv(4, problem)
    observations, _ = env.reset(seed=seed, options={"queue_lengths": [500] * 3})
    far, drained = queue_scales(agent.problem)["far"], np.zeros(4, bool)
    assert far.max() < 300
    for _ in range(10_000):
        observations = env.step(agent.predict(observations)[0])[0]
        drained |= (observations[:, :3] < far).all(axis=1)
        if drained.all():
            break
    assert drained.all()


@pytest.mark.parametrize("scale", [1e-6, 1e6])
def test_features_do_not_depend_on_the_units(scale):
    rescaled = TIMED.to_dict()
    for queue in rescaled["queue"]:  # time in units of `scale`, and money in sevenths
        queue |= {key: queue[key] * scale for key in ("arrival_rate", "service_rate")}
        queue |= {"holding_cost": 7 * scale * queue["holding_cost"], "setup_cost": 7 * queue["setup_cost"]}
        queue["setup_time"] = queue.get("setup_time", 0) / scale
    rescaled, states = load_problem(rescaled), random_states(3)
    ours, theirs = (network_inputs(*states, scales_of(each, prior=True)) for each in (TIMED, rescaled))
    assert np.allclose(ours, theirs, atol=1e-5)
    assert cost_unit(rescaled) == pytest.approx(7 * cost_unit(TIMED))


def test_threads_and_copies_share_no_scratch():
    agent = random_agent("paper-25", 0, spread=0.001)
    twin = pickle.loads(pickle.dumps(agent))
    assert evaluate("paper-25", agent, 200_000, threads=2) == evaluate("paper-25", twin, 200_000, threads=1)


@pytest.mark.parametrize(
    "problem", ["large-1", random_problem(9, 1, batch=200, changeovers="from-to both")], ids=range(2)
)
def test_the_cache_of_a_run_does_not_change_an_action(problem):
    """With over 8 queues there is no table, so a lone state is worked out afresh."""
    agent = random_agent(problem, 0, spread=0.01)
    env, states = SetupQueuesVectorEnv(1, problem), []
    observations, _ = env.reset(seed=0, options={"queue_lengths": 60 * np.arange(agent.problem.n_queues)})
    for _ in range(1500):
        states.append((observations[0], agent.predict(observations)[0][0]))
        observations = env.step([states[-1][1]])[0]
    observations, actions = map(np.array, zip(*states, strict=True))
    assert (agent.predict(observations)[0] == actions).all()
    assert len(set(actions)) > 2
