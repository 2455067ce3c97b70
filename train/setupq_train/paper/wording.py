"""The result of `reproduce` in words and table cells, for the terminal and the page alike."""

import math
from typing import NamedTuple

from setupq_train.output.files import Json
from setupq_train.output.text import count, number, percent
from setupq_train.paper.agreement import POLICIES, Cell, is_explained
from setupq_train.paper.printed import GROUPS, printed
from setupq_train.paper.readings import READINGS
from setupq_train.policies import entry

_SUBJECTS = {
    1: "two queues, preemptive",
    2: "three queues, non-preemptive",
    4: "four queues, heavy load",
    5: "four queues, light load",
}
_MARKS = {"differs": "*", "explained": "~"}


class ShownCell(NamedTuple):
    printed: str
    printed_ci: str
    cost: str
    ci: str
    gap: str
    verdict: str  # "agrees", "differs", "explained", or empty if there is nothing to compare
    other_reading: str

    @property
    def mark(self) -> str:
        return _MARKS.get(self.verdict, "")


class ShownTable(NamedTuple):
    number: int
    subject: str
    policies: list[str]
    rows: dict[int, dict[str, ShownCell]]  # by example, then by policy


def _gap(gap: float, ci: float) -> str:
    return f"{100 * gap:z.1f}% ± {100 * ci:.1f}" if ci >= 0.0005 else f"{100 * gap:z.2f}% ± {100 * ci:.2f}"


def _error(found: Json) -> str:
    """Rounded up to the last digit that the cost shows."""
    decimals = len(number(found["cost"]).partition(".")[2])
    return f"{math.ceil(found['ci'] * 10**decimals) / 10**decimals:.{decimals}f}"


def _shown(example: int, policy: str, cell: Cell) -> ShownCell:
    value = printed(example, policy)
    other = cell["other_reading"]
    verdict = "explained" if is_explained(cell) else {True: "agrees", False: "differs", None: ""}[cell["agrees"]]
    return ShownCell(
        printed="" if value is None else f"{value.cost:.{value.decimals}f}",
        printed_ci="" if value is None or value.ci is None else f"{value.ci:.{value.decimals}f}",
        cost=cell["status"] if cell["cost"] is None else number(cell["cost"]),
        ci="" if cell["cost"] is None else _error(cell),
        gap="" if cell["gap"] is None else _gap(cell["gap"], cell["gap_ci"]),
        verdict=verdict,
        other_reading=f"{number(other['cost'])} ± {_error(other)}" if other and other["cost"] is not None else "",
    )


def example_tables(result: Json) -> list[ShownTable]:
    tables = []
    for table, subject in _SUBJECTS.items():
        rows = {
            row["example"]: {policy: _shown(row["example"], policy, cell) for policy, cell in row["policies"].items()}
            for row in result["examples"]
            if row["table"] == table
        }
        if rows:
            tables.append(ShownTable(table, subject, list(next(iter(rows.values()))), rows))
    return tables


def compact(table: ShownTable) -> tuple[list[str], list[list[str]]]:
    """Headers and cells narrow enough for a terminal: no intervals, and printed → recomputed in one cell."""
    rows = []
    for example, cells in table.rows.items():
        pairs = [f"{cell.printed}→" * bool(cell.printed) + cell.cost + (cell.mark or " ") for cell in cells.values()]
        rows.append([str(example), *pairs])
    return ["Ex.", *(entry(policy).title for policy in table.policies)], rows


def gap_table(result: Json) -> tuple[list[str], list[list[str]]]:
    rows = []
    for mean in result["mean_gaps"]:
        whole = mean["count"] == len(GROUPS[mean["group"]])
        other = mean["other_reading"]
        verdict = {True: "yes", False: "no", None: ""}[mean["agrees"]]
        remark = f"{mean['missing']} without a gap" if mean["missing"] else entry(mean["policy"]).remark
        if other:
            verdict += f"; {other['name']} {percent(other['gap'])}: {'yes' if other['agrees'] else 'no'}"
        rows.append(
            [
                mean["group"] if whole else f"{mean['count']} of {mean['group']}",
                entry(mean["policy"]).title + (f" ({remark})" if remark else ""),
                "" if mean["printed"] is None else f"{100 * mean['printed']:g}% ± {100 * mean['printed_ci']:.1f}",
                _gap(mean["gap"], mean["ci"]),
                verdict,
                f"{percent(mean['worst'])} (ex. {mean['worst_example']})",
            ]
        )
    return ["Examples", "Policy", "Printed", "Recomputed", "Agree", "Worst"], rows


def verdict(result: Json) -> str:
    tally = result["agreement"]
    sentence = f"{tally['agree']} of {count(tally['compared'], 'printed value')} agree within both errors."
    if tally["agree"] == tally["compared"]:
        return sentence
    fitting = tally["fit_other_reading"]
    differing = tally["differ"]
    return f"{sentence} Of the rest, another reading of the paper fits {fitting}, which leaves {differing}."


def reading_lines(result: Json) -> list[str]:
    """How each column with another reading fares under both."""
    lines = []
    for reading in READINGS.values():
        cells = [row["policies"][reading.policy] for row in result["examples"] if row["example"] in reading.examples]
        if cells:
            described = sum(bool(cell["agrees"]) for cell in cells)
            other = sum(bool(cell["other_reading"]["agrees"]) for cell in cells)
            column = f"{entry(reading.policy).title}, examples {reading.examples[0]}-{reading.examples[-1]}"
            lines.append(
                f"{column}: {described} of {len(cells)} agree under {reading.described}, as the paper has it, "
                f"and {other} under {reading.fitting}."
            )
    return lines


def differences(result: Json) -> list[tuple[int, str, ShownCell, str]]:
    """Each value that no reading fits, the furthest first, with how far the printed one is from the nearer reading."""
    found = []
    for row in result["examples"]:
        for policy, cell in row["policies"].items():
            if cell["agrees"] is False and not is_explained(cell):
                costs = [each["cost"] for each in (cell, cell["other_reading"]) if each and each["cost"]]
                excess = min((cell["printed"] / cost - 1 for cost in costs), key=abs)
                found.append((excess, row["example"], policy, cell))
    found.sort(key=lambda each: (-abs(each[0]), each[1], POLICIES.index(each[2])))
    return [
        (example, entry(policy).title, _shown(example, policy, cell), percent(excess, signed=True))
        for excess, example, policy, cell in found
    ]


def stored_note(result: Json) -> str:
    stored = sum(row["policies"]["optimal"]["method"] == "stored" for row in result["examples"])
    if not stored:
        return ""
    which = "The optima are" if stored == len(result["examples"]) else f"{stored} of the optima are"
    return f"{which} stored results of setupq's own solver; `setupq solve paper-N` computes one afresh."
