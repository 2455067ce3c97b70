"""The rules, and the exact solver with its optimal policy.

`RULES` maps "heuristic", "exhaustive", "gated" and "cmu" to their classes.
"""

from setupq_baselines.rules.classical import CMu, Exhaustive, Gated
from setupq_baselines.rules.heuristic import PaperHeuristic
from setupq_baselines.solver.budget import ProblemTooLargeError
from setupq_baselines.solver.solution import ExactCost, Optimum, Solution, evaluate_exactly, load_solution, solve
from setupq_baselines.solver.stored import stored_optimum

RULES = {"heuristic": PaperHeuristic, "exhaustive": Exhaustive, "gated": Gated, "cmu": CMu}

__all__ = [
    "RULES",
    "CMu",
    "ExactCost",
    "Exhaustive",
    "Gated",
    "Optimum",
    "PaperHeuristic",
    "ProblemTooLargeError",
    "Solution",
    "evaluate_exactly",
    "load_solution",
    "solve",
    "stored_optimum",
]
