"""The rules, and the exact solver with its optimal policy.

`RULES` maps "heuristic", "exhaustive", "gated" and "cmu" to their classes.
"""

from setupq_baselines.rules.card import Card, CardTable
from setupq_baselines.rules.card_rule import CardRule
from setupq_baselines.rules.classical import CMu, Exhaustive, Gated
from setupq_baselines.rules.fifo import Fifo
from setupq_baselines.rules.heuristic import PaperHeuristic
from setupq_baselines.rules.loading import load_rule
from setupq_baselines.rules.threshold import ThresholdRule
from setupq_baselines.rules.tuning.card_tuner import tune_card, tune_wheel
from setupq_baselines.rules.tuning.table_tuner import tune
from setupq_baselines.solver.bound import LowerBound, lower_bound
from setupq_baselines.solver.budget import ProblemTooLargeError
from setupq_baselines.solver.gap import Regret, regret
from setupq_baselines.solver.mdp import MDP, as_mdp
from setupq_baselines.solver.solution import ExactCost, Optimum, Solution, evaluate_exactly, load_solution, solve
from setupq_baselines.solver.stored import stored_optimum
from setupq_baselines.solver.tally import Losses

RULES = {"heuristic": PaperHeuristic, "exhaustive": Exhaustive, "gated": Gated, "cmu": CMu}

__all__ = [
    "MDP",
    "RULES",
    "CMu",
    "Card",
    "CardRule",
    "CardTable",
    "ExactCost",
    "Exhaustive",
    "Fifo",
    "Gated",
    "Losses",
    "LowerBound",
    "Optimum",
    "PaperHeuristic",
    "ProblemTooLargeError",
    "Regret",
    "Solution",
    "ThresholdRule",
    "as_mdp",
    "evaluate_exactly",
    "load_rule",
    "load_solution",
    "lower_bound",
    "regret",
    "solve",
    "stored_optimum",
    "tune",
    "tune_card",
    "tune_wheel",
]
