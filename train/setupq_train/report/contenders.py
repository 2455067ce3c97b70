"""The policies that a report shows: those compared and, where it can be had, the optimal one."""

from dataclasses import dataclass
from itertools import cycle
from typing import Any

from setupq_baselines import RULES
from setupq_env import Evaluation
from setupq_train.comparison.reference import Progress, find_reference
from setupq_train.comparison.result import OPTIMAL, Comparison
from setupq_train.output.plotting import BLUE, MUTED, POLICY_COLOURS, SKY
from setupq_train.output.text import TITLES


@dataclass(frozen=True)
class Shown:
    name: str
    title: str
    colour: str
    policy: Any
    result: Evaluation

    @property
    def is_rule(self) -> bool:
        return self.name in RULES

    @property
    def is_stable(self) -> bool:
        return self.result.status == "ok"


def title_of(name: str) -> str:
    return "Optimal" if name == OPTIMAL else TITLES.get(name, name)


def cast(comparison: Comparison, progress: Progress) -> tuple[list[Shown], str]:
    """The optimal policy and then the ranking, and why the optimal policy is missing if it is."""
    problem, settings, reference = comparison.problem, comparison._settings, comparison._reference
    if reference.solvable:
        reference = find_reference(problem, "solve", settings.budget, progress)

    spare = cycle((SKY, MUTED) if "agent" in comparison.policies else (BLUE, SKY, MUTED))
    colours = {name: POLICY_COLOURS.get(name) or next(spare) for name in comparison.policies}
    policies = []
    for name in comparison.ranking:
        title = title_of(name) + comparison._label(name).removeprefix(name)
        policies.append(Shown(name, title, colours[name], comparison.policies[name], comparison.results[name]))
    if reference.solution is None:
        return policies, reference.note or "Only its cost is at hand."
    policy = reference.solution.policy
    result = settings.simulate(problem, OPTIMAL, policy, progress)
    return [Shown(OPTIMAL, title_of(OPTIMAL), POLICY_COLOURS[OPTIMAL], policy, result), *policies], ""
