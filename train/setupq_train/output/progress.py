"""Saying how far long work has come."""

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from numba.core import event

from setupq_baselines.solver.budget import Budget
from setupq_train.output.terminal import progress_bar, say
from setupq_train.output.text import count, percent

Progress = Callable[[str, float | None, str], None]  # the stage, the share of it that is done, and a few words more


def unwatched(stage: str, share: float | None, note: str) -> None:
    pass


def solver_progress(budget: Budget, progress: Progress) -> Callable[[int, float], None]:
    """The `progress` of `solve`. The share done is that of the digits asked for."""

    def report(states: int, error: float) -> None:
        share = min(1.0, math.log(error) / math.log(budget.tolerance)) if 0 < error < 1 else None
        note = count(states, "state") + (f", error {percent(error)}" if error < 1 else "")
        progress(f"Solving, for at most {budget.max_seconds:g} s" if budget.max_seconds else "Solving", share, note)

    return report


class _CompileNotice(event.Listener):
    """numba sends this event for a real compile, and not when it loads code from its cache."""

    given = False

    def on_start(self, _: event.Event) -> None:
        if not self.given:
            self.given = True
            say("Compiling for this machine. This is done once, and later runs start faster.")

    def on_end(self, _: event.Event) -> None:
        pass


@contextmanager
def shown_progress() -> Iterator[Progress]:
    """A `progress` callback that draws a bar, with a notice if anything has to be compiled."""
    with progress_bar() as bar, event.install_listener("numba:compile", _CompileNotice()):
        yield bar.update


@contextmanager
def task_progress(stage: str) -> Iterator[Callable[[int, int], None]]:
    """A `progress` callback for the runner. It says so if an earlier run has done some of the tasks."""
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
