"""`lower_bound`: from the cheapest form to the strongest that the budget allows, each sized by the one before."""

import math
import time
from collections.abc import Iterator
from dataclasses import asdict, dataclass
from typing import Literal, NamedTuple

from setupq_baselines.solver.bound import sizing
from setupq_baselines.solver.bound.full import FullProgramme
from setupq_baselines.solver.bound.grouped import GroupedProgramme
from setupq_baselines.solver.bound.programme import NoSolutionError
from setupq_baselines.solver.bound.proof import proven_bound
from setupq_baselines.solver.bound.reduced import MOST_ORIGINS, ReducedProgramme
from setupq_baselines.solver.bound.values import FullValues, ReducedValues, priority_values
from setupq_env.arguments import finite_number
from setupq_env.arrays import Floats
from setupq_env.files.loading import ProblemSource, load_problem
from setupq_env.model.features import Feature, require_handled
from setupq_env.model.problem import Problem

Form = Literal["priority", "reduced", "grouped", "full", "pairs"]

_PLANNED_SHARE = 1 / 6  # of `max_seconds`, so that a slow or busy machine still reaches the same bound
_LONGEST_PLAN = 300.0  # seconds, however long the budget
_DEFAULT_SECONDS = 30.0
_DEFAULT_PLAN = _DEFAULT_SECONDS * _PLANNED_SHARE
_HANDLED = {
    Feature.GENERAL_SERVICE,
    Feature.PREEMPTION,
    Feature.SETUP_TIMES,
    Feature.RANDOM_SETUP_TIMES,
    Feature.FROM_TO,
    Feature.NEVER,
    Feature.BREAKDOWNS,
}


@dataclass(frozen=True)
class LowerBound:
    """A proven lower bound on a problem's long-run cost.

    - `cost`: no policy costs less than this in a unit of time.
    - `form`: the kind of function that proved it. From the simplest: "priority", "reduced", "grouped", "full" or
      "pairs".
    - `note`: empty, or why the bound is weaker than usual.
    """

    cost: float
    form: Form
    note: str = ""

    def to_dict(self) -> dict[str, float | str]:
        """The fields, ready for JSON."""
        return asdict(self)


class Candidate(NamedTuple):
    form: Form
    values: FullValues | ReducedValues
    claim: float = 0.0  # the programme's own figure for the bound, which the proof should come near


class _Budget(NamedTuple):
    max_seconds: float
    planned_seconds: float  # what a programme is sized to take
    deadline: float


def _richer_candidates(problem: Problem, means: Floats, lengths: Floats, budget: _Budget) -> Iterator[Candidate | str]:
    """The full form and then pairs or, if those do not fit, the grouped form."""
    moves = sizing.modelled_moves(problem, lengths)
    knots = sizing.full_knots(problem, means, lengths)
    needed = float(sizing.full_seconds(problem, knots, moves))
    form: Form = "full"
    try:
        if needed > budget.planned_seconds:
            if needed <= _DEFAULT_PLAN:
                limit = budget.max_seconds
                yield f"The full form does not fit in {limit:g} s, so this bound is weaker. Raise max_seconds."
            form = "grouped"
            if size := sizing.grouped_size(problem, means, lengths, moves, budget.planned_seconds):
                grouped = GroupedProgramme(problem, means, size.knots, moves, size.classes)
                solution, _ = grouped.solve(budget.deadline)
                yield Candidate(form, grouped.values(solution, budget.deadline))  # its rows are only near the true ones
            return

        full = FullProgramme(problem, means, knots, moves, pairs={})
        solution, means = full.solve(budget.deadline)
        yield Candidate(form, full.values(solution, budget.deadline), float(solution[full.bound]))

        form = "pairs"
        knots = sizing.full_knots(problem, means, lengths)
        if pairs := sizing.chosen_pairs(problem, knots, moves, means, budget.planned_seconds - needed):
            full = FullProgramme(problem, means, knots, moves, pairs)
            solution, _ = full.solve(budget.deadline)
            yield Candidate(form, full.values(solution, budget.deadline), float(solution[full.bound]))
    except NoSolutionError as failure:
        yield f"The {form} form's linear programme {failure}, so this bound is weaker."


def candidates(problem: Problem, max_seconds: float) -> Iterator[Candidate | str]:
    """Functions V of ever richer forms, and a note for each thing that stood in the way."""
    budget = _Budget(max_seconds, min(max_seconds * _PLANNED_SHARE, _LONGEST_PLAN), time.monotonic() + max_seconds)
    yield Candidate("priority", priority_values(problem))

    size = sizing.reduced_size(problem, budget.planned_seconds)
    if size is None:
        yield f"No linear programme fits in {max_seconds:g} s, so this bound ignores set-ups. Raise max_seconds."
        return
    knot_count, groups = size
    if knot_count < 8:
        yield f"Only coarse tables fit in {max_seconds:g} s, so this bound is weaker. Raise max_seconds."
    if problem.n_queues > MOST_ORIGINS and problem.changeovers.from_to:
        yield f"Past {MOST_ORIGINS} queues, this weaker bound takes the least cost and time of a switch into each."

    means = lengths = sizing.rough_lengths(problem)
    try:
        knots = sizing.reduced_knots(problem, lengths, knot_count)
        reduced = ReducedProgramme(problem, lengths, knots, groups, sizing.families(problem))
        solution, means = reduced.solve(budget.deadline)
        yield Candidate("reduced", reduced.values(solution), float(solution[reduced.bound]))
    except NoSolutionError as failure:
        yield f"The reduced form's linear programme {failure}, so this bound may be weaker."

    if problem.n_queues <= sizing.MOST_FULL:
        yield from _richer_candidates(problem, means, lengths, budget)


def lower_bound(problem: ProblemSource, *, max_seconds: float | None = _DEFAULT_SECONDS) -> LowerBound:
    """A cost that no policy can beat, for a problem of any size.

    The work is chosen from the problem's size to take about a sixth of `max_seconds`, so the result does not depend on
    the machine unless that time runs out. Then the best bound so far comes back with a `note`. `None` sets no limit.
    """
    problem = load_problem(problem)
    require_handled(problem, "the lower bound", _HANDLED)
    limit = math.inf if max_seconds is None else finite_number("max_seconds", max_seconds, positive=True)
    bounds = []
    notes = []
    claim = 0.0
    for found in candidates(problem, limit):
        if isinstance(found, str):
            notes.append(found)
        else:
            bounds.append((proven_bound(problem, found.values), found.form))
            claim = max(claim, found.claim)
    cost, form = max(bounds, key=lambda bound: bound[0])
    if cost < 0.9 * claim:
        notes.append("The problem's figures are so far apart that the proof lost precision, so this bound is weaker.")
    return LowerBound(cost, form, " ".join(notes))
