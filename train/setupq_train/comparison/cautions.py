"""What a reader must know before trusting a comparison: warnings, and notes on how it was made."""

from setupq_agents import Agent
from setupq_train.comparison.copies import copies_of
from setupq_train.comparison.result import Standings, cost_of, is_shown
from setupq_train.output.text import listed, number, percent, sentence
from setupq_train.policies import FIFO

_MUCH_DEARER = 1.05


def is_doubted(comparison: Standings, *names: str | None) -> bool:
    """Whether the evaluator warned that the interval of any of these stable policies may not hold."""
    return any(comparison.results[name].reason for name in names if name is not None)


def cautions(comparison: Standings) -> list[str]:
    stable = [name for name, result in comparison.results.items() if result.status == "ok"]
    return [
        *_doubts(comparison, stable),
        *_kept_starts(comparison),
        *_weak_agents(comparison, stable),
        *_wide_intervals(comparison, stable),
    ]


def _kept_starts(comparison: Standings) -> list[str]:
    """A sentence for each agent that has no row of its own."""
    words = []
    for name, agent in copies_of(comparison).items():
        subject = comparison.phrase(name) + comparison.remark(name)
        original = comparison.phrase(comparison.builtin[agent.result["kept"]])
        words.append(f"Training gained nothing, so {subject} is {original}, and the two share one row.")
    return words


def _doubts(comparison: Standings, stable: list[str]) -> list[str]:
    """Each of the evaluator's warnings once, with the policies that it was given for."""
    phrases: dict[str, list[str]] = {}
    for name in stable:
        if reason := comparison.results[name].reason:
            phrases.setdefault(reason, []).append(comparison.phrase(name))
    doubts = []
    for reason, doubted in phrases.items():
        whose = "" if len(doubted) == len(stable) else f" for {listed(doubted)}"
        doubts.append(sentence(f"the intervals{whose} may not hold: {reason}"))
    return doubts


def _weak_agents(comparison: Standings, stable: list[str]) -> list[str]:
    warnings = []
    for name in stable:
        agent = comparison.policies[name]
        if not isinstance(agent, Agent):
            continue
        if agent.result.get("note"):
            warnings.append(agent.result["note"])
        if name not in comparison.own and comparison.card is not None:
            continue  # The reader is advised to follow the card, and did not ask for this agent.
        ours = [rule for rule in stable if rule not in comparison.own and rule != name]
        ahead = [comparison.phrase(rule) for rule in ours if is_shown(comparison.difference(name, rule))]
        if ahead:
            warnings.append(sentence(f"{comparison.phrase(name)} costs more than {listed(ahead)}"))
    return warnings


def _wide_intervals(comparison: Standings, stable: list[str]) -> list[str]:
    results = comparison.results
    # FIFO has a small budget, and its interval matters only if the saving is measured from it.
    matter = [name for name in stable if name != comparison.builtin.get(FIFO) or name == comparison.practice]
    rough = [comparison.phrase(name) for name in matter if not (results[name].converged or results[name].reason)]
    if not rough or comparison.settings.jobs is not None:
        return []
    return [
        f"The simulation's budget ended before the interval was within {percent(comparison.settings.precision)} for "
        f"{listed(rough)}. Simulate more jobs to narrow it."
    ]


def method_notes(comparison: Standings) -> list[str]:
    """What a reader must know to read the table rightly."""
    notes = []
    if comparison.optimal is None:
        notes.append(f"There is no optimum, so gaps are measured from the best policy. {comparison.optimal_note}")
    elif comparison.optimal_note:
        stored = " The optimum shown is the stored one." if comparison.optimal.stored else ""
        notes.append(comparison.optimal_note + stored)
    if comparison.lower_bound is not None:
        notes.append(
            f"The lower bound is proven, and the optimum may be well above it. {comparison.lower_bound.note}".rstrip()
        )
    notes += [words for words in (_gap_methods(comparison), _row_order(comparison)) if words]
    if comparison.heuristic.extended:
        notes.append("The heuristic is our extension of the paper's rule, which has no set-up times or from-to tables.")
    return notes


def _gap_methods(comparison: Standings) -> str:
    stable = [name for name in comparison.ranking if comparison.results[name].status == "ok"]
    simulated = [comparison.phrase(name) for name in stable if comparison.gap_method(name) == "simulation"]
    if len(simulated) == len(stable):
        return ""
    words = (
        "Gaps are added up from what each decision loses against the optimal one, so they are more precise than the "
        "costs, and they set the order."
    )
    return f"{words} For {listed(simulated)}, the gap comes from the cost instead." if simulated else words


def _row_order(comparison: Standings) -> str:
    """A note for when the exhaustive rule is dear only because the problem's rows are in a bad order."""
    as_given = comparison.results.get("exhaustive")
    in_order = comparison.reordered_exhaustive
    if as_given is None or in_order is None or in_order.status != "ok":
        return ""
    better = cost_of(in_order)
    if as_given.status == "ok" and cost_of(as_given).value - cost_of(as_given).ci < _MUCH_DEARER * sum(better):
        return ""
    return (
        "The exhaustive and gated rules go round the queues in the order of the problem's rows, and that order makes "
        f"them dear. With the rows in a good order, the exhaustive rule would cost about {number(better.value, 3)}."
    )
