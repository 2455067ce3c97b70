"""A comparison as the terminal shows it."""

import textwrap

from rich.table import Table

from setupq_train.comparison.cautions import method_notes
from setupq_train.comparison.copies import merge_copies
from setupq_train.comparison.findings import findings, learners, learning_verdict
from setupq_train.comparison.history_findings import history_findings
from setupq_train.comparison.result import Standings, cost_of
from setupq_train.output import terminal
from setupq_train.output.learning import CURVE_CAVEAT, curve_chart
from setupq_train.output.text import number, per, percent, plain, rounded_down, with_interval
from setupq_train.report.history_tables import policy_table


def _ranking(comparison: Standings) -> Table:
    rows = []
    if (optimal := comparison.optimal) is not None:
        name = "optimal (stored)" if optimal.stored else "optimal"
        rows.append([name, with_interval(optimal.cost, optimal.error, 5), "", "", ""])
    if comparison.lower_bound is not None:
        rows.append(["lower bound", rounded_down(comparison.lower_bound.cost), "", "", ""])
    for name in comparison.ranking:
        result = comparison.results[name]
        gap = comparison.gap(name)
        label = plain(name + comparison.remark(name), 44)
        if gap is None:
            rows.append([label, result.status, "", "", ""])
            continue
        cost = cost_of(result)
        is_reference = optimal is None and name == comparison.best
        distance = "best" if is_reference else f"{percent(gap.value, signed=True)} ± {percent(gap.ci)}"
        parts = [number(part or 0.0, like=cost.value) for part in (result.holding_cost, result.setup_cost)]
        rows.append([label, with_interval(*cost), distance, *parts])
    gap_header = "Gap to best" if optimal is None else "Gap to optimum"
    return terminal.table(
        ["Policy", f"Cost {per(comparison.problem.time_unit)}", gap_header, "Holding", "Set-up"], rows
    )


def _blocks(comparison: Standings) -> list[tuple[str | Table, str]]:
    """Each part of the text, with its style."""
    comparison = merge_copies(comparison)
    answer = findings(comparison)
    intervals = f"A simulated ± is a 99% interval (seed {comparison.settings.seed})."
    return [
        (_ranking(comparison), ""),
        *((terminal.wrapped(note), "dim") for note in (intervals, *method_notes(comparison))),
        ("", ""),
        (terminal.wrapped(answer.headline), "bold"),
        (terminal.wrapped(answer.cost), ""),
        *((textwrap.indent(terminal.wrapped(saving, 2), "  "), "") for saving in answer.savings.values()),
        *((terminal.wrapped(words), "") for words in answer.lead_times),
        *((terminal.wrapped(caution), "yellow") for caution in answer.cautions),
        *_learning_blocks(comparison),
        *_history_blocks(comparison),
    ]


def _learning_blocks(comparison: Standings) -> list[tuple[str | Table, str]]:
    """The curve of each agent that passed a rule in training."""
    blocks: list[tuple[str | Table, str]] = []
    for name, agent in learners(comparison).items():
        if verdict := learning_verdict(comparison, name, agent):
            blocks += [
                (f"\nHow {comparison.phrase(name)}{comparison.remark(name)} learned", "bold"),
                (curve_chart(agent), ""),
                (terminal.wrapped(CURVE_CAVEAT), "dim"),
                ("", ""),
                (terminal.wrapped(verdict), "bold"),
            ]
    return blocks


def _history_blocks(comparison: Standings) -> list[tuple[str | Table, str]]:
    """They come last, so that the answer for the real orders is what stays on the screen."""
    answer = history_findings(comparison)
    if answer is None or comparison.history is None:
        return []
    headings, rows = policy_table(comparison, comparison.history)
    return [
        ("\nYour orders, replayed", "bold"),
        (terminal.table(headings, [[plain(title, 44), *cells] for title, *cells in rows]), ""),
        ("", ""),
        (terminal.wrapped(answer.headline), "bold"),
        *((terminal.wrapped(words), "") for words in (answer.saving, *answer.details)),
    ]


def show_comparison(comparison: Standings) -> None:
    for block, style in _blocks(comparison):
        terminal.show(block, style)


def comparison_text(comparison: Standings) -> str:
    return "\n".join(block if isinstance(block, str) else terminal.as_text(block) for block, _ in _blocks(comparison))
