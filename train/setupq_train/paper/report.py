"""The files that `reproduce` leaves: a page, a picture, and its figures as CSV and JSON."""

from pathlib import Path
from typing import Any

from setupq_env import load_problem
from setupq_env.files.storage import write_atomically
from setupq_train.output.html import render_page
from setupq_train.output.plotting import to_png, to_svg
from setupq_train.output.tables import write_csv
from setupq_train.output.terminal import to_json
from setupq_train.paper import wording
from setupq_train.paper.plots import gap_figure, overview_figure, setup_cost_figure
from setupq_train.paper.printed import FIGURE_POLICIES
from setupq_train.tasks.measurements import policy_title


def _example_rows(result: dict[str, Any]) -> list[dict[str, Any]]:
    rows = []
    for row in result["examples"]:
        for policy, cell in row["policies"].items():
            other = cell["other_reading"] or {}
            line = {"table": row["table"], "example": row["example"], "policy": policy, **cell}
            line["other_reading"] = other.get("name")
            rows.append(line | {f"other_{key}": other.get(key) for key in ("cost", "ci", "agrees")})
    return rows


def _figure_rows(result: dict[str, Any]) -> list[dict[str, Any]]:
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


def _command(settings: dict[str, Any]) -> str:
    examples = settings["examples"]
    firsts = [example for example in examples if example - 1 not in examples]
    lasts = [example for example in examples if example + 1 not in examples]
    spans = [str(first) if first == last else f"{first}-{last}" for first, last in zip(firsts, lasts, strict=True)]
    words = ["setupq reproduce --examples", ",".join(spans), f"--seed {settings['seed']}"]
    if training := settings["training"]:
        words.append(f"--train --algo {training['algo']}")
        words += [f"--steps {training['steps']}"] if training["steps"] else []
    return " ".join([*words, "--out DIR"])


def _page(result: dict[str, Any]) -> str:
    gaps = "The gap to the optimum on each example"
    costs = "Each policy's cost as the set-up costs rise"
    gap_plots = {size: to_svg(gap_figure(result, width), gaps) for size, width in (("wide", 9.5), ("narrow", 3.8))}
    sizes = (("wide", 6.5), ("narrow", 3.8)) if result["figure"] else ()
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
        figure_plots={size: to_svg(setup_cost_figure(result, width), costs) for size, width in sizes},
        figure_policies=FIGURE_POLICIES,
        title_of=policy_title,
        command=_command(result["settings"]),
    )


def write_report(result: dict[str, Any], folder: Path) -> None:
    write_atomically(folder / "paper.json", to_json(result))
    write_csv(folder / "paper.csv", _example_rows(result))
    write_csv(folder / "figure.csv", _figure_rows(result))
    write_atomically(folder / "paper.png", to_png(overview_figure(result)))
    write_atomically(folder / "paper.html", _page(result))
