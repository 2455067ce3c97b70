"""From the arguments of a sweep to its tasks."""

import glob
import os
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from itertools import chain
from pathlib import Path

from setupq_agents import ALGORITHMS
from setupq_baselines import load_rule
from setupq_env import Problem, ProblemError, SetupqError, load_problem
from setupq_env.files.loading import ProblemSource
from setupq_env.messages import located, printable, quoted, suggestion
from setupq_train.choices import SWEEP_MEMORY
from setupq_train.output.files import Json
from setupq_train.policies import BASELINES, CARD, FIFO, OPTIMAL, RULE, TUNABLE, numbered_paths
from setupq_train.sweeps.variation import Variation
from setupq_train.sweeps.wording import place_name
from setupq_train.tasks.measurements import (
    Measurement,
    find_bound,
    find_optimum,
    measured,
    simulate_rule,
    simulate_rule_file,
    train_agent,
)
from setupq_train.tasks.runner import Outcome, Task

# The command's default in the first release. Solves that were saved with it are still reused.
_EARLIER_MEMORY = 2_000_000_000


@dataclass(frozen=True)
class Case:
    """One problem at one point of the range. `problem` is None if the point makes it invalid, for `reason`."""

    name: str
    point: float | None
    problem: Problem | None
    reason: str = ""


Plan = list[tuple[Case, dict[str, dict[int | None, Task]]]]  # each case's tasks, by policy and seed


def _expanded(source: ProblemSource) -> Sequence[ProblemSource]:
    """The files that a pattern such as *.xlsx stands for, since the shells of Windows pass it on as it is."""
    if not isinstance(source, str) or os.path.exists(source) or not {"*", "?"} & set(source):
        return [source]
    found = sorted(glob.glob(source.replace("[", "[[]")))
    if files := [path for path in found if not Path(path).name.startswith("~$")]:  # not Excel's lock files
        return files
    raise SetupqError(f"No file matches {quoted(source)}. Check the folder and the ending.")


def named_problems(sources: ProblemSource | Iterable[ProblemSource]) -> dict[str, Problem]:
    if isinstance(sources, str | os.PathLike | Mapping | Problem):
        sources = [sources]
    problems = {}
    for number, source in enumerate(chain.from_iterable(map(_expanded, sources)), start=1):
        name = os.fsdecode(source) if isinstance(source, str | os.PathLike) else f"problem {number}"
        problems[name] = load_problem(source)
    if not problems:
        raise SetupqError("Give at least one problem to sweep.")
    return problems


def checked_policies(policies: str | Iterable[str] | None) -> list[str]:
    known = [OPTIMAL, *BASELINES, FIFO, *TUNABLE, *ALGORITHMS]
    if policies is None:
        return [OPTIMAL, *BASELINES]
    names = [name.strip() for name in policies.split(",")] if isinstance(policies, str) else list(policies)
    for name in names or [""]:
        if name not in known:
            raise SetupqError(
                f"There is no policy {quoted(name)}.{suggestion(name, known)} The choices are {', '.join(known)}."
            )
    return list(dict.fromkeys(names))


def own_rules(rules: Iterable[str | os.PathLike[str]] | str | os.PathLike[str]) -> dict[str, str]:
    """The user's files by their names as policies: rule, rule-2 and so on."""
    paths = [rules] if isinstance(rules, str | os.PathLike) else rules
    return numbered_paths(RULE, [os.fsdecode(path) for path in paths])


def all_cases(problems: dict[str, Problem], variation: Variation | None) -> list[Case]:
    if variation is None:
        return [Case(name, None, problem) for name, problem in problems.items()]
    cases = []
    for name, problem in problems.items():
        with located(printable(name)):
            variation.check(problem)
        for point in variation.points:
            try:
                cases.append(Case(name, point, variation.apply(problem, point)))
            except ProblemError as error:
                cases.append(Case(name, point, None, str(error).removeprefix("Problem: ")))
    if all(case.problem is None for case in cases):
        first = place_name(cases[0].name, cases[0].point)
        raise SetupqError(f"No point of the range gives a valid problem. {first}: {cases[0].reason}")
    return cases


def _without_card_columns(problem: Problem) -> Problem:
    """Only a card depends on families and promised times, so editing them must not redo any other task."""
    queues = tuple(queue.model_copy(update={"family": None, "promised_time": None}) for queue in problem.queues)
    return problem.model_copy(update={"queues": queues})


def case_tasks(case: Case, policy: str, settings: Json) -> dict[int | None, Task]:
    """A task for each seed. Each holds only the settings that bear on it, so changing another does not redo it."""
    assert case.problem is not None
    label = f"{place_name(case.name, case.point)}, {policy}"
    is_own = policy in settings.get("rules", ())
    problem = case.problem if is_own or policy == CARD else _without_card_columns(case.problem)
    if policy == "optimal":
        solving = {"problem": problem, "max_seconds": settings["max_seconds"]}
        task = Task(find_optimum, solving | {"max_memory": settings["max_memory"]}, label)
        if settings["max_memory"] == SWEEP_MEMORY:
            task.stand_in = Task(find_optimum, solving | {"max_memory": _EARLIER_MEMORY})
        return {None: task}
    function: Callable[..., Measurement]
    if is_own:
        function = simulate_rule_file
        with located(printable(case.name)):
            rule = load_rule(settings["rules"][policy], problem)
        own = {"csv": rule.to_csv().decode(), "precision": settings["precision"]}
    elif policy not in ALGORITHMS:
        function = simulate_rule
        own = {"rule": policy, "precision": settings["precision"]}
    else:
        function = train_agent
        own = {"algo": policy, "steps": settings["steps"]}
    return {
        seed: Task(function, {"problem": problem, "seed": seed, **own}, f"{label}, seed {seed}")
        for seed in settings["seeds"]
    }


def bound_tasks(plan: Plan, outcomes: list[Outcome]) -> dict[Case, Task]:
    """For each case whose optimum was sought and not found."""
    missed = {outcome.task.key for outcome in outcomes if measured(outcome)["status"] == "undetermined"}
    return {
        case: Task(
            find_bound,
            {"problem": _without_card_columns(case.problem)},
            f"{place_name(case.name, case.point)}, lower bound",
        )
        for case, by_policy in plan
        if case.problem and OPTIMAL in by_policy and by_policy[OPTIMAL][None].key in missed
    }
