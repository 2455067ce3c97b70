"""The result of a comparison: each policy's costs, its gap to the reference, and what the best one saves over it."""

import os
from dataclasses import dataclass, field
from importlib.metadata import version
from pathlib import Path
from platform import python_version
from typing import Any, Literal

from setupq_agents import Agent
from setupq_baselines import RULES, Optimum
from setupq_env import Estimate, Evaluation, Problem, SetupqError, evaluate
from setupq_train.comparison.reference import Budget, Progress, Reference, error_of
from setupq_train.output.terminal import FORMAT_VERSION
from setupq_train.output.text import plain

OPTIMAL = "optimal"
_PHRASES = {
    "heuristic": "the heuristic",
    "exhaustive": "the exhaustive rule",
    "gated": "the gated rule",
    "cmu": "the cμ rule",
    "agent": "the agent",
    OPTIMAL: "the optimal policy",
}


@dataclass(frozen=True)
class Settings:
    """How every policy of one comparison is measured."""

    seed: int
    jobs: int | None
    precision: float
    budget: Budget

    def simulate(
        self, problem: Problem, name: str, policy: Any, progress: Progress, max_jobs: int | None = None
    ) -> Evaluation:
        def report(share: float) -> None:
            progress(f"Simulating {name}", share, "")

        report(0.0)
        return evaluate(
            problem, policy, self.jobs, self.seed, precision=self.precision, max_jobs=max_jobs, progress=report
        )


@dataclass(frozen=True)
class Invocation:
    """What the command knows of a comparison. From Python, all of it is empty."""

    command: str = ""
    source: str = ""  # the problem's name or file
    folders: dict[str, str] = field(default_factory=dict)  # where each agent was found or saved


def cost_of(result: Evaluation) -> Estimate:
    if result.cost is None or result.ci is None:
        raise SetupqError(f"A policy that is {result.status} has no cost: {result.reason}.")
    return Estimate(result.cost, result.ci)


@dataclass(frozen=True, repr=False)
class Comparison:
    """Several policies on the same jobs. Get one from `compare`.

    - `policies` and `results`: by name, each policy and its `Evaluation`.
    - `optimal`: the optimum with its bounds, or None. `optimal_note` says why it is missing or rough.
    """

    problem: Problem
    policies: dict[str, Any]
    results: dict[str, Evaluation]
    _reference: Reference
    _settings: Settings
    _invocation: Invocation = field(default_factory=Invocation)

    @property
    def optimal(self) -> Optimum | None:
        return self._reference.optimum

    @property
    def optimal_note(self) -> str:
        return self._reference.note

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
        cost = cost_of(result)
        if self.optimal is not None:
            ratio = cost.value / self.optimal.cost
            return Estimate(ratio - 1, (cost.ci + ratio * error_of(self.optimal)) / self.optimal.cost)
        best, difference = cost_of(self.results[self.best]), result.difference(self.results[self.best])
        gap = cost.value / best.value - 1
        unshared = abs(cost.value - best.value - difference.value)  # from jobs that only one of the two met
        return Estimate(gap, (difference.ci + unshared + gap * best.ci) / best.value)

    def saving(self, name: str) -> Estimate | None:
        """What the best policy saves over this one per unit of time, paired on the jobs that both met."""
        if self.results[name].status != "ok" or self.best is None:
            return None
        return self.results[name].difference(self.results[self.best])

    def to_dict(self) -> dict[str, Any]:
        """What `setupq compare --json` prints."""
        return {
            "format_version": FORMAT_VERSION,
            "best": self.best,
            "gap_reference": self.gap_reference,
            "optimal": None if self.optimal is None else self.optimal.to_dict(),
            "optimal_note": self.optimal_note,
            "policies": {name: self._policy_figures(name) for name in self.results},
            "problem": self.problem.to_dict(),
            "load": self.problem.load,
            "seed": self._settings.seed,
            "versions": {"python": python_version(), **{name: version(name) for name in ("setupq", "numpy", "numba")}},
        }

    def _policy_figures(self, name: str) -> dict[str, Any]:
        figures = self.results[name].to_dict()
        for key, estimate in (("gap", self.gap(name)), ("saving", self.saving(name))):
            figures[key], figures[f"{key}_ci"] = estimate or (None, None)
        if name == "heuristic":
            figures["extended"] = self.policies[name].extended
        if (training := training_of(self.policies[name])) is not None:
            figures["training"] = {**training, "folder": self._invocation.folders.get(name)}
        return figures

    def _label(self, name: str) -> str:
        """The name as a table shows it."""
        if name == "heuristic" and self.policies[name].extended:
            return "heuristic (our extension)"
        folders = self._invocation.folders
        return (
            f"{name} ({plain(folders[name], 20)})" if name in folders and len(self.policies) > len(RULES) + 1 else name
        )

    def write_report(self, folder: str | os.PathLike[str]) -> Path:
        """Write report.html, with its figures as CSV and JSON beside it, and return the page's path.

        A stored optimum has no policy to draw, so the problem is then solved here, within the comparison's budget.
        """
        from setupq_train.report import write_report

        return write_report(self, folder)

    def __str__(self) -> str:
        from setupq_train.output.views import comparison_text

        return comparison_text(self)

    def __repr__(self) -> str:
        return f"<Comparison of {', '.join(self.ranking)}; gaps from {self.gap_reference}>"


def training_of(policy: Any) -> dict[str, Any] | None:
    """How the policy was trained, if it is one of our agents."""
    return {"algo": policy.algo, "seed": policy.seed, "steps": policy.steps} if isinstance(policy, Agent) else None


def phrase(name: str) -> str:
    """A policy as a sentence names it."""
    return _PHRASES.get(name, f"“{name}”")


def is_reserved(name: str) -> bool:
    return name.strip().lower() in (*RULES, OPTIMAL)
