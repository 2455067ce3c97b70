"""`setupq decide`."""

from pathlib import Path
from typing import Annotated

import typer

from setupq_train.commands import options


def decide(
    problem: options.ProblemName,
    at: Annotated[
        str, typer.Option(metavar="QUEUE", help="What the machine is set up for: a name, or a number from 1.")
    ],
    waiting: Annotated[
        str, typer.Option(metavar="COUNTS", help="The unfinished jobs of each queue, in the problem's order: 3,0,7.")
    ],
    rule: Annotated[Path | None, typer.Option(metavar="FILE", help="Follow this card or rule.")] = None,
    agent: Annotated[Path | None, typer.Option(metavar="DIR", help="Follow this saved agent.")] = None,
    solution: Annotated[Path | None, typer.Option(metavar="FILE", help="Follow what solve --out saved.")] = None,
    ages: Annotated[
        str | None,
        typer.Option(
            metavar="TIMES", help="For a card with a longest wait: how long each queue's oldest job has waited."
        ),
    ] = None,
    as_json: options.AsJson = False,
) -> None:
    """Say what the machine should do now: serve, wait or change over.

    By default it asks the pretrained agent.
    """
    from setupq_env import load_problem
    from setupq_env.messages import located
    from setupq_env.policy import uses_ages
    from setupq_train.arguments import find_queue
    from setupq_train.decision import chosen_policy, decision, read_ages, read_waiting
    from setupq_train.output import terminal
    from setupq_train.output.progress import shown_progress

    loaded = load_problem(problem)
    with located("--at"):
        position = find_queue(loaded, at)
    lengths = read_waiting(loaded, waiting)
    oldest = 0.0 if ages is None else read_ages(loaded, ages, lengths)
    with shown_progress():
        kind, policy = chosen_policy(loaded, rule, agent, solution)
        answer = decision(loaded, policy, position, lengths, oldest)
    if ages is None and uses_ages(policy):
        terminal.say("Note: This answer holds if no job has reached its longest wait. Otherwise add --ages.", "yellow")
    if as_json:
        terminal.show_json({**answer._asdict(), "policy": kind})
    else:
        terminal.show(answer.sentence)
