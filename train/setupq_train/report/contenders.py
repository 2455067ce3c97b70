"""The policies that a report shows: those compared and, where it can be had, the optimal one."""

from dataclasses import dataclass
from itertools import cycle
from typing import NamedTuple

from setupq_baselines import Solution
from setupq_baselines.solver.reference import find_reference
from setupq_env import Evaluation
from setupq_env.evaluation.adapters import Policy
from setupq_train.comparison.result import Standings
from setupq_train.output.progress import Progress, solver_progress
from setupq_train.policies import BLUE, INK, MUTED, OPTIMAL, SKY


@dataclass(frozen=True)
class Shown:
    name: str
    title: str
    colour: str
    policy: Policy
    result: Evaluation

    @property
    def short_title(self) -> str:
        """For a plot, which has no room for a long remark in brackets."""
        return self.title if len(self.title) <= 25 else self.title.partition(" (")[0]

    @property
    def is_stable(self) -> bool:
        return self.result.status == "ok"


class Contenders(NamedTuple):
    policies: list[Shown]  # the optimal policy and then the ranking
    solution: Solution | None
    no_solution: str  # why there is none


def contenders(comparison: Standings, progress: Progress) -> Contenders:
    """A stored optimum has no policy, so the problem is then solved here."""
    problem = comparison.problem
    settings = comparison.settings
    reference = comparison.reference
    if reference.solvable:
        reference = find_reference(problem, "solve", settings.budget, solver_progress(settings.budget, progress))

    spare = cycle((SKY, MUTED) if "agent" in comparison.policies else (BLUE, SKY, MUTED))
    named = {name: comparison.entry(name) for name in comparison.policies}
    colours = {name: each.colour if each.summary else next(spare) for name, each in named.items()}
    policies = []
    for name in comparison.ranking:
        title = named[name].title + comparison.remark(name)
        policies.append(Shown(name, title, colours[name], comparison.policies[name], comparison.results[name]))
    if reference.solution is None:
        return Contenders(policies, None, reference.note or "Only its cost is at hand.")
    policy = reference.solution.policy
    result = settings.simulate(problem, OPTIMAL, policy, progress)
    return Contenders([Shown(OPTIMAL, "Optimal", INK, policy, result), *policies], reference.solution, "")
