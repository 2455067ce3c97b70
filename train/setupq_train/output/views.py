"""Problems, solutions, agents and failed tasks as the terminal shows them."""

import math
from pathlib import Path

from setupq_agents import Agent
from setupq_agents.policy.algorithms import STARTS
from setupq_baselines import LowerBound, Solution
from setupq_env import Problem
from setupq_train.output import terminal
from setupq_train.output.files import Json
from setupq_train.output.learning import CURVE_CAVEAT, curve_chart, has_learned
from setupq_train.output.problem_summary import from_to_tables, overview, queue_table, remarks
from setupq_train.output.text import count, left_to_win, listed, number, per, percent, plain, with_interval
from setupq_train.policies import entry

# About as much as a terminal holds.
_MOST_ROWS = 40
_WIDEST_MATRIX = 10
_LONGEST_NAME = 40
_REMEDIES = {"time budget": "--max-seconds", "memory": "--max-memory"}  # by the words in the solver's reason


def show_problem(problem: Problem, source: str) -> None:
    terminal.show(f"{plain(source)}: {overview(problem)}\n", "bold")
    headers, rows = queue_table(problem)
    shown = [[plain(name, _LONGEST_NAME), *cells] for name, *cells in rows[:_MOST_ROWS]]
    terminal.show(terminal.table(headers, shown, left=(0, len(headers) - 1)))
    if len(rows) > _MOST_ROWS:
        terminal.show(f"and {len(rows) - _MOST_ROWS} more queues")
    names = [plain(name, 16) for name in problem.names[:_WIDEST_MATRIX]]
    numbered = len(names) > 4  # more names than this do not fit side by side
    across = [f"to {k if numbered else name}" for k, name in enumerate(names, start=1)]
    down = [f"from {k} {name}" if numbered else f"from {name}" for k, name in enumerate(names, start=1)]
    for each in from_to_tables(problem, _WIDEST_MATRIX):
        terminal.show()
        matrix = [[origin, *row] for origin, row in zip(down, each.rows, strict=True)]
        terminal.show(terminal.table([each.title, *across], matrix))
        terminal.show(terminal.wrapped(each.reading), "dim")
    for remark in remarks(problem):
        terminal.show(terminal.wrapped(remark))
    terminal.show()


def has_failed(solution: Solution) -> bool:
    """Whether the solver stopped so early that it has neither an estimate nor a policy worth giving."""
    return math.isnan(solution.cost)


def not_converged(solution: Solution) -> str:
    """The cause, and the flag that would help, if any would."""
    outcome = "It has no estimate and no policy." if has_failed(solution) else "The cost and the policy are rough."
    flags = [flag for cause, flag in _REMEDIES.items() if cause in solution.reason]
    remedy = f" Raise {listed(flags)}." if flags else ""
    return f"The solver did not converge: {solution.reason.rstrip('.')}. {outcome}{remedy}"


def show_solution(solution: Solution) -> None:
    if not solution.converged:
        terminal.show(terminal.wrapped(not_converged(solution)), "yellow")
    if has_failed(solution):
        if math.isfinite(solution.upper):
            terminal.show(f"It had only reached a range of {number(solution.lower)} to {number(solution.upper)}.")
        return
    digits = 5  # and more for a tight tolerance
    if 0 < solution.error < 1e-5 * solution.cost:
        digits = min(10, math.ceil(math.log10(solution.cost / solution.error)))
    title = "Optimal cost" if solution.converged else "Estimate so far"
    terminal.show(f"{title}: {number(solution.cost, digits)} {per(solution.problem.time_unit)}", "bold")
    states = count(solution.states, "state")
    if math.isfinite(solution.upper):
        lower, upper = (number(bound, digits + 1) for bound in (solution.lower, solution.upper))
        terminal.show(f"The optimum is between {lower} and {upper}, from {states}.")
    else:
        terminal.show(f"Its error is not known yet, after {states}.")
    terminal.show("\n" + solution.describe().rstrip())


def show_training(agent: Agent, bound: LowerBound | None) -> None:
    result = agent.result
    per_time = per(agent.problem.time_unit)
    own = result["status"] if result["cost"] is None else number(result["cost"])
    if has_learned(agent):
        terminal.show(curve_chart(agent))
        terminal.show(terminal.wrapped(CURVE_CAVEAT) + "\n", "dim")
    kept = result.get("kept")
    rows = [[f"{kept} (kept by training)" if kept in STARTS else "agent", own, ""]]
    for name, cost in result["baselines"].items():
        if name == kept:
            continue
        difference = result["differences"].get(name)
        paired = " ± ".join(number(difference[key], like=cost) for key in ("value", "ci")) if difference else ""
        label = f"{name} ({entry(name).remark})" if entry(name).remark else name
        rows.append([label, "no stable cost" if cost is None else number(cost), paired])
    terminal.show(terminal.table(["Policy", f"Cost {per_time}, on fresh jobs", "Agent's cost less this"], rows))

    trained = f"After {count(agent.steps, 'step')} of {agent.algo} training, the agent"
    if result["cost"] is None:
        verdict = f"{trained} is {result['status']}: {result['reason']}."
    else:
        verdict = f"{trained} costs {with_interval(result['cost'], result['ci'])} {per_time} (99% interval)."
    terminal.show("\n" + terminal.wrapped(verdict), "bold")
    if result["gap"] is not None:
        terminal.show(f"Its gap to the optimum is {percent(result['gap'], signed=True)} ± {percent(result['gap_ci'])}.")
    if bound is not None and result["cost"] is not None:
        room = left_to_win(bound.cost, agent.problem.time_unit, "the agent", result["cost"] + result["ci"])
        terminal.show(terminal.wrapped(f"{room} {bound.note}".rstrip()))
    if result.get("note"):
        terminal.show(terminal.wrapped(result["note"]), "yellow")
    if result["worse_than"]:
        rules = listed([entry(name).phrase for name in result["worse_than"]])
        terminal.show(terminal.wrapped(f"It is worse than {rules}. Try more --steps."), "yellow")


def show_ending(result: Json, page: Path, as_json: bool) -> int:
    """End a run of tasks: print its JSON or name its page, and list its failures. Returns the exit code."""
    if as_json:
        terminal.show_json(result)
    else:
        terminal.show(f"\nReport: {page}")
    for failure in result["failures"]:
        terminal.say(f"{failure['task']} failed: {failure['error']}", "red")
    if failed := len(result["failures"]):
        terminal.say(f"{count(failed, 'task')} failed. The rest are saved, and a rerun tries only these.", "red")
    return 1 if failed else 0
