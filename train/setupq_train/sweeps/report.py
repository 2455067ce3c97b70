"""The files that a sweep leaves: a page, a plot, and its figures as CSV and JSON."""

from functools import partial
from pathlib import Path

from setupq_train.output import terminal
from setupq_train.output.files import Json, to_csv, to_json
from setupq_train.output.folders import write_files
from setupq_train.output.html import render_page
from setupq_train.output.plotting import at_two_widths, to_png
from setupq_train.sweeps import wording
from setupq_train.sweeps.plots import gap_figure, range_figure

FILES = ("sweep.json", "sweep.csv", "runs.csv", "sweep.png", "sweep.html")
_LAST_COLUMNS = ("kept", "kept_start", "same_as")  # so that the others stay where an earlier release had them


def _page(result: Json) -> str:
    variation = result["variation"]
    overview = {} if variation else at_two_widths(partial(gap_figure, result), 7.5, "Each policy's gap")
    sections = []
    for name, rows in wording.rows_by_problem(result).items():
        headers, cells = wording.summary_table(result, rows)
        plots = variation and at_two_widths(partial(range_figure, result, [name]), 7.5, f"Each policy's cost on {name}")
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


def _csv(result: Json, rows: list[Json]) -> bytes:
    rows = [row | {"time_unit": wording.time_unit(result, row["problem"])} for row in rows]
    return to_csv(rows, first=[column for column in rows[0] if column not in _LAST_COLUMNS])


def write_report(result: Json, folder: Path) -> None:
    figure = gap_figure(result) if result["variation"] is None else range_figure(result, list(result["problems"]))
    means = _csv(result, result["results"])
    runs = _csv(result, result["runs"])
    contents = (to_json(result), means, runs, to_png(figure), _page(result))
    write_files(folder, dict(zip(FILES, contents, strict=True)))


def show_result(result: Json, as_json: bool) -> None:
    variation = result["variation"]
    if not as_json:
        for name, rows in wording.rows_by_problem(result).items():
            terminal.show(name if variation is None else f"{name}: {wording.axis_title(variation)}", "bold")
            headers, cells = wording.summary_table(result, rows)
            terminal.show(terminal.table(headers, cells, left=[headers.index("Policy")]))
            terminal.show()
        terminal.show(wording.legend(result))
    for remark in wording.remarks(result):
        (terminal.say if as_json else terminal.show)(remark, "yellow")
