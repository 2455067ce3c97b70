"""`never`, prohibitive figures, breakdowns and promised times, as the commands show them and sweeps vary them."""

import json
import math
from pathlib import Path

import pytest

import runner_tasks
from command_support import QUICK, write_problem
from setupq_env import SWITCH, load_problem
from setupq_train.decision import decision
from setupq_train.report import maps, timeline
from setupq_train.sweeps import sweep
from setupq_train.sweeps.variation import read_variation
from setupq_train.tasks.measurements import find_optimum
from setupq_train.tasks.runner import Task

BREAKDOWNS = {"mean_time_between_failures": 9, "mean_repair_time": 1}


def paints(figure):
    """Black to white is closed, and the way round is through grey."""
    queues = [
        {"name": name, "arrival_rate": 0.15, "service_rate": 1, "holding_cost": 1}
        for name in ("white", "grey", "black")
    ]
    return {"queue": queues, "setup_costs": [[0, 2, 3], [4, 0, 2], [figure, 4, 0]]}


@pytest.mark.slow
def test_never_is_shown_as_a_word_and_survives_json(setupq):
    Path("paints.json").write_text(json.dumps(paints("never")))
    out = setupq("compare", "paints.json", *QUICK, "--no-solve").out
    assert ["from", "black", "never", "4", "–"] in [line.split() for line in out.splitlines()]
    assert "changing from black to white is never done, and changing back costs 3." in out
    result = setupq("compare", "paints.json", *QUICK, "--no-solve", "--json")
    assert load_problem(result["problem"]).setup_costs[2][0] == math.inf


@pytest.mark.slow
def test_a_prohibitive_figure_gives_the_report_of_never(setupq, monkeypatch):
    monkeypatch.setattr(timeline, "_draw", lambda *arguments: "")
    monkeypatch.setattr(maps, "_STEPS", 200)
    pages = []
    for figure in ("never", 9999):
        Path("paints.json").write_text(json.dumps(paints(figure)))
        out = setupq("compare", "paints.json", *QUICK, "--no-solve", "--no-tune", "--out", "out").out
        assert ("black to white is far dearer than the way round" in out) == (figure == 9999)
        page = Path("out/report.html").read_text(encoding="utf-8")
        assert not {"inf", "nan"} & set(page.replace(">", " ").replace("<", " ").split())
        pages.append(page[page.index('<section id="ranking">') : page.index('<section id="problem">')])
    assert pages[0] == pages[1]


def test_decide_names_the_first_hop_when_a_policy_asks_for_a_switch_marked_never():
    answer = decision(load_problem(paints("never")), lambda observation: SWITCH + 0, at=2, waiting=[5, 0, 0])
    assert (answer.action, answer.queue) == ("switch", "grey")


@pytest.mark.parametrize("figure", ["never", 9999])
@pytest.mark.parametrize(
    ("values", "factors", "grey_to_white"), [([7], None, 7), (None, [0], 0), (None, [0.001], 0.004)]
)
def test_a_closed_switch_stays_closed_in_a_sweep(figure, values, factors, grey_to_white):
    variation = read_variation("setup_cost", values, factors, None)
    costs = variation.apply(load_problem(paints(figure)), variation.points[0]).setup_costs
    assert (costs[2][0], costs[1][0]) == (math.inf, grey_to_white)


def test_a_tasks_key_tells_the_new_figures_apart():
    promised = paints(5)
    promised["queue"][0]["promised_time"] = 20
    problems = [paints(5), paints(9999), paints("never"), paints(5) | BREAKDOWNS, promised]
    assert len({Task(find_optimum, {"problem": problem}).key for problem in problems}) == len(problems)


@pytest.mark.slow
def test_naming_families_redoes_no_task_but_the_cards(tmp_path, monkeypatch):
    runner_tasks.run_in_this_process(monkeypatch)
    problem = paints(5)
    for family in (None, "light"):
        problem["queue"][0] |= {"family": family} if family else {}
        sweep(problem, tmp_path, policies="cmu,card", seeds=1, precision=0.2)
    assert len(list((tmp_path / "tasks").iterdir())) == 3


def test_the_summary_gives_breakdowns_and_promised_times(setupq):
    problem = write_problem("line.json", {"promised_time": 12.5}, {}, time_unit="hour", **BREAKDOWNS)
    out = setupq("compare", problem, *QUICK, "--no-solve").out
    for words in ("load 44.4%", "fails after 9 hours of running", "available for 90.0%", "12.5", "is late most often"):
        assert words in out


@pytest.mark.slow
def test_a_sweep_of_the_repair_time_follows_pollaczek_khinchine(tmp_path, monkeypatch):
    runner_tasks.run_in_this_process(monkeypatch)
    queue = {"arrival_rate": 0.4, "service_rate": 1, "holding_cost": 1, "setup_cost": 0}
    settings = {"policies": "fifo", "seeds": 1, "vary": "mean_repair_time", "values": [1, 3], "precision": 0.03}
    for row in sweep({"queue": [queue]} | BREAKDOWNS, tmp_path, **settings)["results"]:
        repair = row["point"]
        mean = 1 + repair / 9
        mean_square = 2 * mean**2 + 2 * repair**2 / 9
        jobs = 0.4 * mean + 0.4**2 * mean_square / (2 * (1 - 0.4 * mean))
        assert row["lower"] < jobs < row["upper"] < 1.1 * jobs


@pytest.mark.parametrize(
    ("flags", "complaint"),
    [
        ("--vary mean_repair_time --factors 2", "never fails"),
        ("--vary mean_repair_time --factors 2 --queue 1", "Leave out --queue"),
        ("--vary promised_time --values 20", "Add card"),
        ("--vary promised_time --factors 2 --policies card", "not given"),
        ("--rule nowhere.csv", "nowhere.csv"),
    ],
)
def test_a_sweep_that_could_show_nothing_is_refused(setupq, flags, complaint):
    assert complaint in setupq("sweep", "paper-1", *flags.split(), "--out", "out", code=2).err
    assert not Path("out").exists()
