"""`setupq compare`."""

import shlex
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from setupq_train.commands import options

if TYPE_CHECKING:
    from setupq_train.comparison.reference import OptimumChoice


def _optimum_choice(solution: Path | None, no_solve: bool, wants_policy: bool) -> "OptimumChoice":
    from setupq_baselines import load_solution

    if solution is not None:
        return load_solution(solution)
    if no_solve:
        return "stored"
    return "solve" if wants_policy else "auto"


def _agent_name(number: int) -> str:
    return "agent" if number == 1 else f"agent-{number}"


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
    as_json: options.Json = False,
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
    teacher: options.Teacher = None,
    overwrite: options.Overwrite = False,
) -> None:
    """Measure every policy against the optimum.

    The heuristic, exhaustive, gated and c-mu rules, and any agents, are simulated on the same jobs. The optimum is
    the stored one for the paper's examples, and is otherwise solved within a budget. If it is out of reach, gaps are
    measured from the best policy.
    """
    from setupq_env import SetupqError, load_problem

    loaded = load_problem(problem)
    if not train and (algo != options.DEFAULT_ALGO or steps or teacher):
        raise SetupqError("--algo, --steps and --teacher are for training. Add --train, or leave them out.")

    from setupq_train.commands.learning import AGENT_FOLDER, Recipe, open_agent
    from setupq_train.commands.preflight import check_output_file, working
    from setupq_train.comparison.reference import Budget, check_choice, find_reference
    from setupq_train.comparison.result import Invocation
    from setupq_train.comparison.run import checked_settings, measure
    from setupq_train.output import terminal, views
    from setupq_train.report import REPORT_FILES, write_report

    settings = checked_settings(seed, jobs, precision, Budget(tolerance, max_seconds, max_memory * options.GIGABYTE))
    recipe = Recipe(algo, seed, steps, teacher)
    folders = {_agent_name(number): folder for number, folder in enumerate(agent or [], start=1 + train)}
    agents = {name: open_agent(folder, loaded) for name, folder in folders.items()}
    choice = _optimum_choice(solution, no_solve, wants_policy=out is not None)
    check_choice(loaded, choice)
    trained = None
    if out is not None:
        for name in REPORT_FILES:
            check_output_file(out / name, problem)
        if train:
            folders["agent"] = out / AGENT_FOLDER
            check_output_file(folders["agent"] / "agent.json", problem)
            trained = None if overwrite else recipe.reusable(loaded, folders["agent"])

    if not as_json:
        views.show_problem(loaded, problem)
    if trained is not None:
        terminal.say(f"Reusing the agent in {folders['agent']}, which has these settings. --overwrite trains afresh.")
    with working() as progress:
        reference = find_reference(loaded, choice, settings.budget, progress)
        if train:
            trained = trained or recipe.train(
                loaded, folders.get("agent"), progress, overwrite=overwrite, optimum=reference.optimum
            )
            agents = {"agent": trained, **agents}
        comparison = measure(loaded, agents, reference, settings, progress)
        places = {name: str(folder) for name, folder in folders.items()}
        invocation = Invocation(shlex.join(["setupq", *context.obj]), Path(problem).name, places)
        comparison = replace(comparison, _invocation=invocation)
        report = None if out is None else write_report(comparison, out, progress)

    if as_json:
        terminal.show_json({**comparison.to_dict(), "report": None if report is None else str(report)})
        return
    views.show_comparison(comparison)
    terminal.show()
    if train:
        terminal.show(f"Agent: {folders['agent']}" if out else "The agent was not saved. --out DIR keeps it.")
    terminal.show(f"Report: {report}" if report else "For a report with policy maps and timelines, add --out DIR.")
