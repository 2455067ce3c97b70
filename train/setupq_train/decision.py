"""What a policy does in one state of the machine, in the words of the shop floor."""

import math
from pathlib import Path
from typing import Literal, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from setupq_agents import pretrained
from setupq_baselines import load_rule, load_solution
from setupq_baselines.solver.reference import check_choice
from setupq_env import IDLE, SWITCH, Problem, SetupqError
from setupq_env.arrays import Ints
from setupq_env.evaluation.adapters import Policy, actions_in
from setupq_env.messages import printable, quoted
from setupq_env.policy import uses_ages
from setupq_env.simulator.spaces import observations_of
from setupq_env.simulator.system import switch_targets
from setupq_train.advice.choice import Choice
from setupq_train.comparison.agents import open_agent
from setupq_train.output.text import count, listed, plain

_MOST_JOBS = 2**24  # an observation holds whole numbers exactly up to here


class Decision(NamedTuple):
    action: Literal["serve", "idle", "switch"]
    queue: str  # where the machine then is
    sentence: str


def named_choice(
    problem: Problem, rule: Path | None, agent: Path | None, solution: Path | None, use_pretrained: bool
) -> Choice | None:
    """The policy that the flags name, if they name one."""
    if sum(path is not None for path in (rule, agent, solution)) + use_pretrained > 1:
        raise SetupqError("Give only one of --rule, --agent, --solution and --pretrained.")
    if rule is not None:
        return Choice("rule", load_rule(rule, problem))
    if agent is not None:
        return Choice("agent", open_agent(agent, problem))
    if solution is not None:
        solved = load_solution(solution)
        check_choice(problem, solved)
        if math.isnan(solved.cost):
            raise SetupqError(f"{solution} holds no policy, since its solve failed: {solved.reason}. Solve it again.")
        return Choice("solution", solved.policy)
    return Choice("pretrained", pretrained(problem)) if use_pretrained else None


def _one_for_each_queue(problem: Problem, flag: str, text: str) -> dict[str, str]:
    """The parts of a list such as "3,0,7", by the queues' names."""
    parts = [part.strip() for part in text.split(",")] if "," in text else text.split()  # PowerShell drops commas
    if len(parts) != problem.n_queues:
        order = printable(listed(problem.names), 300)
        raise SetupqError(
            f"{flag} has {count(len(parts), 'number')}, but the problem has {count(problem.n_queues, 'queue')}. "
            f"Give one for each, with commas between, in this order: {order}."
        )
    return dict(zip(problem.names, parts, strict=True))


def read_waiting(problem: Problem, text: str) -> list[int]:
    """The number of jobs in each queue."""
    parts = _one_for_each_queue(problem, "--waiting", text)
    for name, part in parts.items():
        if not (part.isdecimal() and len(part) < 10 and int(part) <= _MOST_JOBS):
            raise SetupqError(
                f"--waiting has {quoted(part)} for {quoted(name)}. Give a whole number from 0 to {_MOST_JOBS:,}."
            )
    return [int(part) for part in parts.values()]


def read_ages(problem: Problem, text: str, waiting: list[int]) -> list[float]:
    """How long each queue's oldest job has waited."""
    ages = []
    for (name, part), jobs in zip(_one_for_each_queue(problem, "--ages", text).items(), waiting, strict=True):
        try:
            age = float(part)
        except ValueError:
            age = math.nan
        if not 0 <= age < math.inf:
            raise SetupqError(f"--ages has {quoted(part)} for {quoted(name)}. Give a time of 0 or more, as a number.")
        if age and not jobs:
            raise SetupqError(f"--ages has {part} for {quoted(name)}, but --waiting gives it no job. Give 0 for it.")
        ages.append(age)
    return ages


def actions_at(problem: Problem, policy: Policy, lengths: ArrayLike, at: int, ages: ArrayLike = 0.0) -> Ints:
    """The policy's action for each row of queue lengths. A switch marked `never` becomes the first of its way round."""
    if uses_ages(policy):
        actions, _ = policy.predict(observations_of(lengths, at), ages=np.broadcast_to(ages, np.shape(lengths)))
    else:
        actions = actions_in(policy, problem, lengths, at)
    targets = switch_targets(problem)[at, np.maximum(actions - SWITCH, 0)]
    return np.where(actions >= SWITCH, SWITCH + targets, actions)


def decision(problem: Problem, policy: Policy, at: int, waiting: list[int], ages: ArrayLike = 0.0) -> Decision:
    action = int(actions_at(problem, policy, [waiting], at, ages)[0])
    here = problem.names[at]
    if action >= SWITCH and action != SWITCH + at:
        there = problem.names[action - SWITCH]
        jobs = waiting[action - SWITCH]
        holds = f"which has {count(jobs, 'job')} waiting" if jobs else "although it is empty"
        return Decision("switch", there, f"Change over from {plain(here)} to {plain(there)}, {holds}.")
    if action == IDLE or waiting[at] == 0:
        return Decision("idle", here, f"Stay set up for {plain(here)} and wait, then ask again when a job arrives.")
    return Decision("serve", here, f"Stay at {plain(here)} and do its next job.")
