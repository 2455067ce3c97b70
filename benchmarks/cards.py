"""Tune a card for each problem on one thread, and measure it against the optimum or the full table.

    python -m benchmarks.cards [--sets paper,direct,plants] [--every 1] [--out benchmarks/results/cards.csv] [FILE ...]

Any problem files are measured as the plants are. A row is added to `--out` as each problem ends, and a run resumes from
the rows that are there. Delete the file after a change to the tuner.
"""

import argparse
import statistics
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks.tuned import HERE, SEED, Row, append, measure, problems, read
from setupq_baselines import CardRule, ThresholdRule, tune, tune_card, tune_wheel
from setupq_env import Problem, evaluate, load_problem

PLANTS = [HERE.parent / "examples" / "car-seats.toml", HERE / "cases" / "press-12.json"]
COLUMNS = ["set", "problem", "queues", "numbers", "cpu_seconds", "table_cpu_seconds", "status", "cost", "ci"]
COLUMNS += ["against", "reference", "gap", "gap_ci", "table_numbers", "wheel_gap"]
TIMED = 8  # where there is an optimum, the full table is tuned only for its time, on every eighth problem
JOBS = 6_000_000


def timed(tuner: Callable[..., Any], problem: Problem) -> tuple[Any, float]:
    start = time.process_time()
    rule = tuner(problem, threads=1)
    return rule, time.process_time() - start


def printed_numbers(rule: CardRule | ThresholdRule) -> int:
    return sum(cell[:1].isdigit() for table in rule.card().tables for row in table.rows for cell in row[1:])


def against_table(card: CardRule, table: ThresholdRule) -> Row:
    """The card's and the wheel's gaps, as shares of the full table's cost on the same jobs."""
    problem = card.problem
    rules = (card, tune_wheel(problem, threads=1), table)
    own, wheel, rival = (evaluate(problem, rule, JOBS, SEED, threads=1) for rule in rules)
    gap, gap_ci = np.divide(own.difference(rival), rival.cost)
    row = {"status": own.status, "cost": own.cost, "ci": own.ci, "against": "full table", "reference": rival.cost}
    wheel_gap = wheel.cost / rival.cost - 1
    return row | {"gap": gap, "gap_ci": gap_ci, "table_numbers": printed_numbers(table), "wheel_gap": wheel_gap}


def run(group: str, name: str, problem: Problem, times_table: bool) -> Row:
    card, seconds = timed(tune_card, problem)
    row = dict.fromkeys(COLUMNS) | {"set": group, "problem": name, "queues": problem.n_queues}
    row |= {"numbers": printed_numbers(card), "cpu_seconds": seconds}
    if group == "plants" or times_table:
        table, row["table_cpu_seconds"] = timed(tune, problem)
    return row | (against_table(card, table) if group == "plants" else measure(group, name, card))


def summarise(rows: list[Row]) -> None:
    measured = [row for row in rows if row["gap"] not in ("", "nan")]  # NaN means that the solver found no optimum
    print("\n| Set | Against | Problems | Mean gap | Worst | Time as a share of tune's | Most |")
    print("| --- " * 7 + "|")
    for name in dict.fromkeys(row["set"] for row in measured):
        group = [row for row in measured if row["set"] == name]
        worst = max(group, key=lambda row: float(row["gap"]))
        largest = f"{float(worst['gap']):.2%} ± {float(worst['gap_ci']):.2%} ({worst['problem']})"
        mean = statistics.mean(float(row["gap"]) for row in group)
        shares = [
            float(row["cpu_seconds"]) / float(row["table_cpu_seconds"]) for row in group if row["table_cpu_seconds"]
        ]
        times = (f"{statistics.mean(shares):.2f}", f"{max(shares):.2f}") if shares else ("", "")
        print("", name, worst["against"], len(group), f"{mean:.2%}", largest, *times, "", sep=" | ")
    print("Without a gap:", ", ".join(row["problem"] for row in rows if row not in measured) or "none")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("files", nargs="*", type=Path)
    parser.add_argument("--sets", default="paper,direct,plants")
    parser.add_argument("--every", type=int, default=1, help="run only every k-th problem of each set")
    parser.add_argument("--out", type=Path, default=HERE / "results" / "cards.csv")
    options = parser.parse_args()
    for tuner in (tune, tune_card):  # so that compiling is not timed
        tuner(PLANTS[0], effort=0.001, threads=1)
    for group in options.sets.split(","):
        if group == "plants":
            chosen = [(path.stem, load_problem(path)) for path in PLANTS + options.files] + problems("large")
        else:
            chosen = problems(group)
        for number, (name, problem) in enumerate(chosen, start=1):
            if number % options.every == 0 and name not in [row["problem"] for row in read(options.out)]:
                row = run(group, name, problem, times_table=number % TIMED == 0)
                append(options.out, row)
                print(*row.values(), flush=True)
    summarise(read(options.out))


if __name__ == "__main__":
    main()
