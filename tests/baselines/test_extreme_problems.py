"""Degenerate and extreme problems, in the env and the evaluator."""

import numpy as np
import pytest

from closed_forms import cobham_cost, make_problem
from setupq_baselines import RULES, CMu, Gated, PaperHeuristic
from setupq_env import ProblemError, SetupQueuesEnv, SetupQueuesVectorEnv, evaluate

# Problems on which every rule has cμ's cost, and set-ups add nothing in the long run.
ALIKE = {
    "one queue": make_problem([0.5], [1], 2, 50),
    "one queue with a set-up time": make_problem([0.5], [1], 2, 50, setup_time=3),
    "no arrivals at the first queue": make_problem([0, 0.5], [1, 1], [9, 1], 50),
    "no arrivals at the last queue": make_problem([0.5, 0], [1, 1], [1, 9], 50, setup_time=2),
    "tied cμ and free set-ups": make_problem([0.2, 0.6], [1, 2], [2, 1]),
    "rates near 1e-6": make_problem([2e-7, 3e-7], [1e-6, 1e-6]),
    "rates near 1e6": make_problem([2e5, 3e5], [1e6, 1e6]),
    "load 1e-12": make_problem([1e-6, 1e-6], [2e6, 2e6]),
    "load 1e-12, preemptive": make_problem([1e-6, 1e-6], [2e6, 2e6], preemptive=True),
}


@pytest.mark.parametrize("name", ALIKE)
def test_every_rule_has_the_exact_cost(name):
    problem = ALIKE[name]
    for rule in RULES.values():
        result = evaluate(problem, rule(problem), jobs=200_000)
        assert result.cost == pytest.approx(cobham_cost(problem), abs=1.5 * result.ci)
        assert result.ci < 0.05 * result.cost
        assert result.setup_cost == 0


@pytest.mark.parametrize("name", ALIKE)
def test_random_actions_give_finite_steps_that_take_time(name):
    env = SetupQueuesEnv(ALIKE[name])
    env.reset(seed=0)
    for action in np.random.default_rng(0).integers(env.action_space.n, size=200):
        seen, reward, _, _, info = env.step(action)
        assert seen in env.observation_space
        assert -np.inf < reward <= 0 < info["duration"] < np.inf


@pytest.mark.parametrize("unit", [1e-6, 1e6])
@pytest.mark.parametrize(("rule", "setup_time"), [(CMu, 0), (Gated, 2), (PaperHeuristic, 2)])
def test_the_unit_of_time_only_scales_the_cost(unit, rule, setup_time):
    """Not so for the paper's own heuristic, whose scores mix units."""

    def in_units_of(length):
        per_time = np.array([[0.2, 0.1, 0.1], [0.6, 0.6, 0.6], [4, 2, 1]]) * length
        return make_problem(*per_time, [20, 50, 200], setup_time=setup_time / length)

    usual, scaled = (evaluate(problem, rule(problem), 50_000) for problem in map(in_units_of, (1, unit)))
    assert (scaled.cost, scaled.ci) == pytest.approx((usual.cost * unit, usual.ci * unit), rel=1e-6)


@pytest.mark.slow
def test_a_load_of_99_percent():
    problem = make_problem([0.49, 0.5], [1, 1], [2, 1])
    result = evaluate(problem, PaperHeuristic(problem), jobs=15_000_000)
    assert (result.status, result.converged) == ("ok", False)
    assert result.cost == pytest.approx(cobham_cost(problem), abs=result.ci)
    assert result.ci < 0.4 * result.cost


@pytest.mark.parametrize(
    ("problem", "part"),
    [
        (make_problem([1e6, 1e-7], [1e7, 1e-6]), "service"),
        (make_problem([0.3, 0.3], [1, 1], setup_time=[0, 1e12]), "set-up"),
    ],
)
def test_a_step_that_would_never_end_is_refused(problem, part):
    for start in (
        lambda: SetupQueuesEnv(problem),
        lambda: SetupQueuesVectorEnv(2, problem),
        lambda: evaluate(problem, PaperHeuristic(problem)),
    ):
        with pytest.raises(ProblemError, match=f"during one {part} of .queue 2.*unit of time"):
            start()


def test_a_step_that_outlasts_a_run_gives_no_cost():
    problem = make_problem([0.3, 0.3], [1, 1], setup_time=1e5)
    result = evaluate(problem, CMu(problem), jobs=10_000)
    assert (result.status, result.cost) == ("undetermined", None)
    assert "one step outlasted" in result.reason
