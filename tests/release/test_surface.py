"""Programs and files from each release keep working. Add to the surface, but change none of it."""

import json
import logging
import shutil
from functools import cache

import pytest

from setupq_env import load_problem
from surface import SAMPLES, SWEEP, SWEEP_2, TOPICS, run_command

RELEASES = {commit: json.loads((SAMPLES / f"surface-{commit}.json").read_text()) for commit in ("5eb9dcf", "416dacf")}
_SLOW_TOPICS = ("names", "keys", "runs", "shaped_runs", "seeded_problems")
_LEEWAY = 0.01  # for a figure that may improve, since a search's path can depend on the machine's rounding


@cache
def facts_now(topic):
    return dict(TOPICS[topic]())


def holds(fact, now, then):
    if isinstance(then, list):
        same_length = isinstance(now, list) and len(now) == len(then)
        return same_length and all(holds(fact, *pair) for pair in zip(now, then, strict=True))
    if fact.endswith("at most"):
        return now <= then * (1 + _LEEWAY)
    if fact.endswith("at least"):
        return now >= then * (1 - _LEEWAY)
    return now == (pytest.approx(then, rel=1e-7) if isinstance(then, float) else then)


@pytest.mark.parametrize(
    ("commit", "topic"),
    [
        pytest.param(commit, topic, marks=[pytest.mark.slow] if topic in _SLOW_TOPICS else [])
        for commit, release in RELEASES.items()
        for topic in release
    ],
)
def test_every_released_fact_holds(commit, topic):
    pairs = {fact: (facts_now(topic).get(fact, "gone"), then) for fact, then in RELEASES[commit][topic].items()}
    assert {fact: pair for fact, pair in pairs.items() if not holds(fact, *pair)} == {}


@pytest.mark.slow
@pytest.mark.parametrize("commit", RELEASES)
def test_no_released_call_needs_a_new_argument(commit):
    released = RELEASES[commit]["names"]
    now = facts_now("names")
    required = [fact for fact, value in now.items() if isinstance(value, dict) and value["default"] == "required"]
    assert [fact for fact in required if fact.partition("(")[0] in released and fact not in released] == []


def test_remarks_on_a_file_go_to_the_documented_logger(tmp_path, caplog):
    path = tmp_path / "line.csv"
    path.write_bytes("name,arrival_rate,service_rate,holding_cost,setup_cost\nGehäuse,1,2,1,1\n".encode("cp1252"))
    with caplog.at_level(logging.WARNING):
        load_problem(path)
    assert [record.name for record in caplog.records] == ["setupq_env.loading"]


@pytest.mark.slow
@pytest.mark.parametrize(("sample", "command"), [("sweep-tasks-v1", SWEEP), ("sweep-tasks-v1-416dacf", SWEEP_2)])
def test_a_released_sweep_folder_is_reused(tmp_path, sample, command):
    tasks = shutil.copytree(SAMPLES / sample, tmp_path / "tasks")
    saved = {path.name: json.loads(path.read_text())["result"]["cost"] for path in tasks.iterdir()}
    result = run_command(*command, "--out", tmp_path)
    assert {path.name for path in tasks.iterdir()} == saved.keys()
    assert sorted(row["mean"] for row in result["results"]) == sorted(saved.values())


@pytest.mark.slow
@pytest.mark.parametrize("sample", ["report-agent-v1", "report-agent-v2"])
def test_a_released_agent_in_a_report_folder_is_reused(tmp_path, sample):
    folder = shutil.copytree(SAMPLES / sample, tmp_path / "agent")
    before = {path.name: path.read_bytes() for path in folder.iterdir()}
    flags = ["--train", "--no-tune", "--steps", 1024, "--jobs", 20_000]
    result = run_command("compare", "paper-7", *flags, "--out", tmp_path)
    assert result["policies"]["agent"]["status"] == "ok"
    assert {path.name: path.read_bytes() for path in folder.iterdir()} == before
