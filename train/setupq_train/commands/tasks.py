"""What `sweep` and `reproduce` share: their flags for the runner, their progress, and how they end."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Annotated, Any

import typer

Out = Annotated[Path, typer.Option(metavar="DIR", help="For the report. A rerun there does only what is missing.")]
Workers = Annotated[
    int | None, typer.Option(min=1, metavar="N", help="Local worker processes. By default, one for each core.")
]
Scheduler = Annotated[
    str | None, typer.Option(metavar="ADDRESS", help="Run on this Dask scheduler's workers, such as tcp://HOST:8786.")
]


@contextmanager
def task_progress(stage: str) -> Iterator[Callable[[int, int], None]]:
    """A `progress` callback for the runner. It says so if an earlier run has done some of the tasks."""
    from setupq_train.output.terminal import progress_bar, say

    started = False

    def report(done: int, total: int) -> None:
        nonlocal started
        if done and not started:
            say(f"{done} of {total} tasks are saved from an earlier run.")
        started = True
        bar.update(stage, done / total, f"{done} of {total} tasks")

    with progress_bar() as bar:
        try:
            yield report
        except KeyboardInterrupt:
            say("Stopped. The finished tasks are saved: run the same command again to go on.")
            raise


def finish(result: dict[str, Any], page: Path, as_json: bool) -> None:
    """Print the JSON or name the page, and exit with 1 if a task failed."""
    from setupq_train.output.terminal import say, show, show_json
    from setupq_train.output.text import count

    if as_json:
        show_json(result)
    else:
        show(f"\nReport: {page}")
    if result["failures"]:
        for failure in result["failures"]:
            say(f"{failure['task']} failed: {failure['error']}", "red")
        say(
            f"{count(len(result['failures']), 'task')} failed. The rest are saved, and a rerun tries only these.", "red"
        )
        raise typer.Exit(1)
