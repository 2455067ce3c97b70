"""Making our policies by name, which for some of them means tuning them first."""

from setupq_baselines import tune, tune_card, tune_wheel
from setupq_env import Evaluation, Problem
from setupq_env.evaluation.adapters import Policy
from setupq_env.model.routes import ordinary
from setupq_train.output.progress import Progress, unwatched
from setupq_train.output.text import percent
from setupq_train.policies import CARD, TUNABLE, TUNED, WHEEL, baseline, entry


def make_policy(name: str, problem: Problem, seed: int, progress: Progress = unwatched) -> Policy:
    if name not in TUNABLE:
        return baseline(name, problem)
    tuner = {TUNED: tune, WHEEL: tune_wheel, CARD: tune_card}[name]
    stage = f"Finding {entry(name).phrase}"
    progress(stage, 0.0, "")
    return tuner(problem, seed, progress=lambda share: progress(stage, share, ""))


def fifo_overload(problem: Problem, seed: int) -> Evaluation | None:
    """FIFO's result, if it is unstable. Simulation would take very long to show that when it is only just so.

    It takes the kinds in a random order, so the time that it spends changing over is known exactly.
    """
    shares = problem.arrival_rates / problem.arrival_rates.sum()
    load = problem.load + problem.arrival_rates @ ordinary(problem).changeovers.times @ shares
    if load < 1:
        return None
    reason = f"its jobs and changeovers would take {percent(load)} of the machine's time"
    return Evaluation("unstable", jobs=0, runs=0, seed=seed, reason=reason)


def tuned_policies(problem: Problem, seed: int, progress: Progress) -> dict[str, Policy]:
    """The full table of thresholds, the product wheel and the card."""
    return {name: make_policy(name, problem, seed, progress) for name in TUNABLE}
