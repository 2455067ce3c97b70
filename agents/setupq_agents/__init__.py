"""Agents that learn to schedule. Only `train` loads torch."""

from setupq_agents.policy.agent import Agent, load
from setupq_agents.policy.algorithms import ALGORITHMS
from setupq_agents.policy.records import CurvePoint
from setupq_agents.training.loop import train
from setupq_agents.wrappers import DifferentialReward, QueueFeatures, StableActions

__all__ = ["ALGORITHMS", "Agent", "CurvePoint", "DifferentialReward", "QueueFeatures", "StableActions", "load", "train"]
