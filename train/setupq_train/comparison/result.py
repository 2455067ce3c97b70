"""The result of a comparison: each policy's costs, its gap to the reference, and what the best one saves over it."""

import hashlib
from dataclasses import dataclass, field
from importlib.metadata import version
from platform import python_version
from typing import Literal, cast

from setupq_agents import Agent
from setupq_baselines import CardRule, LowerBound, Optimum, PaperHeuristic, Regret, ThresholdRule
from setupq_baselines.solver.reference import Reference
from setupq_env import Estimate, Evaluation, Problem, SetupqError
from setupq_env.evaluation.adapters import Policy
from setupq_env.evaluation.estimates import gap_to
from setupq_train.comparison.history import History
from setupq_train.comparison.mistakes import mistakes
from setupq_train.comparison.settings import Settings
from setupq_train.output.files import FORMAT_VERSION, Json
from setupq_train.policies import CARD, FIFO, WHEEL, Entry, entry

Rule = CardRule | ThresholdRule  # a policy that has a card and a file


@dataclass(frozen=True)
class Origin:
    """What the command knows of a comparison. From Python, all of it is empty."""

    command: str = ""
    source: str = ""  # the problem's name or file
    folders: dict[str, str] = field(default_factory=dict)  # where each agent was found or saved
    files: dict[str, str] = field(default_factory=dict)  # where each of the user's rules was read


def cost_of(result: Evaluation) -> Estimate:
    if result.cost is None or result.ci is None:
        raise SetupqError(f"A policy that is {result.status} has no cost: {result.reason}.")
    return Estimate(result.cost, result.ci)


def is_shown(difference: Estimate | None) -> bool:
    """Whether the whole interval is above zero."""
    return difference is not None and difference.value > difference.ci


def setup_share(problem: Problem, result: Evaluation) -> Estimate | None:
    """The share of time spent changing over: all that a stable policy spends neither on jobs nor idle."""
    if result.idle_share is None or result.idle_share_ci is None:
        return None
    if not problem.changeovers.timed or not result.switch_rate:
        return Estimate(0.0, 0.0)
    return Estimate(max(0.0, 1 - problem.load - result.idle_share), result.idle_share_ci)


@dataclass(frozen=True, repr=False)
class Standings:
    """Several policies on the same jobs, as plain data.

    - `problem`, `settings`: what was simulated, and how.
    - `policies` and `results`: by name, each policy and its `Evaluation`. `own` names those that the caller gave.
    - `reference`: the optimum and its solution, as far as they were found.
    - `entries`: each policy's title, phrase and look. `tuned` is the name of the rule that was tuned, if one was.
    - `lower_bound`: what no policy can beat. It is worked out only if there is no optimum.
    - `origin`: the command that was run, if one was.
    - `builtin`: the name that each of our policies has here, which differs from its usual one if `own` has that.
    - `regrets`: each policy's `Regret`, if there is a solution.
    - `reordered_exhaustive`: the exhaustive rule with the queues in a good order, where their order can matter.
    - `history`: the replays of real orders, if any were given.
    """

    problem: Problem
    policies: dict[str, Policy]
    results: dict[str, Evaluation]
    reference: Reference = field(default_factory=Reference)
    settings: Settings = field(default_factory=Settings)
    own: tuple[str, ...] = ()
    entries: dict[str, Entry] = field(default_factory=dict)
    tuned: str | None = None
    lower_bound: LowerBound | None = None
    origin: Origin = field(default_factory=Origin)
    builtin: dict[str, str] = field(default_factory=dict)
    regrets: dict[str, Regret] = field(default_factory=dict)
    reordered_exhaustive: Evaluation | None = None
    history: History | None = None

    @property
    def optimal(self) -> Optimum | None:
        """The optimum with its bounds, if it is known."""
        return self.reference.optimum

    @property
    def optimal_note(self) -> str:
        """Why the optimum is missing or rough."""
        return self.reference.note

    @property
    def gap_reference(self) -> Literal["optimal", "best"]:
        """What the gaps are measured from."""
        return "best" if self.optimal is None else "optimal"

    @property
    def ranking(self) -> list[str]:
        """The names, cheapest first, and then those that have no cost. With an optimum, the gaps set the order."""
        costs = {
            name: self._sharpest_cost(name).value for name, result in self.results.items() if result.status == "ok"
        }
        return [*sorted(costs, key=costs.__getitem__), *(name for name in self.results if name not in costs)]

    @property
    def best(self) -> str | None:
        """The cheapest policy, if any is stable. `saving` tells whether its lead is real."""
        first = self.ranking[0]
        return first if self.results[first].status == "ok" else None

    @property
    def card(self) -> str | None:
        """The name of the card that was tuned, if one was."""
        return self.builtin.get(CARD)

    @property
    def practices(self) -> list[list[str]]:
        """What may stand for today's practice: first the caller's own rules, and then FIFO and the product wheel."""
        given = [name for name in self.own if isinstance(self.policies[name], Rule)]
        return [given, [self.builtin[kind] for kind in (FIFO, WHEEL) if kind in self.builtin]]

    @property
    def practice(self) -> str | None:
        """The cheapest stable policy of today's practice, from which the card's saving is measured."""
        stable = [name for name in self.ranking if self.results[name].status == "ok"]
        return next((name for group in self.practices for name in stable if name in group), None)

    def card_saving(self) -> Estimate | None:
        """What the card saves over today's practice per unit of time, if both have a cost."""
        if self.card is None or self.practice is None or self.results[self.card].status != "ok":
            return None
        return self.difference(self.practice, self.card)

    def _gap_by_regret(self, name: str) -> Estimate | None:
        """The sum of the policy's regrets, if it was counted and is more precise than the gap of its cost."""
        regret = self.regrets.get(name)
        if self.optimal is None or regret is None or regret.evaluation is not self.results[name]:
            return None
        if regret.method != "regret" or regret.gap is None or regret.ci is None:
            return None
        plain = gap_to(cost_of(regret.evaluation), Estimate(self.optimal.cost, self.optimal.error))
        return Estimate(regret.gap, regret.ci) if regret.ci < plain.ci else None

    def _sharpest_cost(self, name: str) -> Estimate:
        """A stable policy's cost, from its regrets if they give it more precisely than the plain average does."""
        gap = self._gap_by_regret(name)
        if gap is None:
            return cost_of(self.results[name])
        optimum = self.regrets[name].solution.cost
        return Estimate(optimum * (1 + gap.value), optimum * gap.ci)

    def gap_method(self, name: str) -> Literal["regret", "simulation"]:
        """Whether the policy's gap is the sum of its decisions' regrets, or comes from its simulated cost."""
        return "simulation" if self._gap_by_regret(name) is None else "regret"

    def gap(self, name: str) -> Estimate | None:
        """`cost / reference - 1`. Its interval covers the error of the reference too."""
        result = self.results[name]
        if result.status != "ok" or self.best is None:
            return None
        if self.optimal is not None:
            return self._gap_by_regret(name) or gap_to(cost_of(result), Estimate(self.optimal.cost, self.optimal.error))
        return gap_to(cost_of(result), cost_of(self.results[self.best]), self.saving(name))

    def gap_to_bound(self, name: str) -> Estimate | None:
        """`cost / lower bound - 1`, which is at least the gap to the unknown optimum."""
        if self.results[name].status != "ok" or self.lower_bound is None or self.lower_bound.cost <= 0:
            return None
        return gap_to(cost_of(self.results[name]), Estimate(self.lower_bound.cost, 0.0))

    def saving(self, name: str) -> Estimate | None:
        """What the best policy saves over this one per unit of time, paired on the jobs that both met."""
        if self.results[name].status != "ok" or self.best is None:
            return None
        return self.difference(name, self.best)

    def difference(self, name: str, other: str) -> Estimate:
        """One stable policy's cost less another's: paired on shared jobs, or from their regrets if that is sharper."""
        paired = self.results[name].difference(self.results[other])
        first = self._sharpest_cost(name)
        second = self._sharpest_cost(other)
        plain = Estimate(first.value - second.value, first.ci + second.ci)
        # The two disagree if the runs that both policies shared were too short for one of them to settle.
        disagree = abs(paired.value - plain.value) > paired.ci + plain.ci
        by_regret = "regret" in (self.gap_method(name), self.gap_method(other))
        return plain if disagree or (by_regret and plain.ci < paired.ci) else paired

    def to_dict(self) -> Json:
        """What `setupq compare --json` prints."""
        card_saving, card_saving_ci = self.card_saving() or (None, None)
        return {
            "format_version": FORMAT_VERSION,
            "best": self.best,
            "tuned": self.tuned,
            "card": self.card,
            "practice": self.practice,
            "card_saving": card_saving,
            "card_saving_ci": card_saving_ci,
            "gap_reference": self.gap_reference,
            "optimal": None if self.optimal is None else self.optimal.to_dict(),
            "optimal_note": self.optimal_note,
            "lower_bound": None if self.lower_bound is None else self.lower_bound.to_dict(),
            "policies": {name: self._policy_record(name) for name in self.results},
            "replay": None if self.history is None else self.history.to_dict(self.results),
            "problem": self.problem.to_dict(),
            "time_unit": self.problem.time_unit,
            "load": self.problem.load,
            "seed": self.settings.seed,
            "versions": {"python": python_version(), **{name: version(name) for name in ("setupq", "numpy", "numba")}},
        }

    def _policy_record(self, name: str) -> Json:
        record = self.results[name].to_dict()
        estimates = {
            "gap": self.gap(name),
            "saving": self.saving(name),
            "gap_to_bound": self.gap_to_bound(name),
            "setup_share": setup_share(self.problem, self.results[name]),
        }
        for key, estimate in estimates.items():
            record[key], record[f"{key}_ci"] = estimate or (None, None)
        record["gap_method"] = self.gap_method(name) if estimates["gap"] else None
        if record["gap_method"] == "regret":
            record["mistakes"] = [each.to_dict() for each in mistakes(self.problem, self.regrets[name].losses)]
        if isinstance(policy := self.policies[name], Agent):
            folder = self.origin.folders.get(name)
            record["training"] = {"algo": policy.algo, "seed": policy.seed, "steps": policy.steps, "folder": folder}
            record["training"] |= {key: policy.result.get(key) for key in ("start", "kept", "gained")}
        if isinstance(policy, Rule):
            record |= {"sha256": hashlib.sha256(policy.to_csv()).hexdigest(), "file": self.origin.files.get(name)}
        if name == self.card and isinstance(policy, CardRule):
            record["keeps_promises"] = policy.keeps_promises
            record["cost_of_promises"], record["cost_of_promises_ci"] = policy.cost_of_promises or (None, None)
        return record | ({"extended": self.heuristic.extended} if name == "heuristic" else {})

    @property
    def heuristic(self) -> PaperHeuristic:
        """The paper's rule, which every comparison has."""
        return cast(PaperHeuristic, self.policies["heuristic"])

    def entry(self, name: str) -> Entry:
        """The policy's title, phrase and look."""
        return self.entries.get(name) or entry(name)

    def phrase(self, name: str) -> str:
        """The policy as a sentence names it."""
        return self.entry(name).phrase

    def remark(self, name: str) -> str:
        """What a table adds to the policy's name."""
        remark = self.entry(name).remark or ("our extension" if name == "heuristic" and self.heuristic.extended else "")
        return f" ({remark})" if remark else ""

    def __repr__(self) -> str:
        return f"<Comparison of {', '.join(self.ranking)}; gaps from {self.gap_reference}>"
