"""From the arguments of a sweep to its tasks, and from their outcomes to its result."""

import glob
import os
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from itertools import chain
from pathlib import Path

from setupq_agents import ALGORITHMS
from setupq_env import Problem, ProblemError, SetupqError, load_problem
from setupq_env.arguments import finite_number, whole_number
from setupq_env.evaluation.estimates import Estimate, gap_to
from setupq_env.files.loading import ProblemSource
from setupq_env.messages import located, printable, quoted, suggestion
from setupq_train.choices import SWEEP_MEMORY
from setupq_train.output.files import Json
from setupq_train.output.folders import check_output_files
from setupq_train.policies import BASELINES, OPTIMAL
from setupq_train.sweeps.seeds import across_seeds
from setupq_train.sweeps.variation import Variation, read_variation
from setupq_train.sweeps.wording import place_name
from setupq_train.tasks.measurements import Measurement, find_optimum, measured, simulate_rule, train_agent
from setupq_train.tasks.runner import VERSION, Outcome, Task, failures, run_tasks

_MOST_SEEDS = 1000  # more is surely a slip
_EARLIER_MEMORY = 2_000_000_000  # the command's default in the first release, whose saved solves still serve


@dataclass(frozen=True)
class _Case:
    """One problem at one point of the range. `problem` is None if the point makes it invalid, for `reason`."""

    name: str
    point: float | None
    problem: Problem | None
    reason: str = ""


def _expanded(source: ProblemSource) -> Sequence[ProblemSource]:
    """The files that a pattern such as *.xlsx stands for, since the shells of Windows pass it on as it is."""
    if not isinstance(source, str) or os.path.exists(source) or not {"*", "?"} & set(source):
        return [source]
    found = sorted(glob.glob(source.replace("[", "[[]")))
    if files := [path for path in found if not Path(path).name.startswith("~$")]:  # Excel's mark of an open file
        return files
    raise SetupqError(f"No file matches {quoted(source)}. Check the folder and the ending.")


def _named_problems(sources: ProblemSource | Iterable[ProblemSource]) -> dict[str, Problem]:
    if isinstance(sources, str | os.PathLike | Mapping | Problem):
        sources = [sources]
    problems = {}
    for number, source in enumerate(chain.from_iterable(map(_expanded, sources)), start=1):
        name = os.fsdecode(source) if isinstance(source, str | os.PathLike) else f"problem {number}"
        problems[name] = load_problem(source)
    if not problems:
        raise SetupqError("Give at least one problem to sweep.")
    return problems


def _checked_policies(policies: str | Iterable[str] | None) -> list[str]:
    known = [OPTIMAL, *BASELINES, *ALGORITHMS]
    if policies is None:
        return [OPTIMAL, *BASELINES]
    names = [name.strip() for name in policies.split(",")] if isinstance(policies, str) else list(policies)
    for name in names or [""]:
        if name not in known:
            raise SetupqError(
                f"There is no policy {quoted(name)}.{suggestion(name, known)} The choices are {', '.join(known)}."
            )
    return list(dict.fromkeys(names))


def _cases(problems: dict[str, Problem], variation: Variation | None) -> list[_Case]:
    if variation is None:
        return [_Case(name, None, problem) for name, problem in problems.items()]
    cases = []
    for name, problem in problems.items():
        with located(printable(name)):
            variation.check(problem)
        for point in variation.points:
            try:
                cases.append(_Case(name, point, variation.apply(problem, point)))
            except ProblemError as error:
                cases.append(_Case(name, point, None, str(error).removeprefix("Problem: ")))
    if all(case.problem is None for case in cases):
        first = place_name(cases[0].name, cases[0].point)
        raise SetupqError(f"No point of the range gives a valid problem. {first}: {cases[0].reason}")
    return cases


def _tasks(case: _Case, policy: str, settings: Json) -> dict[int | None, Task]:
    """A task for each seed. Each holds only the settings that bear on it, so changing another does not redo it."""
    label = f"{place_name(case.name, case.point)}, {policy}"
    if policy == "optimal":
        solving = {"problem": case.problem, "max_seconds": settings["max_seconds"]}
        task = Task(find_optimum, solving | {"max_memory": settings["max_memory"]}, label)
        if settings["max_memory"] == SWEEP_MEMORY:
            task.stand_in = Task(find_optimum, solving | {"max_memory": _EARLIER_MEMORY})
        return {None: task}
    function: Callable[..., Measurement]
    if policy in BASELINES:
        function, own = simulate_rule, {"rule": policy, "precision": settings["precision"]}
    else:
        function, own = train_agent, {"algo": policy, "steps": settings["steps"]}
    return {
        seed: Task(function, {"problem": case.problem, "seed": seed, **own}, f"{label}, seed {seed}")
        for seed in settings["seeds"]
    }


def _with_gaps(rows: list[Json]) -> list[Json]:
    """Each mean's excess over the optimum's or, without one, over the best policy's."""
    means = {row["policy"]: row["mean"] for row in rows if row["mean"] is not None}
    reference = "optimal" if "optimal" in means else "best"
    least = means.get("optimal", min(means.values(), default=0.0))
    for row in rows:
        known = row["mean"] is not None and least > 0
        row["gap"] = gap_to(Estimate(row["mean"], 0), Estimate(least, 0)).value if known else None
        row["gap_reference"] = reference if known else None
    return rows


def _tabulate(
    plan: list[tuple[_Case, dict[str, dict[int | None, Task]]]], outcomes: list[Outcome]
) -> dict[str, list[Json]]:
    measurements = {outcome.task.key: measured(outcome) for outcome in outcomes}
    results, runs = [], []
    for case, by_policy in plan:
        rows = []
        for policy, tasks in by_policy.items():
            place = {"problem": case.name, "point": case.point, "policy": policy}
            by_seed = {seed: measurements[task.key] for seed, task in tasks.items()}
            rows.append(place | across_seeds(by_seed))
            runs += [{**place, "seed": seed, **run} for seed, run in by_seed.items()]
        results += _with_gaps(rows)
    return {"results": results, "runs": runs}


def sweep(
    problems: ProblemSource | Iterable[ProblemSource],
    out: str | os.PathLike[str],
    *,
    policies: str | Iterable[str] | None = None,
    seeds: int = 5,
    seed: int = 0,
    vary: str | None = None,
    values: Iterable[float] | None = None,
    factors: Iterable[float] | None = None,
    queue: str | None = None,
    precision: float = 0.01,
    steps: int | None = None,
    max_seconds: float = 300,
    max_memory: int = SWEEP_MEMORY,
    workers: int | None = None,
    scheduler: str | None = None,
    progress: Callable[[int, int], None] | None = None,
) -> Json:
    """Measure each policy on each problem with each seed, write the report to `out`, and return its JSON.

    - `policies`: "optimal", rules and training algorithms, by name. The optimum and the four rules by default.
    - `seeds`, `seed`: how many seeds, and the first.
    - `vary`: a parameter to set to each of `values`, or to multiply by each of `factors`, in `queue` or in all.
    - `precision` is for each simulation of a rule, `steps` for each training, and `max_seconds` and `max_memory`
      (in bytes) for each solve.
    - `workers`, `scheduler` and `progress` are as for `run_tasks`. Results already in `out` are not computed again.
    """
    from setupq_train.sweeps.report import FILES, write_report

    named = _named_problems(problems)
    variation = read_variation(vary, values, factors, queue)
    first = whole_number("seed", seed, 0)
    settings: Json = {
        "policies": _checked_policies(policies),
        "seeds": list(range(first, first + whole_number("seeds", seeds, 1, _MOST_SEEDS))),
        "precision": finite_number("precision", precision, positive=True),
        "steps": None if steps is None else whole_number("steps", steps, 1),
        "max_seconds": finite_number("max_seconds", max_seconds, positive=True),
        "max_memory": whole_number("max_memory", max_memory, 1),
    }
    if steps is not None and not ALGORITHMS.keys() & settings["policies"]:
        raise SetupqError(f"steps is for training. Add an algorithm to the policies: {', '.join(ALGORITHMS)}.")
    cases = _cases(named, variation)
    valid = [case for case in cases if case.problem is not None]
    plan = [(case, {policy: _tasks(case, policy, settings) for policy in settings["policies"]}) for case in valid]
    tasks = [task for _, by_policy in plan for by_seed in by_policy.values() for task in by_seed.values()]
    check_output_files(Path(out), FILES, named)
    outcomes = run_tasks(tasks, Path(out, "tasks"), workers=workers, scheduler=scheduler, progress=progress)
    result = {
        "setupq_version": VERSION,
        "settings": settings,
        "variation": variation and variation.to_dict(),
        "problems": {name: problem.to_dict() for name, problem in named.items()},
        **_tabulate(plan, outcomes),
        "skipped": [
            {"problem": case.name, "point": case.point, "reason": case.reason} for case in cases if not case.problem
        ],
        "failures": failures(outcomes),
    }
    write_report(result, Path(out))
    return result
