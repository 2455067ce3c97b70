"""The files that the benchmark leaves: a page, and its figures as CSV and JSON."""

from pathlib import Path

from setupq_train.benchmarking.problems import DESCRIPTIONS, UNSOLVED
from setupq_train.output.files import Json, to_csv, to_json
from setupq_train.output.folders import write_files
from setupq_train.output.html import render_page
from setupq_train.output.text import percent

FILES = ("benchmark.json", "benchmark.csv", "runs.csv", "benchmark.html")
_MEAN = ("name", "knows", "seeds", "steps", "over_budget", "mean_gap", "mean_gap_ci")


def gap_text(gap: float | None, ci: float | None, otherwise: str = "") -> str:
    if gap is None or ci is None:
        return otherwise
    half_width = percent(max(ci, 1e-4))  # a narrower one would be shown as 0
    return f"{percent(gap)} ± {half_width.removesuffix('%')}"


def ranked(entries: list[Json]) -> list[Json]:
    """The best first, each with its `cells`: the mean gap, then the gap on each problem."""
    rows = []
    for entry in sorted(entries, key=lambda entry: (entry["mean_gap"] is None, entry["mean_gap"])):
        own = [entry["problems"].get(name) for name in DESCRIPTIONS]
        cells = ["not run" if each is None else gap_text(each["gap"], each["gap_ci"], each["status"]) for each in own]
        rows.append(entry | {"cells": [gap_text(entry["mean_gap"], entry["mean_gap_ci"], "none"), *cells]})
    return rows


def write_report(result: Json, folder: Path) -> None:
    entries = [result["entry"] | {"stored": False}, *(each | {"stored": True} for each in result["stored"].values())]
    gaps = [
        {key: entry[key] for key in ("stored", *_MEAN)} | {"problem": name} | own
        for entry in entries
        for name, own in entry["problems"].items()
    ]
    page = render_page("benchmark.html", result=result, rows=ranked(entries), problems=DESCRIPTIONS, unsolved=UNSOLVED)
    contents = (to_json(result), to_csv(gaps, first=("name", "problem")), to_csv(result["entry"]["runs"]), page)
    write_files(folder, dict(zip(FILES, contents, strict=True)))
