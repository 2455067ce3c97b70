"""Running the benchmark."""

import json
import os
from collections.abc import Callable, Iterable
from importlib.resources import files
from pathlib import Path

from setupq_env import SetupqError
from setupq_env.arguments import whole_number
from setupq_train.benchmarking.problems import BENCHMARK_PROBLEMS, BENCHMARK_STEPS, JOBS, UNSOLVED, VERSION
from setupq_train.benchmarking.report import FILES, write_report
from setupq_train.benchmarking.scoring import Entrant, Score, Training
from setupq_train.benchmarking.summary import summarise
from setupq_train.output.files import Json
from setupq_train.output.folders import check_output_files
from setupq_train.tasks import runner

STORED = files("setupq_train.benchmarking") / "stored.json"


def _chosen(problems: str | Iterable[str] | None) -> list[str]:
    names = list(BENCHMARK_PROBLEMS if problems is None else [problems] if isinstance(problems, str) else problems)
    if not names or not all(isinstance(name, str) and name in BENCHMARK_PROBLEMS for name in names):
        raise SetupqError(f"problems must be among the benchmark's own: {', '.join(BENCHMARK_PROBLEMS)}.")
    return [name for name in BENCHMARK_PROBLEMS if name in names]


def benchmark(
    training: Training,
    out: str | os.PathLike[str],
    *,
    name: str | None = None,
    knows: str = "not stated",
    seeds: int = 3,
    problems: str | Iterable[str] | None = None,
    workers: int | None = None,
    scheduler: str | None = None,
    progress: Callable[[int, int], None] | None = None,
) -> Json:
    """Train on each of the benchmark's problems with each seed, write the report to `out`, and return its JSON.

    - `training(problem, seed)`: returns anything that `evaluate` takes, after at most `BENCHMARK_STEPS` steps.
    - `name`, `knows`: for the report, what the entry is called and what it is told of the problem.
    - `seeds`: how many, from 0.
    - `problems`: some of `BENCHMARK_PROBLEMS`, for a trial. The mean gap needs all five that have an optimum.
    - `workers`: local processes, one for each core by default. A script must call this under
      `if __name__ == "__main__":`. `scheduler`: the address of a Dask scheduler, to use in their place.
    - `progress`: called with the number of runs done and the number in all.

    Runs already in `out` are not repeated, unless the function has changed. One that raises is reported as failed,
    and is tried again next time.
    """
    entrant = Entrant(training)
    names = _chosen(problems)
    places = [(problem, seed) for seed in range(whole_number("seeds", seeds, 1, 1000)) for problem in names]
    tasks = [
        runner.Task(
            entrant,
            {"problem": BENCHMARK_PROBLEMS[problem], "seed": seed, "solvable": problem != UNSOLVED},
            f"{problem}, seed {seed}",
        )
        for problem, seed in places
    ]
    check_output_files(Path(out), FILES)
    outcomes = runner.run_tasks(tasks, Path(out, "tasks"), workers=workers, scheduler=scheduler, progress=progress)
    runs = []
    for (problem, seed), outcome in zip(places, outcomes, strict=True):
        score = outcome.result or Score(status="failed", cost=None, ci=None, steps=0, reason=outcome.error)
        runs.append({"problem": problem, "seed": seed, **score, "cpu_seconds": round(outcome.cpu_seconds, 1)})
    stored = json.loads(STORED.read_text(encoding="utf-8"))
    entry = {"name": str(name or entrant.__name__), "knows": str(knows), "runs": runs}
    result = {
        "setupq_version": runner.VERSION,
        "benchmark": {"version": VERSION, "steps": BENCHMARK_STEPS, "jobs": JOBS},
        "references": stored["references"],
        "entry": summarise(entry, stored["references"]),
        "stored": {key: summarise(each, stored["references"]) for key, each in stored["entries"].items()},
        "failures": runner.failures(outcomes),
    }
    write_report(result, Path(out))
    return result
