"""Agents that learn to schedule, and one that has already. Only `train` and `NativeVecEnv` load torch.

`ALGORITHMS` maps each name that `train` takes as `algo` to a line that describes it.
"""

from importlib import import_module
from typing import TYPE_CHECKING

from setupq_agents.policy.agent import Agent, load
from setupq_agents.policy.algorithms import ALGORITHMS
from setupq_agents.policy.pretrained import pretrained
from setupq_agents.policy.records import CurvePoint
from setupq_agents.training.api import train
from setupq_agents.wrappers import DifferentialReward, QueueFeatures, StableActions

if TYPE_CHECKING:
    from setupq_agents.vec_env import NativeVecEnv

__all__ = [
    "ALGORITHMS",
    "Agent",
    "CurvePoint",
    "DifferentialReward",
    "NativeVecEnv",
    "QueueFeatures",
    "StableActions",
    "load",
    "pretrained",
    "train",
]


def __getattr__(name: str) -> object:
    """`NativeVecEnv` loads torch, so it is imported on first use."""
    if name != "NativeVecEnv":
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return import_module("setupq_agents.vec_env").NativeVecEnv
