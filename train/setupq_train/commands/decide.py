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
    pretrained: Annotated[bool, typer.Option("--pretrained", help="Follow the pretrained agent, unchecked.")] = False,
    ages: Annotated[
        str | None,
        typer.Option(
            metavar="TIMES", help="For a card with a longest wait: how long each queue's oldest job has waited."
        ),
    ] = None,
    as_json: options.AsJson = False,
) -> None:
    """Say what the machine should do now: serve, wait or change over.

    By default it follows the optimal policy if that is quick to work out, and otherwise the winner of a short race
    between the pretrained agent and the rules. It remembers which, so only the first call for a problem takes longer.
    """
    from setupq_env import load_problem
    from setupq_env.messages import located
    from setupq_env.policy import uses_ages
    from setupq_train.advice.choice import checked_choice
    from setupq_train.arguments import find_queue
    from setupq_train.decision import decision, named_choice, read_ages, read_waiting
    from setupq_train.output import terminal
    from setupq_train.output.progress import shown_progress

    loaded = load_problem(problem)
    with located("--at"):
        position = find_queue(loaded, at)
    lengths = read_waiting(loaded, waiting)
    oldest = 0.0 if ages is None else read_ages(loaded, ages, lengths)
    with shown_progress() as progress:
        choice = named_choice(loaded, rule, agent, solution, pretrained) or checked_choice(loaded, lengths, progress)
        answer = decision(loaded, choice.policy, position, lengths, oldest)
    if ages is None and uses_ages(choice.policy):
        terminal.say("Note: This answer holds if no job has reached its longest wait. Otherwise add --ages.", "yellow")
    if as_json:
        race = choice.race.model_dump() if choice.race else None
        terminal.show_json({**answer._asdict(), "policy": choice.name, "reason": choice.reason, "race": race})
        return
    terminal.show(answer.sentence)
    if choice.reason:
        terminal.say(terminal.wrapped(choice.reason), "dim")
