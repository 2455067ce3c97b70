"""Running a sweep, and the tables that come of it."""

import os
from collections.abc import Callable, Iterable
from functools import partial
from pathlib import Path

from setupq_agents import ALGORITHMS
from setupq_env import SetupqError
from setupq_env.arguments import finite_number, whole_number
from setupq_env.evaluation.estimates import Estimate, gap_to
from setupq_env.files.loading import ProblemSource
from setupq_train.choices import SWEEP_MEMORY
from setupq_train.output.files import Json
from setupq_train.output.folders import check_output_files
from setupq_train.policies import CARD, TUNED
from setupq_train.sweeps.plan import (
    Case,
    Plan,
    all_cases,
    bound_tasks,
    case_tasks,
    checked_policies,
    named_problems,
    own_rules,
)
from setupq_train.sweeps.seeds import across_seeds
from setupq_train.sweeps.variation import read_variation
from setupq_train.tasks.measurements import Measurement, measured
from setupq_train.tasks.runner import VERSION, Outcome, failures, run_tasks

_MOST_SEEDS = 1000  # more is surely a slip


def _gap(mean: float, reference: float) -> float:
    return gap_to(Estimate(mean, 0), Estimate(reference, 0)).value


def _with_gaps(rows: list[Json], bound: float | None) -> list[Json]:
    """Each mean's excess over the optimum's or, without one, over the best policy's and over the lower bound."""
    means = {row["policy"]: row["mean"] for row in rows if row["mean"] is not None and not row["same_as"]}
    reference = "optimal" if "optimal" in means else "best"
    least = means.get("optimal", min(means.values(), default=0.0))
    for row in rows:
        known = row["mean"] is not None and least > 0
        row["gap"] = _gap(row["mean"], least) if known else None
        row["gap_reference"] = reference if known else None
        row["lower_bound"] = bound
        row["gap_to_bound"] = _gap(row["mean"], bound) if known and bound else None
    return rows


def _kept_starts(runs: list[Measurement], settings: Json) -> Json:
    """How many trainings gained nothing and, if all kept one policy that has its own row, which that is."""
    kept = [run.get("kept", "trained") for run in runs]
    originals = set(settings["policies"])
    if settings["steps"] is not None:
        originals.discard(TUNED)  # A short training starts from a rule that was tuned more roughly.
    same_as = kept[0] if len(set(kept)) == 1 and kept[0] in originals else None
    return {"kept_start": sum(name != "trained" for name in kept), "same_as": same_as}


def _tabulate(plan: Plan, outcomes: list[Outcome], bounds: dict[Case, float], settings: Json) -> dict[str, list[Json]]:
    measurements = {outcome.task.key: measured(outcome) for outcome in outcomes}
    results = []
    runs = []
    for case, by_policy in plan:
        rows = []
        for policy, tasks in by_policy.items():
            place = {"problem": case.name, "point": case.point, "policy": policy}
            by_seed = {seed: measurements[task.key] for seed, task in tasks.items()}
            rows.append(place | across_seeds(by_seed) | _kept_starts(list(by_seed.values()), settings))
            runs += [{**place, "seed": seed, **run} for seed, run in by_seed.items()]
        results += _with_gaps(rows, bounds.get(case))
    return {"results": results, "runs": runs}


def sweep(
    problems: ProblemSource | Iterable[ProblemSource],
    out: str | os.PathLike[str],
    *,
    policies: str | Iterable[str] | None = None,
    rules: Iterable[str | os.PathLike[str]] = (),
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

    - `policies`: "optimal", rules and training algorithms, by name. By default: the optimum, the paper's four rules
      and the pretrained agent.
    - `rules`: files of cards or rules, which are followed unchanged at every point. They are named rule, rule-2, ….
    - `seeds`, `seed`: how many seeds, and the first.
    - `vary`: a parameter to set to each of `values`, or to multiply by each of `factors`, in `queue` or in all.
    - `precision` is for each simulation of a rule, `steps` for each training, and `max_seconds` and `max_memory`
      (in bytes) for each solve.
    - `workers`, `scheduler` and `progress` are as for `run_tasks`. Results already in `out` are not computed again.
    """
    from setupq_train.sweeps.report import FILES, write_report

    named = named_problems(problems)
    variation = read_variation(vary, values, factors, queue)
    first = whole_number("seed", seed, 0)
    settings: Json = {
        "policies": checked_policies(policies),
        "seeds": list(range(first, first + whole_number("seeds", seeds, 1, _MOST_SEEDS))),
        "precision": finite_number("precision", precision, positive=True),
        "steps": None if steps is None else whole_number("steps", steps, 1),
        "max_seconds": finite_number("max_seconds", max_seconds, positive=True),
        "max_memory": whole_number("max_memory", max_memory, 1),
    }
    if steps is not None and not ALGORITHMS.keys() & settings["policies"]:
        raise SetupqError(f"steps is for training. Add an algorithm to the policies: {', '.join(ALGORITHMS)}.")
    if files := own_rules(rules):
        settings["rules"] = files
        settings["policies"] += files
    if vary == "promised_time" and CARD not in settings["policies"]:
        raise SetupqError("promised_time changes no cost but that of the card tuned for it. Add card to the policies.")
    cases = all_cases(named, variation)
    valid = [case for case in cases if case.problem is not None]
    plan = [(case, {policy: case_tasks(case, policy, settings) for policy in settings["policies"]}) for case in valid]
    tasks = [task for _, by_policy in plan for by_seed in by_policy.values() for task in by_seed.values()]
    check_output_files(Path(out), FILES, [*named, *files.values()])
    run = partial(run_tasks, folder=Path(out, "tasks"), workers=workers, scheduler=scheduler)
    outcomes = run(tasks, progress=progress)
    wanted = bound_tasks(plan, outcomes)
    first_round = len({task.key for task in tasks})
    go_on = progress and (lambda done, total: progress(first_round + done, first_round + total))
    proofs = run(wanted.values(), progress=go_on) if wanted else []
    bounds = {case: proof.result["cost"] for case, proof in zip(wanted, proofs, strict=True) if proof.result}
    result = {
        "setupq_version": VERSION,
        "settings": settings,
        "variation": variation and variation.to_dict(),
        "problems": {name: problem.to_dict() for name, problem in named.items()},
        **_tabulate(plan, outcomes, bounds, settings),
        "skipped": [
            {"problem": case.name, "point": case.point, "reason": case.reason} for case in cases if not case.problem
        ],
        "failures": failures(outcomes + proofs),
    }
    write_report(result, Path(out))
    return result
