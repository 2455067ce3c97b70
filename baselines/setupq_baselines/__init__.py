"""The four rules, and the exact solver with its optimal policy."""

from setupq_baselines.heuristic import PaperHeuristic
from setupq_baselines.rules import CMu, Exhaustive, Gated

RULES = {"heuristic": PaperHeuristic, "exhaustive": Exhaustive, "gated": Gated, "cmu": CMu}

__all__ = ["RULES", "CMu", "Exhaustive", "Gated", "PaperHeuristic"]
