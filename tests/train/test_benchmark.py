"""The benchmark: its scores, its summary, resuming, and the stored results."""

import csv
import json
import re
from functools import partial
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest
from scipy import stats

from setupq_baselines import Exhaustive, evaluate_exactly, stored_optimum
from setupq_env import IDLE, Estimate, SetupqError
from setupq_train import BENCHMARK_PROBLEMS, BENCHMARK_STEPS, benchmark
from setupq_train.benchmarking.benchmark import STORED
from setupq_train.benchmarking.scoring import Entrant
from setupq_train.benchmarking.summary import mean_of_means, summarise

RESULTS = json.loads(STORED.read_text(encoding="utf-8"))
NAME = "<b>=mine</b>"


@pytest.fixture(scope="module")
def finished(tmp_path_factory):
    folder = tmp_path_factory.mktemp("benchmark")
    log = folder / "calls"

    def training(problem, seed):
        with log.open("a") as file:
            file.write(f"{problem.n_queues}")
        if problem.n_queues == 3:
            raise RuntimeError("no such luck")
        envs = gym.make_vec("SetupQueuesShaped-v0", 1000, problem=problem)
        envs.reset(seed=seed)
        for _ in range(300):
            envs.step(np.full(1000, IDLE))
        return Exhaustive(problem)

    run = partial(benchmark, training, folder, name=NAME, seeds=2, workers=1)
    return run(problems=["paper-4", "paper-25"]), run, folder


@pytest.mark.slow
def test_the_gap_is_that_of_the_exact_costs(finished):
    own = finished[0]["entry"]["problems"]["paper-4"]
    exact = evaluate_exactly("paper-4", Exhaustive("paper-4"), 1e-5).cost
    assert own["gap"] == pytest.approx(exact / stored_optimum("paper-4").cost - 1, abs=0.001)
    assert all(abs(run["cost"] - exact) < run["ci"] for run in finished[0]["entry"]["runs"] if run["cost"])


@pytest.mark.slow
def test_the_report_shows_failures_the_budget_and_the_stored_entries(finished):
    result, _, folder = finished
    entry, page = result["entry"], (folder / "benchmark.html").read_text(encoding="utf-8")
    assert (entry["mean_gap"], entry["steps"], entry["over_budget"]) == (None, 300_000, True)
    assert entry["problems"]["paper-25"]["status"] == "failed"
    assert all(text in page for text in ("no such luck", "took 300,000 steps", "&lt;b&gt;=mine", "Heuristic"))
    rows = list(csv.DictReader((folder / "benchmark.csv").read_text(encoding="utf-8-sig").splitlines()))
    assert float(rows[0]["gap"]) == entry["problems"]["paper-4"]["gap"]
    written = json.loads((folder / "benchmark.json").read_text())
    sample = json.loads((Path(__file__).parents[1] / "samples" / "benchmark-v1.json").read_text())
    assert written == {"format_version": sample["format_version"], **result}
    assert sample.keys() <= written.keys() and sample["entry"].keys() <= entry.keys()


@pytest.mark.slow
def test_a_rerun_trains_nothing_again(finished):
    result, run, folder = finished
    assert run(problems="paper-4")["entry"]["problems"]["paper-4"] == result["entry"]["problems"]["paper-4"]
    assert (folder / "calls").read_text().count("2") == 2


@pytest.mark.slow
def test_the_manuals_example_runs(tmp_path, monkeypatch, capsys):
    """It is cut to one short run, so it has a gap on that problem and no mean."""
    page = (Path(__file__).parents[2] / "docs" / "benchmark.md").read_text(encoding="utf-8")
    program = re.search(r"^```python\n(.*?)^```", page, re.DOTALL | re.MULTILINE)[1]
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("setupq_train.BENCHMARK_STEPS", 1)
    monkeypatch.setattr("setupq_train.benchmark", partial(benchmark, seeds=1, problems=["paper-4"], workers=1))
    names = {"__name__": "page"}
    exec(program, names)
    names["main"]()
    entry = json.loads((tmp_path / "runs" / "mine" / "benchmark.json").read_text())["entry"]
    assert (entry["name"], entry["steps"], entry["problems"]["paper-4"]["status"]) == ("My PPO", 2048, "ok")
    assert 0 < entry["problems"]["paper-4"]["gap"] < 3  # the guard keeps even an untrained model this near
    assert capsys.readouterr().out.split() == ["None", "None"]


def test_a_changed_function_is_another_task():
    def with_rate(rate):
        return lambda problem, seed: rate

    def general(problem, seed, rate=0):
        return rate

    trainings = [with_rate(1), with_rate(2), general, partial(general, rate=1), partial(general, rate=2)]
    trainings.append(lambda problem, seed: 1)
    assert len({Entrant(training).__qualname__ for training in [*trainings, with_rate(1)]}) == len(trainings)


@pytest.mark.parametrize(
    ("training", "options", "message"),
    [
        (Exhaustive, {}, r"function of \(problem, seed\)"),
        ("ppo", {}, r"function of \(problem, seed\)"),
        (lambda problem, seed: 0, {"problems": ["paper-5"]}, "paper-4, paper-25"),
        (lambda problem, seed: 0, {"seeds": 0}, "seeds"),
    ],
)
def test_bad_arguments_are_refused_before_any_work(training, options, message, tmp_path):
    with pytest.raises(SetupqError, match=message):
        benchmark(training, tmp_path / "out", **options)
    assert not (tmp_path / "out").exists()


def test_the_interval_is_students_for_one_problem_and_covers_the_mean_of_several():
    values = [0.01, 0.04, 0.02]
    mean, ci = mean_of_means([[Estimate(value, 0.0) for value in values]])
    assert (mean - ci, mean + ci) == pytest.approx(tuple(stats.ttest_1samp(values, 0).confidence_interval(0.99)))
    draws = np.random.default_rng(0).normal(0, [[1], [2], [0.1], [3], [1]], (1000, 5, 3))
    estimates = [mean_of_means([[Estimate(value, 0.0) for value in own] for own in draw]) for draw in draws]
    assert 1 <= sum(abs(mean) > ci for mean, ci in estimates) <= 20


def test_one_unstable_seed_leaves_no_mean():
    entry = RESULTS["entries"]["heuristic"]
    spoilt = [entry["runs"][0] | {"status": "unstable", "cost": None}, *entry["runs"][1:]]
    assert summarise(entry, RESULTS["references"])["mean_gap"] > 0
    assert summarise(entry | {"runs": spoilt}, RESULTS["references"])["mean_gap"] is None


def test_the_stock_algorithms_are_stable_and_ppo_is_near_the_optimum():
    stock = {key: summarise(RESULTS["entries"][key], RESULTS["references"]) for key in ("ppo", "a2c", "dqn")}
    assert all(run["status"] == "ok" for entry in stock.values() for run in entry["runs"])
    assert stock["ppo"]["mean_gap"] < 0.03
    assert all(own["gap"] < 0.05 for name, own in stock["ppo"]["problems"].items() if name != "large-1")


def test_the_stored_results_fit_the_problems_and_the_budget():
    for name in ("paper-4", "paper-25", "paper-82"):
        assert RESULTS["references"][name]["cost"] == pytest.approx(stored_optimum(name).cost, rel=1e-3)
    for entry in RESULTS["entries"].values():
        assert {run["problem"] for run in entry["runs"]} <= set(BENCHMARK_PROBLEMS)
        assert max(run["steps"] for run in entry["runs"]) < 1.05 * BENCHMARK_STEPS
