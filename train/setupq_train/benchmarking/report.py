"""The files that the benchmark leaves: a page, and its figures as CSV and JSON."""

from pathlib import Path

from setupq_train.benchmarking.curves import gap_plot
from setupq_train.benchmarking.problems import description
from setupq_train.benchmarking.scoring import UNSOLVED_JOBS
from setupq_train.benchmarking.tracks import Track
from setupq_train.output.files import Json, to_csv, to_json
from setupq_train.output.folders import write_files
from setupq_train.output.html import render_page
from setupq_train.output.text import percent

FILES = ("benchmark.json", "benchmark.csv", "runs.csv", "curves.csv", "benchmark.html")
FORMAT_VERSION = 2  # whose means have a cap. The shaped track's have none, so it is still written as version 1.
_OVERALL = ("name", "knows", "seeds", "steps", "over_budget", "mean_gap", "mean_gap_ci", "iqm_gap", "is_reference")

Cell = tuple[str, str]  # a figure, and what is said beneath it


def _plus_or_minus(gap: float, ci: float, seeds: int) -> Cell:
    """A ± is always over the seeds, so one seed has none."""
    half_width = percent(max(ci, 1e-4)).removesuffix("%")  # a narrower one would be shown as 0
    return percent(gap), f"± {half_width}" if seeds > 1 else ""


def overall_cells(entry: Json) -> list[Cell]:
    """The interquartile mean, the mean, and the worst run."""
    iqm = mean = worst = ("none", "")
    if entry["iqm_gap"] is not None:
        iqm = (percent(entry["iqm_gap"]), " to ".join(map(percent, entry["iqm_gap_interval"] or ())))
    if entry["mean_gap"] is not None:
        mean = _plus_or_minus(entry["mean_gap"], entry["mean_gap_ci"], entry["seeds"])
        worst = (percent(entry["worst_gap"]), "")
    return [iqm, mean, worst]


def problem_cell(track: Track, entry: Json, name: str) -> Cell:
    own = entry["problems"].get(name)
    if own is None or own["gap"] is None:
        return "not run" if own is None else own["status"], ""
    if own["capped"] and track.name != "shaped":
        return percent(own["gap"]), f"{own['capped']} of {own['seeds']} capped"
    figure, note = _plus_or_minus(own["gap"], own["gap_ci"], own["seeds"])
    if own["seeds"] != entry["seeds"]:
        note = f"{note} (seeds: {own['seeds']})".strip()
    return figure, note


def ranked(track: Track, entries: list[Json]) -> list[Json]:
    """The entries and then the references, each with the best first."""
    score = "mean_gap" if track.name == "shaped" else "iqm_gap"
    return sorted(entries, key=lambda entry: (entry["is_reference"], entry[score] is None, entry[score] or 0))


def _curve_rows(result: Json) -> list[Json]:
    """Each policy that the user's runs yielded, and their final ones."""
    rows = []
    for run in result["entry"]["runs"]:
        reference = result["references"][run["problem"]]["cost"]
        for point in [*run.get("curve", ()), run]:
            gap = None if point["cost"] is None else point["cost"] / reference - 1
            rows.append({"problem": run["problem"], "seed": run["seed"], "steps": point["steps"], "gap": gap})
    return rows


def _page(track: Track, result: Json, entries: list[Json]) -> str:
    rows = [
        entry
        | {
            "overall": overall_cells(entry),
            "cells": {name: problem_cell(track, entry, name) for name in track.problems},
        }
        for entry in ranked(track, entries)
    ]
    return render_page(
        "benchmark.html",
        track=track,
        result=result,
        rows=rows,
        problems={name: description(name, problem) for name, problem in track.problems.items()},
        plot=gap_plot(track, result),
        unsolved_jobs=UNSOLVED_JOBS,
    )


def write_report(track: Track, result: Json, folder: Path) -> None:
    entries = [result["entry"] | {"stored": False}, *(each | {"stored": True} for each in result["stored"].values())]
    gaps = []
    for entry in entries:
        low, high = entry["iqm_gap_interval"] or (None, None)
        overall = {key: entry[key] for key in ("stored", *_OVERALL)} | {"iqm_gap_low": low, "iqm_gap_high": high}
        gaps += [overall | {"problem": name} | own for name, own in entry["problems"].items()]
    runs = [{key: value for key, value in run.items() if key != "curve"} for run in result["entry"]["runs"]]
    contents = {
        "benchmark.json": to_json(result if track.name == "shaped" else {"format_version": FORMAT_VERSION} | result),
        "benchmark.csv": to_csv(gaps, first=("name", "problem")),
        "runs.csv": to_csv(runs),
        "curves.csv": to_csv(_curve_rows(result)) if result["entry"]["curve"] else None,
        "benchmark.html": _page(track, result, entries),
    }
    write_files(folder, contents)
