"""A sweep gives the same results unbroken, killed and resumed, or on a cluster that loses a worker."""

import json
import os
import subprocess
import sys
import time

import psutil
import pytest

import runner_tasks
from setupq_train.sweeps import sweep

pytestmark = pytest.mark.slow

SETTINGS = {"policies": "heuristic,gated", "seeds": 6, "vary": "setup_cost", "factors": [0.5, 2], "precision": 0.02}
FLAGS = ["--policies", "heuristic,gated", "--seeds", "6", "--vary", "setup_cost", "--factors", "0.5,2"]
FLAGS += ["--precision", "0.02"]
TASKS = 24
LOOPBACK = ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]


def wait_for(condition, *processes):
    """The limit only keeps a broken build from hanging."""
    limit = time.monotonic() + 300
    while not condition():
        assert all(process.poll() is None for process in processes), "a process ended early"
        assert time.monotonic() < limit
        time.sleep(0.01)


def has_ended(process):
    try:
        return process.status() == psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return True


def files_of(folder):
    return {name: (folder / name).read_bytes() for name in ("sweep.json", "sweep.csv", "runs.csv")}


@pytest.fixture(scope="module")
def unbroken(tmp_path_factory):
    folder = tmp_path_factory.mktemp("unbroken")
    with pytest.MonkeyPatch.context() as monkeypatch:
        runner_tasks.run_in_this_process(monkeypatch)
        result = sweep("paper-4", folder, **SETTINGS)
    assert len({run["cost"] for run in result["runs"]}) == TASKS
    return files_of(folder)


@pytest.fixture
def start(tmp_path):
    """Start `python -m ...`, and end it with the test."""
    processes = []

    def start(*arguments, folder=tmp_path):
        environment = os.environ | {"SETUPQ_THREADS": "1", "OMP_NUM_THREADS": "1"}
        with (tmp_path / f"log-{len(processes)}.txt").open("w") as log:
            command = [sys.executable, "-m", *map(str, arguments)]
            processes.append(subprocess.Popen(command, cwd=folder, env=environment, stdout=log, stderr=log))
        return processes[-1]

    yield start
    for process in processes:
        process.kill()
        process.wait()


def test_a_sweep_killed_half_way_and_run_again(tmp_path, unbroken, start):
    out = tmp_path / "out"
    command = start("setupq_train", "sweep", "paper-4", *FLAGS, "--workers", 2, "--out", out)
    wait_for(lambda: len(list(out.glob("tasks/*.json"))) >= TASKS // 3, command)
    workers = psutil.Process(command.pid).children()
    command.kill()
    command.wait()
    assert len(workers) >= 2
    wait_for(lambda: all(map(has_ended, workers)))

    saved = {path: path.stat().st_mtime_ns for path in out.glob("tasks/*.json")}
    assert len(saved) < TASKS
    seen = []
    sweep("paper-4", out, **SETTINGS, workers=1, progress=lambda done, total: seen.append(done))
    assert seen == list(range(len(saved), TASKS + 1))
    assert saved == {path: path.stat().st_mtime_ns for path in saved}
    assert files_of(out) == unbroken


def test_a_sweep_on_a_cluster_that_loses_a_worker(tmp_path, unbroken, start):
    distributed = pytest.importorskip("distributed")
    contact = tmp_path / "scheduler.json"
    place = ["--scheduler-file", contact]
    scheduler = start("distributed.cli.dask_scheduler", *LOOPBACK, "--port", 0, *place)
    wait_for(lambda: contact.exists() and contact.read_text().rstrip().endswith("}"), scheduler)
    address = json.loads(contact.read_text())["address"]
    workers = []
    for name in ("first", "second"):
        folder = tmp_path / name
        folder.mkdir()
        own = ["--name", name, "--no-nanny", "--nthreads", 1, "--local-directory", folder]
        workers.append(start("distributed.cli.dask_worker", address, *LOOPBACK, *own, folder=folder))

    with distributed.Client(address, set_as_default=False) as client:
        wait_for(lambda: len(client.nthreads()) == 2, scheduler, *workers)
        for process in (scheduler, *workers):
            assert {each.laddr.ip for each in psutil.Process(process.pid).net_connections()} == {"127.0.0.1"}
        names = {place: worker["name"] for place, worker in client.scheduler_info()["workers"].items()}
        killed_at = []

        def kill_the_first_while_it_works(done, total):
            busy = [names[place] for place, tasks in client.processing().items() if tasks]
            if done >= 3 and "first" in busy and not killed_at:
                workers[0].kill()
                killed_at.append(done)

        sweep("paper-4", tmp_path / "out", **SETTINGS, scheduler=address, progress=kill_the_first_while_it_works)
        assert killed_at[0] < TASKS
        assert len(client.nthreads()) == 1
    assert files_of(tmp_path / "out") == unbroken
    assert not list((tmp_path / "second").rglob("*.json"))
