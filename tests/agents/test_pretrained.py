"""The pretrained agent: near the optimum on problems that it never saw, and blind to units and to order."""

import warnings

import numpy as np
import pytest

from agent_support import observations_of, random_states
from closed_forms import make_problem, priority_lengths
from setupq_agents import pretrained
from setupq_agents.policy.pretrained import WEIGHTS_PATH, pretrained_tensors
from setupq_agents.policy.scoring import LAYERS
from setupq_agents.pretraining import practice, problems
from setupq_agents.pretraining.build import Build, Recipe, build
from setupq_agents.training.learners import borrowed_globals
from setupq_baselines import PaperHeuristic, evaluate_exactly, stored_optimum
from setupq_env import SWITCH, evaluate, load_problem, random_problem
from setupq_env.files.tensors import read_tensors
from setupq_env.model.random_problems import CHANGEOVERS


@pytest.mark.parametrize("name", ["paper-13", "paper-25", "paper-39"])
def test_it_is_within_a_percent_of_the_optimum(name):
    assert evaluate_exactly(name, pretrained(name), 0.003, threads=1).cost < 1.01 * stored_optimum(name).cost
    assert WEIGHTS_PATH.stat().st_size < 2**20


@pytest.mark.slow
@pytest.mark.parametrize(
    ("problem", "jobs"),
    [("large-1", 200_000), (random_problem(50, 1, batch=3, changeovers="costs"), 100_000)],
    ids=range(2),
)
def test_it_beats_the_heuristic_past_the_solvers_reach(problem, jobs):
    own, rival = (evaluate(problem, make(problem), jobs, threads=1) for make in (pretrained, PaperHeuristic))
    excess, ci = own.difference(rival)
    assert excess < -ci


def restated(problem, order, hours, dollars):
    """With the queues in another order, and time and money in other units."""
    fields = problem.to_dict()
    factors = {"arrival_rate": hours, "service_rate": hours, "holding_cost": hours / dollars, "setup_cost": 1 / dollars}
    factors |= dict.fromkeys(("setup_time", "service_samples", "setup_times"), 1 / hours) | {"setup_costs": 1 / dollars}
    fields["queue"] = [fields["queue"][k] for k in order]
    for key in fields.keys() & factors.keys():
        fields[key] = np.array(fields[key])[np.ix_(order, order)]
    for part in (fields, *fields["queue"]):
        part |= {key: np.multiply(part[key], factors[key]).tolist() for key in part.keys() & factors.keys()}
    return load_problem(fields)


@pytest.mark.parametrize("changeovers", CHANGEOVERS)
def test_its_decisions_depend_on_neither_the_units_nor_the_order(changeovers):
    problem, order = random_problem(5, 3, changeovers=changeovers), np.array([3, 0, 4, 2, 1])
    lengths, positions = random_states(5)
    ours = pretrained(problem).predict(observations_of(lengths, positions))[0]
    other = pretrained(restated(problem, order, hours=1e5, dollars=0.003))
    theirs = other.predict(observations_of(lengths[:, order], np.argsort(order)[positions]))[0]
    assert (np.append(np.arange(SWITCH), SWITCH + order)[theirs] == ours).mean() > 0.999
    assert len(set(ours)) >= 5


@pytest.mark.parametrize(
    "problem",
    [
        make_problem([0.5], 1, 2, 5),
        make_problem([0, 0.3, 0.2], 1, [5, 2, 1], 0),
        make_problem([2e-6, 1e-6], [8e-6, 4e-6], [3, 1], 0, service="deterministic"),
    ],
    ids=["one queue", "no arrivals and free set-ups", "slow"],
)
def test_with_nothing_to_set_up_it_costs_what_cobham_says(problem):
    result = evaluate(problem, pretrained(problem), 300_000)
    assert result.cost == pytest.approx(priority_lengths(problem) @ problem.holding_costs, abs=1.5 * result.ci)


def test_it_warns_only_far_outside_its_family():
    with pytest.warns(UserWarning, match="load is 0.995, and its holding costs are 1,000,000 times apart"):
        pretrained(make_problem([0.5, 0.495], 1, [1e6, 1], 5))
    with warnings.catch_warnings(action="error"):
        for problem in (random_problem(None, seed) for seed in range(60)):
            pretrained(problem)
            assert all(np.isfinite(tensor).all() for tensor in pretrained_tensors(problem).values())


@pytest.mark.slow
def test_the_rebuild_learns_and_resumes(tmp_path, monkeypatch):
    monkeypatch.setattr(practice, "_GROUPS", {2: (1, 512), 6: (1, 512)})
    monkeypatch.setattr(problems, "TIERS", (problems.QUICK._replace(queues=(2,)),))
    monkeypatch.setattr("setupq_agents.pretraining.labels.time.process_time", lambda: 0.0)
    recipe = Recipe(
        problems=12, states=100, teaching_rounds=2, updates=100, practice_rounds=1, long_rounds=1, rollouts=2
    )
    with borrowed_globals():
        Build(tmp_path, recipe).run_round()
        assert Build(tmp_path, recipe).done == 1
        weights, _ = read_tensors(build(tmp_path, recipe))
        built = Build(tmp_path, recipe)
    assert weights.keys() == {f"{network}.{name}" for network in ("actor", "critic") for name in LAYERS}
    network, generator = built.policy.actor.tensors(2), np.random.default_rng(0)
    assert np.median([each.gap(network, generator) for each in built.syllabus.solved]) < 0.03


@pytest.mark.slow
def test_it_does_not_hop_among_empty_queues_while_distant_ones_fill_up():
    problem = random_problem(50, 5000)  # scattered set-up times; with the plain guard it costs 300 times as much
    own, rival = (evaluate(problem, make(problem), 20_000, threads=1) for make in (pretrained, PaperHeuristic))
    assert own.cost < 1.5 * rival.cost
