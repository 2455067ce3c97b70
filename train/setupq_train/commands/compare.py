"""`setupq compare`."""

from pathlib import Path
from typing import Annotated

import typer

from setupq_train.commands import options
from setupq_train.policies import CARD, TUNED


def compare(
    context: typer.Context,
    problem: options.ProblemName,
    out: Annotated[
        Path | None, typer.Option(metavar="DIR", help="Write a report here: report.html, with CSV and JSON.")
    ] = None,
    train: Annotated[bool, typer.Option("--train", help="Also train an agent. It is saved in DIR/agent.")] = False,
    agent: Annotated[
        list[Path] | None, typer.Option(metavar="DIR", help="Also compare a saved agent. Can be given several times.")
    ] = None,
    rule: options.Rules = None,
    orders: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Also replay these real orders, such as setupq fit writes.")
    ] = None,
    tune: Annotated[
        bool | None,
        typer.Option(show_default=False, help="Tune a card, a wheel and a table. On with --out, --train or --orders."),
    ] = None,
    as_json: options.AsJson = False,
    seed: options.Seed = 0,
    precision: Annotated[
        float,
        typer.Option(parser=options.fraction, metavar="FRACTION", help="Simulate until ci / cost is within this."),
    ] = 0.005,
    jobs: Annotated[
        int | None,
        typer.Option(parser=options.whole, metavar="N", help="Instead, simulate this many jobs for each policy."),
    ] = None,
    tolerance: options.Tolerance = 1e-3,
    max_seconds: options.MaxSeconds = 60,
    max_memory: options.MaxMemory = 2,
    no_solve: Annotated[
        bool, typer.Option("--no-solve", help="Do not run the solver. A stored optimum is still used.")
    ] = False,
    solution: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Take the optimum from a file that solve --out saved.")
    ] = None,
    algo: options.Algo = options.DEFAULT_ALGO,
    steps: options.Steps = None,
    start: options.Start = None,
    teacher: options.Teacher = None,
    unaided: options.Unaided = False,
    overwrite: options.Overwrite = False,
) -> None:
    """Measure every policy against the optimum.

    The rules, the pretrained agent and any others are simulated on the same jobs. The optimum is the stored one for
    the paper's examples, and is otherwise solved within a budget. If it is out of reach, gaps are measured from the
    best policy, and a lower bound says how much is left to win.
    """
    from setupq_env import SetupqError, load_problem

    loaded = load_problem(problem)
    if not train and (algo != options.DEFAULT_ALGO or steps or start or teacher or unaided):
        raise SetupqError(
            "--algo, --steps, --start, --teacher and --unaided are for training. Add --train, or leave them out."
        )

    from setupq_baselines import load_solution
    from setupq_baselines.solver.budget import Budget
    from setupq_baselines.solver.reference import OptimumChoice
    from setupq_train.comparison.agents import Recipe
    from setupq_train.comparison.settings import Settings
    from setupq_train.output import terminal, views
    from setupq_train.output.progress import shown_progress
    from setupq_train.report.files import write_report
    from setupq_train.report.printout import show_comparison
    from setupq_train.study import Study

    settings = Settings(seed, jobs, precision, Budget(tolerance, max_seconds, max_memory * options.GIGABYTE))
    recipe = Recipe(algo, seed, steps, teacher, start, overwrite, unaided) if train else None
    optimum: OptimumChoice = "stored" if no_solve else "solve" if out else "auto"
    optimum = load_solution(solution) if solution else optimum
    if tune is None:
        tune = train or out is not None or orders is not None
    study = Study(loaded, problem, settings, optimum, agent or [], rule or [], tune, recipe, out, orders)
    folder = study.folders.get("agent")
    if not as_json:
        views.show_problem(loaded, problem)
    if study.reused:
        terminal.say(f"Reusing the agent in {folder}, which has these settings. --overwrite trains afresh.")
    with shown_progress() as progress:
        comparison = study.run(context.obj, progress)
        report = None if out is None else write_report(comparison, out, progress)

    rule_files = {kind: str(path) for kind, path in report.rules.items()} if report else {}
    if as_json:
        terminal.show_json(
            {
                **comparison.to_dict(),
                "report": None if report is None else str(report.page),
                "rule_file": rule_files.get(TUNED),
                "card_file": rule_files.get(CARD),
            }
        )
        return
    show_comparison(comparison)
    terminal.show()
    if comparison.reference.solvable:
        terminal.show("The optimum is a stored figure. With --out it is solved, which makes the gaps more precise.")
    if train:
        terminal.show(f"Agent: {folder}" if out else "The agent was not saved. --out DIR keeps it.")
    if rule_files:
        terminal.show(f"Card: {rule_files[CARD]}")
        terminal.show(f"Rule: {rule_files[TUNED]}")
    terminal.show(f"Report: {report.page}" if report else "For a report with a card to print, add --out DIR.")
