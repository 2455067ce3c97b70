"""Timing rivals in turn, and printing the results as Markdown."""

import gc
import statistics
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any


@dataclass(frozen=True)
class Trial:
    """`run` is timed. `prepare` is not, and what it returns is passed to `run`."""

    run: Callable[[Any], Any]
    prepare: Callable[[], Any] = lambda: None


@dataclass
class Timings:
    seconds: list[float] = field(default_factory=list)
    answers: list[Any] = field(default_factory=list)

    @property
    def median(self) -> float:
        return statistics.median(self.seconds)

    def scaled(self, factor: float) -> str:
        return median_and_range([seconds * factor for seconds in self.seconds])

    def rate(self, amount: float) -> str:
        return median_and_range([amount / seconds for seconds in self.seconds])


@dataclass(frozen=True)
class Stopwatch:
    repeats: int
    clock: Callable[[], float]

    def interleave(self, trials: Mapping[str, Trial]) -> dict[str, Timings]:
        """Run each trial once in each round, so that a slow spell of the machine falls on all alike."""
        timings = {name: Timings() for name in trials}
        for _ in range(self.repeats):
            for name, trial in trials.items():
                prepared = trial.prepare()
                gc.collect()
                start = self.clock()
                timings[name].answers.append(trial.run(prepared))
                timings[name].seconds.append(self.clock() - start)
        return timings


def figure(value: float) -> str:
    """Three significant digits, with no exponent."""
    return f"{float(f'{value:.3g}'):,.0f}" if value >= 100 else f"{value:.3g}"


def median_and_range(values: Sequence[float]) -> str:
    return f"{figure(statistics.median(values))} ({figure(min(values))} to {figure(max(values))})"


def print_table(title: str, header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    print(f"\n### {title}\n")
    for row in (header, ["---"] * len(header), *rows):
        print("|", " | ".join(map(str, row)), "|", flush=True)


def require(agrees: bool, message: str) -> None:
    """A peer's time counts only if its answer is ours."""
    if not agrees:
        raise SystemExit(message)
