"""The `setupq` command, in this process where that will do, and as a program of its own where it will not."""

import io
import json
import os
import re
import shutil
import signal
import subprocess
import sys
from dataclasses import replace
from importlib.metadata import version
from pathlib import Path

import pytest

import runner_tasks
from command_support import QUEUE, QUICK, write_problem
from setupq_agents import ALGORITHMS, load, train
from setupq_baselines import RULES, load_solution, solve
from setupq_env import load_problem
from setupq_train.comparison import agents
from setupq_train.output import terminal, views

PROGRAM = [sys.executable, "-m", "setupq_train"]
SAVED_AGENT = Path(__file__).parents[1] / "samples" / "report-agent-v1"
posix_only = pytest.mark.skipif(os.name != "posix", reason="needs POSIX signals and limits")


@pytest.mark.slow
def test_compare_shows_the_problem_and_then_the_results(setupq):
    out = setupq("compare", "paper-25", *QUICK).out
    places = [out.index(part) for part in ("load 66.7%", "Arrival rate", "optimal (stored)", "(taught by the solver)")]
    assert places == sorted(places)
    assert "23.1" in out


@pytest.mark.slow
def test_compare_as_json(setupq):
    result = setupq("compare", "paper-25", *QUICK, "--json")
    assert (result["format_version"], result["gap_reference"], result["best"]) == (1, "optimal", "pretrained")
    assert result["optimal"]["cost"] == pytest.approx(23.108, rel=1e-3)
    assert list(result["policies"]) == [*RULES, "pretrained", "fifo"]
    for policy in result["policies"].values():
        assert policy["status"] == "ok"
        assert 0 < policy["ci"] < policy["cost"] / 10
        assert policy["gap"] == pytest.approx(policy["cost"] / result["optimal"]["cost"] - 1)
    assert setupq("compare", "paper-25", *QUICK, "--json") == result
    assert setupq("compare", "paper-25", *QUICK, "--json", "--seed", 1)["policies"] != result["policies"]


@pytest.mark.slow
def test_init_leads_to_a_comparison(setupq):
    assert "setupq compare line.csv" in setupq("init", "line.csv").out
    assert "brackets" in setupq("compare", "line.csv", *QUICK).out
    assert setupq("compare", "line.csv", *QUICK, "--no-solve", "--json")["gap_reference"] == "best"
    assert "exists already" in setupq("init", "line.csv", code=2).err


def test_solve_saves_a_solution_that_compare_can_use(setupq):
    queues = [{"arrival_rate": 1, "service_rate": mu, "holding_cost": c, "setup_cost": 2} for mu, c in ((6, 2), (3, 1))]
    problem = write_problem("line.json", *queues, preemptive=True)
    result = setupq("solve", problem, "--tolerance", 1e-5, "--out", "saved/line.solution", "--json")
    assert result["converged"] is True
    assert result["cost"] == pytest.approx(3.09262, rel=2e-5)
    assert {"lower", "upper", "truncation_error", "states"} <= result.keys()
    compared = setupq("compare", problem, *QUICK, "--solution", "saved/line.solution", "--json")
    assert compared["optimal"]["cost"] == result["cost"]
    assert "another problem" in setupq("compare", "paper-4", "--solution", "saved/line.solution", code=2).err

    out = setupq("solve", problem, "--out", "again").out
    assert "Optimal cost: 3.09" in out
    assert load_solution("again").describe().strip() in out


@pytest.mark.slow
def test_a_table_given_the_wrong_way_round_reads_differently(setupq):
    for times, reading in (([[0, 2], [0.5, 0]], "white to black"), ([[0, 0.5], [2, 0]], "black to white")):
        queues = {"name": "white"}, {"name": "black", "setup_time_scv": 0.25}
        out = setupq("compare", write_problem("a.json", *queues, setup_times=times), *QUICK, "--no-solve").out
        assert f"changing from {reading} takes 2 units of time, and changing back 0.5." in out
        assert ["from", "white", "–", f"{times[0][1]:g}"] in [line.split() for line in out.splitlines()]
        assert "scv 0.25" in out


@pytest.mark.parametrize(
    "command",
    [
        "compare --jobs 1e5",
        "solve",
        "train --steps 1",
        "sweep --seeds 1 --vary setup_cost --values 1 --workers 1",
    ],
)
@pytest.mark.slow
def test_every_result_is_per_hour_if_the_problem_is(setupq, command, monkeypatch):
    runner_tasks.run_in_this_process(monkeypatch)
    monkeypatch.setattr("setupq_train.report.maps._STEPS", 200)
    problem = write_problem("hours.json", {}, {"holding_cost": 2}, time_unit="hour")
    out = setupq(*command.split(), problem, "--out", "out").out
    for text in (out, *(page.read_text(encoding="utf-8") for page in Path().glob("out/*.html"))):
        assert "per hour" in text
        assert "of time" not in text


def test_a_failed_solve_names_its_cause_and_gives_no_estimate_or_policy(setupq):
    problem = write_problem("slow.json", {"setup_time": 100}, {"setup_time": 100})
    command = ["solve", problem, "--max-seconds", 1e-9, "--out", "saved"]
    out = setupq(*command).out
    assert "Raise --max-seconds." in out
    assert not any(words in out for words in ("--max-memory", "Estimate", "nan", "Saved"))
    assert [setupq(*command, "--json")[key] for key in ("cost", "converged", "file")] == [None, False, None]
    assert not Path("saved").exists()

    failed = solve(problem, max_seconds=1e-9)
    assert "Raise" not in views.not_converged(replace(failed, reason="the iteration stalled"))
    failed.save("failed")
    assert (
        "holds no policy"
        in setupq("decide", problem, "--at", 1, "--waiting", "1,1", "--solution", "failed", code=2).err
    )


def test_solve_says_when_it_did_not_converge(setupq):
    out = setupq("solve", "paper-39", "--max-seconds", 1e-9).out
    assert "did not converge" in out
    assert "Optimal cost" not in out
    assert setupq("solve", "paper-39", "--max-seconds", 1e-9, "--json")["converged"] is False


@pytest.mark.slow
def test_train_saves_an_agent_and_never_replaces_it_unasked(setupq):
    command = ["train", "paper-4", "--out", "run", "--steps", 1000]
    result = setupq(*command, "--json")
    assert result["steps"] == load("run").steps >= 1000
    assert 0 < result["ci"] < result["cost"]
    assert "--overwrite" in setupq(*command, code=2).err
    out = setupq(*command, "--overwrite", "--algo", "model-free").out
    assert "setupq compare paper-4 --agent run" in out
    assert "It is worse than the heuristic" in out


@pytest.mark.slow
def test_compare_with_training_can_be_run_again(setupq, no_plots):
    command = ["compare", "paper-4", *QUICK, "--train", "--steps", 1000, "--out", "demo"]
    first = setupq(*command)
    assert first.out.splitlines()[-1] == f"Report: {Path('demo/report.html')}"
    assert "setupq compare paper-4 --jobs 1e5 --train" in Path("demo/report.html").read_text(encoding="utf-8")
    assert json.loads(Path("demo/report.json").read_text())["optimal"]["stored"] is False
    saved = Path("demo/agent/agent.json").stat().st_mtime_ns

    second = setupq(*command)
    assert second.out == first.out
    assert "Reusing the agent" in second.err
    assert "another --seed" in setupq(*command, "--seed", 1, code=2).err
    assert "another --start" in setupq(*command, "--start", "heuristic", code=2).err
    assert "tuned" in load("demo/agent").curve[-1].baselines
    assert "Tuned rule</text>" in Path("demo/report.html").read_text(encoding="utf-8").partition('id="learning"')[2]
    assert "another --steps" in setupq("compare", "paper-4", "--train", "--out", "demo", code=2).err
    assert "another problem" in setupq("compare", "paper-5", *command[2:], code=2).err
    assert Path("demo/agent/agent.json").stat().st_mtime_ns == saved

    shutil.copytree("demo/agent", "cmu")
    policies = setupq("compare", "paper-4", *QUICK, "--agent", "demo", "--agent", "cmu", "--json")["policies"]
    assert list(policies) == [*RULES, "pretrained", "fifo", "agent", "agent-2"]
    assert policies["agent-2"]["training"]["folder"] == "cmu"
    assert policies["agent"]["cost"] == policies["agent-2"]["cost"] != policies["cmu"]["cost"]


@pytest.fixture(scope="module")
def agent():
    return train("paper-4", steps=1000, optimum=None)


@pytest.mark.slow
def test_train_and_compare_say_when_training_gained_nothing(setupq, agent, monkeypatch):
    monkeypatch.setitem(agent.result, "note", "Training gained nothing.")
    monkeypatch.setattr(agents, "train", lambda *arguments, **options: agent)
    assert "Training gained nothing." in setupq("train", "paper-4", "--out", "run").out
    assert setupq("compare", "paper-4", *QUICK, "--agent", "run").out.count("Training gained nothing") == 1


@pytest.mark.slow
def test_train_gives_the_bound_where_there_is_no_optimum(setupq, agent, monkeypatch):
    monkeypatch.setattr(agents, "train", lambda *arguments, **options: agent)
    out = setupq("train", "paper-4", "--out", "run").out
    assert re.search(r"No policy can cost less than [0-9.]+, so the agent is within", out)


@pytest.fixture
def bad_files(setupq):
    write_problem("overloaded.json", {"arrival_rate": 0.6}, {"arrival_rate": 0.6})
    write_problem("nan.json", {"holding_cost": float("nan")})
    write_problem("negative.json", {"arrival_rate": -1})
    write_problem("both.json", {"mean_service_time": 1})
    write_problem("twins.json", {"name": "[red]a"}, {"name": "[red]a"})
    write_problem("report.json", {})
    queue = {key: value for key, value in QUEUE.items() if key != "setup_cost"}
    Path("matrix.json").write_text(json.dumps({"queue": [queue, queue], "setup_costs": [[0, 1]]}))
    Path("empty.toml").touch()
    Path("deep.json").write_text("[" * 100_000 + "]" * 100_000)
    for name in ("sound", "damaged"):
        shutil.copytree(SAVED_AGENT, name)
    Path("damaged/weights.safetensors").write_bytes(b"cut short")


@pytest.mark.usefixtures("bad_files")
@pytest.mark.parametrize(
    ("command", "complaint"),
    [
        ("compare overloaded.json --out new", "overloaded"),
        ("solve nan.json", "holding_cost"),
        ("train negative.json --out new", "arrival_rate"),
        ("compare both.json", "mean_service_time"),
        ("compare twins.json", "[red]a"),
        ("compare matrix.json", "setup_costs"),
        ("compare empty.toml", "empty"),
        ("compare missing.toml", "missing.toml"),
        ("compare deep.json --json", "deep.json"),
        ("compare paper-93", "paper-93"),
        ("compare paper-4 --agent damaged --out new", "damaged"),
        ("compare paper-4 --agent nowhere", "no saved agent"),
        ("compare paper-25 --agent sound", "2 queues"),
        ("compare paper-4 --train --out empty.toml", "Cannot write"),
        ("train paper-4 --out empty.toml/run", "Cannot write"),
        ("solve paper-4 --out damaged", "a folder has that name"),
        ("solve report.json --out report.json", "own file"),
        ("compare report.json --out .", "own file"),
        ("compare paper-4 --solution empty.toml", "empty.toml"),
        ("compare paper-4 --steps 1000", "--train"),
        ("compare paper-4 --train --algo sarsa", "model-free"),
        ("compare paper-4 --train --unaided", "which the solver taught"),
        ("compare paper-4 --train --unaided --algo ppo --teacher optimal", "rules out the optimal teacher"),
        ("train paper-4 --out new --teacher me", "heuristic"),
        ("compare paper-4 --train --start nowhere --out new", "pretrained"),
        ("compare paper-4 --start tuned", "--train"),
        ("compare paper-4 --jobs 5", "from 100"),
        ("compare paper-4 --jobs 1.5", "whole number"),
        ("compare paper-4 --seed -1", "--seed"),
        ("solve paper-4 --tolerance nan", "fraction"),
        ("solve paper-4 --max-memory 0", "positive"),
        ("solve large-4 --json", "No policy can cost less than"),
        ("compare paper-4 --rule nowhere.csv --out new", "nowhere.csv"),
        ("compare paper-4 --rule empty.toml --out new", "empty.toml"),
        ("decide paper-4 --at 3 --waiting 1,1", "--at: there is no queue '3'"),
        ("decide paper-4 --at 1 --waiting 1,1,1", "in this order: queue 1 and queue 2"),
        ("decide paper-4 --at 1 --waiting 1,-1", "'-1' for 'queue 2'"),
        ("decide paper-4 --at 1 --waiting 1,2.5", "whole number"),
        ("decide paper-4 --at 1 --waiting 1,", "whole number"),
        ("decide paper-4 --at 1 --waiting 1,99999999999999999999", "whole number"),
        ("decide paper-4 --at 1 --waiting 1,1 --agent sound --rule a.csv", "only one"),
        ("decide paper-25 --at 1 --waiting 1,1,1 --agent sound", "2 queues"),
        ("init line.docx", ".xlsx"),
    ],
)
def test_bad_input_exits_with_2_and_one_message(setupq, command, complaint):
    out, err = setupq(*command.split(), code=2)
    assert out == ""
    assert err.count("Error:") == 1
    assert complaint in err
    assert not Path("new").exists()


def test_the_help_names_every_command_and_algorithm(setupq):
    assert all(
        name in setupq("--help").out for name in ("compare", "decide", "solve", "train", "init", "sweep", "reproduce")
    )
    assert all(name in setupq("train", "--help").out for name in ALGORITHMS)
    assert setupq("--version").out == f"setupq {version('setupq')}\n"


def test_a_symbol_that_the_terminal_lacks_is_spelt_out():
    assert terminal.encodable("the cμ rule ± 1", io.TextIOWrapper(io.BytesIO(), "ascii")) == "the cmu rule +/- 1"


def imports(*arguments, **options):
    """Run the program, and return how it ended and the top-level modules that it imported."""
    command = [sys.executable, "-X", "importtime", *PROGRAM[1:], *arguments]
    ended = subprocess.run(command, capture_output=True, text=True, check=False, **options)
    lines = [line for line in ended.stderr.splitlines() if line.startswith("import time:")]
    return ended, {line.split("|")[-1].strip().split(".")[0] for line in lines}


def test_the_help_loads_no_numerical_library():
    ended, modules = imports("--help")
    assert ended.returncode == 0
    assert "typer" in modules
    assert not modules & {"numpy", "numba", "gymnasium", "torch", "matplotlib", "pydantic"}


@posix_only
@pytest.mark.slow
def test_a_huge_file_is_refused_under_a_memory_cap(tmp_path):
    import resource

    with (tmp_path / "huge.csv").open("wb") as file:
        file.truncate(2**30)
    arguments = ("compare", str(tmp_path / "huge.csv"), "--train")
    ended, modules = imports(*arguments, preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_AS, (2**31, 2**31)))
    assert (ended.returncode, ended.stdout) == (2, "")
    assert "Traceback" not in ended.stderr
    assert not modules & {"torch", "matplotlib"}


@pytest.mark.slow
def test_names_stay_plain_even_on_an_ascii_terminal(setupq, tmp_path):
    names = ["[red]a", ":smile:", "塗装", "=1+1"]
    problem = write_problem(tmp_path / "names.json", *({"name": name, "arrival_rate": 0.02} for name in names))
    assert load_problem(problem).names == tuple(names)
    out = setupq("compare", problem, *QUICK).out
    assert all(name in out for name in names)

    environment = os.environ | {"PYTHONIOENCODING": "ascii"}
    ended, modules = imports("compare", str(problem), *QUICK, env=environment)
    assert ended.returncode == 0
    assert ended.stdout.isascii()
    assert all(part in ended.stdout for part in ("[red]a", "\\u5857\\u88c5", "+/-"))
    assert "Compiling" not in ended.stderr  # the run above has filled the cache
    assert not modules & {"torch", "matplotlib"}


@posix_only
@pytest.mark.slow
def test_a_closed_pipe_ends_quietly():
    reader, writer = os.pipe()
    os.close(reader)
    ended = subprocess.run([*PROGRAM, "compare", "paper-4"], stdout=writer, stderr=subprocess.PIPE, check=False)
    os.close(writer)
    assert (ended.returncode, ended.stderr) == (1, b"")


@posix_only
@pytest.mark.slow
def test_the_first_run_says_that_it_compiles_and_ctrl_c_ends_it_quietly(tmp_path):
    with subprocess.Popen(
        [*PROGRAM, "compare", "paper-4", "--json"],
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
        env=os.environ | {"NUMBA_CACHE_DIR": str(tmp_path)},
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),  # a background job inherits "ignore"
    ) as process:
        first = process.stderr.readline()
        process.send_signal(signal.SIGINT)
        out, err = process.communicate()
    assert first.startswith("Compiling")
    assert (process.returncode, out, err.strip()) == (130, "", "")
