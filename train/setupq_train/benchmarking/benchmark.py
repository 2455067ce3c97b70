"""Running the benchmark."""

import logging
import os
from collections.abc import Callable, Iterable
from pathlib import Path

from setupq_env import SetupqError
from setupq_env.arguments import whole_number
from setupq_train.benchmarking.entrant import Entrant, Training
from setupq_train.benchmarking.report import FILES, write_report
from setupq_train.benchmarking.reuse import FileCheck, accept_earlier, saved_runs
from setupq_train.benchmarking.summary import GAP_CAP, summarise
from setupq_train.benchmarking.tracks import Track, find_track
from setupq_train.output.files import Json
from setupq_train.output.folders import check_output_files
from setupq_train.tasks import runner


class _Default(int):
    """The released default of an argument, which can be told from the same number when a user passes it."""


_USUAL_SEEDS = _Default(3)


def _chosen(track: Track, problems: str | Iterable[str] | None) -> list[str]:
    names = list(track.problems if problems is None else [problems] if isinstance(problems, str) else problems)
    if not names or not all(isinstance(name, str) and name in track.problems for name in names):
        raise SetupqError(f"problems must be among the {track.name} track's own: {', '.join(track.problems)}.")
    return [name for name in track.problems if name in names]


def _tasks(entrant: Entrant, track: Track, names: list[str], seeds: int) -> list[runner.Task]:
    """A task for each training."""
    groups = [names] if track.one_policy and entrant.hidden else [[name] for name in names]
    tasks = []
    for seed in range(seeds):
        for group in groups:
            settings = {"track": track.name, "problems": group, "seed": seed, "hidden": entrant.hidden}
            label = f"{group[0]}, seed {seed}" if len(group) == 1 else f"seed {seed}"
            tasks.append(runner.Task(entrant, settings, label))
    return tasks


def _as_released(task: runner.Task, track: Track) -> runner.Task | None:
    """The same task as it was saved when the shaped track was the only one."""
    if track.name != "shaped":
        return None
    name = task.settings["problems"][0]
    settings = {"problem": track.problems[name], "seed": task.settings["seed"], "solvable": name in track.counted}
    return runner.Task(task.function, settings)


def _runs(outcome: runner.Outcome) -> list[Json]:
    names = outcome.task.settings["problems"]
    failed = {"status": "failed", "cost": None, "ci": None, "steps": 0, "reason": outcome.error}
    scores = dict.fromkeys(names, failed) if outcome.error else saved_runs(outcome.result, names)
    notes = {"cpu_seconds": round(outcome.cpu_seconds, 1), "reused": outcome.reused}
    return [{"problem": name, "seed": outcome.task.settings["seed"], **scores[name], **notes} for name in names]


def benchmark(
    training: Training,
    out: str | os.PathLike[str],
    *,
    track: str = "shaped",
    name: str | None = None,
    knows: str = "not stated",
    has_model: bool = False,
    seeds: int = _USUAL_SEEDS,
    problems: str | Iterable[str] | None = None,
    reuse: bool | None = None,
    workers: int | None = None,
    scheduler: str | None = None,
    progress: Callable[[int, int], None] | None = None,
) -> Json:
    """Train on each of a track's problems with each seed, write the report to `out`, and return its JSON.

    - `training(problem, seed)`: returns anything that `evaluate` takes, or yields such policies as it goes. On the
      blind and general tracks it is `training(make_env, seed)`, where `make_env()` gives an env and `make_env(n)` a
      vector env.
    - `track`: "shaped" or "blind" (200,000 steps), "hard" (a million) or "general" (5 million).
    - `name`, `knows`: for the report, what the entry is called and what it is told of the problem.
    - `has_model`: list it as a reference, apart from the entries. It is then handed the problem on every track.
    - `seeds`: how many, from 0. The default is 3 on the shaped track, and 5 on the others.
    - `problems`: the names of some of the track's problems, for a trial. The overall scores need them all.
    - `reuse`: by default, a run in `out` is reused only if the function, its objects and the files that it read are
      unchanged. True also takes a changed function's runs, if it has the same name. False trains again.
    - `workers`: local processes, one for each core by default. A script must call this under
      `if __name__ == "__main__":`. `scheduler`: the address of a Dask scheduler, to use in their place.
    - `progress`: called with the number of trainings done and the number in all.

    A run that raises is reported as failed, and is tried again next time.
    """
    chosen = find_track(track)
    if not isinstance(has_model, bool) or not isinstance(reuse, bool | None):
        raise SetupqError("has_model must be True or False, and reuse must be True, False or None.")
    entrant = Entrant(training, chosen, has_model)
    count = chosen.seeds if seeds is _USUAL_SEEDS else whole_number("seeds", seeds, 1, 1000)
    tasks = _tasks(entrant, chosen, _chosen(chosen, problems), count)
    check_output_files(Path(out), FILES)
    folder = Path(out, "tasks")
    if reuse:
        accept_earlier(tasks, [_as_released(task, chosen) for task in tasks], folder)
    outcomes = runner.run_tasks(
        tasks,
        folder,
        workers=workers,
        scheduler=scheduler,
        progress=progress,
        still_holds=FileCheck() if reuse is None else lambda result: reuse,
    )
    reused = [outcome.task.label for outcome in outcomes if outcome.reused]
    if reused:
        message = "Reused %d of %d trainings from %s. To train them again, pass reuse=False."
        logging.getLogger("setupq").warning(message, len(reused), len(tasks), folder)

    runs = [run for outcome in outcomes for run in _runs(outcome)]
    modelled = [run.pop("has_model", False) for run in runs]
    entry = {"name": str(name or entrant.__name__), "knows": str(knows), "has_model": has_model or any(modelled)}
    stored = chosen.stored()
    references = stored["references"]
    result = {
        "setupq_version": runner.VERSION,
        "benchmark": {
            "track": chosen.name,
            "version": chosen.version,
            "steps": chosen.steps,
            "jobs": chosen.jobs,
            "gap_cap": GAP_CAP,
        },
        "references": references,
        "entry": summarise(chosen, entry | {"runs": runs}, references),
        "stored": {key: summarise(chosen, each, references) for key, each in stored["entries"].items()},
        "reused": reused,
        "reuse_checked": not reuse,
        "failures": runner.failures(outcomes),
    }
    write_report(chosen, result, Path(out))
    return result
