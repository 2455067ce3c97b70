"""A solved policy in words, and as a small map."""

import math
import textwrap

import numpy as np

from setupq_baselines.solver.policy import OptimalPolicy
from setupq_env import IDLE, SERVE, SWITCH
from setupq_env.arrays import Ints
from setupq_env.evaluation.adapters import actions_in
from setupq_env.model.fluid import priorities

_ROWS = 7
_COLUMNS = 16


def _actions(policy: OptimalPolicy, i: int, here: int, j: int, there: Ints) -> Ints:
    """The actions at queue i when it has `here` jobs, queue j has each of `there`, and the rest have none."""
    lengths = np.zeros((len(there), policy.problem.n_queues))
    lengths[:, i] = here
    lengths[:, j] = there
    return actions_in(policy, policy.problem, lengths, i)


def _threshold(policy: OptimalPolicy, i: int, here: int, j: int) -> int | None:
    """The fewest jobs in j that draw the server away from i. The quarter of the states nearest the edge is ignored."""
    leaving = _actions(policy, i, here, j, np.arange(3 * policy.region.caps[j] // 4 + 1)) >= SWITCH
    return int(leaving.argmax()) if leaving.any() else None


def _triggers(policy: OptimalPolicy, i: int, here: int) -> str:
    """When the machine leaves queue i with `here` jobs in it, as in "queue 2 has 3 jobs or queue 3 has 1 job"."""
    names = policy.problem.names
    triggers = []
    for j, name in enumerate(names):
        if j != i and (count := _threshold(policy, i, here, j)) is not None:
            first = int(_actions(policy, i, here, j, np.array([count]))[0]) - SWITCH
            jobs = "1 job" if count == 1 else f"{count} jobs"
            detour = "" if first == j else f" (by way of {names[first]})"
            triggers.append(f"{name} has {jobs}{detour}")
    return " or ".join(triggers)


def _at_queue(policy: OptimalPolicy, i: int) -> str:
    names = policy.problem.names
    other = (i + 1) % len(names)
    when_all_empty, with_one = (int(_actions(policy, i, here, other, np.zeros(1, int))[0]) for here in (0, 1))
    if when_all_empty >= SWITCH:
        empty = f"When it is empty, move on: to {names[when_all_empty - SWITCH]}, if nothing waits anywhere."
    else:
        triggers = _triggers(policy, i, 0)
        empty = f"When it is empty, idle until a job comes{f', or leave once {triggers}' if triggers else ''}."
    if with_one >= SWITCH:
        busy = f"With one job here and none elsewhere, switch to {names[with_one - SWITCH]}."
    else:
        several = int(min(3, max(1, policy.region.caps[i] // 2)))
        triggers = _triggers(policy, i, several)
        busy = (
            f"Serve it, but with {several} here leave once {triggers}." if triggers else "Serve it until it is empty."
        )
    return textwrap.fill(f"At {names[i]}: {busy} {empty}", 100, initial_indent="- ", subsequent_indent="  ")


def _map(policy: OptimalPolicy, i: int, j: int) -> list[str]:
    names = policy.problem.names
    caps = policy.region.caps
    farthest = max(_threshold(policy, i, here, j) or 0 for here in (0, 1))
    there = np.arange(_COLUMNS) * max(1, math.ceil(1.3 * farthest / _COLUMNS))
    there = there[there <= caps[j]]
    width = len(str(there[-1])) + 1
    symbols = {SERVE: "s", IDLE: ".", SWITCH + j: ">"}
    lines = [f"At {names[i]}, by its jobs (down) and those of {names[j]} (across):"]
    lines.append("    " + "".join(f"{count:>{width}}" for count in there))
    for here in range(min(_ROWS, caps[i] + 1)):
        actions = _actions(policy, i, here, j, there)
        lines.append(f"{here:>4}" + "".join(f"{symbols.get(action, '*'):>{width}}" for action in actions.tolist()))
    other = ", * switch elsewhere" if any("*" in line for line in lines[1:]) else ""
    return [*lines, f"  s serve, . idle, > switch to {names[j]}{other}"]


def describe(policy: OptimalPolicy) -> str:
    problem = policy.problem
    if problem.n_queues == 1:
        return "There is one queue: serve it whenever it has a job."
    lines = [_at_queue(policy, i) for i in range(problem.n_queues)]
    if problem.n_queues > 2:
        lines.insert(0, "Each threshold holds when the queues that it does not name are empty.")
    ranked = np.argsort(-priorities(problem) * (problem.arrival_rates > 0), kind="stable")
    last = max(1, int((problem.arrival_rates > 0).sum()) - 1)
    return "\n".join([*lines, "", *_map(policy, int(ranked[last]), int(ranked[0]))])
