"""Printed values against recomputed ones. Two agree if they differ by no more than their errors added together."""

import math
from collections.abc import Mapping
from statistics import fmean
from typing import Any

from setupq_baselines import RULES
from setupq_env.evaluation.estimates import Estimate, gap_to
from setupq_train.output.files import Json
from setupq_train.paper.printed import GROUPS, MEAN_GAPS, Printed, printed, table_of
from setupq_train.paper.readings import reading_of
from setupq_train.policies import TUNED
from setupq_train.tasks.measurements import Measurement

RIVALS = (TUNED, "pretrained")  # what a trained agent must beat, besides the paper's rules
POLICIES = ("optimal", *RULES, *RIVALS, "agent")
Key = tuple[int, str, str | None]  # example, policy, and the reading's name or None for the paper as described
Cell = Json  # a `Measurement`, and how it stands to the printed value and to the optimum


def agrees(value: Printed | None, found: Measurement) -> bool | None:
    """None if either is missing."""
    if value is None or found["cost"] is None or found["ci"] is None:
        return None
    return abs(value.cost - found["cost"]) <= value.error + found["ci"]


def _gap(found: Mapping[str, Any], optimum: Mapping[str, Any]) -> Estimate | tuple[None, None]:
    if found["cost"] is None or optimum["cost"] is None:
        return None, None
    return gap_to(Estimate(found["cost"], found["ci"]), Estimate(optimum["cost"], optimum["ci"]))


def example_row(example: int, found: Mapping[Key, Measurement]) -> Json:
    cells: dict[str, Cell] = {}
    for policy in (policy for policy in POLICIES if (example, policy, None) in found):
        own = found[example, policy, None]
        value = printed(example, policy)
        reading = reading_of(example, policy)
        gap, gap_ci = (None, None) if policy == "optimal" else _gap(own, found[example, "optimal", None])
        cells[policy] = {
            "printed": value and value.cost,
            "printed_ci": value and value.ci,
            **own,
            "agrees": agrees(value, own),
            "gap": gap,
            "gap_ci": gap_ci,
            "other_reading": None,
        }
        if reading is not None:
            other = found[example, policy, reading]
            cells[policy]["other_reading"] = {"name": reading, **other, "agrees": agrees(value, other)}
    return {"example": example, "table": table_of(example), "policies": cells}


def is_explained(cell: Cell) -> bool:
    """It differs as the paper describes it, and agrees under the other reading."""
    return cell["agrees"] is False and bool(cell["other_reading"] and cell["other_reading"]["agrees"])


def tally(cells: list[Cell]) -> dict[str, int]:
    compared = [cell for cell in cells if cell["agrees"] is not None]
    agree = sum(cell["agrees"] for cell in compared)
    explained = sum(map(is_explained, compared))
    differ = len(compared) - agree - explained
    return {"compared": len(compared), "agree": agree, "fit_other_reading": explained, "differ": differ}


def _mean_gap(pairs: list[tuple[Cell, Cell]]) -> tuple[float, float]:
    """Over pairs of a cost and its optimum. Simulation errors are independent; an optimum's bounds need not be."""
    gap = fmean(_gap(cell, optimum)[0] or 0.0 for cell, optimum in pairs)
    noise = math.hypot(*(cell["ci"] / optimum["cost"] for cell, optimum in pairs)) / len(pairs)
    return gap, noise + fmean(cell["cost"] * optimum["ci"] / optimum["cost"] ** 2 for cell, optimum in pairs)


def _printed_noise(examples: range, policy: str) -> float:
    """The error that the printed intervals and rounding leave in the paper's own mean gap."""
    errors = []
    for example in examples:
        value = printed(example, policy)
        optimum = printed(example, "optimal")
        assert value and optimum
        errors.append(value.error / optimum.cost)
    return math.hypot(*errors) / len(errors)


def _against_text(group: str, policy: str, pairs: list[tuple[Cell, Cell]]) -> Json:
    """How the whole group's mean gap stands to the one in the paper's text."""
    claim, rounding = MEAN_GAPS[group, policy]
    error = rounding + _printed_noise(GROUPS[group], policy)
    gap, ci = _mean_gap(pairs)
    verdict: Json = {"printed": claim, "printed_ci": error, "agrees": abs(gap - claim) <= error + ci}
    names = [cell["other_reading"]["name"] for cell in pairs[0] if cell["other_reading"]]
    others = [(cell["other_reading"] or cell, optimum["other_reading"] or optimum) for cell, optimum in pairs]
    if names and all(cell["cost"] is not None for pair in others for cell in pair):
        gap, ci = _mean_gap(others)
        verdict["other_reading"] = {"name": names[0], "gap": gap, "ci": ci, "agrees": abs(gap - claim) <= error + ci}
    return verdict


def mean_gaps(rows: list[Json]) -> list[Json]:
    """Each policy's mean gap on two, three and four queues. Only a whole group is held against the paper's text."""
    means = []
    for group, examples in GROUPS.items():
        for policy in POLICIES[1:]:
            tried = [row for row in rows if row["example"] in examples and policy in row["policies"]]
            known = [row for row in tried if row["policies"][policy]["gap"] is not None]
            if not known:
                continue
            pairs = [(row["policies"][policy], row["policies"]["optimal"]) for row in known]
            gap, ci = _mean_gap(pairs)
            worst = max(known, key=lambda row: row["policies"][policy]["gap"])
            mean = {"group": group, "policy": policy, "count": len(known), "missing": len(tried) - len(known)}
            mean |= {"gap": gap, "ci": ci, "worst": worst["policies"][policy]["gap"], "worst_example": worst["example"]}
            mean |= dict.fromkeys(("printed", "printed_ci", "agrees", "other_reading"))
            if (group, policy) in MEAN_GAPS and len(known) == len(examples):
                mean |= _against_text(group, policy, pairs)
            means.append(mean)
    return means
