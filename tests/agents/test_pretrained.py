"""The pretrained agent: near the optimum on problems that it never saw, and blind to units and to order."""

import warnings
from pathlib import Path

import numpy as np
import pytest

from agent_support import observations_of, random_states, ring
from closed_forms import make_problem, priority_lengths
from setupq_agents import Agent, pretrained
from setupq_agents.policy.pretrained import WEIGHTS_PATH, pretrained_tensors
from setupq_agents.policy.scoring import LAYERS, STAY_LOGITS
from setupq_agents.pretraining import practice, problems, teachers
from setupq_agents.pretraining.build import Build, Recipe, build
from setupq_agents.pretraining.curriculum import Curriculum, mutated
from setupq_agents.pretraining.labels import write_label
from setupq_agents.pretraining.large_problems import grouped_problem
from setupq_agents.pretraining.solved import Solved
from setupq_agents.training.learners import borrowed_globals
from setupq_agents.training.network import Actor
from setupq_baselines import PaperHeuristic, evaluate_exactly, regret, solve, stored_optimum, tune_card
from setupq_baselines.solver.families import FAMILIES, family_problem
from setupq_env import SWITCH, evaluate, load_problem, random_problem
from setupq_env.files.tensors import read_tensors
from setupq_env.model.random_problems import CHANGEOVERS

CASES = Path(__file__).parents[2] / "benchmarks" / "cases"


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


@pytest.mark.parametrize(("name", "optimum"), [("urgent-queue", 62.20), ("free-detours", 0.600), ("forbidden", 6.745)])
@pytest.mark.slow
def test_it_is_near_the_optimum_with_costs_far_apart_and_with_odd_tables(name, optimum):
    problem = CASES / f"{name}.json"
    assert evaluate_exactly(problem, pretrained(problem), 0.003, threads=1).cost < 1.03 * optimum


@pytest.mark.slow
def test_it_is_near_the_optimum_on_each_awkward_family():
    agents = [pretrained(family_problem(family, 2, seed)) for family in FAMILIES for seed in range(2)]
    gaps = [regret(agent.problem, agent, 100_000, threads=1).gap for agent in agents]
    assert max(gaps) < 0.04


@pytest.mark.slow
def test_it_matches_a_tuned_card_on_groups_within_groups():
    problem = grouped_problem(12, 0)
    card = tune_card(problem, effort=0.01, threads=1)
    own, rival = (evaluate(problem, policy, 60_000, threads=1) for policy in (pretrained(problem), card))
    assert own.cost < 1.01 * rival.cost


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
    with pytest.warns(UserWarning, match="load is 0.995, and its holding costs are 1,000,000,000 times apart"):
        pretrained(make_problem([0.5, 0.495], 1, [1e9, 1], 5))
    with warnings.catch_warnings(action="error"):
        for problem in (random_problem(None, seed) for seed in range(60)):
            pretrained(problem)
            assert all(np.isfinite(tensor).all() for tensor in pretrained_tensors(problem).values())


@pytest.fixture
def no_deadline(monkeypatch):
    monkeypatch.setattr("setupq_agents.pretraining.labels.time.process_time", lambda: 0.0)


def solved(path, problem):
    write_label(path, problem, problems.QUICK)
    return Solved.read(path)


@pytest.mark.slow
@pytest.mark.parametrize("problem", [load_problem("paper-25"), ring(3)], ids=range(2))
def test_a_walk_measures_the_gap_that_exact_evaluation_gives(tmp_path, no_deadline, problem):
    tensors = pretrained_tensors(problem)
    tensors["last"] = tensors["last"].copy()
    tensors["last"][-1, STAY_LOGITS : STAY_LOGITS + 2] += 8  # it now stays too long
    exact = evaluate_exactly(problem, Agent(problem, "informed", tensors), 0.002, threads=1).cost
    gap = exact / solve(problem, threads=1).cost - 1
    assert gap > 0.02
    assert solved(tmp_path / "label", problem).gap(tensors, np.random.default_rng(0)) == pytest.approx(gap, rel=0.25)


@pytest.mark.slow
def test_the_search_changes_the_problems_with_large_gaps(tmp_path, no_deadline):
    easy, hard = (solved(tmp_path / "label", make_problem([0.1, 0.1], 1, [cost, 1], 2)) for cost in (1e-3, 1e3))
    curriculum = Curriculum([easy, hard], [])
    curriculum.gaps[:] = 0, 0.1
    lessons = curriculum.search([tmp_path / str(k) for k in range(4)], Actor(), 20, np.random.default_rng(0))
    holding_costs = [each.problem.holding_costs[0] for each in curriculum.solved[2:]]
    assert len(set(holding_costs)) == len(lessons) == 4
    assert min(holding_costs) > 1


def test_a_changed_problem_keeps_its_kind():
    generator = np.random.default_rng(0)
    for number in range(61):
        problem, _ = problems.small_problem(number)
        changed = mutated(problem, generator)
        assert changed != problem and changed.load < 0.93
        assert np.array_equal(changed.changeovers.never, problem.changeovers.never)
        assert np.array_equal(changed.changeovers.times > 0, problem.changeovers.times > 0)


@pytest.mark.slow
def test_the_rebuild_learns_and_resumes(tmp_path, monkeypatch, no_deadline):
    def two_queues(seed, generator):
        return random_problem(2, seed, load=0.5, batch=2)

    monkeypatch.setattr(problems, "_SOURCES", ((two_queues, problems.QUICK),))
    monkeypatch.setattr(practice, "_GROUPS", {2: (1, 512), 6: (1, 512)})
    monkeypatch.setattr(teachers, "_SIZES", (6,))
    monkeypatch.setattr(teachers, "_EFFORT", 0.002)
    recipe = Recipe(problems=12, teachers=1, mutants=2, teaching_rounds=2, updates=70, practice_rounds=1, rollouts=2)
    again = recipe._replace(first_round=3, problems=14, teaching_rounds=1, practice_rounds=0)
    with borrowed_globals():
        first = Build(tmp_path, recipe)
        first.run_round()
        assert first.teachers[0].is_ahead
        weights, _ = read_tensors(build(tmp_path, recipe, again))
        built = Build(tmp_path, again)
    assert built.done == 4
    assert len(built.curriculum.solved) == len(first.curriculum.solved) + 5 + 2  # changed problems, and later ones
    assert weights.keys() == {f"{network}.{name}" for network in ("actor", "critic") for name in LAYERS}
    network, generator = built.policy.actor.tensors(2), np.random.default_rng(0)
    assert np.median([each.gap(network, generator) for each in built.curriculum.solved]) < 0.03


@pytest.mark.slow
def test_it_does_not_hop_among_empty_queues_while_distant_ones_fill_up():
    problem = random_problem(50, 5000)  # scattered set-up times, on which such hopping costs 300 times as much
    own, rival = (evaluate(problem, make(problem), 8000, threads=1) for make in (pretrained, PaperHeuristic))
    assert own.cost < 1.5 * rival.cost
