"""Sweeps: varying a parameter, summarising seeds, and the command."""

import csv
import json
from pathlib import Path

import numpy as np
import pytest
from scipy import stats

import runner_tasks
from setupq_env import ProblemError, SetupqError, load_problem
from setupq_train import cli, compare
from setupq_train.policies import BASELINES, Entry
from setupq_train.sweeps import sweep
from setupq_train.sweeps.report import write_report
from setupq_train.sweeps.seeds import across_seeds, bootstrap_interval
from setupq_train.sweeps.variation import parse_range, read_variation

SAMPLE = Path(__file__).parents[1] / "samples" / "sweep-v1.json"
HOSTILE = "<script>alert(1)</script> $x^$ [red]a"


@pytest.fixture(autouse=True)
def in_process(monkeypatch):
    runner_tasks.run_in_this_process(monkeypatch)


def queue(**changes):
    return {"arrival_rate": 0.2, "service_rate": 1, "holding_cost": 1, "setup_cost": 4} | changes


def varied(document, parameter, *, value=None, factor=None, only=None):
    variation = read_variation(parameter, value and [value], factor and [factor], only)
    problem = load_problem(document)
    variation.check(problem)
    return variation.apply(problem, variation.points[0])


def run(cost, status="ok"):
    return {"status": status, "cost": cost, "ci": cost and 0.5, "method": "simulated", "reason": "" if cost else "why"}


def test_ranges():
    assert parse_range("0.5, 1,2e1") == [0.5, 1, 20]
    assert parse_range("0.1:0.5:5") == [0.1, 0.2, 0.3, 0.4, 0.5]
    for text in ("", "1,,2", "1:2", "1:2:1", "1:2:0.5", "1:inf:3", "1:2:100000", "half"):
        with pytest.raises(SetupqError, match="Cannot read the range"):
            parse_range(text)


def test_values_and_factors_for_one_queue_or_all():
    document = {"queue": [queue(name="2"), queue(name="b", setup_cost=10), queue(name="c")]}
    assert [each.setup_cost for each in varied(document, "setup_cost", factor=0.5).queues] == [2, 5, 2]
    assert list(varied(document, "holding_cost", value=3, only="b").holding_costs) == [1, 3, 1]
    assert list(varied(document, "mean_service_time", factor=2, only="3").service_rates) == [1, 1, 0.5]
    assert list(varied(document, "setup_time", value=1, only="2").setup_times) == [1, 0, 0]  # a name comes first


def test_from_to_costs_vary_into_the_queue():
    queues = [{key: value for key, value in queue().items() if key != "setup_cost"}] * 3
    document = {"queue": queues, "setup_costs": [[0, 1, 2], [3, 0, 4], [5, 6, 0]]}
    assert varied(document, "setup_cost", factor=2, only="2").setup_costs == ((0, 2, 2), (3, 0, 4), (5, 12, 0))
    assert varied(document, "setup_cost", value=7).setup_costs == ((0, 7, 7), (7, 0, 7), (7, 7, 0))


def test_from_to_times_and_their_spread_vary_into_the_queue():
    document = {"queue": [queue()] * 3, "setup_times": [[0, 1, 0], [3, 0, 0], [5, 6, 0]]}
    assert varied(document, "setup_time", factor=2, only="2").setup_times.tolist() == [[0, 2, 0], [3, 0, 0], [5, 12, 0]]
    assert varied(document, "setup_time_scv", value=0.5, only="1").changeovers.time_scvs.tolist() == [0.5, 0, 0]
    assert varied({"queue": [queue(setup_time=1)] * 2}, "setup_time_scv", value=2).queues[1].setup_time_scv == 2
    for parameter in ("setup_time", "setup_time_scv"):
        with pytest.raises(ProblemError, match="changes"):
            varied(document, parameter, factor=2, only="3")


def test_measured_service_times_keep_their_shape():
    document = {"queue": [queue(service="empirical", service_samples=[1, 3])]}
    del document["queue"][0]["service_rate"]
    assert varied(document, "service_rate", factor=2).queues[0].service_samples == (0.5, 1.5)
    assert varied(document, "mean_service_time", value=4).queues[0].service_samples == (2, 6)
    with pytest.raises(ProblemError, match="the samples fix it"):
        varied(document, "service_scv", value=2)


@pytest.mark.slow
def test_costs_follow_pollaczek_khinchine_over_a_range_of_variability(tmp_path):
    document = {"queue": [queue(arrival_rate=0.5)]}
    result = sweep(document, tmp_path, policies="cmu", seeds=6, vary="service_scv", values=[2, 0, 1], precision=0.02)
    assert [row["point"] for row in result["results"]] == [0, 1, 2]
    for row in result["results"]:
        assert row["lower"] < 0.5 + 0.25 * (1 + row["point"]) < row["upper"] < 1.05 * row["lower"]


def test_the_interval_is_a_stretched_percentile_bootstrap():
    costs = 10 + np.random.default_rng(1).exponential(size=200)
    reference = stats.bootstrap((costs,), np.mean, confidence_level=0.99, method="percentile", random_state=0)
    assert bootstrap_interval(costs) == pytest.approx(tuple(reference.confidence_interval), abs=0.015)


@pytest.mark.slow
@pytest.mark.parametrize("seeds", [2, 3, 5, 10])
def test_the_interval_covers_the_mean_with_few_seeds(seeds):
    samples = np.random.default_rng(seeds).normal(1000, 1, (300, seeds))
    intervals = np.array([bootstrap_interval(sample) for sample in samples])
    assert np.mean((intervals[:, 0] < 1000) & (intervals[:, 1] > 1000)) >= 0.965
    student = 2 * stats.t.ppf(0.995, seeds - 1) * stats.sem(samples, axis=1)
    assert np.mean(np.diff(intervals).ravel() / student) < 1.05


def test_bad_seeds_are_never_hidden():
    summary = across_seeds({0: run(2.0), 1: run(4.0), 2: run(None, "failed")})
    assert [summary[key] for key in ("mean", "worst", "worst_seed", "seeds")] == [3, 4, 1, 2]
    assert "1 of 3 seeds failed" in summary["reason"]
    summary = across_seeds({0: run(2.0), 1: run(None, "undetermined"), 2: run(None, "unstable")})
    assert [summary[key] for key in ("status", "mean", "worst", "worst_seed")] == ["unstable", None, None, 2]
    summary = across_seeds({7: run(2.0)})
    assert (summary["lower"], summary["upper"]) == (1.5, 2.5)


@pytest.mark.slow
def test_the_command_reports_an_overload_and_keeps_names_as_text(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    Path("=line.json").write_text(json.dumps({"queue": [queue(name=HOSTILE), queue(holding_cost=3, setup_cost=90)]}))
    flags = ["--vary", "arrival_rate", "--values", "0.1,0.9", "--queue", HOSTILE, "--policies", "optimal,cmu"]
    assert cli.run(["sweep", "=line.json", *flags, "--seeds", "2", "--out", "out"]) == 0
    shown = capsys.readouterr().out
    assert HOSTILE in shown
    assert "at 0.9 is skipped: the machine is overloaded" in shown
    page = Path("out/sweep.html").read_text(encoding="utf-8")
    assert "<script" not in page
    assert "&lt;script&gt;" in page
    optimal, cmu = csv.DictReader(Path("out/sweep.csv").read_text(encoding="utf-8-sig").splitlines())
    assert (cmu["problem"], cmu["gap_reference"]) == ("'=line.json", "optimal")
    assert float(cmu["gap"]) == pytest.approx(float(cmu["mean"]) / float(optimal["mean"]) - 1)
    assert float(cmu["gap"]) > 0.5
    assert Path("out/sweep.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.slow
def test_a_failed_task_loses_nothing_and_other_settings_stay_apart(tmp_path, monkeypatch, capsys):
    arguments = ["sweep", "paper-1", "--policies", "cmu,gated", "--seeds", "1", "--json", "--out", str(tmp_path)]
    with monkeypatch.context() as broken:
        broken.setitem(BASELINES, "gated", BASELINES["gated"]._replace(maker="nowhere:Gated"))
        assert cli.run(arguments) == 1
    printed = capsys.readouterr()
    first = json.loads(printed.out)
    assert [row["status"] for row in first["results"]] == ["ok", "failed"]
    assert "paper-1, gated, seed 0 failed" in printed.err

    assert cli.run(arguments) == 0
    printed = capsys.readouterr()
    assert "1 of 2 tasks are saved" in printed.err
    assert json.loads(printed.out)["runs"][0] == first["runs"][0]

    assert cli.run([*arguments, "--precision", "0.1"]) == 0
    assert json.loads(capsys.readouterr().out)["runs"][0]["ci"] > 1.5 * first["runs"][0]["ci"]


@pytest.mark.slow
def test_agents_are_trained_for_each_seed_as_train_would(tmp_path):
    from setupq_agents import train

    result = sweep("paper-4", tmp_path, policies="informed", seeds=2, seed=3, steps=1)
    costs = [each["cost"] for each in result["runs"]]
    assert costs[1] == train("paper-4", 4, steps=1, optimum=None).result["cost"] != costs[0]


@pytest.mark.slow
def test_a_problem_too_large_to_solve_is_measured_against_the_best(tmp_path):
    document = {"queue": [queue(arrival_rate=0.02)] * 20}
    optimal, cmu = sweep(document, tmp_path, policies="optimal,cmu", seeds=1, precision=0.1)["results"]
    assert (optimal["status"], cmu["gap"], cmu["gap_reference"]) == ("undetermined", 0, "best")
    assert optimal["reason"]
    assert 0.4 / 0.6 <= cmu["lower_bound"] < cmu["mean"]  # the holding cost of an M/M/1
    assert cmu["gap_to_bound"] == pytest.approx(cmu["mean"] / cmu["lower_bound"] - 1)
    assert "No policy can cost less than" in (tmp_path / "sweep.html").read_text(encoding="utf-8")


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--policies gatd", "Did you mean 'gated'"),
        ("--vary setup_costs --values 1", "Did you mean 'setup_cost'"),
        ("--vary setup_cost", "either --values or --factors"),
        ("--vary setup_cost --values 1 --factors 1", "either --values or --factors"),
        ("--values 1", "which parameter"),
        ("--vary setup_cost --values 1,nan", "finite"),
        ("--vary setup_cost --values -1", "below 0"),
        ("--vary setup_cost --values 1 --queue 3", "no queue '3'"),
        ("--vary setup_time --factors 2", "no factor changes it"),
        ("--vary arrival_rate --factors 2,3", "overloaded"),
        ("--vary service_rate --values 0", "above 0"),
        ("--steps 100", "is for training"),
    ],
)
def test_bad_input_is_refused_before_any_work(tmp_path, capsys, flags, message):
    assert cli.run(["sweep", "paper-1", *flags.split(), "--out", str(tmp_path / "out")]) == 2
    assert message in capsys.readouterr().err
    assert not (tmp_path / "out").exists()


@pytest.mark.slow
def test_the_sample_result_still_makes_a_report(tmp_path):
    write_report(json.loads(SAMPLE.read_text()), tmp_path)
    assert (tmp_path / "sweep.json").read_text() == SAMPLE.read_text()
    assert (tmp_path / "sweep.html").read_text(encoding="utf-8").count("<svg") == 2


@pytest.mark.slow
@pytest.mark.parametrize("released", [2 * 10**9, 2 * 2**30], ids=["by the command", "from Python"])
def test_python_and_the_command_both_reuse_a_solve_saved_under_either_released_default(tmp_path, released):
    sweep("paper-1", tmp_path, policies="optimal", max_memory=released)
    saved = list((tmp_path / "tasks").iterdir())
    sweep("paper-1", tmp_path, policies="optimal")
    assert cli.run(["sweep", "paper-1", "--policies", "optimal", "--out", str(tmp_path)]) == 0
    assert list((tmp_path / "tasks").iterdir()) == saved


@pytest.mark.slow
def test_a_policy_that_is_registered_once_is_compared_swept_and_drawn(tmp_path, monkeypatch):
    monkeypatch.setitem(
        BASELINES, "twin", Entry("Twin", "the twin", "#123456", "*", "cμ again.", "setupq_baselines:CMu")
    )
    comparison = compare("paper-4", jobs=20_000)
    assert comparison.results["twin"].cost == comparison.results["cmu"].cost
    assert "\ntwin " in str(comparison)
    sweep("paper-4", tmp_path, seeds=1, precision=0.2)
    assert all(part in (tmp_path / "sweep.html").read_text(encoding="utf-8") for part in ("Twin", "#123456"))
