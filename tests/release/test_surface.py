"""Programs and files from the release of commit 5eb9dcf keep working. Add to the surface, but change none of it."""

import json
import logging
import shutil

import pytest

from setupq_env import load_problem
from surface import SAMPLES, SWEEP, TOPICS, run_command

RELEASED = json.loads((SAMPLES / "surface-5eb9dcf.json").read_text())


def holds(now, then):
    if isinstance(then, list):
        return isinstance(now, list) and len(now) == len(then) and all(map(holds, now, then))
    return now == (pytest.approx(then, rel=1e-7) if isinstance(then, float) else then)


@pytest.mark.parametrize("topic", RELEASED)
def test_every_released_fact_holds(topic):
    now = dict(TOPICS[topic]())
    broken = {fact: (then, now.get(fact, "gone")) for fact, then in RELEASED[topic].items()}
    assert {fact: pair for fact, pair in broken.items() if not holds(pair[1], pair[0])} == {}


def test_no_released_call_needs_a_new_argument():
    released = RELEASED["names"]
    required = [fact for fact, now in TOPICS["names"]() if isinstance(now, dict) and now["default"] == "required"]
    assert [fact for fact in required if fact.partition("(")[0] in released and fact not in released] == []


def test_remarks_on_a_file_go_to_the_documented_logger(tmp_path, caplog):
    path = tmp_path / "line.csv"
    path.write_bytes("name,arrival_rate,service_rate,holding_cost,setup_cost\nGehäuse,1,2,1,1\n".encode("cp1252"))
    with caplog.at_level(logging.WARNING):
        load_problem(path)
    assert [record.name for record in caplog.records] == ["setupq_env.loading"]


def test_a_released_sweep_folder_is_reused(tmp_path):
    tasks = shutil.copytree(SAMPLES / "sweep-tasks-v1", tmp_path / "tasks")
    saved = {path.name: json.loads(path.read_text())["result"]["cost"] for path in tasks.iterdir()}
    result = run_command(*SWEEP, "--out", tmp_path)
    assert {path.name for path in tasks.iterdir()} == saved.keys()
    assert sorted(row["mean"] for row in result["results"]) == sorted(saved.values())


def test_a_released_agent_in_a_report_folder_is_reused(tmp_path):
    folder = shutil.copytree(SAMPLES / "report-agent-v1", tmp_path / "agent")
    before = {path.name: path.read_bytes() for path in folder.iterdir()}
    result = run_command("compare", "paper-7", "--train", "--steps", 1024, "--jobs", 20_000, "--out", tmp_path)
    assert result["policies"]["agent"]["status"] == "ok"
    assert {path.name: path.read_bytes() for path in folder.iterdir()} == before
