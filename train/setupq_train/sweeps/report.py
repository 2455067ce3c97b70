"""The files that a sweep leaves: a page, a plot, and its figures as CSV and JSON."""

from pathlib import Path
from typing import Any

from setupq_env.files.storage import write_atomically
from setupq_train.output.html import render_page
from setupq_train.output.plotting import to_png, to_svg
from setupq_train.output.tables import write_csv
from setupq_train.output.terminal import to_json
from setupq_train.sweeps import wording
from setupq_train.sweeps.plots import gap_figure, range_figure

_WIDTHS = {"wide": 7.5, "narrow": 3.8}


def _page(result: dict[str, Any]) -> str:
    variation = result["variation"]
    overview, sections = {}, []
    if variation is None:
        overview = {size: to_svg(gap_figure(result, width), "Each policy's gap") for size, width in _WIDTHS.items()}
    for name, rows in wording.rows_by_problem(result).items():
        headers, cells = wording.summary_table(result, rows)
        plots = {}
        if variation is not None:
            for size, width in _WIDTHS.items():
                plots[size] = to_svg(range_figure(result, [name], width), f"Each policy's cost on {name}")
        sections.append({"name": name, "headers": headers, "cells": cells, "plots": plots})
    return render_page(
        "sweep.html",
        result=result,
        title="Policies across seeds" if variation is None else wording.axis_title(variation),
        legend=wording.legend(result),
        remarks=wording.remarks(result),
        overview=overview,
        sections=sections,
    )


def write_report(result: dict[str, Any], folder: Path) -> None:
    write_atomically(folder / "sweep.json", to_json(result))
    write_csv(folder / "sweep.csv", result["results"])
    write_csv(folder / "runs.csv", result["runs"])
    figure = gap_figure(result) if result["variation"] is None else range_figure(result, list(result["problems"]))
    write_atomically(folder / "sweep.png", to_png(figure))
    write_atomically(folder / "sweep.html", _page(result))
