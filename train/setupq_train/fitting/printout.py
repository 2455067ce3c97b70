"""A fit as the command prints it."""

import math

from setupq_env.messages import quoted
from setupq_train.fitting.estimates import CONFIDENCE, Figure
from setupq_train.fitting.files import FIGURE_TITLES
from setupq_train.fitting.fit import Fit
from setupq_train.output.terminal import show, table, wrapped
from setupq_train.output.text import command_line, count, number, percent, plain

_MOST_ROWS = 40


def show_fit(result: Fit) -> None:
    taken = ", ".join(f"{role} is {quoted(heading)}" for role, heading in result.columns.items())
    show(wrapped(f"Columns: {taken}."))
    show()
    _show_queues(result)
    for figure in result.figures:
        if figure.queue is None:
            show(f"{FIGURE_TITLES[figure.key]}: {_with_interval(figure)}, from {count(figure.cases, 'breakdown')}")
    show(f"Load, without changeovers: {percent(result.problem.load)}")
    show(
        wrapped(f"Brackets hold {CONFIDENCE:.0%} intervals. The workbook's last sheet has every figure and its cases.")
    )
    show()
    for note in result.notes:
        show("- " + wrapped(note, indent=2).replace("\n", "\n  "))

    files = [result.problem_file, result.orders_file] if result.orders_file else [result.problem_file]
    replay = ["--orders", result.orders_file] if result.orders_file else []
    report = result.problem_file.with_name("report")
    show(f"\nWrote {' and '.join(map(str, files))}. Next, run:")
    show("  " + command_line("setupq", "compare", result.problem_file, *replay, "--out", report))


def _show_queues(result: Fit) -> None:
    figures = {(figure.queue, figure.key): figure for figure in result.figures}
    rows = []
    for queue in result.problem.queues[:_MOST_ROWS]:
        rate = figures[queue.name, "arrival_rate"]
        run_time = figures[queue.name, "mean_service_time"]
        row = [plain(queue.name, 30), f"{rate.cases:,}", _with_interval(rate), _with_interval(run_time)]
        row.append(number(queue.service_scv, 2))
        if setup := figures.get((queue.name, "setup_time")):
            row += [f"{setup.cases:,}", _with_interval(setup)]
        rows.append(row)
    headers = ["Kind", "Orders", "Orders per hour", "Run time (h)", "Scv", "Changeovers", "Changeover time (h)"]
    show(table(headers[: len(rows[0])], rows))
    if result.problem.n_queues > _MOST_ROWS:
        show(f"... and {count(result.problem.n_queues - _MOST_ROWS, 'more kind')}")
    show()


def _with_interval(figure: Figure) -> str:
    value = number(figure.value, 3)
    return value if math.isnan(figure.low) else f"{value} ({number(figure.low, 2)}–{number(figure.high, 2)})"
