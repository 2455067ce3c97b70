"""What the paper prints: its examples' results, its mean gaps, and the problem behind its figure."""

import re
from typing import NamedTuple

from setupq_env import Problem, SetupqError, load_problem
from setupq_env.messages import quoted
from setupq_env.model.examples import example_rows

EXAMPLES = range(1, 93)
GROUPS = {"1-22": range(1, 23), "23-40": range(23, 41), "41-92": range(41, 93)}  # two, three and four queues
FIGURE_EXAMPLE = 4
FIGURE_SETUP_COSTS = (2, 4, 8, 16, 32, 64, 128, 256)
FIGURE_POLICIES = ("optimal", "heuristic", "exhaustive", "cmu")
# The mean gaps in the text, each with half a unit of its last digit.
MEAN_GAPS = {
    ("1-22", "heuristic"): (0.015, 0.0005),
    ("1-22", "exhaustive"): (0.27, 0.005),
    ("1-22", "cmu"): (0.38, 0.005),
    ("23-40", "heuristic"): (0.03, 0.005),
}


class Printed(NamedTuple):
    """A cost in a table. `ci` is its 99% half-width; an optimum has none."""

    cost: float
    ci: float | None
    decimals: int

    @property
    def error(self) -> float:
        """The interval and the rounding together."""
        return (self.ci or 0) + 0.5 * 10**-self.decimals


def table_of(example: int) -> int:
    return int(example_rows()[f"paper-{example}"]["table"])


def printed(example: int, policy: str) -> Printed | None:
    row = example_rows()[f"paper-{example}"]
    if not row.get(policy):
        return None
    # The data has no trailing zeros. A value has as many decimals as its interval, and an optimum as the heuristic.
    column = "heuristic" if policy == "optimal" else policy
    decimals = max(1, *(len(row[key].partition(".")[2]) for key in (policy, column, f"{column}_ci")))
    return Printed(float(row[policy]), None if policy == "optimal" else float(row[f"{policy}_ci"]), decimals)


def figure_problem(setup_cost: float) -> Problem:
    """Figure 1 is example 4, with its queues in the other order and both set-up costs varied."""
    document = load_problem(f"paper-{FIGURE_EXAMPLE}").to_dict()
    for queue in document["queue"]:
        queue["setup_cost"] = setup_cost
    return load_problem(document)


def parse_examples(text: str) -> list[int]:
    """The numbers in a list such as "4,41-52", in order."""
    chosen: set[int] = set()
    for part in text.split(","):
        match = re.fullmatch(r"\s*([0-9]{1,9})\s*(?:-\s*([0-9]{1,9})\s*)?", part)
        first, last = (int(match[1]), int(match[2] or match[1])) if match else (0, 0)
        if not (first in EXAMPLES and last in EXAMPLES and first <= last):
            raise SetupqError(
                f"Cannot read {quoted(part)} as examples. Give numbers from 1 to {EXAMPLES[-1]}, or rising ranges of "
                "them, such as 1-22 or 4,41-52."
            )
        chosen.update(range(first, last + 1))
    return sorted(chosen)
