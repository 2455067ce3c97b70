"""A short race on common jobs, between the pretrained agent, a quickly tuned rule and the classical rules.

Its length is counted in jobs and its seed is fixed, so the winner does not depend on the computer's speed.
"""

import contextlib
import warnings
from typing import Literal

import numpy as np
from pydantic import BaseModel

from setupq_baselines import ThresholdRule, tune
from setupq_env import CompiledPolicy, Evaluation, Orders, Problem, SetupqError, evaluate, replay
from setupq_env.evaluation.estimates import Status
from setupq_train.output.progress import Progress
from setupq_train.policies import BASELINES, PRETRAINED, TUNED, baseline

_SEED = 1
_TUNING_SEED = 0  # The rule is raced on jobs that it was not tuned on.
_TUNING_EFFORT = 0.05
_WORK = 8_000_000  # This is the jobs times (queues + 4), to which the network's time is about proportional.
_LONGER = 6  # A second race is this many times as long as the first.
_FAVOURITES = (PRETRAINED, TUNED)  # If one of these has no cost, the cheapest of the others may be far from the best.


class Score(BaseModel):
    """One policy's cost per unit of time, with the half-width of its 99% interval if it has one."""

    status: Status
    cost: float | None
    ci: float | None


class Race(BaseModel):
    """`scores` has the cheapest policy first.

    With the `measure` "long run", the costs are long-run averages. With "from empty", the race was too short to give
    those, and they are the costs of clearing one list of jobs from an empty start.
    """

    measure: Literal["long run", "from empty"]
    jobs: int
    scores: dict[str, Score]
    is_clear: bool  # whether the winner was shown to be cheaper than the next in the long run

    @property
    def winner(self) -> str:
        return next(iter(self.scores))


def quiet_baseline(name: str, problem: Problem) -> CompiledPolicy:
    """The pretrained agent warns that it must be checked on an unfamiliar problem, which is what the race does."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)
        return baseline(name, problem)


def _candidates(problem: Problem, tuned: ThresholdRule) -> dict[str, CompiledPolicy]:
    """`decide` is told only the present state, so it cannot follow a policy that has a memory, as gated has."""
    policies = {name: quiet_baseline(name, problem) for name in BASELINES} | {TUNED: tuned}
    return {name: policy for name, policy in policies.items() if not policy.memory_size}


def _cheapest_first(scores: dict[str, Score]) -> dict[str, Score]:
    return dict(sorted(scores.items(), key=lambda item: np.inf if item[1].cost is None else item[1].cost))


def _is_settled(result: Evaluation) -> bool:
    """Whether the result has a cost that can be trusted. With "ok", a reason is a warning that it cannot."""
    return result.status == "ok" and not result.reason


def _long_run_race(results: dict[str, Evaluation], jobs: int) -> Race:
    scores = {name: Score(status=each.status, cost=each.cost, ci=each.ci) for name, each in results.items()}
    scores = _cheapest_first(scores)
    first, second = (results[name] for name in list(scores)[:2])
    is_clear = False
    if _is_settled(first) and _is_settled(second):
        lead = second.difference(first)
        is_clear = lead.value > lead.ci
    return Race(measure="long run", jobs=jobs, scores=scores, is_clear=is_clear)


def _random_orders(problem: Problem, jobs: int) -> Orders:
    """Poisson arrivals, with run times from a gamma law that has each kind's mean and variance."""
    generator = np.random.default_rng(_SEED)
    rate = problem.arrival_rates.sum()
    kinds = generator.choice(problem.n_queues, jobs, p=problem.arrival_rates / rate)
    arrived = generator.exponential(1 / rate, jobs).cumsum()
    scvs = np.maximum(problem.service_second_moments * problem.service_rates**2 - 1, 1e-9)
    run_times = generator.gamma(1 / scvs[kinds], (scvs / problem.service_rates)[kinds])
    unknown = np.full(jobs, np.nan)
    return Orders(kinds, arrived, run_times, started=unknown, finished=unknown, due=unknown)


def _race_from_empty(
    problem: Problem, policies: dict[str, CompiledPolicy], results: dict[str, Evaluation], jobs: int
) -> Race:
    """Every job must be finished, so a policy that lets a queue grow pays for it. One shown to be unstable is out."""
    orders = _random_orders(problem, jobs)
    scores = {}
    for name, policy in policies.items():
        status = results[name].status
        cost = None
        if status != "unstable" or name == PRETRAINED:  # Its guard keeps it stable, even if its queues climb at first.
            with contextlib.suppress(SetupqError):  # It switches round and round.
                cost = replay(problem, orders, policy).total_cost / orders.arrived[-1]
        scores[name] = Score(status=status, cost=cost, ci=None)
    if all(score.cost is None for score in scores.values()):
        raise SetupqError(
            "No policy that was tried got through this problem's jobs, so there is no checked advice. Look into it "
            "with setupq compare, or name a policy with --rule, --agent or --pretrained."
        )
    return Race(measure="from empty", jobs=jobs, scores=_cheapest_first(scores), is_clear=False)


def run_race(problem: Problem, progress: Progress) -> tuple[Race, ThresholdRule]:
    """The race, and the rule that was tuned for it."""
    tuned = tune(
        problem, _TUNING_SEED, effort=_TUNING_EFFORT, progress=lambda done: progress("Tuning a rule", done, "")
    )
    policies = _candidates(problem, tuned)
    short = _WORK // (problem.n_queues + 4)
    results: dict[str, Evaluation] = {}
    for jobs in (short, _LONGER * short):
        for done, (name, policy) in enumerate(policies.items()):
            progress("Racing the policies", done / len(policies), name)
            results[name] = evaluate(problem, policy, jobs, _SEED)
        if all(_is_settled(results[name]) for name in _FAVOURITES):
            break
    favourites = [results[name] for name in _FAVOURITES if results[name].status != "unstable"]
    if favourites and all(map(_is_settled, favourites)):
        return _long_run_race(results, jobs), tuned
    progress("Racing the policies from an empty start", None, "")
    return _race_from_empty(problem, policies, results, short), tuned
