"""A comparison's answer in plain words. One policy is called cheaper only where the paired interval shows it."""

from dataclasses import dataclass

from setupq_agents import Agent
from setupq_baselines import ThresholdRule
from setupq_env import Estimate
from setupq_train.comparison.result import Standings, cost_of
from setupq_train.output.text import duration, left_to_win, listed, number, per, percent, plain, with_interval

_MUCH_SHORTER = 0.9  # A time under this share of another is shorter by well over the intervals of a usual run.


@dataclass(frozen=True)
class Findings:
    headline: str
    cost: str  # what the best policy costs, and how far that is from the optimum
    savings: dict[str, str]  # a sentence for each other policy
    cautions: list[str]
    longest_wait: str = ""  # the cheapest policy can make one queue wait very long


def sentence(words: str) -> str:
    return f"{words[:1].upper()}{words[1:].rstrip('.')}."


def is_shown(difference: Estimate | None) -> bool:
    """Whether the whole interval is above zero."""
    return difference is not None and difference.value > difference.ci


def findings(comparison: Standings) -> Findings:
    best = comparison.best
    savings = {name: _saving(comparison, name) for name in comparison.ranking if name != best}
    if best is None:
        optimal = comparison.optimal
        cost = "There is no optimum either." if optimal is None else f"The optimum is {number(optimal.cost, 5)}."
        return Findings("None of these policies was shown to keep the queues stable.", cost, savings, [])
    headline = _headline(comparison, best)
    subject = comparison.phrase(best)
    subject = "it" if headline.lower().startswith(f"{subject} is ".lower()) else subject
    cost = f"{subject} costs {with_interval(*cost_of(comparison.results[best]))} {per(comparison.problem.time_unit)}"
    return Findings(
        headline,
        sentence(cost + _distance(comparison, best)),
        savings,
        _cautions(comparison),
        _longest_wait(comparison, best),
    )


def _longest_wait(comparison: Standings, best: str) -> str:
    problem = comparison.problem
    stays = comparison.results[best].times_in_system
    if problem.n_queues == 1 or not stays or not any(stays):
        return ""
    k = max(range(problem.n_queues), key=lambda k: stays[k] or 0)
    own = stays[k] or 0.0
    words = (
        f"Under {comparison.phrase(best)}, the jobs of {plain(problem.names[k], 40)} stay longest: "
        f"{duration(number(own, 3), problem.time_unit)} on average, from arrival to finish"
    )
    others = {name: (each.times_in_system or stays)[k] or own for name, each in comparison.results.items()}
    quickest = min(others, key=others.__getitem__)
    if others[quickest] < _MUCH_SHORTER * own:
        words += f", against {number(others[quickest], 3)} under {comparison.phrase(quickest)}"
    return f"{words}."


def _doubts(comparison: Standings) -> list[str]:
    """The evaluator's warnings that an interval may not hold."""
    results = comparison.results.values()
    return list(dict.fromkeys(result.reason for result in results if result.status == "ok" and result.reason))


def _headline(comparison: Standings, best: str) -> str:
    phrase = comparison.phrase
    stable = [name for name in comparison.ranking if comparison.results[name].status == "ok"]
    level = [name for name in stable if not is_shown(comparison.saving(name))]
    if _doubts(comparison):
        return "The simulation was too short to rank these policies with confidence."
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


def _distance(comparison: Standings, best: str) -> str:
    optimal = comparison.optimal
    gap = comparison.gap(best)
    if (bound := comparison.lower_bound) is not None:
        highest = sum(cost_of(comparison.results[best]))
        return f". {left_to_win(bound.cost, comparison.problem.time_unit, comparison.phrase(best), highest)}"
    if optimal is None or gap is None:
        return ". The optimum is not known, so a better policy may exist"
    optimum = f"the {'stored ' if optimal.stored else ''}optimum of {number(optimal.cost, 5)}"
    if is_shown(gap):
        return f", which is {percent(gap.value)} ± {percent(gap.ci)} above {optimum}"
    if gap.value + gap.ci < 0:
        return f". That is below {optimum}, which no policy can truly be: simulate more jobs, or try another seed"
    return f". That cannot be told from {optimum}, and is at most {percent(max(gap.value, 0) + gap.ci)} above it"


def _saving(comparison: Standings, name: str) -> str:
    result = comparison.results[name]
    saving = comparison.saving(name)
    phrase = comparison.phrase
    if saving is None:
        verdict = "is unstable" if result.status == "unstable" else "is undetermined"
        return sentence(f"{phrase(name)} {verdict}: {result.reason}")
    cost = cost_of(result).value
    amount = f"{number(saving.value, like=cost)} ± {number(saving.ci, like=cost)}"
    if saving == (0, 0):
        return f"It costs the same as {phrase(name)}."
    if not is_shown(saving):
        return f"It cannot be told from {phrase(name)}: the difference is {amount}."
    saves = "seems to save" if _doubts(comparison) else "saves"
    return (
        f"It {saves} {percent(saving.value / cost)} over {phrase(name)}: {amount} {per(comparison.problem.time_unit)}."
    )


def _cautions(comparison: Standings) -> list[str]:
    settings = comparison.settings
    phrase = comparison.phrase
    results = {name: result for name, result in comparison.results.items() if result.status == "ok"}
    cautions = [f"The intervals may not hold: {doubt}." for doubt in _doubts(comparison)]
    for name in results:
        if isinstance(agent := comparison.policies[name], Agent):
            cautions += [agent.result["note"]] if agent.result.get("note") else []
            ours = [rule for rule in results if rule not in comparison.own and rule != name]
            ahead = [phrase(rule) for rule in ours if is_shown(comparison.difference(name, rule))]
            cautions += [sentence(f"{phrase(name)} costs more than {listed(ahead)}")] if ahead else []
    rough = [phrase(name) for name, result in results.items() if not (result.converged or result.reason)]
    if rough and settings.jobs is None:
        cautions.append(
            f"The simulation's budget ended before the interval was within {percent(settings.precision)} for "
            f"{listed(rough)}. Simulate more jobs to narrow it."
        )
    return cautions


def rule_verdict(comparison: Standings, name: str) -> str:
    """What a rule on a card costs, and what it gives up against the best policy and against the tuned rule."""
    result = comparison.results[name]
    best = comparison.best
    tuned = comparison.tuned
    if result.status != "ok" or best is None:
        return sentence(f"do not follow {comparison.phrase(name)}, which is {result.status}: {result.reason}")
    cost = cost_of(result)
    words = [f"{comparison.phrase(name)} costs {with_interval(*cost)} {per(comparison.problem.time_unit)}"]
    if name == best:
        words.append("no policy here is cheaper")
    for rival in dict.fromkeys([best, tuned or best]):
        if name not in (best, rival) and (other := comparison.results[rival]).status == "ok":
            extra = comparison.difference(name, rival)
            amount = f"{number(abs(extra.value), like=cost.value)} ± {number(extra.ci, like=cost.value)}"
            against = comparison.phrase(rival) + (", the cheapest policy here" if rival == best else "")
            size = (
                f"{amount} {'more' if extra.value > 0 else 'less'} ({percent(abs(extra.value) / cost_of(other).value)})"
            )
            told = abs(extra.value) > extra.ci
            words.append(f"that is {size} than {against}" if told else f"that cannot be told from {against}")
    return " ".join(map(sentence, words))


def rule_names(comparison: Standings) -> list[str]:
    """The policies that have a card, the tuned one first."""
    return [name for name, policy in comparison.policies.items() if isinstance(policy, ThresholdRule)]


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
    if comparison.heuristic.extended:
        notes.append("The heuristic is our extension of the paper's rule, which has no set-up times or from-to tables.")
    return notes
