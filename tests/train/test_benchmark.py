"""The benchmark as a user calls it: its report, its books, reuse, and the stored results."""

import csv
import json
import re
import shutil
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path
from types import SimpleNamespace

import cloudpickle
import gymnasium as gym
import numpy as np
import pytest

from setupq_baselines import Exhaustive, evaluate_exactly, stored_optimum
from setupq_env import IDLE, SWITCH, SetupqError
from setupq_train import benchmark
from setupq_train.benchmarking.reuse import file_watch
from setupq_train.benchmarking.summary import summarise
from setupq_train.benchmarking.tracks import TRACKS

SAMPLES = Path(__file__).parents[1] / "samples"
NAME = "<b>=mine</b>"


@pytest.fixture
def in_process(monkeypatch):
    """A worker takes seconds to start."""
    monkeypatch.setattr("setupq_train.tasks.runner.local_executor", ThreadPoolExecutor)
    file_watch.cache_clear()


def rows_of(path):
    return list(csv.DictReader(path.read_text(encoding="utf-8-sig").splitlines()))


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
    entry = result["entry"]
    page = (folder / "benchmark.html").read_text(encoding="utf-8")
    assert (entry["mean_gap"], entry["steps"], entry["over_budget"]) == (None, 300_000, True)
    assert entry["problems"]["paper-25"]["status"] == "failed"
    assert all(text in page for text in ("no such luck", "took 300,000 steps", "&lt;b&gt;=mine", "Heuristic"))
    assert page.index("Stock PPO") < page.index("References, which") < page.index("(this run)")
    assert float(rows_of(folder / "benchmark.csv")[0]["gap"]) == entry["problems"]["paper-4"]["gap"]
    written = json.loads((folder / "benchmark.json").read_text())
    sample = json.loads((SAMPLES / "benchmark-v1.json").read_text())
    assert written == {"format_version": sample["format_version"], **result}
    assert sample.keys() <= written.keys() and sample["entry"].keys() <= entry.keys()


@pytest.mark.slow
def test_a_rerun_trains_nothing_again_and_says_so(finished, caplog):
    result, run, folder = finished
    again = run(problems="paper-4")
    assert again["entry"]["problems"]["paper-4"] == result["entry"]["problems"]["paper-4"]
    assert (folder / "calls").read_text().count("2") == 2
    assert (result["reused"], again["reused"]) == ([], ["paper-4, seed 0", "paper-4, seed 1"])
    assert "Reused 2 of 2" in caplog.text and "Reused from" in (folder / "benchmark.html").read_text(encoding="utf-8")


def longest_queue(seen):
    """Empty the present queue, and then go to the longest. It acts on the plain env."""
    lengths, at = np.split(seen, 2)
    return SWITCH + int(np.argmax(lengths + 0.5 * at + 1e9 * at * lengths))


@pytest.mark.slow
def test_a_blind_run_is_counted_over_all_its_envs_and_scored_as_it_goes(tmp_path, in_process):
    def training(make_env, seed):
        env = make_env()
        env.reset(seed=seed)
        for _ in range(100):
            env.step(IDLE)
        yield lambda seen: IDLE
        envs = make_env(50)
        envs.reset(seed=seed)
        for _ in range(6):
            envs.step(np.full(50, IDLE))
        yield longest_queue

    result = benchmark(training, tmp_path, track="blind", seeds=2, problems="paper-4", workers=1)
    entry = result["entry"]
    exact = evaluate_exactly("paper-4", Exhaustive("paper-4"), 1e-5).cost  # the same rule, with two queues
    assert all(abs(run["cost"] - exact) < run["ci"] for run in entry["runs"])
    assert (entry["steps"], entry["is_reference"]) == (400, False)
    assert [(point["steps"], round(point["gap"], 2)) for point in entry["curve"]] == [(100, 1), (400, 0.07)]
    assert [row["steps"] for row in rows_of(tmp_path / "curves.csv")] == ["100", "400"] * 2
    assert "Training steps</text>" in (tmp_path / "benchmark.html").read_text(encoding="utf-8")
    written = json.loads((tmp_path / "benchmark.json").read_text())
    sample = json.loads((SAMPLES / "benchmark-v2.json").read_text())
    assert written["format_version"] == sample["format_version"]
    assert sample.keys() <= written.keys() and sample["entry"].keys() <= entry.keys()


@pytest.mark.slow
def test_the_general_track_trains_once_for_all_its_problems(tmp_path, in_process):
    class Fullest:
        def predict(self, seen):
            blocks = seen.reshape(len(seen), 4, -1)
            scores = blocks[..., 0] + blocks[..., 2] * (0.1 + 9 * (blocks[..., 1] > 0)) + 100 * blocks[..., 4]
            return SWITCH + scores.argmax(axis=1), None

    def training(make_env, seed):
        with (tmp_path / "calls").open("a") as file:
            file.write(make_env(3).spec.id)
        with pytest.raises(SetupqError, match="fixes the env's problems"):
            make_env(problems=["paper-4"])
        return Fullest()

    names = ["random-3", "random-6"]
    runs = benchmark(training, tmp_path, track="general", seeds=1, problems=names, workers=1)["entry"]["runs"]
    assert (tmp_path / "calls").read_text() == "SetupQueuesRandom-v0"
    for run, name in zip(runs, names, strict=True):
        problem = TRACKS["general"].problems[name]
        assert run["cost"] == pytest.approx(evaluate_exactly(problem, Exhaustive(problem)).cost, abs=run["ci"])


def was_reused(training, folder, **options):
    return bool(benchmark(training, folder, track="hard", seeds=1, problems="detours", workers=1, **options)["reused"])


@pytest.mark.slow
def test_a_changed_object_array_class_or_file_is_trained_again(tmp_path, in_process, monkeypatch):
    monkeypatch.setattr("setupq_train.benchmarking.benchmark.write_report", lambda *arguments: None)
    monkeypatch.setattr("setupq_train.benchmarking.entrant._Run._scores", lambda *arguments, **options: SCORES)
    config = SimpleNamespace(rate=1, weights=np.zeros(3))
    data = tmp_path / "data.txt"
    data.write_text("old")

    class Network:
        width = 8

    def training(problem, seed):
        return (config, Network, data.read_text())

    cloudpickle.loads(cloudpickle.dumps(Network))  # a first unpickling in this same process rewrites the class
    assert [was_reused(training, tmp_path) for _ in range(2)] == [False, True]
    config.rate = 2
    assert not was_reused(training, tmp_path)
    config.weights[1] = 1
    assert not was_reused(training, tmp_path)
    Network.width = 16
    assert [was_reused(training, tmp_path) for _ in range(2)] == [False, True]
    assert not was_reused(training, tmp_path, reuse=False)
    data.write_text("new")
    assert not was_reused(training, tmp_path)
    config.rate = 3
    assert was_reused(training, tmp_path, reuse=True)


SCORES = {"detours": {"status": "ok", "cost": 8.0, "ci": 0.1, "reason": ""}}
FINGERPRINT = """
import os
import cloudpickle
from setupq_train.benchmarking.reuse import fingerprint

class Network:
    width = 8

def training(problem, seed):
    return Network, os.environ["LEARNING_RATE"]

for rate in ("1", "2"):
    os.environ["LEARNING_RATE"] = rate
    print(fingerprint(cloudpickle.dumps(training)))
"""


@pytest.mark.slow
def test_a_script_with_a_class_resumes_in_a_new_process_unless_a_variable_has_changed(tmp_path):
    (tmp_path / "mine.py").write_text(FINGERPRINT)
    first, second = (subprocess.check_output([sys.executable, tmp_path / "mine.py"]).split() for _ in range(2))
    assert first == second and len(set(first)) == 2


@pytest.mark.slow
@pytest.mark.parametrize(("sample", "track"), [("benchmark-tasks-v1", "shaped"), ("benchmark-tasks-v2", "blind")])
def test_saved_runs_of_each_format_are_taken_when_the_user_vouches_for_them(sample, track, tmp_path):
    def mine(problem, seed):
        raise AssertionError("it was trained again")

    (path,) = shutil.copytree(SAMPLES / sample, tmp_path / "tasks").iterdir()
    result = benchmark(mine, tmp_path, track=track, seeds=1, problems="paper-4", reuse=True)
    assert f'"cost": {result["entry"]["runs"][0]["cost"]}, ' in path.read_text()
    assert "with no check" in (tmp_path / "benchmark.html").read_text(encoding="utf-8")


@pytest.mark.slow
def test_the_manuals_example_runs(tmp_path, monkeypatch, capsys, in_process):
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


@pytest.mark.parametrize(
    ("training", "options", "message"),
    [
        (Exhaustive, {}, r"function of \(problem, seed\)"),
        ("ppo", {"track": "blind"}, r"function of \(make_env, seed\)"),
        (lambda problem, seed: 0, {"problems": ["paper-5"]}, "paper-4, paper-25"),
        (lambda problem, seed: 0, {"problems": ["large-1"], "track": "blind"}, "blind track's own"),
        (lambda problem, seed: 0, {"seeds": 0}, "seeds"),
        (lambda problem, seed: 0, {"track": "easy"}, "shaped, hard, blind, general"),
        (lambda problem, seed: 0, {"reuse": "no"}, "reuse must be"),
    ],
)
def test_bad_arguments_are_refused_before_any_work(training, options, message, tmp_path):
    with pytest.raises(SetupqError, match=message):
        benchmark(training, tmp_path / "out", **options)
    assert not (tmp_path / "out").exists()


@pytest.mark.parametrize(
    ("options", "trainings"), [({}, 18), ({"track": "blind"}, 25), ({"track": "hard", "seeds": 3}, 18)]
)
def test_each_track_has_its_own_number_of_seeds(options, trainings, tmp_path):
    def stop(done, total):
        raise InterruptedError(total)

    with pytest.raises(InterruptedError, match=f"^{trainings}$"):
        benchmark(lambda problem, seed: 0, tmp_path, progress=stop, **options)


def stored_summary(track, key):
    stored = TRACKS[track].stored()
    return summarise(TRACKS[track], stored["entries"][key], stored["references"])


def test_the_stock_algorithms_are_stable_and_ppo_is_near_the_optimum():
    stock = {key: stored_summary("shaped", key) for key in ("ppo", "a2c", "dqn")}
    assert all(run["status"] == "ok" for entry in stock.values() for run in entry["runs"])
    assert stock["ppo"]["mean_gap"] < 0.03
    assert all(own["gap"] < 0.05 for name, own in stock["ppo"]["problems"].items() if name != "large-1")


def test_the_new_tracks_can_be_learnt_and_have_room():
    blind = stored_summary("blind", "average-ppo")
    assert blind["mean_gap"] < 0.04 and all(run["status"] == "ok" for run in blind["runs"])
    assert stored_summary("general", "average-ppo")["mean_gap"] < stored_summary("general", "heuristic")["mean_gap"]
    assert stored_summary("hard", "ppo")["mean_gap"] > 0.1


@pytest.mark.parametrize("track", TRACKS.values(), ids=TRACKS)
def test_the_stored_results_fit_the_problems_and_the_budget(track):
    stored = track.stored()
    assert stored["references"].keys() == track.problems.keys()
    for name in {"paper-4", "paper-25", "paper-82"} & track.problems.keys():
        assert stored["references"][name]["cost"] == pytest.approx(stored_optimum(name).cost, rel=1e-3)
    for entry in stored["entries"].values():
        assert {run["problem"] for run in entry["runs"]} == set(track.problems)
        assert entry["has_model"] or max(run["steps"] for run in entry["runs"]) < 1.05 * track.steps
