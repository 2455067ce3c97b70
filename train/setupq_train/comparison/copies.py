"""An agent whose training kept its start is a copy of one of our policies, so a reader is shown the two as one."""

from collections.abc import Container
from dataclasses import dataclass, field, replace
from typing import TypeVar

import numpy as np

from setupq_agents import Agent
from setupq_env import CompiledPolicy
from setupq_train.comparison.result import Standings

T = TypeVar("T")


@dataclass(frozen=True, repr=False)
class _Merged(Standings):
    copies: dict[str, Agent] = field(default_factory=dict)


def copies_of(comparison: Standings) -> dict[str, Agent]:
    """The agents that `merge_copies` took out of this comparison."""
    return comparison.copies if isinstance(comparison, _Merged) else {}


def _original_of(comparison: Standings, agent: Agent) -> str | None:
    """The numbers are compared, since a saved agent may have started from other weights or another tuned rule."""
    name = comparison.builtin.get(agent.result.get("kept") or "")
    original = comparison.policies.get(name or "")
    if not isinstance(original, CompiledPolicy) or original.decide is not agent.decide:
        return None
    return name if np.array_equal(original.figures, agent.figures) else None


def _without(by_name: dict[str, T], names: Container[str]) -> dict[str, T]:
    return {name: value for name, value in by_name.items() if name not in names}


def merge_copies(comparison: Standings) -> Standings:
    """The comparison as it is shown: each such agent is taken out, and its original's row says so."""
    copies = {}
    entries = dict(comparison.entries)
    for name, agent in comparison.policies.items():
        if isinstance(agent, Agent) and (original := _original_of(comparison, agent)):
            copies[name] = agent
            entries[original] = comparison.entry(original)._replace(remark="kept by training")
    if not copies:
        return comparison
    history = comparison.history
    if history is not None:
        history = replace(
            history, replays=_without(history.replays, copies), failures=_without(history.failures, copies)
        )
    return replace(
        _Merged(**vars(comparison)),
        policies=_without(comparison.policies, copies),
        results=_without(comparison.results, copies),
        regrets=_without(comparison.regrets, copies),
        own=tuple(name for name in comparison.own if name not in copies),
        entries=entries,
        history=history,
        copies=copies,
    )
