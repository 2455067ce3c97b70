"""Gathering all that the report's template shows."""

from dataclasses import dataclass

from setupq_agents import Agent
from setupq_baselines import RULES
from setupq_env import Estimate
from setupq_train.comparison.findings import findings, method_notes
from setupq_train.comparison.result import Standings, cost_of
from setupq_train.output import problem_summary
from setupq_train.output.html import render_page
from setupq_train.output.progress import Progress
from setupq_train.policies import OPTIMAL
from setupq_train.report import maps, timeline
from setupq_train.report.cards import printed_cards
from setupq_train.report.contenders import Shown
from setupq_train.report.curves import learning_curves
from setupq_train.report.thresholds import threshold_rows, threshold_tables

_WIDEST_MATRIX = 30  # queues; past this, a table with a column for each is left to the CSV and JSON
_STAGE = "Drawing the report"


@dataclass(frozen=True)
class Bar:
    """A line of the ranking. `holding` is None where the cost is not split."""

    title: str
    cost: Estimate | None
    gap: Estimate | None
    holding: float | None
    remark: str  # in place of the gap
    reason: str = ""
    is_floor: bool = False  # the optimum, or the lower bound


def _bars(comparison: Standings, policies: list[Shown]) -> list[Bar]:
    bars = []
    if (optimal := comparison.optimal) is not None:
        leader = policies[0]
        holding = None
        if leader.name == OPTIMAL and leader.result.cost and leader.result.holding_cost:
            holding = optimal.cost * leader.result.holding_cost / leader.result.cost
        source = "stored" if optimal.stored else "solved"
        bars.append(Bar("Optimum", Estimate(optimal.cost, optimal.error), None, holding, source, is_floor=True))
    if (bound := comparison.lower_bound) is not None:
        bars.append(Bar("Lower bound", Estimate(bound.cost, 0.0), None, None, "proven", is_floor=True))
    for each in policies:
        if each.name == OPTIMAL:
            continue
        if not each.is_stable:
            bars.append(Bar(each.title, None, None, None, each.result.status, each.result.reason))
            continue
        gap = None if optimal is None and each.name == comparison.best else comparison.gap(each.name)
        bars.append(Bar(each.title, cost_of(each.result), gap, each.result.holding_cost, "best"))
    return bars


def _python_to_repeat(comparison: Standings) -> list[str]:
    settings = comparison.settings
    own = [f"{name!r}: ..." for name in comparison.own]
    arguments = ["problem", *([f"{{{', '.join(own)}}}"] if own else []), f"seed={settings.seed}"]
    arguments += [f"precision={settings.precision}"] + ([f"jobs={settings.jobs}"] if settings.jobs else [])
    arguments += ["tune=True"] if comparison.tuned else []
    arguments += ["optimum=None" if comparison.optimal is None else f"tolerance={settings.budget.tolerance}"]
    return [
        "import json",
        "from setupq_train import compare",
        "",
        'with open("report.json") as file:',
        '    problem = json.load(file)["problem"]',
        f'compare({", ".join(arguments)}).write_report("again")',
    ]


def draw_plots(comparison: Standings, policies: list[Shown], progress: Progress) -> dict[str, object]:
    problem = comparison.problem
    seed = comparison.settings.seed
    mapped = [each for each in policies if each.name == "heuristic" or each.name not in RULES]
    progress(_STAGE, 0.0, "policy maps")
    map_rows = maps.policy_maps(problem, mapped, seed)
    progress(_STAGE, 0.5, "timelines")
    timelines = timeline.timelines(problem, policies, seed)
    progress(_STAGE, 0.9, "learning curves")
    curves = [
        learning_curves(each, each.policy) for each in policies if isinstance(each.policy, Agent) and each.policy.curve
    ]
    return {"map_rows": map_rows, "timelines": timelines, "curves": curves, "maps": maps, "timeline": timeline}


def report_page(
    comparison: Standings,
    policies: list[Shown],
    no_optimal_policy: str,
    plots: dict[str, object],
    rule_file: str | None,
) -> str:
    problem = comparison.problem
    heuristic = comparison.heuristic
    bars = _bars(comparison, policies)
    command = comparison.origin.command
    fits = problem.n_queues <= _WIDEST_MATRIX
    return render_page(
        "report.html",
        comparison=comparison,
        problem=problem,
        source=comparison.origin.source,
        overview=problem_summary.overview(problem),
        queue_table=problem_summary.queue_table(problem),
        from_to=problem_summary.from_to_tables(problem, _WIDEST_MATRIX),
        problem_remarks=problem_summary.remarks(problem),
        answer=findings(comparison),
        notes=method_notes(comparison),
        bars=bars,
        floor=bars[0] if bars[0].is_floor else None,
        longest_bar=max((sum(bar.cost) for bar in bars if bar.cost), default=1.0),
        policies=policies,
        no_optimal_policy=no_optimal_policy,
        heuristic=heuristic,
        thresholds=list(threshold_rows(problem)) if fits else [],
        threshold_tables=threshold_tables(heuristic) if fits else {},
        seed=comparison.settings.seed,
        repeat=[command] if command else _python_to_repeat(comparison),
        versions=comparison.to_dict()["versions"],
        cards=printed_cards(comparison),
        rule_file=rule_file,
        **plots,
    )
