"""The result of a comparison: each policy's costs, its gap to the reference, and what the best one saves over it."""

import hashlib
from dataclasses import dataclass, field
from importlib.metadata import version
from platform import python_version
from typing import Literal, cast

from setupq_agents import Agent
from setupq_baselines import LowerBound, Optimum, PaperHeuristic, ThresholdRule
from setupq_baselines.solver.budget import Budget
from setupq_baselines.solver.reference import Reference
from setupq_env import Estimate, Evaluation, Problem, SetupqError, evaluate
from setupq_env.arguments import finite_number, whole_number
from setupq_env.evaluation.adapters import Policy
from setupq_env.evaluation.estimates import gap_to
from setupq_train.output.files import FORMAT_VERSION, Json
from setupq_train.output.progress import Progress
from setupq_train.policies import Entry, entry


@dataclass
class Settings:
    """How every policy is measured. `evaluate` would refuse bad values too, but only after solving and training."""

    seed: int = 0
    jobs: int | None = None
    precision: float = 0.005
    budget: Budget = field(default_factory=Budget)

    def __post_init__(self) -> None:
        self.jobs = None if self.jobs is None else whole_number("jobs", self.jobs, 100, 10**15)
        self.seed = whole_number("seed", self.seed, 0)
        self.precision = finite_number("precision", self.precision, positive=True)

    def simulate(
        self, problem: Problem, name: str, policy: Policy, progress: Progress, max_jobs: int | None = None
    ) -> Evaluation:
        def report(share: float) -> None:
            progress(f"Simulating {name}", share, "")

        report(0.0)
        return evaluate(
            problem, policy, self.jobs, self.seed, precision=self.precision, max_jobs=max_jobs, progress=report
        )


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


@dataclass(frozen=True, repr=False)
class Standings:
    """Several policies on the same jobs, as plain data.

    - `problem`, `settings`: what was simulated, and how.
    - `policies` and `results`: by name, each policy and its `Evaluation`. `own` names those that the caller gave.
    - `reference`: the optimum and its solution, as far as they were found.
    - `entries`: each policy's title, phrase and look. `tuned` is the name of the rule that was tuned, if one was.
    - `lower_bound`: what no policy can beat. It is worked out only if there is no optimum.
    - `origin`: the command that was run, if one was.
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
        """The names, cheapest first, and then those that have no cost."""
        costs = {name: result.cost for name, result in self.results.items() if result.cost is not None}
        return [*sorted(costs, key=costs.__getitem__), *(name for name in self.results if name not in costs)]

    @property
    def best(self) -> str | None:
        """The policy with the lowest simulated cost, if any is stable. `saving` tells whether its lead is real."""
        first = self.ranking[0]
        return first if self.results[first].status == "ok" else None

    def gap(self, name: str) -> Estimate | None:
        """`cost / reference - 1`. Its interval covers the error of the reference too."""
        result = self.results[name]
        if result.status != "ok" or self.best is None:
            return None
        if self.optimal is not None:
            return gap_to(cost_of(result), Estimate(self.optimal.cost, self.optimal.error))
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
        """One stable policy's cost less another's. It is paired, unless their shared runs were too short to tell."""
        paired = self.results[name].difference(self.results[other])
        first = cost_of(self.results[name])
        second = cost_of(self.results[other])
        plain = Estimate(first.value - second.value, first.ci + second.ci)
        return plain if abs(paired.value - plain.value) > paired.ci + plain.ci else paired

    def to_dict(self) -> Json:
        """What `setupq compare --json` prints."""
        return {
            "format_version": FORMAT_VERSION,
            "best": self.best,
            "tuned": self.tuned,
            "gap_reference": self.gap_reference,
            "optimal": None if self.optimal is None else self.optimal.to_dict(),
            "optimal_note": self.optimal_note,
            "lower_bound": None if self.lower_bound is None else self.lower_bound.to_dict(),
            "policies": {name: self._policy_record(name) for name in self.results},
            "problem": self.problem.to_dict(),
            "time_unit": self.problem.time_unit,
            "load": self.problem.load,
            "seed": self.settings.seed,
            "versions": {"python": python_version(), **{name: version(name) for name in ("setupq", "numpy", "numba")}},
        }

    def _policy_record(self, name: str) -> Json:
        record = self.results[name].to_dict()
        for measure in (self.gap, self.saving, self.gap_to_bound):
            record[measure.__name__], record[f"{measure.__name__}_ci"] = measure(name) or (None, None)
        if isinstance(policy := self.policies[name], Agent):
            folder = self.origin.folders.get(name)
            record["training"] = {"algo": policy.algo, "seed": policy.seed, "steps": policy.steps, "folder": folder}
            record["training"] |= {key: policy.result.get(key) for key in ("start", "kept", "gained")}
        if isinstance(policy, ThresholdRule):
            record |= {"sha256": hashlib.sha256(policy.to_csv()).hexdigest(), "file": self.origin.files.get(name)}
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
        remark = "our extension" if name == "heuristic" and self.heuristic.extended else self.entry(name).remark
        return f" ({remark})" if remark else ""

    def __repr__(self) -> str:
        return f"<Comparison of {', '.join(self.ranking)}; gaps from {self.gap_reference}>"
