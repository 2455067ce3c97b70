"""Changeovers that are marked never or have a prohibitive figure."""

import gymnasium as gym
import numpy as np
import pytest
from scipy.sparse.csgraph import csgraph_from_dense, shortest_path

from setupq_baselines import Fifo
from setupq_env import IDLE, SWITCH, ProblemError, as_policy, evaluate, load_problem
from setupq_env.model.paths import shortest_paths, sum_along
from setupq_env.model.routes import routes

QUEUE = {"arrival_rate": 0.2, "service_rate": 1, "holding_cost": 1}


def with_figure(figure, key="setup_times"):
    """From the third queue to the first, the way round by the second takes 2."""
    own = {"setup_cost": 5} if key == "setup_times" else {}
    return load_problem({key: [[0, 0.5, 0.5], [1, 0, 0.5], [figure, 1, 0]], "queue": [QUEUE | own] * 3})


def ring(n, key):
    table = [[0 if i == j else 0.3 if j == (i + 1) % n else "never" for j in range(n)] for i in range(n)]
    queues = [QUEUE | {"arrival_rate": 0.7 / n, "holding_cost": 1 + k % 3} for k in range(n)]
    return load_problem({"setup_costs": np.zeros((n, n)), key: table, "queue": queues})


def test_shortest_paths_match_scipy_and_add_up_along_their_hops():
    table = np.random.default_rng(0).choice([0, 1, 2.5, 40, np.inf], (12, 12)) * 1.0
    np.fill_diagonal(table, 0)
    lengths, next_hops = shortest_paths(table)
    assert lengths == pytest.approx(shortest_path(csgraph_from_dense(table, null_value=np.inf)))
    assert sum_along(next_hops, table) == pytest.approx(lengths)


@pytest.mark.parametrize("key", ["setup_times", "setup_costs"])
def test_no_scale_depends_on_the_figure_of_a_closed_switch(key):
    scales = []
    for figure in (3, 9999, 1e8, "never"):
        env = gym.make("SetupQueuesShaped-v0", problem=with_figure(figure, key)).unwrapped
        observation, info = env.reset(options={"queue_lengths": [9, 0, 0], "position": 2})
        scales.append([env.reward_unit, env.reference_cost, env.horizon, observation[0]])
        assert info["action_mask"][SWITCH:].tolist() == [figure == 3, 1, 0]
    assert scales[1] == scales[2] == scales[3] == pytest.approx(scales[0], rel=0.25)


@pytest.mark.parametrize(
    "table",
    [
        [[0, 1, 100], [1, 0, 1], [100, 1, 0]],  # dear, but not beside the cost of waiting
        [[0, 1, 9999], [1, 0, 9999], [1, 1, 0]],  # there is no way round
        [[0, 0, 0.01], [0, 0, 0], [0.01, 0, 0]],  # infinitely dearer than a free way, and yet next to nothing
    ],
)
def test_an_ordinary_table_is_left_as_it_is(table):
    problem = load_problem({"setup_costs": table, "queue": [QUEUE | {"arrival_rate": 0.25}] * 3})
    assert routes(problem).ordinary is problem


def test_a_dear_switch_stays_open_if_the_way_round_means_a_long_wait_for_an_arrival():
    queues = [QUEUE | {"arrival_rate": rate} for rate in (0.001, 0.0001, 0.001)]
    problem = load_problem({"setup_costs": [[0, 1, 100], [1, 0, 1], [100, 1, 0]], "queue": queues})
    assert not routes(problem).closed.any()


def test_a_dear_way_into_a_queue_with_no_arrivals_sets_no_scale_and_is_not_offered():
    units = []
    for figure in (9999, 1e8):
        table = [[0, 1, figure], [1, 0, figure], [figure, figure, 0]]
        queues = [QUEUE | {"arrival_rate": rate, "setup_cost": 1} for rate in (0.2, 0.2, 0)]
        env = gym.make("SetupQueuesShaped-v0", problem={"setup_times": table, "queue": queues}).unwrapped
        assert env.reset()[1]["action_mask"][SWITCH:].tolist() == [0, 1, 0]
        units.append(env.reward_unit)
    assert units[0] == units[1] < 30


@pytest.mark.parametrize(("figure", "position", "duration"), [("never", 1, 1), (9999, 0, 9999)])
def test_the_plain_env_goes_round_never_and_charges_any_figure(figure, position, duration):
    env = gym.make("SetupQueues-v0", problem=with_figure(figure))
    _, info = env.reset(seed=0, options={"position": 2})
    assert info["action_mask"][SWITCH] == (figure != "never")
    observation, _, _, _, info = env.step(SWITCH)
    assert (observation[3:].argmax(), info["duration"], info["setup_cost"]) == (position, duration, 5)


@pytest.mark.parametrize("key", ["setup_times", "setup_costs"])
@pytest.mark.parametrize("n", [3, 7])
def test_every_policy_in_the_shaped_env_is_stable_on_a_ring_and_keeps_to_it(n, key):
    envs = gym.make_vec("SetupQueuesShaped-v0", n + 3, problem=ring(n, key), horizon=np.inf)
    envs.reset(seed=0)
    random, longest = np.random.default_rng(0), []
    for _ in range(6000):
        before = envs.plain_observation()[:, n:].argmax(axis=1)
        _, rewards, _, _, info = envs.step([*range(n + 2), random.integers(n + 2)])
        moved = info["action"] >= SWITCH
        assert ((info["action"] - SWITCH - before) % n <= 1)[moved].all() and np.isfinite(rewards).all()
        longest.append(envs.plain_observation()[:, :n].sum(axis=1))
    assert (np.mean(longest[4500:], axis=0) < 1.3 * np.mean(longest[1500:3000], axis=0) + 20).all()


def test_fifo_and_an_idle_model_get_round_a_ring():
    problem = ring(4, "setup_times")
    lazy = as_policy(lambda _: IDLE, gym.make("SetupQueuesShaped-v0", problem=problem))
    assert evaluate(problem, lazy, 40_000).status == "ok"
    assert Fifo(problem).predict([0, 0, 0, 1, 1, 0, 0, 0], ages=[0, 0, 0, 2])[0] == SWITCH + 1


@pytest.mark.parametrize(
    "table", [[[0, 1, "never"], [1, 0, "never"], [1, 1, 0]], [[0, 1, 1], [1, 0, 1], ["never"] * 2 + [0]]]
)
def test_a_table_that_leaves_a_queue_out_of_reach_is_refused(table):
    with pytest.raises(ProblemError, match=r"cannot be reached from 'queue \d'"):
        load_problem({"setup_costs": table, "queue": [QUEUE] * 3})
