"""`compare`, and the comparison that it returns, which can present itself."""

import os
from collections.abc import Mapping
from pathlib import Path

from setupq_baselines import Fifo
from setupq_baselines.solver.budget import Budget
from setupq_baselines.solver.reference import OptimumChoice, find_reference
from setupq_env import Orders, load_orders, load_problem, replay
from setupq_env.evaluation.adapters import Policy
from setupq_env.files.loading import ProblemSource
from setupq_train.comparison.measurement import check_policies, measure, with_replays
from setupq_train.comparison.result import Standings
from setupq_train.comparison.settings import Settings
from setupq_train.comparison.tuning import tuned_policies
from setupq_train.output.progress import Progress, solver_progress, unwatched
from setupq_train.report.files import write_report
from setupq_train.report.printout import comparison_text


class Comparison(Standings):
    """Several policies on the same jobs, as `Standings` describes. Get one from `compare`, and print it."""

    def write_report(self, folder: str | os.PathLike[str]) -> Path:
        """Write report.html, with its figures as CSV and JSON beside it, and return the page's path.

        A stored optimum has no policy to draw, so the problem is then solved here, within the comparison's budget.
        """
        return write_report(self, folder).page

    def __str__(self) -> str:
        return comparison_text(self)


def compare(
    problem: ProblemSource,
    policies: Mapping[str, Policy] | None = None,
    *,
    seed: int = 0,
    jobs: int | None = None,
    precision: float = 0.005,
    optimum: OptimumChoice = "auto",
    tolerance: float = 1e-3,
    max_seconds: float = 60,
    max_memory: float = 2e9,
    tune: bool = False,
    progress: Progress | None = None,
    orders: Orders | str | os.PathLike[str] | None = None,
) -> Comparison:
    """Simulate the rules, the pretrained agent and your `policies` on the same jobs, and give their gaps.

    - `policies`: names, each with anything that `evaluate` takes: an agent, an SB3 model or a function.
    - `seed`, `jobs`, `precision`: as for `evaluate`.
    - `optimum`: "auto" takes the stored one or else solves, "solve" always solves, and "stored" never does. It can
      also be a `Solution`, or None. With a solution, gaps are measured by `regret`; with no optimum, from the best.
    - `tolerance`, `max_seconds`, `max_memory` (bytes): as for `solve`.
    - `tune`: also tune a `card`, a product `wheel` and the full table of thresholds, `tuned`. A report then leads
      with the card, and has card.csv and rule.csv.
    - `progress(stage, share, note)`: called now and then. `share` is None where it is not known.
    - `orders`: real orders, or their file. Every policy is also replayed on them, and a report leads with that.
    """
    problem = load_problem(problem)
    policies = {} if policies is None else policies
    check_policies(problem, policies)
    if orders is not None:
        orders = orders if isinstance(orders, Orders) else load_orders(orders, problem)
        replay(problem, orders, Fifo(problem))  # refuses the orders of another problem, before any long work
    settings = Settings(seed, jobs, precision, Budget(tolerance, max_seconds, max_memory))
    progress = progress or unwatched
    reference = find_reference(problem, optimum, settings.budget, solver_progress(settings.budget, progress))
    tuned = tuned_policies(problem, settings.seed, progress) if tune else {}
    standings = measure(problem, policies, tuned, reference, optimum in ("auto", "solve"), settings, progress)
    if orders is not None:
        standings = with_replays(standings, orders, progress)
    return Comparison(**vars(standings))
