"""Tuning the rules that a comparison shows."""

from setupq_baselines import ThresholdRule, tune
from setupq_env import Problem
from setupq_train.output.progress import Progress


def tuned_rule(problem: Problem, seed: int, progress: Progress) -> ThresholdRule:
    progress("Tuning a rule", 0.0, "")
    return tune(problem, seed, progress=lambda share: progress("Tuning a rule", share, ""))
