"""The runner: what it saves, what it reuses, and what it survives."""

import json
import multiprocessing
import os
import shutil
import socket
import subprocess
import sys
import time
from pathlib import Path

import psutil
import pytest

import runner_tasks
from runner_tasks import die, fail_until, hang, leave, load_of, threads, unsaveable
from setupq_env import SetupqError, load_problem
from setupq_train.tasks import executors, runner
from setupq_train.tasks.runner import Task, run_tasks

SAMPLE = Path(__file__).parents[1] / "samples" / "task-v1.json"


@pytest.fixture
def in_process(monkeypatch):
    runner_tasks.run_in_this_process(monkeypatch)


def test_a_rerun_gives_the_same_outcomes_without_running(tmp_path, in_process):
    tasks = [Task(load_of, {"problem": "paper-1", "scale": scale}, f"x{scale}") for scale in (3, 1, 3)]
    seen = []
    first = run_tasks(tasks, tmp_path, progress=lambda *counts: seen.append(counts))
    second = run_tasks(tasks, tmp_path)
    assert [outcome.result["load"] for outcome in first] == pytest.approx([2, 2 / 3, 2])
    assert first[0].result["sizes"] == [2]
    assert seen == [(0, 2), (1, 2), (2, 2)]
    assert [(each.task, each.result, each.reused) for each in second] == [(e.task, e.result, True) for e in first]
    assert not any(outcome.reused for outcome in first)


def test_the_key_follows_the_content_and_every_setting(tmp_path, monkeypatch):
    path = tmp_path / "line.json"
    document = load_problem("paper-1").to_dict()
    path.write_text(json.dumps(document))
    key = Task(load_of, {"problem": path, "scale": 1}, "one label").key
    assert Task(load_of, {"scale": 1, "problem": "paper-1"}, "another").key == key

    document["queue"][1]["setup_cost"] += 1e-9
    path.write_text(json.dumps(document))
    others = [
        Task(load_of, {"problem": path, "scale": 1}),
        Task(load_of, {"problem": "paper-1", "scale": 2}),
        Task(threads, {"problem": "paper-1", "scale": 1}),
    ]
    monkeypatch.setattr(runner, "VERSION", "99")
    others.append(Task(load_of, {"problem": "paper-1", "scale": 1}))
    assert len({key, *(task.key for task in others)}) == 5


def test_failed_tasks_are_reported_and_tried_again(tmp_path, in_process):
    flag = tmp_path / "flag"
    tasks = [Task(fail_until, {"flag": str(flag)}), Task(leave, {}), Task(unsaveable, {})]
    tasks.append(Task(load_of, {"problem": "paper-1"}))
    errors = [outcome.error for outcome in run_tasks(tasks, tmp_path / "out")]
    assert errors == [
        "ZeroDivisionError: not yet",
        "SystemExit: 3",
        "TypeError: JSON cannot hold a value of type object",
        "",
    ]
    flag.touch()
    again = run_tasks(tasks, tmp_path / "out")
    assert (again[0].result, again[0].reused, again[3].reused) == ("done", False, True)


@pytest.mark.parametrize("damage", [b"", b'{"format_version": 1, "ta', b"[]", b"\xff\xfe", SAMPLE.read_bytes()])
def test_a_damaged_or_misplaced_file_is_computed_again(tmp_path, in_process, damage):
    task = Task(load_of, {"problem": "paper-25"})
    (tmp_path / f"{task.key}.json").write_bytes(damage)
    (outcome,) = run_tasks([task], tmp_path)
    assert (outcome.reused, outcome.result["sizes"]) == (False, [3])


def test_the_sample_file_is_reused_and_a_newer_format_refused(tmp_path, monkeypatch):
    monkeypatch.setattr(runner, "VERSION", "0.1.0")
    task = Task(fail_until, {"flag": "never"})
    path = shutil.copy(SAMPLE, tmp_path / f"{task.key}.json")
    assert run_tasks([task], tmp_path)[0].result == "done"
    path.write_text('{"format_version": 2}')
    with pytest.raises(SetupqError, match="newer setupq"):
        run_tasks([task], tmp_path)


def test_a_worker_with_another_version_is_refused():
    with pytest.raises(SetupqError, match=r"Install 0\.0\.1 on every machine"):
        runner._perform(leave, {}, "0.0.1")


@pytest.mark.slow
def test_dying_workers_take_no_other_task_with_them(tmp_path, monkeypatch):
    monkeypatch.setenv("SETUPQ_THREADS", "7")
    monkeypatch.setenv("OMP_NUM_THREADS", "5")
    tasks = [Task(die, {}), Task(die, {"spared_by": str(tmp_path / "flag")})]
    tasks += [Task(threads, {"number": number}) for number in range(2)]
    always, once, *others = run_tasks(tasks, tmp_path / "out", workers=2)
    assert "died twice" in always.error
    assert once.result == "survived"
    assert [outcome.result for outcome in others] == [[3, "1"], [3, "1"]]
    assert (os.environ["SETUPQ_THREADS"], os.environ["OMP_NUM_THREADS"]) == ("7", "5")
    assert not multiprocessing.active_children()


@pytest.mark.slow
def test_a_script_without_a_main_guard_is_told_so_at_once(tmp_path):
    script = tmp_path / "script.py"
    script.write_text(
        "import os\n"
        "print('imported', flush=True)\n"
        "from setupq_train.tasks.runner import Task, run_tasks\n"
        "tasks = [Task(os.getenv, {'key': str(number)}) for number in range(20)]\n"
        "print(*(outcome.error for outcome in run_tasks(tasks, 'out', workers=1)))\n"
    )
    shown = subprocess.run([sys.executable, script], cwd=tmp_path, capture_output=True, text=True, check=True).stdout
    assert (shown.count("imported"), shown.count('under `if __name__ == "__main__":`')) == (4, 20)


@pytest.mark.slow
def test_an_interruption_ends_a_running_task(tmp_path):
    flag = tmp_path / "pid"
    with pytest.raises(KeyboardInterrupt), executors.local_executor(1) as executor:
        running = executor.submit(hang, str(flag))
        waiting = executor.submit(hang, str(flag))
        while not (running.done() or (flag.exists() and flag.read_text())):
            time.sleep(0.02)
        raise KeyboardInterrupt
    assert not psutil.pid_exists(int(flag.read_text()))
    assert waiting.cancelled()


def test_bad_arguments(tmp_path):
    tasks = [Task(leave, {})]
    with pytest.raises(SetupqError, match="workers must be"):
        run_tasks(tasks, tmp_path, workers=0)
    with pytest.raises(SetupqError, match="either"):
        run_tasks(tasks, tmp_path, workers=2, scheduler="unused")


def test_a_scheduler_that_does_not_answer(tmp_path, monkeypatch):
    pytest.importorskip("distributed")
    monkeypatch.setattr(executors, "_CONNECT_SECONDS", 0.2)
    with socket.socket() as closed:
        closed.bind(("127.0.0.1", 0))
        with pytest.raises(SetupqError, match="Cannot reach a Dask scheduler"):
            run_tasks([Task(leave, {})], tmp_path, scheduler=f"tcp://127.0.0.1:{closed.getsockname()[1]}")
