"""Measure the pretrained agent and trained ones on one thread, for docs/results.md.

    python -m benchmarks.agents [--agents pretrained,trained,trained-by-regret,...] [--sets paper,...] [--every K]

A row is added to `--out` as each problem ends, and a run resumes from the rows that are there. Delete the file after
a change to the agents.
"""

import argparse
import statistics
import time
from itertools import count, islice, product
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks.tuned import CASES, append, read
from setupq_agents import pretrained, train
from setupq_baselines import PaperHeuristic, regret, solve
from setupq_baselines.solver.region import Outline
from setupq_env import CompiledPolicy, Problem, evaluate, load_problem, random_problem
from setupq_env.model.scales import visit_batches

HERE = Path(__file__).parent
SETS = ("paper", "random", "cases", "closed", "car-seats", "large", "many")
TRAINING: dict[str, dict[str, Any]] = {
    "trained": {"optimum": None},
    "trained-by-regret": {},  # the default, in which a solution helps to choose the checkpoint
    "heuristic-start": {"start": "heuristic", "tuned": None, "optimum": None},
    "model-free": {"algo": "model-free", "tuned": None, "optimum": None},
}
COLUMNS = ["agent", "set", "problem", "queues", "status", "cost", "ci", "against", "reference", "gap", "gap_ci"]
COLUMNS += ["cpu_seconds", "start", "kept", "gained", "over_tuned", "over_tuned_ci"]
SEED = 1  # of the jobs that an agent is measured on; it is trained with seed 0
Row = dict[str, Any]


LAYOUTS = ((3, "ring"), (3, "line"), (3, "star"), (4, "ring"))  # a line of 4 can take minutes to solve


def closed_problem(n: int, layout: str, kind: str, seed: int) -> Problem:
    """A random problem with set-up "costs" or "times", in which every switch outside the layout is marked never."""
    origins, targets = np.indices((n, n))
    is_open = {
        "ring": (origins + 1) % n == targets,
        "line": abs(origins - targets) == 1,
        "star": (origins == 0) | (targets == 0),
    }[layout]
    fields = random_problem(n, seed, load=0.7, batch=2, changeovers=kind).to_dict()
    figures = [queue.pop(f"setup_{kind[:-1]}", 0) for queue in fields["queue"]]
    table = np.where(is_open, np.array(figures, object), "never")
    np.fill_diagonal(table, 0)
    return load_problem(fields | {f"setup_{kind}": table.tolist()})


def problems(group: str) -> list[tuple[str, Problem]]:
    if group == "random":  # the first 40 whose optimum takes only seconds; pretraining's seeds start at a million
        drawn = ((f"seed {seed}", random_problem(2 + seed % 3, seed)) for seed in count(5000))
        return list(islice((each for each in drawn if Outline.of(each[1]).log_size(6) < 9.5), 40))
    if group == "many":  # the first 12 whose cycles are short enough to simulate in seconds
        drawn = (
            (f"{50 + 50 * (seed % 2)} queues; seed {seed}", random_problem(50 + 50 * (seed % 2), seed))
            for seed in count(5000)
        )
        return list(islice((each for each in drawn if visit_batches(each[1]).sum() < 4000), 12))
    if group == "closed":  # no choice was made on these seeds
        designs = enumerate(product(LAYOUTS, ("costs", "times")), start=6000)
        return [
            (f"{n} in a {layout}; {kind}", closed_problem(n, layout, kind, seed))
            for seed, ((n, layout), kind) in designs
        ]
    if group == "cases":
        return [(case, load_problem(HERE / "cases" / case)) for case in CASES]
    if group == "car-seats":
        return [(group, load_problem(HERE.parent / "examples" / "car-seats.toml"))]
    return [(f"{group}-{k}", load_problem(f"{group}-{k}")) for k in range(1, {"paper": 93, "large": 7}[group])]


def against_optimum(agent: CompiledPolicy) -> Row:
    """By regrets. The interval includes the solver's error."""
    problem = agent.problem
    solution = solve(problem, 2e-5 if problem.n_queues <= 3 else 5e-4, threads=1)
    result = regret(problem, agent, seed=SEED, solution=solution, precision=0.05, max_jobs=10_000_000, threads=1)
    row = {"status": result.status, "against": "optimum", "reference": result.solution.cost}
    if result.gap is None or result.ci is None:
        return row
    cost = {"cost": result.solution.cost * (1 + result.gap), "ci": result.solution.cost * result.ci}
    return row | cost | {"gap": result.gap, "gap_ci": result.ci}


def against_heuristic(group: str, agent: CompiledPolicy) -> Row:
    """On the same jobs."""
    problem = agent.problem
    jobs = 400_000 if group == "many" else 2_000_000
    jobs = min(max(jobs, round(300 * visit_batches(problem).sum())), 100_000_000)
    own = evaluate(problem, agent, jobs, SEED, threads=1)
    if own.status == "undetermined" and group == "many":  # a cheap queue can take long to reach its usual length
        jobs *= 8
        own = evaluate(problem, agent, jobs, SEED, threads=1)
    rival = evaluate(problem, PaperHeuristic(problem), jobs, SEED, threads=1)
    row = {"status": own.status, "cost": own.cost, "ci": own.ci, "against": "heuristic", "reference": rival.cost}
    if own.cost is None or rival.cost is None:
        return row
    gap, gap_ci = own.difference(rival)
    return row | {"gap": gap / rival.cost, "gap_ci": gap_ci / rival.cost}


def run(kind: str, group: str, name: str, problem: Problem) -> Row:
    """The time is that of all of `train`, with its solving and tuning."""
    solvable = group in ("paper", "random", "closed") or (group == "cases" and CASES[name] is not None)
    row = dict.fromkeys(COLUMNS)
    began = time.process_time()
    if kind == "pretrained":
        agent = pretrained(problem)
    else:
        agent = train(problem, **TRAINING[kind])
        row |= {key: agent.result[key] for key in ("start", "kept", "gained")}
        if over := agent.result["differences"].get("tuned"):
            tuned = agent.result["baselines"]["tuned"]
            row |= {"over_tuned": over["value"] / tuned, "over_tuned_ci": over["ci"] / tuned}
    row |= {"agent": kind, "set": group, "problem": name, "queues": problem.n_queues}
    row["cpu_seconds"] = time.process_time() - began
    return row | (against_optimum(agent) if solvable else against_heuristic(group, agent))


def summarise(rows: list[Row]) -> None:
    print("\n| Agent | Set | Against | Problems | Mean gap | Median | Worst | Most CPU s |\n" + "| --- " * 8 + "|")
    for key in dict.fromkeys((row["agent"], row["set"], row["against"]) for row in rows if row["gap"]):
        group = [row for row in rows if (row["agent"], row["set"], row["against"]) == key and row["gap"]]
        gaps, worst = [float(row["gap"]) for row in group], max(group, key=lambda row: float(row["gap"]))
        largest = f"{max(gaps):.2%} ± {float(worst['gap_ci']):.2%} ({worst['problem']})"
        middles = (f"{middle(gaps):.2%}" for middle in (statistics.mean, statistics.median))
        print(
            "",
            *key,
            len(group),
            *middles,
            largest,
            f"{max(float(row['cpu_seconds']) for row in group):.3g}",
            "",
            sep=" | ",
        )
    print("Without a gap:", ", ".join(row["problem"] for row in rows if not row["gap"]) or "none")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--agents", default="pretrained")
    parser.add_argument("--sets", default=",".join(SETS))
    parser.add_argument("--every", type=int, default=1, help="take the K-th problem of each set, the 2K-th, and so on")
    parser.add_argument("--only", help="the names of some problems, with commas between")
    parser.add_argument("--out", type=Path, default=HERE / "results" / "agents.csv")
    options = parser.parse_args()
    if options.agents != "pretrained":
        train("paper-25", steps=1)  # so that importing and compiling are not timed
    for kind in options.agents.split(","):
        for group in options.sets.split(","):
            for name, problem in problems(group)[options.every - 1 :: options.every]:
                done = (kind, name) in [(row["agent"], row["problem"]) for row in read(options.out)]
                if not done and (not options.only or name in options.only.split(",")):
                    append(options.out, row := run(kind, group, name, problem))
                    print(*row.values(), flush=True)
    summarise(read(options.out))


if __name__ == "__main__":
    main()
