"""A card with one row for each kind, as the sentences and the table that an operator reads."""

from collections.abc import Sequence

import numpy as np

from setupq_baselines.rules.card import ONE_QUEUE, Card, CardTable, has_instant_changeovers, number_cell
from setupq_baselines.rules.card_numbers import BATCHES, FULLEST, NEXT, CardNumbers
from setupq_env import Problem
from setupq_env.model.routes import routes

_GO_ROUND = "From here, go round"
_WHICH = ("the next kind down the card", "the highest kind on the card", "the fullest kind")  # by `choose`


def _headings(problem: Problem, numbers: CardNumbers) -> dict[str, str]:
    """The heading of each column of numbers that the card uses, in the order in which its steps come to them."""
    unit = f" ({problem.time_unit}s)" if problem.time_unit else ""
    picks = numbers.uses("pick_batch")
    headings = {
        "break_off_batch": "Break off for it at",
        "longest_wait": f"Take it next after a wait of{unit}",
        "family_batch": "Stay in the family for it at",
        "least_batch": "Stop waiting for it at" if picks else "Change over to it at",
        "pick_batch": "Count it as full at" if numbers.choose == FULLEST else "Go to it at",
    }
    return {column: heading for column, heading in headings.items() if numbers.uses(column) or column == "least_batch"}


def _steps(numbers: CardNumbers, quoted: dict[str, str]) -> list[str]:
    which = _WHICH[numbers.choose]
    first = "Run the present kind until none of its jobs is left"
    if "break_off_batch" in quoted and numbers.urgency_follows_rows:
        first += f", but break off for the highest kind above it that has reached {quoted['break_off_batch']}"
    elif "break_off_batch" in quoted:
        first += f", but break off for a kind of higher urgency that has reached {quoted['break_off_batch']}"
    steps = [f"{first}."]

    def add(instruction: str) -> None:
        opening = "When none is left" if len(steps) == 1 else "If there is no such kind"
        steps.append(f"{opening}, {instruction}.")

    if "longest_wait" in quoted:
        add(f"change over to {_WHICH[NEXT]} whose oldest job has waited {quoted['longest_wait']}")
    if "family_batch" in quoted:
        add(f"change over to {which} that is in the same family and has reached {quoted['family_batch']}")
    least = quoted["least_batch"]
    if "pick_batch" not in quoted:
        add(f"change over to {which} that has reached {least}")
        last = "if none has, wait"
    elif numbers.choose == FULLEST:
        add(f"wait, unless another kind has reached {least}")
        last = "once one has, change over to the fullest kind of all"
    else:
        add(f"wait, unless another kind has reached {least}")
        last = f"once one has, change over to {which} that has reached {quoted['pick_batch']} or, if none has, {least}"
    if len(steps) < 4:
        return [*steps, f"{last[0].upper()}{last[1:]}."]
    return [*steps[:-1], f"{steps[-1].removesuffix('.')}; {last}."]


def _notes(problem: Problem, numbers: CardNumbers, quoted: dict[str, str]) -> list[str]:
    """The small print, which settles what the steps leave open."""
    printed = np.array([getattr(numbers, column) for column in quoted])
    has_zero = any(0 in getattr(numbers, column) for column in BATCHES)
    goes_round = routes(problem).closed.any()
    breaks_off = "break_off_batch" in quoted

    reached = "A kind reaches a number when at least that many of its jobs wait."
    reached += " 0 is always reached." if has_zero else ""
    reached += " A dash is never reached." if np.isinf(printed).any() else ""
    moments = "each job and changeover, and each arrival while you wait"
    if problem.preemptive and breaks_off:
        moments = "each job and each arrival, even in the middle of a job"
    again = f"Go back to step 1 after {moments}."
    if has_instant_changeovers(problem) and (breaks_off or has_zero or goes_round):
        again += " After an instant changeover, first start a job or await any arrival."

    order = []
    if numbers.choose == NEXT or "longest_wait" in quoted:
        order.append("After the bottom row, go on from the top.")
    if numbers.choose == FULLEST:
        order.append(f"To find the fullest, divide each kind's jobs by {quoted['pick_batch']}.")
    if numbers.choose == FULLEST and 0 in numbers.least_batch:
        order.append("If no kind has jobs, take the highest other kind that has a 0.")
    if not numbers.urgency_follows_rows:
        order.append("Break off for the most urgent.")
    if numbers.choose == FULLEST or not numbers.urgency_follows_rows:
        order.append("On a tie, take the one nearer the top.")
    notes = [" ".join([reached, *order]), again]
    if goes_round:
        notes.append(
            f"If “{_GO_ROUND}” in the present kind's row sends you by another kind, change over to that one, do step 1 "
            "there, and then carry on to the kind that you chose."
        )
    return notes


def _ways_round(problem: Problem, numbers: CardNumbers, at: int) -> str:
    """Such as "to white, red: by grey". Where most switches are closed, it lists the open ones instead."""
    closed, next_hops, _ = routes(problem)
    names = problem.names
    by_hop: dict[str, list[str]] = {}
    for target in numbers.order[closed[at, numbers.order]]:
        by_hop.setdefault(names[next_hops[at, target]], []).append(names[target])
    parts = {hop: f"to {', '.join(targets)}: by {hop}" for hop, targets in by_hop.items()}
    direct = [names[target] for target in numbers.order if target != at and not closed[at, target]]
    busiest = max(by_hop, key=lambda hop: len(by_hop[hop]), default="")
    if busiest and len(by_hop[busiest]) > len(direct) + 1:
        del parts[busiest]
        return "; ".join([f"to {', '.join(direct)}: straight", *parts.values(), f"to any other: by {busiest}"])
    return "; ".join(parts.values())


def card_in_words(problem: Problem, numbers: CardNumbers, family_names: Sequence[str]) -> Card:
    """Columns and words that the card makes no use of are left out."""
    if problem.n_queues == 1:
        return ONE_QUEUE
    headings = _headings(problem, numbers)
    columns = {"Kind": list(problem.names)}
    if "family_batch" in headings:
        columns["Family"] = list(family_names)
    if not numbers.urgency_follows_rows:
        columns["Urgency"] = [str(urgency) for urgency in numbers.urgency]
    for column, heading in headings.items():
        columns[heading] = [number_cell(number) for number in getattr(numbers, column)]
    if routes(problem).closed.any():
        columns[_GO_ROUND] = [_ways_round(problem, numbers, at) for at in range(problem.n_queues)]
    rows = tuple(tuple(cells[queue] for cells in columns.values()) for queue in numbers.order)

    quoted = {column: f"its “{heading}” number" for column, heading in headings.items()}
    steps = tuple(_steps(numbers, quoted))
    notes = tuple(_notes(problem, numbers, quoted))
    return Card(steps, tuple(columns), (CardTable("", None, rows),), notes)
