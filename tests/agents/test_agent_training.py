"""Training: that it learns, repeats, resumes, and tells the truth about its result."""

import csv
import json
import random
import shutil
from functools import partial
from pathlib import Path

import numpy as np
import pytest
import torch
from stable_baselines3 import PPO

from agent_support import observations_of, random_agent, random_states, random_tensors
from closed_forms import make_problem, priority_lengths
from setupq_agents import Agent, load, pretrained, train
from setupq_agents.policy.forward import plain_layout
from setupq_agents.policy.pretrained import pretrained_tensors
from setupq_agents.policy.scoring import LAYERS
from setupq_agents.training import learners
from setupq_agents.training.evaluation import Baselines, JobSet, find_optimum
from setupq_baselines import RULES, ThresholdRule, evaluate_exactly, solve, tune
from setupq_env import IDLE, SetupqError, load_problem

SAMPLES = Path(__file__).parents[1] / "samples"
CASES = Path(__file__).parents[2] / "benchmarks" / "cases"
QUICK = {"steps": 3072, "optimum": None, "tuned": None}


@pytest.mark.slow
def test_an_agent_learns_from_the_heuristic_and_reports_its_true_cost(tmp_path):
    points = []
    agent = train("paper-25", out=tmp_path, steps=49_152, start="heuristic", progress=points.append)
    exact = evaluate_exactly("paper-25", agent).cost
    assert exact < 1.02 * 23.108  # the heuristic, where it starts, is 5% above
    result = agent.result
    assert result["cost"] == pytest.approx(exact, abs=1.5 * result["ci"])
    assert result["gap"] == pytest.approx(exact / 23.108 - 1, abs=1.5 * result["gap_ci"])
    assert result["worse_than"] == []
    assert result["differences"]["heuristic"]["value"] < 0

    assert (result["start"], result["kept"], result["gained"], result["note"]) == ("heuristic", "trained", True, "")
    best = min(agent.curve, key=lambda point: point.cost)
    assert result["best_steps"] in (best.steps, agent.steps)
    assert result["baselines"]["heuristic"] != best.baselines["heuristic"]  # fresh jobs
    assert agent.curve[0].cost == pytest.approx(agent.curve[0].baselines["heuristic"], rel=1e-4)  # the same jobs
    steps = [point.steps for point in points]
    assert steps == sorted(steps) and len(steps) > 30 and steps[-1] == points[-1].total_steps == agent.steps

    rows = list(csv.DictReader((tmp_path / "curve.csv").read_text().splitlines()))
    assert list(rows[0]) == ["steps", "status", "cost", "ci", *RULES, "tuned", "optimal"]
    assert [float(row["cost"]) for row in rows] == [point.cost for point in agent.curve]
    assert {path.name for path in tmp_path.iterdir()} == {"agent.json", "weights.safetensors", "curve.csv"}
    loaded = load(tmp_path)
    assert (loaded.result, loaded.curve) == (json.loads(json.dumps(result)), agent.curve)
    observations = observations_of(*random_states(3))
    assert (loaded.predict(observations)[0] == agent.predict(observations)[0]).all()


@pytest.mark.slow
def test_the_model_free_agent_learns():
    agent = train("paper-3", algo="model-free", steps=24_576, optimum=None, tuned=None)
    assert agent.curve[0].cost > 1.4 * 6.089
    assert evaluate_exactly("paper-3", agent).cost < 1.1 * 6.089


@pytest.mark.slow
def test_it_learns_on_long_cycles_with_set_up_times():
    agent = train(CASES / "dear-visit.toml", steps=24_576, start="heuristic", optimum=None, tuned=None)
    assert agent.result["cost"] < 1.06 * 258.23  # the heuristic is 13.5% above


@pytest.mark.slow
@pytest.mark.parametrize("kept", ["pretrained", "tuned", "heuristic"])
def test_when_learning_goes_wrong_it_says_so_and_keeps_the_best_at_hand(tmp_path, monkeypatch, kept):
    problem, tuned = load_problem("paper-25"), tune("paper-25", effort=0.1) if kept == "tuned" else None
    for name in ("_FROM_SCRATCH", "_FINE_TUNING"):
        monkeypatch.setattr(learners, name, getattr(learners, name)._replace(actor_lr=5.0))
    monkeypatch.setattr("setupq_agents.training.trainer._GENTLE_LEARNING_RATE", 5.0)
    if kept != "pretrained":  # as on a problem where the shipped network is poor
        monkeypatch.setattr("setupq_agents.training.trainer.pretrained_tensors", lambda _: random_tensors(problem, 0))
    agent = train(problem, out=tmp_path, **QUICK | {"tuned": tuned})
    assert agent.curve[-1].cost is None or agent.curve[-1].cost > 1.05 * agent.curve[0].baselines["heuristic"]
    assert [agent.result[key] for key in ("start", "kept", "gained")] == [kept, kept, False]
    assert "gained nothing" in agent.result["note"]
    expected = {"pretrained": pretrained(problem), "tuned": tuned, "heuristic": RULES["heuristic"](problem)}[kept]
    observations = observations_of(*random_states(3))
    assert (load(tmp_path).predict(observations)[0] == expected.predict(observations)[0]).all()


@pytest.mark.slow
def test_the_baselines_owe_nothing_to_the_pretrained_network(monkeypatch):
    for module in ("policy.pretrained", "training.learners"):
        monkeypatch.setattr(f"setupq_agents.{module}.shipped", pytest.fail)
    for settings in ({"start": "heuristic"}, {"algo": "model-free"}):
        assert train("paper-25", steps=1, optimum=None, **settings).result["kept"] not in ("pretrained", "tuned")


class Interruption(KeyboardInterrupt):
    pass


def interrupted(problem, folder, after, **settings):
    def interrupt(point):
        if point.steps >= after:
            raise Interruption

    with pytest.raises(Interruption):
        train(problem, out=folder, progress=interrupt, **settings)


@pytest.mark.slow
@pytest.mark.parametrize(("algo", "steps", "stops"), [("informed", 3072, (0, 2048)), ("ppo", 128, (64,))])
def test_a_resumed_run_is_the_same_run(tmp_path, monkeypatch, algo, steps, stops):
    monkeypatch.setattr("setupq_agents.training.stock.PPO", partial(PPO, n_steps=64))
    settings = {"algo": algo, "steps": steps, "optimum": None}
    whole, parts = tmp_path / "whole", tmp_path / "parts"
    interrupted("paper-4", whole, steps, **settings)
    for after in (*stops, steps):
        interrupted("paper-4", parts, after, **settings)
    assert (whole / "checkpoint.safetensors").read_bytes() == (parts / "checkpoint.safetensors").read_bytes()
    points = []
    assert train("paper-4", out=parts, progress=points.append, **settings).steps == steps
    assert points[0].steps == steps


@pytest.mark.slow
def test_dqn_resumes(tmp_path):
    settings, points = {"algo": "dqn", "steps": 400, "optimum": None}, []
    interrupted("paper-4", tmp_path, 200, **settings)
    agent = train("paper-4", out=tmp_path, progress=points.append, **settings)
    assert points[0].steps == 200
    assert [point.steps for point in agent.curve] == list(range(0, 401, 40))


@pytest.mark.slow
def test_seeds_differ_and_global_state_is_left_alone():
    def global_state():
        return (
            random.getstate(),
            np.random.get_state()[1].tolist(),
            torch.get_rng_state().tolist(),
            torch.get_num_threads(),
        )

    before = global_state()
    first, second = (train("paper-4", seed, steps=1, algo="model-free", optimum=None) for seed in (0, 1))
    assert global_state() == before
    assert not np.array_equal(first.figures, second.figures)
    assert first.result["cost"] != second.result["cost"]


@pytest.mark.slow
def test_nothing_is_overwritten_unasked(tmp_path):
    interrupted("paper-4", tmp_path, 0, **QUICK)
    for other in (
        {"seed": 1},
        {"start": "heuristic"},
        {"teacher": "cmu"},
        {"algo": "ppo"},
        {"steps": 1},
        {"problem": "paper-5"},
    ):
        with pytest.raises(SetupqError, match="unfinished run"):
            train(**{"problem": "paper-4", "out": tmp_path} | QUICK | other)
    agent = train("paper-4", out=tmp_path, steps=1, optimum=None, overwrite=True)
    files = {path: path.read_bytes() for path in tmp_path.iterdir()}
    for attempt in (lambda: train("paper-4", out=tmp_path, steps=1), lambda: agent.save(tmp_path)):
        with pytest.raises(SetupqError, match="already holds a finished agent"):
            attempt()
    interrupted("paper-4", tmp_path, 0, seed=1, overwrite=True, **QUICK)
    assert load(tmp_path).result == agent.result  # it stays until its replacement is ready
    assert files[tmp_path / "agent.json"] == (tmp_path / "agent.json").read_bytes()


@pytest.mark.slow
@pytest.mark.parametrize("version", [1, 2, 3])
def test_a_stored_checkpoint_resumes_and_a_damaged_one_is_refused(tmp_path, version):
    folder, points = tmp_path / "run", []
    shutil.copytree(SAMPLES / f"agent-checkpoint-v{version}", folder)
    checkpoint = folder / "checkpoint.safetensors"
    content = checkpoint.read_bytes()
    for damaged in (content[:-9], content[:20_000] + b"a mistake" + content[20_009:]):
        checkpoint.write_bytes(damaged)
        with pytest.raises(SetupqError, match=r"checkpoint .* is damaged.*--overwrite"):
            train("paper-4", out=folder, **QUICK)
    checkpoint.write_bytes(content)
    train("paper-4", out=folder, progress=points.append, **QUICK)
    assert points[0].steps == 2048
    assert points[-1].cost < 1.05 * points[-1].baselines["heuristic"]


@pytest.mark.slow
@pytest.mark.parametrize(("teacher", "algo"), [("optimal", "informed"), ("exhaustive", "ppo"), ("gated", "model-free")])
def test_the_pupil_starts_near_its_teacher(teacher, algo):
    points = []

    def stop(point):
        points.append(point)
        raise Interruption

    with pytest.raises(Interruption):
        train("paper-25" if algo == "informed" else "paper-9", algo=algo, steps=1, teacher=teacher, progress=stop)
    # Gated has a memory, and the nearest policy without one is exhaustive.
    assert points[0].cost == pytest.approx(points[0].baselines[teacher], rel=0.3 if teacher == "gated" else 0.01)


def test_the_result_names_the_rules_that_are_better():
    baselines = Baselines(load_problem("paper-25"), solve("paper-25"), None, 100_000, seed=0)
    imitation = RULES["exhaustive"]("paper-25")
    imitation.steps = 0
    result = baselines.result(imitation, 0)
    assert result.worse_than == ["heuristic"]
    assert result.gap == pytest.approx(43 / 23.108 - 1, abs=0.03)
    assert baselines.result(random_agent("paper-25", 0, spread=0), 0).worse_than == []


def test_a_gain_of_a_twentieth_of_a_percent_wins_the_playoff():
    """The simulated costs cannot tell these two apart on so few jobs."""
    problem = load_problem("paper-25")
    solution = find_optimum(problem)
    network = load(SAMPLES / "agent-table-v2")._tensors  # fixed weights, which are 0.04% from the optimum here
    agent = Agent(problem, "informed", pretrained_tensors(problem) | {name: network[name] for name in LAYERS})
    exact_gap = evaluate_exactly(problem, agent, 1e-5, threads=1).cost / solution.cost - 1
    jobs = JobSet(problem, solution, 400_000, seed=0)
    better, worse = jobs.measure(solution.policy), jobs.measure(agent)
    assert exact_gap < 0.0005 < worse.evaluation.difference(better.evaluation).ci / solution.cost
    assert better.beats(worse) and not worse.beats(better, intervals=0)
    assert worse.cost == pytest.approx(solution.cost * (1 + exact_gap), abs=worse.ci)


@pytest.mark.slow
def test_a_policy_that_leaves_the_solved_states_is_not_flattered():
    """This rule lets a queue grow far beyond the region, where no regret is known."""
    problem = load_problem("paper-4")
    lazy = ThresholdRule(problem, busy=np.full((2, 2), np.inf), empty=[[np.inf, 80], [80, np.inf]])
    measured = JobSet(problem, find_optimum(problem), 1_000_000, seed=0).measure(lazy)
    exact = evaluate_exactly(problem, lazy, threads=1).cost
    assert measured.cost == pytest.approx(exact, abs=measured.ci)
    assert measured.ci < 0.05 * exact


def test_a_diverged_agent_has_no_cost_and_is_worse_than_every_rule():
    problem = load_problem("paper-25")
    tensors = {name: np.zeros(shape, dtype) for name, (shape, dtype) in plain_layout(3).items()}
    tensors["last"][-1, IDLE] = 1  # it always idles
    baselines = Baselines(problem, find_optimum(problem), None, 100_000, seed=0)
    result = baselines.result(Agent(problem, "dqn", tensors), 0).model_dump()
    assert (result["status"], result["cost"], result["gap"]) == ("unstable", None, None)
    assert result["worse_than"] == list(RULES)


@pytest.mark.slow
@pytest.mark.parametrize(
    "problem",
    [
        make_problem([0.5], 1, 2, 5),
        make_problem([0, 0.3, 0.2], 1, [5, 2, 1], 0),
        make_problem([2e5, 1e5], [8e5, 4e5], [1e6, 2e6], 0),
        make_problem([2e-6, 1e-6], [8e-6, 4e-6], [3, 1], 0, service="deterministic"),
    ],
    ids=["one queue", "no arrivals and free set-ups", "fast and tied", "slow"],
)
def test_edge_cases_cost_what_cobham_says(problem):
    result = train(problem, steps=2048, optimum=None).result
    optimum = priority_lengths(problem) @ problem.holding_costs
    assert result["cost"] == pytest.approx(optimum, abs=1.5 * result["ci"])


@pytest.mark.slow
def test_tensorboard_gets_the_agent_and_each_rule(tmp_path):
    from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

    agent = train("paper-4", out=tmp_path, tensorboard=True, **QUICK)
    events = EventAccumulator(str(tmp_path / "tensorboard")).Reload()
    assert set(events.Tags()["scalars"]) == {f"cost/{name}" for name in ("agent", *RULES)}
    assert [event.value for event in events.Scalars("cost/agent")] == pytest.approx([p.cost for p in agent.curve])


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"algo": "sac"}, "Unknown algorithm"),
        ({"start": "cmu"}, "Unknown start"),
        ({"start": "tuned", "algo": "ppo"}, "start is for"),
        ({"start": "tuned", "tuned": None}, "tuned must be"),
        ({"tuned": RULES["cmu"]("paper-4")}, "tuned must be"),
        ({"steps": 0}, "steps must be"),
        ({"seed": -1}, "seed must be"),
        ({"teacher": "me"}, "Unknown teacher"),
        ({"teacher": 3}, "not a policy"),
        ({"teacher": RULES["cmu"]("paper-25")}, "for 3 queues"),
        ({"optimum": 3.5}, "optimum must be"),
        ({"tensorboard": True}, "need a folder"),
        ({"out": __file__}, "Cannot write"),
    ],
)
def test_bad_settings_are_refused_before_any_work(settings, message):
    with pytest.raises(SetupqError, match=message):
        train("paper-4", progress=pytest.fail, **settings)
