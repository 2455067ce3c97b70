"""From the paper's examples to tasks, and from their outcomes to the result of `reproduce`."""

import os
from collections.abc import Callable
from pathlib import Path

from setupq_agents.policy.algorithms import find_algorithm
from setupq_baselines import RULES
from setupq_env import Problem, SetupqError, load_problem
from setupq_env.arguments import whole_number
from setupq_train.output.files import Json
from setupq_train.output.folders import check_output_files
from setupq_train.paper import agreement
from setupq_train.paper.printed import (
    FIGURE_EXAMPLE,
    FIGURE_POLICIES,
    FIGURE_SETUP_COSTS,
    figure_problem,
    parse_examples,
    printed,
)
from setupq_train.paper.readings import reading_of, simulate_round_trip
from setupq_train.tasks.measurements import find_optimum, measured, simulate_rule, solve_rule, train_agent
from setupq_train.tasks.runner import VERSION, Task, failures, run_tasks

# The paper's own intervals come from half a million jobs. The heuristic gets the most, since its gap is small.
_HEURISTIC_BUDGET = {"precision": 0.003, "max_jobs": 24_000_000}
_RULE_BUDGET = {"precision": 0.01, "max_jobs": 3_000_000}
_MOST_QUEUES_SOLVED = 3  # with four, simulating the heuristic is far quicker than solving for its cost
_SEEDS_APART = 100  # each example has jobs of its own, so that errors are independent and shrink in a mean


def _task(problem: Problem, policy: str, seed: int, label: str) -> Task:
    if policy == "optimal":
        return Task(find_optimum, {"problem": problem}, label)
    if policy == "heuristic" and problem.n_queues <= _MOST_QUEUES_SOLVED:
        return Task(solve_rule, {"problem": problem, "rule": policy}, label)
    budget = _HEURISTIC_BUDGET if policy in ("heuristic", *agreement.RIVALS) else _RULE_BUDGET
    return Task(simulate_rule, {"problem": problem, "rule": policy, "seed": seed, **budget}, label)


def _example_tasks(example: int, seed: int, training: Json | None) -> dict[agreement.Key, Task]:
    problem = load_problem(f"paper-{example}")
    seed = seed * _SEEDS_APART + example
    tasks: dict[agreement.Key, Task] = {}
    for policy in ("optimal", *(rule for rule in RULES if printed(example, rule))):
        label = f"example {example}, {policy}"
        tasks[example, policy, None] = _task(problem, policy, seed, label)
        reading = reading_of(example, policy)
        if reading == "round-trip":
            settings = {"problem": problem, "seed": seed, **_HEURISTIC_BUDGET}
            tasks[example, policy, reading] = Task(simulate_round_trip, settings, f"{label}, {reading}")
        elif reading is not None:
            other = load_problem(problem.to_dict() | {"preemptive": reading == "preemptive"})
            tasks[example, policy, reading] = _task(other, policy, seed, f"{label}, {reading}")
    if training is not None:
        for rival in agreement.RIVALS:
            tasks[example, rival, None] = _task(problem, rival, seed, f"example {example}, {rival}")
        settings = {"problem": problem, "seed": seed, **training}
        tasks[example, "agent", None] = Task(train_agent, settings, f"example {example}, agent")
    return tasks


def _figure_tasks(seed: int) -> dict[agreement.Key, Task]:
    return {
        (cost, policy, "figure"): _task(
            figure_problem(cost), policy, seed * _SEEDS_APART, f"figure at {cost}, {policy}"
        )
        for cost in FIGURE_SETUP_COSTS
        for policy in FIGURE_POLICIES
    }


def _training(train: bool, algo: str, steps: int | None) -> Json | None:
    find_algorithm(algo)
    if not train and (steps is not None or algo != "informed"):
        raise SetupqError("--algo and --steps are for training. Add --train, or leave them out.")
    return {"algo": algo, "steps": None if steps is None else whole_number("steps", steps, 1)} if train else None


def reproduce(
    out: str | os.PathLike[str],
    examples: str = "1-92",
    *,
    train: bool = False,
    algo: str = "informed",
    steps: int | None = None,
    seed: int = 0,
    workers: int | None = None,
    scheduler: str | None = None,
    progress: Callable[[int, int], None] | None = None,
) -> Json:
    """Recompute these examples, write the report to `out`, and return its JSON. Figure 1 comes with example 4.

    `workers`, `scheduler` and `progress` are as for `run_tasks`. Results already in `out` are not computed again.
    """
    from setupq_train.paper.report import FILES, write_report

    numbers = parse_examples(str(examples))
    seed = whole_number("seed", seed, 0)
    training = _training(train, algo, steps)
    tasks = _figure_tasks(seed) if FIGURE_EXAMPLE in numbers else {}
    for example in numbers:
        tasks |= _example_tasks(example, seed, training)
    check_output_files(Path(out), FILES)
    outcomes = run_tasks(tasks.values(), Path(out, "tasks"), workers=workers, scheduler=scheduler, progress=progress)
    found = {key: measured(outcome) for key, outcome in zip(tasks, outcomes, strict=True)}

    rows = [agreement.example_row(example, found) for example in numbers]
    figure = [
        {"setup_cost": cost, "policies": {policy: found[cost, policy, "figure"] for policy in FIGURE_POLICIES}}
        for cost in (FIGURE_SETUP_COSTS if FIGURE_EXAMPLE in numbers else ())
    ]
    result = {
        "setupq_version": VERSION,
        "settings": {"examples": numbers, "seed": seed, "training": training},
        "agreement": agreement.tally([cell for row in rows for cell in row["policies"].values()]),
        "mean_gaps": agreement.mean_gaps(rows),
        "examples": rows,
        "figure": figure,
        "failures": failures(outcomes),
    }
    write_report(result, Path(out))
    return result
