"""A comparison's answer in plain words. One policy is called cheaper only where the interval shows it."""

from collections.abc import Sequence
from dataclasses import dataclass

from setupq_agents import Agent
from setupq_baselines import CardRule
from setupq_env import Estimate
from setupq_train.comparison.cautions import cautions, is_doubted
from setupq_train.comparison.lead_times import lead_time_findings
from setupq_train.comparison.result import Standings, cost_of, is_shown
from setupq_train.output.learning import has_learned, learning_words
from setupq_train.output.text import (
    left_to_win,
    listed,
    number,
    per,
    percent,
    sentence,
    with_interval,
)
from setupq_train.policies import FIFO, WHEEL

_TOO_SHORT = "The simulation was too short to rank these policies with confidence."


@dataclass(frozen=True)
class Findings:
    """The answer is about the card if there is one, and otherwise about the cheapest policy."""

    headline: str
    cost: str  # what that policy costs, and how far that is from the best
    savings: dict[str, str]  # a sentence for each of its rivals
    cautions: list[str]
    lead_times: Sequence[str] = ()  # the cheapest policy can make one queue wait very long


def subject_of(comparison: Standings) -> str | None:
    """The policy that the answer is about."""
    card = comparison.card
    return card if card and comparison.results[card].status == "ok" else comparison.best


def findings(comparison: Standings) -> Findings:
    subject = subject_of(comparison)
    if subject is None:
        optimal = comparison.optimal
        cost = "There is no optimum either." if optimal is None else f"The optimum is {number(optimal.cost, 5)}."
        troubles = {name: _no_cost(comparison, name) for name in comparison.ranking}
        return Findings("None of these policies was shown to keep the queues stable.", cost, troubles, [])
    headline = _card_headline(comparison, subject) if subject == comparison.card else _headline(comparison, subject)
    return Findings(
        headline,
        _cost(comparison, subject, headline),
        {name: _saving(comparison, subject, name) for name in _rivals(comparison, subject)},
        cautions(comparison),
        lead_time_findings(comparison, subject),
    )


def _rivals(comparison: Standings, subject: str) -> list[str]:
    """The policies over which a saving is worth quoting. No plant follows exhaustive, gated or cμ as they stand."""
    names = {*comparison.own, comparison.builtin.get(FIFO), comparison.builtin.get(WHEEL)}
    if subject != comparison.card:
        names |= {"heuristic", *(name for name, result in comparison.results.items() if result.status != "ok")}
    rivals = [name for name in comparison.ranking if name in names and name != subject]
    return sorted(rivals, key=lambda name: name != comparison.practice)


def _card_headline(comparison: Standings, card: str) -> str:
    practice = comparison.practice
    saving = comparison.card_saving()
    if is_doubted(comparison, card, practice):
        return _TOO_SHORT
    if practice is None or saving is None:
        return "The card keeps the queues stable, which no product wheel was shown to do."
    rival = comparison.phrase(practice)
    share = percent(abs(saving.value) / cost_of(comparison.results[practice]).value)
    policy = comparison.policies[card]
    # A card that keeps promises can be dearer than a wheel that ignores them, and the headline must say why.
    subject = (
        "The card keeps the promised times, and"
        if isinstance(policy, CardRule) and policy.keeps_promises
        else "The card"
    )
    if abs(saving.value) <= saving.ci:
        return f"{subject} costs about the same as {rival}."
    if saving.value > 0:
        return f"{subject} saves {share} over {rival}."
    return f"{subject} costs {share} more than {rival}."


def _headline(comparison: Standings, best: str) -> str:
    phrase = comparison.phrase
    stable = [name for name in comparison.ranking if comparison.results[name].status == "ok"]
    level = [name for name in stable if not is_shown(comparison.saving(name))]
    if is_doubted(comparison, *stable[:2], *level):
        return _TOO_SHORT
    if len(stable) == 1:
        return sentence(f"{phrase(best)} is the only policy here that was shown to be stable")
    if len(level) == len(comparison.results):
        return "No policy here is measurably cheaper than another."
    unknown = [phrase(name) for name, result in comparison.results.items() if result.status == "undetermined"]
    if len(level) > 1:
        verdict = f"{listed([phrase(name) for name in level])} cost the least, and are too close to tell apart"
    else:
        verdict = f"{phrase(best)} is the cheapest of the {len(comparison.results) - len(unknown)} policies"
        verdict += " that were measured" if unknown else ""
    return sentence(f"{verdict}, but {listed(unknown)} may be cheaper still" if unknown else verdict)


def _cost(comparison: Standings, subject: str, headline: str) -> str:
    phrase = comparison.phrase(subject)
    if headline.lower().startswith(phrase.lower()) and "cost the least" not in headline:
        phrase = "it"
    cost = cost_of(comparison.results[subject])
    costs = f"{phrase} costs {with_interval(*cost)} {per(comparison.problem.time_unit)}"
    if comparison.optimal is not None:
        return sentence(costs + _above_optimum(comparison, subject))
    words = [costs]
    if subject == comparison.card:
        words.append(_given_up(comparison, subject))
    if (bound := comparison.lower_bound) is not None:
        words.append(left_to_win(bound.cost, comparison.problem.time_unit, comparison.phrase(subject), sum(cost)))
    else:
        words.append("the optimum is not known, so a better policy may exist")
    return " ".join(map(sentence, words))


def _above_optimum(comparison: Standings, name: str) -> str:
    optimal = comparison.optimal
    gap = comparison.gap(name)
    assert optimal is not None and gap is not None
    optimum = f"the {'stored ' if optimal.stored else ''}optimum of {number(optimal.cost, 5)}"
    if is_shown(gap) and comparison.gap_method(name) == "regret":
        # The simulated cost is noisier than this gap and can even be below the optimum, so the two are kept apart.
        return (
            f". Priced decision by decision, it gives up {percent(gap.value)} ± {percent(gap.ci)} against the optimum"
        )
    if is_shown(gap):
        return f", which is {percent(gap.value)} ± {percent(gap.ci)} above {optimum}"
    if gap.value + gap.ci < 0:
        return f". That is below {optimum}, which no policy can truly be: simulate more jobs, or try another seed"
    return f". That cannot be told from {optimum}, and is at most {percent(max(gap.value, 0) + gap.ci)} above it"


def _given_up(comparison: Standings, name: str) -> str:
    """How a policy stands to the cheapest one here."""
    best = comparison.best
    if best is None or not is_shown(comparison.saving(name)):
        return "no policy here is measurably cheaper"
    return f"{_against(comparison, name, best)}, the cheapest policy here"


def _amount(difference: Estimate, like: float) -> str:
    return f"{number(abs(difference.value), like=like)} ± {number(difference.ci, like=like)}"


def _against(comparison: Standings, name: str, rival: str) -> str:
    """Such as "that is 0.8 ± 0.1 more (1.1%) than the tuned rule"."""
    extra = comparison.difference(name, rival)
    if abs(extra.value) <= extra.ci:
        return f"that cannot be told from {comparison.phrase(rival)}"
    rival_cost = cost_of(comparison.results[rival]).value
    direction = "more" if extra.value > 0 else "less"
    share = percent(abs(extra.value) / rival_cost)
    return f"that is {_amount(extra, rival_cost)} {direction} ({share}) than {comparison.phrase(rival)}"


def _no_cost(comparison: Standings, name: str) -> str:
    result = comparison.results[name]
    return sentence(f"{comparison.phrase(name)} is {result.status}: {result.reason}")


def _saving(comparison: Standings, subject: str, rival: str) -> str:
    if comparison.results[rival].status != "ok":
        return _no_cost(comparison, rival)
    saving = comparison.difference(rival, subject)
    phrase = comparison.phrase(rival)
    cost = cost_of(comparison.results[rival]).value
    amount = f"{_amount(saving, cost)} {per(comparison.problem.time_unit)}"
    if saving == (0, 0):
        return f"It costs the same as {phrase}."
    if abs(saving.value) <= saving.ci:
        return f"It cannot be told from {phrase}: the difference is {amount}."
    if saving.value < 0:
        return f"It costs {percent(-saving.value / cost)} more than {phrase}: {amount}."
    saves = "seems to save" if is_doubted(comparison, subject, rival) else "saves"
    words = f"It {saves} {percent(saving.value / cost)} over {phrase}: {amount}."
    if rival == comparison.builtin.get(FIFO) and WHEEL not in comparison.builtin:
        words += " A product wheel would be a fairer rival, and tuning adds one."
    return words


def learners(comparison: Standings) -> dict[str, Agent]:
    """The agents that gained by training on this very problem."""
    agents = {name: policy for name, policy in comparison.policies.items() if isinstance(policy, Agent)}
    return {name: agent for name, agent in agents.items() if has_learned(agent) and agent.problem == comparison.problem}


def learning_verdict(comparison: Standings, name: str, agent: Agent) -> str:
    """Which rules the agent passed in training and where it ended. It is empty if it passed none."""
    words = learning_words(agent)
    gap = comparison.gap(name)
    if words and comparison.optimal is not None and gap is not None and is_shown(gap):
        words += f" It ended {percent(gap.value)} ± {percent(gap.ci)} above the optimum."
    return words


def rule_verdict(comparison: Standings, name: str) -> str:
    """What a rule on a card costs, and what it gives up against the best policy and against our card."""
    result = comparison.results[name]
    if result.status != "ok":
        return sentence(f"do not follow {comparison.phrase(name)}, which is {result.status}: {result.reason}")
    words = [
        f"{comparison.phrase(name)} costs {with_interval(*cost_of(result))} {per(comparison.problem.time_unit)}",
        _given_up(comparison, name),
    ]
    card = comparison.card
    if card and card not in (name, comparison.best) and comparison.results[card].status == "ok":
        words.append(_against(comparison, name, card))
    return " ".join(map(sentence, words))
