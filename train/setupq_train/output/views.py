"""Problems, solutions and comparisons as the terminal shows them."""

import math
import textwrap

from rich.table import Table

from setupq_agents import Agent
from setupq_baselines import Solution
from setupq_env import Problem
from setupq_train.comparison.reference import error_of
from setupq_train.comparison.result import Comparison, cost_of, phrase
from setupq_train.output import terminal
from setupq_train.output.findings import findings, method_notes
from setupq_train.output.problem_summary import from_to_rows, overview, queue_table
from setupq_train.output.text import count, listed, number, percent, plain, with_interval

_MOST_ROWS, _WIDEST_MATRIX, _LONGEST_NAME = 40, 10, 40


def show_problem(problem: Problem, source: str) -> None:
    terminal.show(f"{plain(source)}: {overview(problem)}\n", "bold")
    headers, rows = queue_table(problem)
    shown = [[plain(name, _LONGEST_NAME), *figures] for name, *figures in rows[:_MOST_ROWS]]
    terminal.show(terminal.table(headers, shown, left=(0, len(headers) - 1)))
    if len(rows) > _MOST_ROWS:
        terminal.show(f"and {len(rows) - _MOST_ROWS} more queues")
    if problem.setup_costs is not None and problem.n_queues <= _WIDEST_MATRIX:
        names = [plain(name, 16) for name in problem.names]
        matrix = [[f"from {name}", *row] for name, row in zip(names, from_to_rows(problem), strict=True)]
        terminal.show()
        terminal.show(terminal.table(["Set-up cost", *(f"to {name}" for name in names)], matrix))
    terminal.show()


def not_converged(solution: Solution) -> str:
    return (
        f"The solver did not converge: {solution.reason.rstrip('.')}. The cost and the policy are rough. "
        "Raise --max-seconds, --max-memory or --tolerance to go further."
    )


def show_solution(solution: Solution) -> None:
    if not solution.converged:
        terminal.show(terminal.wrapped(not_converged(solution)), "yellow")
    digits = 5  # and more for a tight tolerance
    if 0 < error_of(solution) < 1e-5 * solution.cost:
        digits = min(10, math.ceil(math.log10(solution.cost / error_of(solution))))
    title = "Optimal cost" if solution.converged else "Estimate so far"
    terminal.show(f"{title}: {number(solution.cost, digits)} per unit of time", "bold")
    states = count(solution.states, "state")
    if math.isfinite(solution.upper):
        lower, upper = (number(bound, digits + 1) for bound in (solution.lower, solution.upper))
        terminal.show(f"The optimum is between {lower} and {upper}, from {states}.")
    else:
        terminal.show(f"Its error is not known yet, after {states}.")
    terminal.show("\n" + solution.describe().rstrip())


def show_training(agent: Agent) -> None:
    result = agent.result
    own = result["status"] if result["cost"] is None else number(result["cost"])
    rows = [["agent", own, ""]]
    for name, cost in result["baselines"].items():
        difference = result["differences"].get(name)
        paired = " ± ".join(number(difference[key], like=cost) for key in ("value", "ci")) if difference else ""
        rows.append([name, "no stable cost" if cost is None else number(cost), paired])
    terminal.show(terminal.table(["Policy", "Cost on fresh jobs", "Agent's cost less this"], rows))

    trained = f"After {count(agent.steps, 'step')} of {agent.algo} training, the agent"
    if result["cost"] is None:
        verdict = f"{trained} is {result['status']}: {result['reason']}."
    else:
        verdict = f"{trained} costs {with_interval(result['cost'], result['ci'])} per unit of time (99% interval)."
    terminal.show("\n" + terminal.wrapped(verdict), "bold")
    if result["gap"] is not None:
        terminal.show(f"Its gap to the optimum is {percent(result['gap'], signed=True)} ± {percent(result['gap_ci'])}.")
    if result["worse_than"]:
        rules = listed([phrase(name) for name in result["worse_than"]])
        terminal.show(terminal.wrapped(f"It is worse than {rules}. Try more --steps, or a --teacher."), "yellow")


def _ranking(comparison: Comparison) -> Table:
    rows = []
    if (optimal := comparison.optimal) is not None:
        name = "optimal (stored)" if optimal.stored else "optimal"
        rows.append([name, with_interval(optimal.cost, error_of(optimal), 5), "", "", ""])
    for name in comparison.ranking:
        result, gap = comparison.results[name], comparison.gap(name)
        label = plain(comparison._label(name), _LONGEST_NAME)
        if gap is None:
            rows.append([label, result.status, "", "", ""])
            continue
        cost = cost_of(result)
        is_reference = optimal is None and name == comparison.best
        distance = "best" if is_reference else f"{percent(gap.value, signed=True)} ± {percent(gap.ci)}"
        parts = [number(part or 0.0, like=cost.value) for part in (result.holding_cost, result.setup_cost)]
        rows.append([label, with_interval(*cost), distance, *parts])
    gap_header = "Gap to best" if optimal is None else "Gap to optimum"
    return terminal.table(["Policy", "Cost per unit of time", gap_header, "Holding", "Set-up"], rows)


def _blocks(comparison: Comparison) -> list[tuple[str | Table, str]]:
    """Each part of the text, with its style."""
    answer = findings(comparison)
    intervals = (
        f"A simulated ± is a 99% interval (seed {comparison._settings.seed}). Savings are paired on shared jobs."
    )
    return [
        (_ranking(comparison), ""),
        *((terminal.wrapped(note), "dim") for note in (intervals, *method_notes(comparison))),
        ("", ""),
        (terminal.wrapped(answer.headline), "bold"),
        (terminal.wrapped(answer.cost), ""),
        *((textwrap.indent(terminal.wrapped(saving, 2), "  "), "") for saving in answer.savings.values()),
        *((terminal.wrapped(caution), "yellow") for caution in answer.cautions),
    ]


def show_comparison(comparison: Comparison) -> None:
    for block, style in _blocks(comparison):
        terminal.show(block, style)


def comparison_text(comparison: Comparison) -> str:
    return "\n".join(block if isinstance(block, str) else terminal.as_text(block) for block, _ in _blocks(comparison))
