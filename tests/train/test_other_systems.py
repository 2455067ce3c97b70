"""What Windows, a cluster's settings or an early Ctrl-C do to the command, with mocks where need be."""

import errno
import json
import os
import signal
import socket
import subprocess
import sys
import time
from pathlib import Path

import psutil
import pytest

import runner_tasks
from setupq_env import SetupqError
from setupq_train import cli, study
from setupq_train.output import text
from setupq_train.output.folders import write_files
from setupq_train.tasks import executors

posix_only = pytest.mark.skipif(os.name != "posix", reason="needs POSIX signals")
PROBLEM = {"queue": [{"arrival_rate": 0.2, "service_rate": 1, "holding_cost": 1, "setup_cost": 5}]}


@pytest.fixture(autouse=True)
def in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    runner_tasks.run_in_this_process(monkeypatch)


def hold_open(monkeypatch, held, after=0):
    """As Windows does for a file that is open in Excel, once this many renames have passed."""
    rename, calls = os.replace, []

    def replace(origin, target):
        calls.append(origin)
        if len(calls) > after and Path(held).absolute() in (Path(origin).absolute(), Path(target).absolute()):
            raise PermissionError(errno.EACCES, "The file is being used by another process")
        rename(origin, target)

    monkeypatch.setattr(os, "replace", replace)


def contents(folder):
    return {path.name: path.read_text() for path in Path(folder).iterdir()}


@pytest.mark.parametrize(
    ("command", "held"),
    [("compare paper-4", "report.csv"), ("sweep paper-4", "runs.csv"), ("reproduce --examples 7", "paper.csv")],
)
def test_a_file_that_is_open_in_excel_is_named_before_the_work(command, held, monkeypatch, capsys):
    Path("out").mkdir()
    Path("out", held).write_text("old")
    hold_open(monkeypatch, Path("out", held))
    monkeypatch.setattr(study, "measure", None)
    assert cli.run([*command.split(), "--out", "out"]) == 2
    assert f"{held}: The file is being used by another process. If it is open in Excel" in capsys.readouterr().err
    assert contents("out") == {held: "old"}


@pytest.mark.parametrize("held", ["a", "b", "new"])
def test_a_file_opened_at_the_last_moment_leaves_the_old_set_whole(held, tmp_path, monkeypatch):
    write_files(tmp_path, {"a": "old", "b": "old", "stale": "old"})
    with monkeypatch.context() as windows:
        hold_open(windows, held, after=3)
        with pytest.raises(SetupqError, match="close it"):
            write_files(tmp_path, {"a": "new", "b": "new", "stale": None, "new": "new"})
    assert contents(tmp_path) == {"a": "old", "b": "old", "stale": "old"}
    write_files(tmp_path, {"a": "new", "b": "new", "stale": None})
    assert contents(tmp_path) == {"a": "new", "b": "new"}


def test_suggested_commands_are_quoted_for_the_systems_shell(monkeypatch, capsys):
    assert cli.run(["init", "first line.csv"]) == 0
    assert text.command_line("compare", "first line.csv") in capsys.readouterr().out
    monkeypatch.setattr(text, "sys", type("Windows", (), {"platform": "win32"}))
    assert cli.run(["init", "my line.csv"]) == 0
    assert 'setupq compare "my line.csv" --out report' in capsys.readouterr().out
    assert text.command_line("C:\\runs\\a.csv", "R&D.csv", "my runs\\") == 'C:\\runs\\a.csv "R&D.csv" "my runs"'


def test_a_sweep_expands_a_pattern_that_the_shell_did_not(capsys):
    Path("[old]").mkdir()
    for name in ("b.json", "a.json", "~$a.json"):
        Path("[old]", name).write_text(json.dumps(PROBLEM))
    assert cli.run(["sweep", "[old]/*.json", "--policies", "optimal", "--out", "out", "--json"]) == 0
    assert [Path(name).name for name in json.loads(capsys.readouterr().out)["problems"]] == ["a.json", "b.json"]
    assert cli.run(["sweep", "*.xlsx", "--out", "out"]) == 2
    assert "No file matches" in capsys.readouterr().err


@pytest.mark.parametrize("scheme", ["tcp://", ""])
def test_a_plain_address_under_the_tls_settings_is_refused_with_its_remedy(scheme, capsys):
    dask = pytest.importorskip("dask")
    pytest.importorskip("distributed")
    with socket.socket() as own, dask.config.set({"distributed.comm.require-encryption": True}):
        own.bind(("127.0.0.1", 0))
        place = f"127.0.0.1:{own.getsockname()[1]}"
        assert cli.run(["sweep", "paper-4", "--scheduler", scheme + place, "--out", "out"]) == 2
    assert f"tls://{place}" in capsys.readouterr().err


@posix_only
@pytest.mark.parametrize("module", ["typer", "setupq_train.commands.sweep", "numpy"])
def test_ctrl_c_while_a_library_is_imported_ends_quietly(module):
    program = f"""
import signal, sys
signal.signal(signal.SIGINT, signal.default_int_handler)
sys.addaudithook(lambda event, about: event == "import" and about[0] == {module!r} and signal.raise_signal(2))
from setupq_train.cli import main
main()
"""
    ended = subprocess.run([sys.executable, "-c", program, "compare", "paper-4"], capture_output=True, text=True)
    assert (ended.returncode, ended.stdout, ended.stderr.strip()) == (130, "", "")


@posix_only
@pytest.mark.slow
def test_ctrl_c_does_not_reach_a_worker_that_is_still_starting(capfd):
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with executors.local_executor(1) as executor:
            future, signalled = executor.submit(os.getpid), set()
            while not future.done():
                for child in psutil.Process().children():
                    if any("spawn_main" in word for word in child.cmdline()):
                        child.send_signal(signal.SIGINT)
                        signalled.add(child.pid)
                time.sleep(0.02)
    finally:
        signal.signal(signal.SIGINT, before)
    assert signalled == {future.result()}
    assert capfd.readouterr().err == ""
