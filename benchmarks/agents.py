"""Measure the pretrained agent and trained ones on one thread, for docs/results.md.

    python -m benchmarks.agents [--agents pretrained,trained,...] [--sets paper,blind,...] [--every K] [FILE ...]

The set `worst` is the 20 of `blind` on which the pretrained agent did worst. Each FILE joins the set `tables`.
A row is added to `--out` as each problem ends, and a run resumes from the rows that are there. Delete the file after
a change to the agents, and choose another `--first-seed` if the change was made with these problems in view.
"""

import argparse
import math
import statistics
import time
from collections.abc import Iterator
from itertools import count, islice
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks.tuned import append, read
from setupq_agents import pretrained, train
from setupq_agents.pretraining.large_problems import grouped_problem
from setupq_agents.pretraining.problems import FROM_TO
from setupq_baselines import PaperHeuristic, regret, solve, tune
from setupq_baselines.solver.families import FAMILIES, family_problem
from setupq_baselines.solver.region import Outline
from setupq_env import CompiledPolicy, Problem, evaluate, load_problem, random_problem
from setupq_env.model.scales import visit_batches

HERE = Path(__file__).parent
# Each set, and what its gaps are measured against.
SETS = dict.fromkeys(("paper", "blind", "worst", "cases"), "optimum")
SETS |= {"tables": "tuned", "large": "heuristic", "many": "heuristic"}
CASES = ("urgent-queue.json", "free-detours.json", "forbidden.json", "cheap-queue.csv", "dear-visit.toml")
TRAINING: dict[str, dict[str, Any]] = {
    "trained": {},
    "unsolved": {"optimum": None},  # it chooses its checkpoint by simulation alone
    "heuristic-start": {"start": "heuristic", "tuned": None, "optimum": None},
    "model-free": {"algo": "model-free", "tuned": None, "optimum": None},
}
COLUMNS = ["agent", "set", "problem", "queues", "status", "cost", "ci", "against", "reference", "gap", "gap_ci"]
COLUMNS += ["cpu_seconds", "start", "kept", "gained"]
SEED = 1  # of the jobs that an agent is measured on; it is trained with seed 0
Row = dict[str, Any]
Named = tuple[str, Problem]


def _solvable(drawn: Iterator[Named]) -> Iterator[Named]:
    """Those that seem to need few enough states for a solve of seconds."""
    return (each for each in drawn if Outline.of(each[1]).log_size(6) < 9.5)


def _blind(first_seed: int) -> list[Named]:
    """250 from `random_problem` and 250 from the families of the solver's check, in turn."""
    ordinary = ((f"random; seed {seed}", random_problem(2 + seed % 3, seed)) for seed in count(first_seed))
    designs = ((list(FAMILIES)[seed % len(FAMILIES)], seed) for seed in count(first_seed))
    wide = ((f"{family}; seed {seed}", family_problem(family, 2 + seed % 3, seed)) for family, seed in designs)
    pairs = zip(_solvable(ordinary), _solvable(wide), strict=True)
    return [each for pair in islice(pairs, 250) for each in pair]


def _tables(first_seed: int) -> list[Named]:
    """Of 8 to 30 kinds. Half have groups within groups, and half are from `random_problem`."""
    drawn = []
    for seed, n in enumerate(np.linspace(8, 30, 20).round().astype(int).tolist(), start=first_seed):
        if seed % 2:
            drawn.append((f"{n} in groups; seed {seed}", grouped_problem(n, seed)))
        else:
            problem = random_problem(n, seed, batch=(1, 2, 4, 8, 16)[seed % 5], changeovers=FROM_TO[seed % 3])
            drawn.append((f"{n} random; seed {seed}", problem))
    return [*drawn, ("press-12.json", load_problem(HERE / "cases" / "press-12.json"))]


def _many(first_seed: int) -> list[Named]:
    """The first 12 whose cycles are short enough to simulate in seconds."""
    sizes = ((50 + 50 * (seed % 2), seed) for seed in count(first_seed))
    drawn = ((f"{n} queues; seed {seed}", random_problem(n, seed)) for n, seed in sizes)
    return list(islice((each for each in drawn if visit_batches(each[1]).sum() < 4000), 12))


def problems(group: str, options: argparse.Namespace) -> list[Named]:
    if group == "blind":
        return _blind(options.first_seed)
    if group == "worst":
        rows = [row for row in read(options.out) if (row["agent"], row["set"]) == ("pretrained", "blind")]
        rows = [row for row in rows if row["status"] != "unsolved"]
        rows.sort(key=lambda row: -float(row["gap"] or "inf"))
        blind = dict(_blind(options.first_seed))
        return [(row["problem"], blind[row["problem"]]) for row in rows[:20]]
    if group == "tables":
        return _tables(options.first_seed) + [(path.name, load_problem(path)) for path in options.files]
    if group == "many":
        return _many(options.first_seed)
    if group == "cases":
        return [(case, load_problem(HERE / "cases" / case)) for case in CASES]
    return [(f"{group}-{k}", load_problem(f"{group}-{k}")) for k in range(1, {"paper": 93, "large": 7}[group])]


def against_optimum(agent: CompiledPolicy) -> Row:
    """By regrets. The interval includes the solver's error."""
    problem = agent.problem
    solution = solve(problem, 5e-4 if problem.n_queues <= 3 else 3e-3, max_seconds=10, threads=1)
    if math.isnan(solution.cost):
        return {"status": "unsolved"}
    limits: dict[str, Any] = {"precision": 0.2, "max_jobs": 2_000_000, "max_seconds": 3}
    result = regret(problem, agent, seed=SEED, solution=solution, threads=1, **limits)
    row = {"status": result.status, "reference": result.solution.cost}
    if result.gap is None or result.ci is None:
        return row
    cost = {"cost": result.solution.cost * (1 + result.gap), "ci": result.solution.cost * result.ci}
    return row | cost | {"gap": result.gap, "gap_ci": result.ci}


def against_rule(agent: CompiledPolicy, rule: CompiledPolicy) -> Row:
    """On the same jobs. A cheap queue can take long to reach its usual length, so an unsettled run is made longer."""
    problem = agent.problem
    jobs = max(8_000_000 // max(problem.n_queues, 10), round(100 * visit_batches(problem).sum()))
    own, rival = (evaluate(problem, each, jobs, SEED, threads=1) for each in (agent, rule))
    if "undetermined" in (own.status, rival.status):
        own, rival = (evaluate(problem, each, 8 * jobs, SEED, threads=1) for each in (agent, rule))
    row = {"status": own.status, "cost": own.cost, "ci": own.ci, "reference": rival.cost}
    if own.cost is None or rival.cost is None:
        return row
    gap, gap_ci = own.difference(rival)
    return row | {"gap": gap / rival.cost, "gap_ci": gap_ci / rival.cost}


def against_own_rule(result: dict[str, Any]) -> Row:
    """`train` has tuned a rule with the same seed, and has measured its agent against it on fresh jobs."""
    reference = result["baselines"]["tuned"]
    row = {key: result[key] for key in ("status", "cost", "ci")} | {"reference": reference}
    if excess := result["differences"].get("tuned"):
        row |= {"gap": excess["value"] / reference, "gap_ci": excess["ci"] / reference}
    return row


def run(kind: str, group: str, name: str, problem: Problem) -> Row:
    """The time is that of all of `train`, with its solving and tuning."""
    row: Row = dict.fromkeys(COLUMNS)
    row |= {"agent": kind, "set": group, "problem": name, "queues": problem.n_queues, "against": SETS[group]}
    began = time.process_time()
    trained = None if kind == "pretrained" else train(problem, **TRAINING[kind])
    agent = trained or pretrained(problem)
    row["cpu_seconds"] = time.process_time() - began
    if trained:
        row |= {key: trained.result[key] for key in ("start", "kept", "gained")}

    if SETS[group] == "optimum":
        return row | against_optimum(agent)
    if SETS[group] == "heuristic":
        return row | against_rule(agent, PaperHeuristic(problem))
    if trained and "tuned" in trained.result["baselines"]:
        return row | against_own_rule(trained.result)
    return row | against_rule(agent, tune(problem, threads=1))


def summarise(rows: list[Row]) -> None:
    print("\n| Agent | Set | Against | Problems | Mean gap | Median | 99 in 100 | Worst | Most CPU s |")
    print("| --- " * 9 + "|")
    measured = [row for row in rows if row["gap"]]
    for key in dict.fromkeys((row["agent"], row["set"], row["against"]) for row in measured):
        group = [row for row in measured if (row["agent"], row["set"], row["against"]) == key]
        gaps = [float(row["gap"]) for row in group]
        worst = max(group, key=lambda row: float(row["gap"]))
        middles = [f"{each:.3%}" for each in (statistics.mean(gaps), statistics.median(gaps), np.quantile(gaps, 0.99))]
        largest = f"{max(gaps):.2%} ± {float(worst['gap_ci']):.2%} ({worst['problem']})"
        seconds = max(float(row["cpu_seconds"]) for row in group)
        print("", *key, len(group), *middles, largest, f"{seconds:.3g}", "", sep=" | ")
    print("Without a gap:", ", ".join(row["problem"] for row in rows if not row["gap"]) or "none")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("files", nargs="*", type=Path)
    parser.add_argument("--agents", default="pretrained")
    parser.add_argument("--sets", default=",".join(group for group in SETS if group != "worst"))
    parser.add_argument("--every", type=int, default=1, help="take the K-th problem of each set, the 2K-th, and so on")
    parser.add_argument("--only", help="the names of some problems, with commas between")
    parser.add_argument("--first-seed", type=int, default=50_000, help="of the drawn sets")
    parser.add_argument("--out", type=Path, default=HERE / "results" / "agents.csv")
    options = parser.parse_args()
    if options.agents != "pretrained":
        train("paper-25", steps=1)  # so that importing and compiling are not timed
    for kind in options.agents.split(","):
        for group in options.sets.split(","):
            for name, problem in problems(group, options)[options.every - 1 :: options.every]:
                done = (kind, name) in [(row["agent"], row["problem"]) for row in read(options.out)]
                if not done and (not options.only or name in options.only.split(",")):
                    append(options.out, row := run(kind, group, name, problem))
                    print(*row.values(), flush=True)
    summarise(read(options.out))


if __name__ == "__main__":
    main()
