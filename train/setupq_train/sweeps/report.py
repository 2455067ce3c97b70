"""The files that a sweep leaves: a page, a plot, and its figures as CSV and JSON."""

from functools import partial
from pathlib import Path

from setupq_env.files.storage import write_atomically
from setupq_train.output import terminal
from setupq_train.output.files import Json, to_json, write_csv
from setupq_train.output.html import render_page
from setupq_train.output.plotting import at_two_widths, to_png
from setupq_train.sweeps import wording
from setupq_train.sweeps.plots import gap_figure, range_figure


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


def write_report(result: Json, folder: Path) -> None:
    write_atomically(folder / "sweep.json", to_json(result))
    write_csv(folder / "sweep.csv", result["results"])
    write_csv(folder / "runs.csv", result["runs"])
    figure = gap_figure(result) if result["variation"] is None else range_figure(result, list(result["problems"]))
    write_atomically(folder / "sweep.png", to_png(figure))
    write_atomically(folder / "sweep.html", _page(result))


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
