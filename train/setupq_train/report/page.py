"""Gathering all that the report's template shows."""

from dataclasses import dataclass
from typing import cast

from setupq_agents import Agent
from setupq_baselines import CardRule
from setupq_env import Estimate
from setupq_env.policy import uses_ages
from setupq_train.comparison.cautions import method_notes
from setupq_train.comparison.copies import copies_of
from setupq_train.comparison.findings import findings, learners, learning_verdict, subject_of
from setupq_train.comparison.history_findings import history_findings
from setupq_train.comparison.result import Standings, cost_of, setup_share
from setupq_train.output import problem_summary
from setupq_train.output.html import render_page
from setupq_train.output.progress import Progress
from setupq_train.policies import OPTIMAL, SIMPLE_RULES, WHEEL
from setupq_train.report import losses, maps, timeline
from setupq_train.report.cards import reference_cards, wall_cards
from setupq_train.report.contenders import Contenders, Shown
from setupq_train.report.curves import learning_curves
from setupq_train.report.history_tables import history_tables
from setupq_train.report.history_timeline import history_timelines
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


def _featured(comparison: Standings, policies: list[Shown]) -> list[Shown]:
    """The policy that the answer is about, and today's practice."""
    by_name = {each.name: each for each in policies}
    return [by_name[name] for name in dict.fromkeys([subject_of(comparison), comparison.practice]) if name is not None]


def _is_mapped(comparison: Standings, shown: Shown) -> bool:
    """Simple rules need no map, and one that goes by the jobs' ages has none. A card's longest wait is left out."""
    if shown.name in (*SIMPLE_RULES, comparison.builtin.get(WHEEL)):
        return False
    return isinstance(shown.policy, CardRule) or not uses_ages(shown.policy)


def _python_to_repeat(comparison: Standings) -> list[str]:
    settings = comparison.settings
    own = [f"{name!r}: ..." for name in comparison.own]
    arguments = ["problem", *([f"{{{', '.join(own)}}}"] if own else []), f"seed={settings.seed}"]
    arguments += [f"precision={settings.precision}"] + ([f"jobs={settings.jobs}"] if settings.jobs else [])
    arguments += ["tune=True"] if comparison.tuned else []
    arguments += ["orders=..."] if comparison.history else []
    arguments += ["optimum=None" if comparison.optimal is None else f"tolerance={settings.budget.tolerance}"]
    return [
        "import json",
        "from setupq_train import compare",
        "",
        'with open("report.json") as file:',
        '    problem = json.load(file)["problem"]',
        f'compare({", ".join(arguments)}).write_report("again")',
    ]


def draw_plots(comparison: Standings, shown: Contenders, progress: Progress) -> dict[str, object]:
    problem = comparison.problem
    seed = comparison.settings.seed
    policies = shown.policies
    mapped = [each for each in policies if _is_mapped(comparison, each)]
    leading_names = {comparison.builtin.get(WHEEL), *(each.name for each in mapped)}
    leading = [each for each in policies if each.name in leading_names]
    leading.sort(key=lambda each: each.name != comparison.card)
    regrets = losses.regrets_of(comparison, leading, shown.solution, progress)
    progress(_STAGE, 0.0, "policy maps")
    marks = {name: regret.losses for name, regret in regrets.items() if losses.has_gap(regret)}
    map_rows = maps.policy_maps(problem, mapped, marks, seed)
    progress(_STAGE, 0.5, "timelines")
    timelines = timeline.timelines(problem, policies, seed)
    progress(_STAGE, 0.9, "learning curves")
    trained = [each for each in policies if isinstance(each.policy, Agent) and each.policy.curve]
    for name, agent in copies_of(comparison).items():
        if agent.curve:
            own = comparison.entry(name)
            result = comparison.results[comparison.builtin[agent.result["kept"]]]
            trained.append(Shown(name, own.title + comparison.remark(name), own.colour, agent, result))
    return {
        "diagnoses": losses.diagnoses(comparison, leading, regrets, optimal=policies[0]) if shown.solution else [],
        "map_rows": map_rows,
        "map_uses_ages": any(uses_ages(each.policy) for each in mapped),
        "timelines": timelines,
        "history_timelines": history_timelines(comparison),
        "curves": [learning_curves(each, cast(Agent, each.policy)) for each in trained],
        "timeline": timeline,
    }


def report_page(comparison: Standings, shown: Contenders, plots: dict[str, object], rule_files: dict[str, str]) -> str:
    policies = shown.policies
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
        learned={name: learning_verdict(comparison, name, agent) for name, agent in learners(comparison).items()},
        replayed=history_findings(comparison),
        notes=method_notes(comparison),
        bars=bars,
        floor=bars[0] if bars[0].is_floor else None,
        longest_bar=max((sum(bar.cost) for bar in bars if bar.cost), default=1.0),
        policies=policies,
        no_optimal_policy=shown.no_solution,
        heuristic=heuristic,
        thresholds=list(threshold_rows(problem)) if fits else [],
        threshold_tables=threshold_tables(heuristic) if fits else {},
        history=history_tables(comparison),
        seed=comparison.settings.seed,
        repeat=[command] if command else _python_to_repeat(comparison),
        versions=comparison.to_dict()["versions"],
        wall_cards=wall_cards(comparison),
        reference_cards=reference_cards(comparison),
        rule_files=rule_files,
        featured=_featured(comparison, policies),
        setup_share=setup_share,
        **plots,
    )
