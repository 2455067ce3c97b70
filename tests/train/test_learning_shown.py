"""How training is shown: a curve where the agent learned, and one row where it kept its start."""

import csv
import re
import shlex
from pathlib import Path

import pytest

import runner_tasks
from benchmarks import demo
from setupq_agents import Agent, CurvePoint, load
from setupq_agents.policy.pretrained import pretrained_tensors
from setupq_baselines import Optimum, PaperHeuristic, Solution
from setupq_env import load_problem
from setupq_train import compare
from setupq_train.comparison import agents
from setupq_train.output import terminal, views
from setupq_train.output.learning import curve_chart, learning_words, passes
from setupq_train.sweeps import sweep, wording

ROOT = Path(__file__).parents[2]
PROBLEM = load_problem("paper-4")


def untrained(kept, shift=0):
    """An agent as `train` returns it when it keeps its start. A `shift` stands for other pretrained weights."""
    tensors = pretrained_tensors(PROBLEM)
    tensors["identities"] = tensors["identities"] + shift
    agent = Agent(PROBLEM, "informed", PaperHeuristic(PROBLEM) if kept == "heuristic" else tensors)
    agent.result = load(ROOT / "tests/samples/agent-v2").result | {"kept": kept, "note": "Training gained nothing."}
    return agent


def rows_of(text):
    return [line.split()[0] for line in text.splitlines() if re.search(r"\d ± .*%.* \d+\.\d+ *$", line)]


@pytest.mark.slow
@pytest.mark.parametrize("kept", ["pretrained", "heuristic"])
def test_an_agent_that_kept_its_start_shares_its_row_but_keeps_its_keys(kept, tmp_path, no_plots):
    comparison = compare(PROBLEM, {"agent": untrained(kept)}, jobs=20_000)
    text = str(comparison)
    assert kept in rows_of(text) and "agent" not in rows_of(text)
    assert f"{kept} (kept by training)" in text
    page = comparison.write_report(tmp_path).read_text(encoding="utf-8")
    assert "<bdi>Agent</bdi>" not in page
    for shown in (text, page):
        assert shown.count("Training gained nothing") == 1
        assert "and the agent cost" not in shown
    policies = comparison.to_dict()["policies"]
    assert policies["agent"]["cost"] == policies[kept]["cost"]
    for name in ("report.csv", "report-queues.csv"):
        assert "\nagent," in (tmp_path / name).read_text(encoding="utf-8")


@pytest.mark.slow
def test_an_agent_that_kept_other_weights_has_its_own_row():
    assert "agent" in rows_of(str(compare(PROBLEM, {"agent": untrained("pretrained", shift=0.1)}, jobs=20_000)))


def test_train_shows_a_kept_rule_once(capsys):
    views.show_training(untrained("heuristic"), None)
    names = [line.split()[0] for line in capsys.readouterr().out.splitlines() if line]
    assert (names.count("heuristic"), names.count("agent")) == (1, 0)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("kept", "rows", "words"),
    [(["pretrained", "pretrained"], 1, "share one row"), (["pretrained", "trained"], 2, "with 1 of 2 seeds")],
)
def test_a_sweep_shows_one_row_if_every_seed_kept_the_same_start(kept, rows, words, tmp_path, monkeypatch):
    runner_tasks.run_in_this_process(monkeypatch)
    monkeypatch.setattr("setupq_agents.train", lambda problem, seed, **options: untrained(kept[seed]))
    result = sweep("paper-4", tmp_path, policies="informed,pretrained", seeds=2, precision=0.05)
    assert len(wording.rows_by_problem(result)["paper-4"]) == rows
    assert [words in remark for remark in wording.remarks(result)] == [True]
    with open(tmp_path / "sweep.csv", encoding="utf-8-sig") as file:
        saved = list(csv.DictReader(file))
    assert [row["policy"] for row in saved] == ["informed", "pretrained"]
    assert list(saved[0])[-3:] == ["time_unit", "kept_start", "same_as"]


def test_a_rule_counts_as_passed_from_where_the_agent_stays_ahead_of_it():
    agent = untrained("trained")
    baselines = {"gated": 30.0, "cmu": None, "exhaustive": 20.0, "heuristic": 12.0, "tuned": 10.5, "optimal": 10.0}
    costs = [None, 19.0, 25.0, 15.0, 11.0]
    agent.curve = [
        CurvePoint(100 * k, 400, "ok" if cost else "unstable", cost, 0.1, baselines) for k, cost in enumerate(costs)
    ]
    assert passes(agent) == {100: ["gated"], 300: ["exhaustive"], 400: ["heuristic"]}
    leads = {"gated": -19, "exhaustive": -9, "heuristic": -0.1}  # On fresh jobs, the last is within its interval.
    agent.result |= {"start": "nothing", "differences": {name: {"value": x, "ci": 0.2} for name, x in leads.items()}}
    assert learning_words(agent) == (
        "From a blank network, the agent passed the gated rule and the exhaustive rule within 300 steps."
    )
    lines = terminal.as_text(curve_chart(agent)).splitlines()[2:]
    assert [line.count("█") + line.count("#") for line in lines] == [0, 8, 14, 5, 1]


@pytest.mark.slow
def test_the_demo_learns_from_a_blank_network_without_the_solution(setupq, monkeypatch, no_plots):
    given = {}
    train = agents.train
    monkeypatch.setattr(agents, "train", lambda problem, **options: given.update(options) or train(problem, **options))
    command = shlex.split(re.search(r"/setupq (.*)", (ROOT / "Makefile").read_text())[1])
    out = setupq(*command, "--jobs", 20_000, "--steps", 30_000).out
    assert demo.PROBLEM in command
    assert isinstance(given["optimum"], Optimum) and not isinstance(given["optimum"], Solution)
    assert given["teacher"] is None
    for shown in (out, Path("runs/demo/report.html").read_text(encoding="utf-8")):
        passed = re.search("From a blank network, the agent passed (.*) within", shown)[1]
        assert all(name in passed for name in ("cμ", "gated", "exhaustive", "heuristic"))
