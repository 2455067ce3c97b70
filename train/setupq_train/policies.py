"""Every policy that setupq knows by name. An entry here puts it in comparisons, sweeps, the help and the plots.

This module imports no numerical library, since `--help` reads it.
"""

import re
from collections.abc import Container, Sequence
from itertools import chain, count
from pkgutil import resolve_name
from typing import TYPE_CHECKING, NamedTuple, TypeVar

if TYPE_CHECKING:
    from setupq_env import CompiledPolicy, Problem

T = TypeVar("T")

# Okabe and Ito's colours, which stay apart under the common kinds of colour blindness.
BLUE = "#0072b2"
ORANGE = "#e69f00"
GREEN = "#009e73"
VERMILION = "#d55e00"
PURPLE = "#cc79a7"
SKY = "#56b4e9"
# Greys for text and lines, and darker colours for when those six are taken.
INK = "#1c2430"
MUTED = "#5b6573"
FAINT = "#e3e7ec"
BROWN = "#8c6d31"
WINE = "#882255"
VIOLET = "#6644cc"
TEAL = "#117788"
OLIVE = "#77771a"
ROSE = "#cc3355"


class Entry(NamedTuple):
    """How a policy is named and drawn, and how to make it."""

    title: str  # in a table or a legend
    phrase: str  # in a sentence
    colour: str = BLUE
    marker: str = "P"  # matplotlib's
    summary: str = ""  # for the report's glossary
    maker: str = ""  # "module:name" of what takes a problem and returns the policy
    remark: str = ""  # what a table adds in brackets


OPTIMAL = "optimal"
PRETRAINED = "pretrained"
TUNED = "tuned"
FIFO = "fifo"
WHEEL = "wheel"
CARD = "card"
RULE = "rule"  # one of the user's files
SEQUENCE = "sequence"
RECORDED = "recorded"
SIMPLE_RULES = ("exhaustive", "gated", "cmu")
TUNABLE = (TUNED, WHEEL, CARD)  # These are found by simulation, so they are compared only on request.
BASELINES = {
    "heuristic": Entry(
        "Heuristic",
        "the heuristic",
        VERMILION,
        "s",
        "Change over at thresholds that come from a formula, after Duenyas and Van Oyen (1995).",
        "setupq_baselines:PaperHeuristic",
    ),
    "exhaustive": Entry(
        "Exhaustive",
        "the exhaustive rule",
        GREEN,
        "^",
        "Empty the queue, then go to the next one that has jobs.",
        "setupq_baselines:Exhaustive",
    ),
    "gated": Entry(
        "Gated",
        "the gated rule",
        ORANGE,
        "v",
        "Serve the jobs that were there when the set-up ended, then go to the next queue that has jobs.",
        "setupq_baselines:Gated",
    ),
    "cmu": Entry(
        "cμ",
        "the cμ rule",
        PURPLE,
        "D",
        "Always serve the queue with the largest holding cost × service rate, whatever the changeover costs.",
        "setupq_baselines:CMu",
    ),
    PRETRAINED: Entry(
        "Pretrained",
        "the pretrained agent",
        VIOLET,
        "X",
        "A neural network that the solver taught on other problems. It was not trained on this one.",
        "setupq_agents:pretrained",
        "taught by the solver",
    ),
}
TRAINED = {
    algo: Entry(f"Agent ({algo})", f"the {algo} agent", colour)
    for algo, colour in {"informed": BLUE, "model-free": SKY, "ppo": MUTED, "dqn": BROWN}.items()
}
_AGENT = Entry("Agent", "the agent", summary="A neural network trained on this problem by reinforcement learning.")
_OTHERS = {
    OPTIMAL: Entry("Optimum", "the optimal policy", INK, "o"),
    TUNED: Entry(
        "Tuned rule",
        "the tuned rule",
        WINE,
        "h",
        "A full table of thresholds, with a line for each changeover. Its numbers were found by simulation.",
    ),
    FIFO: Entry(
        "First come, first served",
        "first come, first served",
        OLIVE,
        "<",
        "Do the oldest job next, whatever its kind.",
        "setupq_baselines:Fifo",
    ),
    WHEEL: Entry(
        "Product wheel",
        "the best product wheel",
        TEAL,
        ">",
        "Go round the kinds in a fixed order, with a least batch for each. Both were found by simulation.",
    ),
    CARD: Entry(
        "Card",
        "the card",
        ROSE,
        "*",
        "The card above, with one row for each kind. Its numbers were found by simulation.",
    ),
    SEQUENCE: Entry("Your sequence, replayed", "the sequence that you ran"),
    RECORDED: Entry("As recorded", "the record"),
    "agent": _AGENT,
}


def entry(name: str, own: bool = False) -> Entry:
    """How a policy is shown. The user's `own` policy is shown by its name, even if one of ours has that name too."""
    known = {"agent": _AGENT} if own else _OTHERS | BASELINES | TRAINED
    if not own and (match := re.fullmatch(rf"{RULE}(?:-([0-9]+))?", name)):
        number = f" {match[1]}" if match[1] else ""
        colour = (BLUE, SKY, BROWN, MUTED)[(int(match[1] or 1) - 1) % 4]
        return Entry(f"Your rule{number}", f"your rule{number}", colour)
    return known.get(name) or Entry(name, f"“{name}”")


def baseline(name: str, problem: "Problem") -> "CompiledPolicy":
    """One of our policies that needs no tuning."""
    return resolve_name(entry(name).maker)(problem)


def numbered(name: str, taken: Container[str]) -> str:
    """The first of name, name-2, name-3 and so on that is free."""
    return next(each for each in chain([name], (f"{name}-{k}" for k in count(2))) if each not in taken)


def numbered_paths(name: str, paths: Sequence[T], first: int = 1) -> dict[str, T]:
    """The paths under the names that their policies get: rule, rule-2, rule-3 and so on."""
    return {name if number == 1 else f"{name}-{number}": path for number, path in enumerate(paths, start=first)}
