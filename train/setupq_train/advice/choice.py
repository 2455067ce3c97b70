"""Choosing the policy for one state, and saying why."""

from typing import NamedTuple

import numpy as np

from setupq_baselines import ProblemTooLargeError, Solution, solve
from setupq_env import Problem
from setupq_env.evaluation.adapters import Policy
from setupq_train.advice.memory import Memory, Record, Solved, recall, remember, stamp
from setupq_train.advice.race import Race, quiet_baseline, run_race
from setupq_train.output.progress import Progress
from setupq_train.output.text import listed, number, per, percent, sentence, with_interval
from setupq_train.policies import OPTIMAL, TUNED, entry

_TOLERANCE = 1e-3
_MOST_MEMORY = 4e8  # bytes
# The solver's work is counted in states, summed over its reports of progress. A limit in seconds would make the advice
# depend on how busy the computer was, and on whether the solver had to be compiled.
_MOST_WORK = 16_000_000
_LEAST_WORK = 40_000  # However few the states, a round of the solver takes as long as if it had this many.


class Choice(NamedTuple):
    """`reason` and `race` are None for a policy that the user named."""

    name: str
    policy: Policy
    reason: str | None = None
    race: Race | None = None


class _TooSlowError(Exception):
    pass


def _quick_solution(problem: Problem, progress: Progress) -> Solution | None:
    """The solution, if it takes only a few seconds."""
    work = 0.0
    work_per_state = max(1, problem.n_queues / 4) ** 2  # A state has an action for each pair of queues.

    def count_work(states: int, error: float) -> None:
        nonlocal work
        work += max(work_per_state * states, _LEAST_WORK)
        allowed = 2 * _MOST_WORK if error <= _TOLERANCE else _MOST_WORK  # It is only checking its result by then.
        if work > allowed:
            raise _TooSlowError
        progress("Solving", None, "")

    try:
        solution = solve(problem, _TOLERANCE, max_memory=_MOST_MEMORY, max_seconds=None, progress=count_work)
    except (ProblemTooLargeError, _TooSlowError):
        return None
    return solution if solution.converged else None


def _phrase(name: str) -> str:
    return "a quickly tuned rule" if name == TUNED else entry(name).phrase


def _extra(ratio: float) -> str:
    return f"{percent(ratio - 1)} more" if ratio < 3 else f"{number(ratio, 2)} times as much"


def _optimum_words(problem: Problem, optimum: Solved) -> str:
    cost = f"{with_interval(optimum.cost, optimum.error)} {per(problem.time_unit)}"
    return (
        f"This follows the optimal policy, since the problem is small enough to solve. In the long run it costs {cost}."
    )


def _race_words(problem: Problem, race: Race) -> list[str]:
    """Who won, by how much, and what the race could not tell."""
    winner = race.scores[race.winner]
    assert winner.cost is not None
    unit = per(problem.time_unit)
    jobs = f"the same {float(f'{race.jobs:.2g}'):,.0f} simulated jobs"
    rivals = {name: score.cost for name, score in race.scores.items() if name != race.winner}
    if race.measure == "long run":
        cost = with_interval(winner.cost, winner.ci or 0.0)
        words = [f"this follows {_phrase(race.winner)}, which was cheapest on {jobs}, at {cost} {unit}"]
    else:
        words = [
            "a short simulation is not enough for this problem, so the long-run costs are not known",
            f"this follows {_phrase(race.winner)}, which was cheapest at clearing {jobs} from an empty start, at "
            f"{number(winner.cost)} {unit}",
        ]

    extras = [(_phrase(name), _extra(cost / winner.cost)) for name, cost in rivals.items() if cost is not None]
    if extras:
        (second, extra), *others = extras
        words.append(listed([f"{second} cost {extra}", *(f"{name} {share}" for name, share in others)]))
    if extras and race.measure == "long run" and not race.is_clear:
        words.append("the first two were too close to tell apart")
    if failed := [_phrase(name) for name, cost in rivals.items() if cost is None]:
        words.append(f"{listed(failed)} did not keep up with the jobs, or did not settle")
    return words


def checked_choice(problem: Problem, waiting: list[int], progress: Progress) -> Choice:
    """The optimal policy if the state has been solved, and otherwise the race's winner. Each is worked out once."""
    memory = recall(problem)
    if memory is None:
        memory = Memory(problem, Record(stamp=stamp(problem)))
        if solution := _quick_solution(problem, progress):
            memory.add_solution(solution)
        remember(memory)
    optimum = memory.record.optimum
    optimal = memory.optimal_policy()
    if optimum and optimal and optimal.region.places(np.array([waiting]))[0] >= 0:
        return Choice(OPTIMAL, optimal, _optimum_words(problem, optimum))

    race = memory.record.race
    if race is None:
        race, tuned = run_race(problem, progress)
        memory.add_race(race, tuned)
        remember(memory)
    policy = memory.tuned_rule() if race.winner == TUNED else quiet_baseline(race.winner, problem)
    words = _race_words(problem, race)
    if optimum is None:
        words = ["the optimum cannot be worked out in a moment", *words]
    else:
        opening = "the optimum was worked out only for shorter queues, since a backlog like this is very rare under it"
        words = [opening, *words, "those costs are for ordinary running, and not for clearing this backlog"]
    return Choice(race.winner, policy, " ".join(map(sentence, words)), race)
