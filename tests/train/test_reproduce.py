"""`setupq reproduce`: reading the printed tables, the verdicts, and the report."""

import csv
import json
from pathlib import Path

import pytest

import runner_tasks
from setupq_env import SetupqError
from setupq_train import cli
from setupq_train.paper import agreement, reproduce
from setupq_train.paper.printed import GROUPS, MEAN_GAPS, Printed, parse_examples, printed
from setupq_train.paper.report import write_report
from setupq_train.tasks import measurements

SAMPLE = Path(__file__).parents[1] / "samples" / "paper-v1.json"


@pytest.fixture(autouse=True)
def in_process(monkeypatch):
    runner_tasks.run_in_this_process(monkeypatch)


def found(cost, ci=0.0):
    return {"status": "ok" if cost else "unstable", "cost": cost, "ci": cost and ci, "method": "", "reason": ""}


def rows_as_printed(examples):
    """The rows that would come out if every recomputed value were the printed one."""
    values = {}
    for example in examples:
        for policy in ("optimal", "heuristic", "exhaustive", "cmu"):
            for reading in (None, "preemptive", "non-preemptive"):
                values[example, policy, reading] = found(printed(example, policy).cost)
    return [agreement.example_row(example, values) for example in examples]


def test_choosing_examples():
    assert parse_examples("41-43, 4,42") == [4, 41, 42, 43]
    for text in ("", "0", "93", "5-2", "1-", "1,,2", "paper-1", "1-999999999999", "²"):
        with pytest.raises(SetupqError, match="Give numbers from 1 to 92"):
            parse_examples(text)


def test_printed_values_keep_their_decimals():
    assert printed(25, "optimal") == (23.1, None, 2)  # 23.10
    assert printed(10, "optimal") == (12, None, 1)
    assert printed(92, "gated") == (81, 1, 1)
    assert printed(41, "optimal") is printed(1, "gated") is None


def test_agreement_takes_both_errors_and_the_rounding():
    value = Printed(10.0, 0.2, 1)
    assert [agreement.agrees(value, found(cost, 0.1)) for cost in (9.64, 9.66, 10.34, 10.36)] == [0, 1, 1, 0]
    assert agreement.agrees(value, found(None)) is None


def test_the_printed_tables_give_the_mean_gaps_of_the_text():
    means = {(mean["group"], mean["policy"]): mean for mean in agreement.mean_gaps(rows_as_printed(range(1, 41)))}
    for key, (claim, _) in MEAN_GAPS.items():
        assert means[key]["gap"] == pytest.approx(claim, rel=0.11)
        assert (means[key]["count"], means[key]["agrees"]) == (len(GROUPS[key[0]]), True)


def test_part_of_a_table_is_not_held_against_the_text():
    assert {mean["printed"] for mean in agreement.mean_gaps(rows_as_printed(range(1, 22)))} == {None}


@pytest.mark.slow
def test_the_command_on_an_example_of_each_kind(tmp_path, capsys):
    arguments = ["reproduce", "--examples", "4,13,26,84", "--out", str(tmp_path)]
    assert cli.run([*arguments, "--json"]) == 0
    result = json.loads(capsys.readouterr().out)
    assert result == json.loads((tmp_path / "paper.json").read_text())
    cells = {row["example"]: row["policies"] for row in result["examples"]}
    assert all(cell["agrees"] for cell in cells[4].values())

    cmu, optimum, misprint = cells[13]["cmu"], cells[26]["optimal"], cells[84]["cmu"]
    assert (cmu["agrees"], cmu["other_reading"]["agrees"]) == (False, True)
    assert (optimum["agrees"], optimum["other_reading"]["agrees"]) == (False, True)
    assert (misprint["agrees"], misprint["other_reading"]) == (False, None)
    assert misprint["cost"] == pytest.approx(100 + misprint["printed"], rel=0.03)
    heuristic = cells[84]["heuristic"]
    assert heuristic["gap"] == pytest.approx(heuristic["cost"] / cells[84]["optimal"]["cost"] - 1)
    assert heuristic["gap"] > 5 * heuristic["gap_ci"]

    # Exhaustive service ignores the set-up cost, so its cost is a line, through example 3's set-up rate.
    curve = {point["setup_cost"]: point["policies"] for point in result["figure"]}
    slope = (curve[256]["exhaustive"]["cost"] - curve[2]["exhaustive"]["cost"]) / 254
    assert slope == pytest.approx((8.91 - 2.69) / 45, rel=0.03)
    assert all(1 - 1e-3 < each["heuristic"]["cost"] / each["optimal"]["cost"] < 1.05 for each in curve.values())

    lines = list(csv.DictReader((tmp_path / "paper.csv").read_text(encoding="utf-8-sig").splitlines()))
    assert sum(line["agrees"] == "true" for line in lines) == result["agreement"]["agree"]
    page = (tmp_path / "paper.html").read_text(encoding="utf-8")
    assert page.count("<svg") == 4
    assert "--examples 4,13,26,84 --seed 0" in page

    assert cli.run(arguments) == 0
    shown = capsys.readouterr()
    assert f"83.5→{misprint['cost']:.1f}*" in shown.out
    assert "saved from an earlier run" in shown.err


@pytest.mark.slow
def test_another_seed_gives_other_jobs(tmp_path):
    first, second = (reproduce(tmp_path, "3", seed=seed)["examples"][0]["policies"] for seed in (0, 1))
    assert first["optimal"] == second["optimal"]
    assert first["exhaustive"]["cost"] != second["exhaustive"]["cost"]


@pytest.mark.slow
def test_training_adds_the_agent(tmp_path):
    result = reproduce(tmp_path, "3", train=True, steps=1)
    agent = result["examples"][0]["policies"]["agent"]
    assert agent["gap"] == pytest.approx(agent["cost"] / 6.089 - 1, abs=1e-3)
    assert [mean["policy"] for mean in result["mean_gaps"][-3:]] == ["tuned", "pretrained", "agent"]
    assert "--train --algo informed --steps 1" in (tmp_path / "paper.html").read_text(encoding="utf-8")


def test_failed_tasks_leave_a_report_of_the_rest(tmp_path, monkeypatch, capsys):
    monkeypatch.setattr(measurements, "find_reference", None)
    assert cli.run(["reproduce", "--examples", "3", "--out", str(tmp_path)]) == 1
    shown = capsys.readouterr()
    assert "3 of 3 printed values agree" in shown.out
    assert "example 3, optimal failed" in shown.err


@pytest.mark.parametrize("flags", ["--examples 0-3", "--steps 5", "--train --algo ppp", "--workers 0"])
def test_bad_input_is_refused_before_any_work(tmp_path, flags):
    assert cli.run(["reproduce", *flags.split(), "--out", str(tmp_path / "out")]) == 2
    assert not (tmp_path / "out").exists()


def test_the_sample_result_still_makes_a_report(tmp_path):
    write_report(json.loads(SAMPLE.read_text()), tmp_path)
    assert (tmp_path / "paper.json").read_text() == SAMPLE.read_text()
    assert "Table 1" in (tmp_path / "paper.html").read_text(encoding="utf-8")
