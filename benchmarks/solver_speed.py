"""The solver's CPU seconds against an earlier commit's, on one thread and at the same tolerance.

    python -m benchmarks.solver_speed [--commit 5eb9dcf] [--every 1] [--out FILE]
    python -m benchmarks.solver_speed --cores

The first solves the paper's examples and cases/slow-solve.csv with each in turn, in processes that have compiled
already. Rows are added to FILE as they finish, and a second run does only those that are missing. `--cores` times the
present code by the clock on one thread and on two, and needs an idle machine.
"""

import argparse
import csv
import json
import os
import subprocess
import sys
import tarfile
import tempfile
import time
from pathlib import Path

from benchmarks.timing import Stopwatch, Trial, figure, print_table, require

ROOT = Path(__file__).parents[1]
SLOW = "benchmarks/cases/slow-solve.csv"
COLUMNS = ("problem", "code", "states", "cpu_seconds", "cost", "lower", "upper")
WORKER = """
import json, sys, time
from setupq_baselines import solve
for number in (4, 39, 77):  # compile for two, three and four queues
    solve(f"paper-{number}", threads=1)
for line in sys.stdin:
    start = time.process_time()
    found = solve(line.strip(), max_seconds=None, threads=1)
    assert found.converged
    print(json.dumps([found.states, time.process_time() - start, found.cost, found.lower, found.upper]), flush=True)
"""


def _worker(tree: Path) -> subprocess.Popen[str]:
    paths = os.pathsep.join(map(str, (tree, tree / "baselines")))
    options = {"PYTHONPATH": paths, "OPENBLAS_NUM_THREADS": "1"}
    pipe = subprocess.PIPE
    return subprocess.Popen(
        [sys.executable, "-c", WORKER], stdin=pipe, stdout=pipe, text=True, cwd=tree, env=os.environ | options
    )


def _read(out: Path) -> dict[tuple[str, str], dict[str, str]]:
    return {(row["problem"], row["code"]): row for row in csv.DictReader(out.read_text(encoding="utf-8").splitlines())}


def _measure(commit: str, problems: list[str], out: Path) -> None:
    if not out.exists():
        out.write_text(",".join(COLUMNS) + "\n", encoding="utf-8")
    done = _read(out)
    with tempfile.TemporaryDirectory() as folder:
        archive = Path(folder, "tree.tar")
        subprocess.run(["git", "archive", "-o", archive, commit], cwd=ROOT, check=True)
        with tarfile.open(archive) as tree:
            tree.extractall(folder, filter="data")
        with _worker(Path(folder)) as old, _worker(ROOT) as new, out.open("a", encoding="utf-8") as file:
            for problem in problems:
                for code, worker in ((commit, old), ("present", new)):
                    assert worker.stdin is not None and worker.stdout is not None
                    if (problem, code) not in done:
                        print(ROOT / problem if problem == SLOW else problem, file=worker.stdin, flush=True)
                        figures = [f"{each:.8g}" for each in json.loads(worker.stdout.readline())]
                        print(problem, code, *figures, sep=",", file=file, flush=True)


def race(commit: str, every: int, out: Path) -> None:
    examples = [f"paper-{number}" for number in range(every, 93, every)]
    _measure(commit, [SLOW, *examples], out)
    rows, table = _read(out), []
    for name, problems in ((f"{len(examples)} examples", examples), ("slow-solve.csv", [SLOW])):
        for problem in problems:
            old, new = rows[problem, commit], rows[problem, "present"]
            overlap = float(old["lower"]) <= float(new["upper"]) and float(new["lower"]) <= float(old["upper"])
            require(overlap, f"They disagree on {problem}: no cost is within the bounds of both.")
        before, now = (sum(float(rows[each, code]["cpu_seconds"]) for each in problems) for code in (commit, "present"))
        table.append((name, figure(before), figure(now), f"{figure(before / now)}×"))
    print_table("CPU seconds to solve to 0.1%", ("Problems", commit, "Present", "Gain"), table)


def cores() -> None:
    from setupq_baselines import solve

    table = []
    for problem in (*(f"paper-{number}" for number in (39, 79, 54, 44, 47, 55, 45, 59)), str(ROOT / SLOW)):
        solve(problem, 0.5, threads=1)  # compile
        trials = {str(count): Trial(lambda _, p=problem, count=count: solve(p, threads=count)) for count in (1, 2)}
        one, two = Stopwatch(3, time.perf_counter).interleave(trials).values()
        first, second = one.answers[0], two.answers[0]
        require(first.lower <= second.cost <= first.upper, f"Two threads give another cost for {problem}.")
        gain = f"{figure(one.median / two.median)}×"
        table.append((Path(problem).name, f"{first.states:,}", one.scaled(1), two.scaled(1), gain))
    print_table("Seconds to solve to 0.1%", ("Problem", "States", "One thread", "Two", "Gain"), table)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--commit", default="5eb9dcf")
    parser.add_argument("--every", type=int, default=1, help="take only the examples whose number is a multiple")
    parser.add_argument("--out", type=Path, default=Path("solver-speed.csv"))
    parser.add_argument("--cores", action="store_true")
    options = parser.parse_args()
    if options.cores:
        cores()
    else:
        race(options.commit, options.every, options.out)


if __name__ == "__main__":
    main()
