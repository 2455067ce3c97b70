"""`fit` on histories that a separate, plain simulator wrote, so that every true figure is known."""

import csv
import json
import shutil
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from openpyxl import load_workbook

from plain_plant import DAY, FAMILIES, HOURS, PRESS, oldest, same_kind_first, simulate, true_value, write_log
from setupq_baselines import Fifo
from setupq_env import SetupqError, load_orders, load_problem, replay
from setupq_train import cli, fit

EXAMPLE = Path(__file__).parents[2] / "examples/press-log.csv"
SAMPLE = Path(__file__).parents[1] / "samples/fit-v1"
BY_KIND_ENTERED = replace(PRESS, setup_times={(a, b): 0.05 * len(b) for a in FAMILIES for b in FAMILIES if a != b})


@pytest.fixture
def fitted(tmp_path):
    def fitted(plant, days, choose=oldest, hours=HOURS, **writing):
        orders = simulate(plant, days, choose, seed=3)
        return orders, fit(write_log(tmp_path / "log.csv", plant, orders, **writing), tmp_path / "out", hours=hours)

    return fitted


@pytest.mark.slow
@pytest.mark.parametrize(("plant", "n_known"), [(PRESS, 31), (BY_KIND_ENTERED, 23)], ids=["from-to", "by kind"])
def test_the_true_figures_are_recovered(fitted, plant, n_known):
    done, result = fitted(plant, 250)
    known = [figure for figure in result.figures if true_value(plant, figure) is not None]
    assert len(known) == n_known
    # Of some thirty 99% intervals, one may well miss, but only narrowly. benchmarks/fit.py measures how often.
    assert sum(not figure.low < true_value(plant, figure) < figure.high for figure in known) <= 1
    for figure in known:
        margin = (figure.high - figure.low) / 4
        assert figure.low - margin < true_value(plant, figure) < figure.high + margin, figure
        assert figure.high < 3.5 * figure.low, figure  # a wide interval would prove nothing

    problem = result.problem
    assert problem == load_problem(result.problem_file)
    for queue in problem.queues:
        own = [order for order in done if order.kind == queue.name]
        running = sum(end - start for order in own for activity, start, end in order.rows if activity == "Run")
        assert 1 / queue.service_rate == pytest.approx(running / len(own), rel=1e-5)
    assert (problem.from_to_times is not None) == (plant is PRESS)
    for (left, entered), mean in plant.setup_times.items():
        pair = problem.names.index(left), problem.names.index(entered)
        assert problem.changeovers.times[pair] == pytest.approx(mean, rel=0.15)
    work = sum(rate * plant.run_times[kind][0] for kind, rate in plant.rates.items())
    assert problem.load == pytest.approx(work * (1 + 2 / 25), rel=0.06)
    assert {queue.promised_time for queue in problem.queues} == {3 * DAY}
    assert {queue.service for queue in problem.queues} == {"gamma"}
    assert (problem.holding_costs == 1).all()
    assert not problem.setup_matrix.any()


def test_the_orders_are_the_simulators_in_working_time(fitted):
    done, result = fitted(PRESS, 30, same_kind_first)
    done.sort(key=lambda order: (order.arrived, order.started))
    orders = load_orders(result.orders_file, result.problem)
    assert [result.problem.names[kind] for kind in orders.kinds] == [order.kind for order in done]
    expected = [(order.arrived, order.started, order.finished, order.finished - order.started) for order in done]
    found = np.transpose([orders.arrived, orders.started, orders.finished, orders.run_times])
    np.testing.assert_allclose(found, expected, atol=1e-5)
    np.testing.assert_allclose(orders.due - orders.arrived, 3 * DAY)
    assert orders.weeks.tolist() == [order.arrived // (5 * DAY) + 1 for order in done]


@pytest.mark.slow
@pytest.mark.parametrize(("choose", "policy"), [(oldest, "fifo"), (same_kind_first, "sequence")])
def test_a_replay_matches_the_simulator(fitted, choose, policy):
    done, result = fitted(replace(PRESS, setup_scv=0), 60, choose)  # a replayed changeover takes its mean time
    orders = load_orders(result.orders_file, result.problem)
    replayed = replay(result.problem, orders, Fifo(result.problem) if policy == "fifo" else policy)
    done.sort(key=lambda order: (order.arrived, order.started))
    np.testing.assert_allclose(replayed.finished, [order.finished for order in done], atol=1e-4)
    assert replayed.total_cost == pytest.approx(sum(order.finished - order.arrived for order in done), rel=1e-6)
    assert replayed.changeovers == sum(order.rows[0][0] == "Set-up" for order in done)


def test_changeovers_from_the_pauses_of_a_log_with_no_set_up_rows(fitted):
    _, result = fitted(replace(PRESS, setup_scv=0), 60, activities=("Run", "Breakdown"))
    names = result.problem.names
    expected = [[PRESS.setup_times.get((left, entered), 0) for entered in names] for left in names]
    np.testing.assert_allclose(result.problem.setup_times, expected, atol=1e-5)
    assert any("taken to be the pause" in note for note in result.notes)


def test_closed_hours_are_noticed(fitted):
    _, result = fitted(PRESS, 40, hours=None)
    assert any(f'--hours "{HOURS}"' in note for note in result.notes)


def test_the_command_on_the_example(tmp_path, capsys, caplog):
    arguments = ["fit", str(EXAMPLE), "--hours", HOURS, "--out", str(tmp_path)]
    assert cli.run(arguments) == 0
    printed = capsys.readouterr().out
    for words in ("kind is 'Part'", "arrived is 'Released'", "breakdowns", "least mean lead time", "--orders"):
        assert words in printed
    with EXAMPLE.open() as file:
        brackets = {row["Order"] for row in csv.DictReader(file) if row["Part"] == "bracket"}
    assert next(line for line in printed.splitlines() if line.startswith("bracket")).split()[1] == str(len(brackets))

    assert cli.run([*arguments, "--json"]) == 0
    assert load_problem(json.loads(capsys.readouterr().out)["problem"]) == load_problem(tmp_path / "problem.xlsx")
    assert "passed over" not in caplog.text


def test_the_stored_sample_opens_and_can_be_fitted_over(tmp_path):
    folder = shutil.copytree(SAMPLE, tmp_path / "out")
    stored = json.loads((folder / "fit.json").read_text())
    problem = load_problem(folder / "problem.xlsx")
    assert problem == load_problem(stored["problem"])
    counts = [figure["cases"] for figure in stored["figures"] if figure["key"] == "arrival_rate"]
    assert np.bincount(load_orders(folder / "orders.csv", problem).kinds).tolist() == counts
    assert stored.keys() <= {"format_version", *fit(EXAMPLE, folder).to_dict()}


def test_a_second_fit_keeps_the_costs_that_the_user_typed(tmp_path):
    path = fit(EXAMPLE, tmp_path).problem_file
    book = load_workbook(path)
    assert book["Queues"]["F3"].value == "Holding cost (per hour)"
    book["Queues"]["F4"] = 7
    book.save(path)
    with pytest.raises(SetupqError, match="add --overwrite"):
        fit(EXAMPLE, tmp_path, hours=HOURS)
    assert load_problem(path).holding_costs[0] == 7
    fit(EXAMPLE, tmp_path, hours=HOURS, overwrite=True)
    assert load_problem(path).holding_costs[0] == 1


def test_the_log_itself_is_never_replaced(tmp_path):
    log = tmp_path / "orders.csv"
    log.write_bytes(EXAMPLE.read_bytes())
    with pytest.raises(SetupqError, match="an input's own file"):
        fit(log, tmp_path)
    assert log.read_bytes() == EXAMPLE.read_bytes()
