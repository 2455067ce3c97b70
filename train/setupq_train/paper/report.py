"""The files that `reproduce` leaves: a page, a picture, and its figures as CSV and JSON."""

from functools import partial
from pathlib import Path

from setupq_env import load_problem
from setupq_train.output.files import Json, to_csv, to_json
from setupq_train.output.folders import write_files
from setupq_train.output.html import render_page
from setupq_train.output.plotting import at_two_widths, to_png
from setupq_train.output.terminal import show, table
from setupq_train.paper import wording
from setupq_train.paper.agreement import RIVALS
from setupq_train.paper.plots import draw_gaps, draw_setup_costs, paper_figure
from setupq_train.paper.printed import FIGURE_POLICIES
from setupq_train.policies import entry

FILES = ("paper.json", "paper.csv", "figure.csv", "paper.png", "paper.html")


def _example_rows(result: Json) -> list[Json]:
    rows = []
    for row in result["examples"]:
        for policy, cell in row["policies"].items():
            other = cell["other_reading"] or {}
            line = {"table": row["table"], "example": row["example"], "policy": policy, **cell}
            line["other_reading"] = other.get("name")
            rows.append(line | {f"other_{key}": other.get(key) for key in ("cost", "ci", "agrees")})
    return rows


def _figure_rows(result: Json) -> list[Json]:
    return [
        {"setup_cost": point["setup_cost"], "policy": policy, **found}
        for point in result["figure"]
        for policy, found in point["policies"].items()
    ]


def _inputs(example: int) -> list[str]:
    """λ, μ, c and K, each with a figure for every queue."""
    queues = load_problem(f"paper-{example}").queues
    keys = ("arrival_rate", "service_rate", "holding_cost", "setup_cost")
    return [", ".join(f"{getattr(queue, key):g}" for queue in queues) for key in keys]


def _command(settings: Json) -> str:
    examples = settings["examples"]
    firsts = [example for example in examples if example - 1 not in examples]
    lasts = [example for example in examples if example + 1 not in examples]
    spans = [str(first) if first == last else f"{first}-{last}" for first, last in zip(firsts, lasts, strict=True)]
    words = ["setupq reproduce --examples", ",".join(spans), f"--seed {settings['seed']}"]
    if training := settings["training"]:
        words.append(f"--train --algo {training['algo']}")
        words += [f"--steps {training['steps']}"] if training["steps"] else []
    return " ".join([*words, "--out DIR"])


def _page(result: Json) -> str:
    gap_plots = at_two_widths(partial(paper_figure, result, [draw_gaps]), 9.5, "Each example's gap")
    costs = "Each policy's cost as the set-up costs rise"
    return render_page(
        "paper.html",
        result=result,
        verdict=wording.verdict(result),
        readings=wording.reading_lines(result),
        gap_table=wording.gap_table(result),
        differences=wording.differences(result),
        tables=wording.example_tables(result),
        stored_note=wording.stored_note(result).replace("`", ""),
        inputs={example: _inputs(example) for example in result["settings"]["examples"]},
        gap_plots=gap_plots,
        figure_plots=result["figure"] and at_two_widths(partial(paper_figure, result, [draw_setup_costs]), 6.5, costs),
        figure_policies=FIGURE_POLICIES,
        entry=entry,
        with_gaps=("heuristic", *RIVALS, "agent"),
        command=_command(result["settings"]),
    )


def write_report(result: Json, folder: Path) -> None:
    panels, width = ([draw_setup_costs, draw_gaps], 9.6) if result["figure"] else ([draw_gaps], 7.5)
    tables = (to_json(result), to_csv(_example_rows(result)), to_csv(_figure_rows(result)))
    contents = (*tables, to_png(paper_figure(result, panels, width)), _page(result))
    write_files(folder, dict(zip(FILES, contents, strict=True)))


def show_result(result: Json) -> None:
    for each in wording.example_tables(result):
        show(f"Table {each.number}: {each.subject}", "bold")
        show(table(*wording.compact(each)))
        show()
    show("Each cell is printed → recomputed. * The two differ. ~ They differ, but another reading of the paper fits.")
    if note := wording.stored_note(result):
        show(note)
    show("\nMean gap to the optimum", "bold")
    show(table(*wording.gap_table(result), left=(0, 1, 4, 5)))
    show(f"\n{wording.verdict(result)}")
    for line in wording.reading_lines(result):
        show(f"- {line}")
