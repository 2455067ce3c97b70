"""What every tuner needs: checked arguments, a budget, a problem to search on, and a final evaluation."""

from collections.abc import Callable

import numpy as np

from setupq_baselines.rules.tuning.coarsening import coarsened, job_scales
from setupq_baselines.rules.tuning.plan import PAIRS, make_plan
from setupq_baselines.rules.tuning.trials import Trials
from setupq_env import CompiledPolicy, Evaluation, Problem, evaluate
from setupq_env.arguments import finite_number, whole_number
from setupq_env.arrays import Floats
from setupq_env.kernels import Threads

Progress = Callable[[float], None]
_STREAM = 13  # keeps the search's jobs apart from those of `evaluate` with the same seed
_SEARCH_SHARE = 0.9  # the part of the reported progress that the search takes
CAUTIONS = (1, 1.5, 2.5, 4)  # factors that are tried on the thresholds of a rule whose set-ups leave too little time


def rounded(thresholds: Floats) -> Floats:
    """Large numbers end in zeros. None moves by over 2.5%, which changes a batch's cost by 0.03%."""
    unit = 10 ** np.floor(np.log10(thresholds.clip(20, 1e300) / 20))
    return np.rint(thresholds / unit) * unit


class TuningContext:
    """One call of a tuner. Use it in a `with` statement, which ends its threads and completes its progress.

    The search runs on `trials.problem`, in which each job of queue k stands for `scales[k]` real ones.
    """

    def __init__(
        self,
        problem: Problem,
        batches: Floats,
        seed: int,
        effort: float,
        threads: int | None,
        progress: Progress | None,
    ) -> None:
        self.problem = problem
        self._seed = whole_number("seed", seed, 0)
        self._effort = finite_number("effort", effort, positive=True)
        self._threads = Threads(None if threads is None else whole_number("threads", threads, 1))
        self._progress = progress
        self._spent = 0.0

        self.scales = job_scales(problem, batches)
        coarse = coarsened(problem, self.scales)
        self.plan = make_plan(coarse, batches / self.scales, self._effort)
        self.expected_jobs = self.plan.budget  # against which progress is counted
        self.generator = np.random.default_rng([_STREAM, self._seed])
        self.trials = Trials(coarse, PAIRS, self.generator, self._threads, self._spend, self.plan.lopsided)

    def __enter__(self) -> "TuningContext":
        return self

    def __exit__(self, error: type[BaseException] | None, *details: object) -> None:
        self._threads.shutdown()
        if self._progress and error is None:
            self._progress(1.0)

    def _spend(self, jobs: float) -> None:
        self._spent += jobs
        if self._progress:
            self._progress(_SEARCH_SHARE * min(1, self._spent / self.expected_jobs))

    @property
    def _evaluation_jobs(self) -> int:
        mean_scale = self.problem.arrival_rates.sum() / self.trials.problem.arrival_rates.sum()
        long_enough = min(self._effort, 1) * min(64 * self.plan.settled_jobs * mean_scale, 2 * self.plan.ceiling)
        return int(max(100_000, min(self.plan.budget / 5, 1e12), long_enough))

    def evaluate(self, rule: CompiledPolicy) -> Evaluation:
        """The rule's averages on its real problem, with jobs that the search did not meet."""
        jobs = self._evaluation_jobs
        return evaluate(rule.problem, rule, seed=self._seed, max_jobs=jobs, threads=self._threads.count)

    def lead_times(self, rule: CompiledPolicy, wanted_jobs: float, *, final: bool) -> Evaluation:
        """As `evaluate`, with lead times. A final one is longer than those that guide a search, and has other jobs."""
        usual = self._evaluation_jobs
        jobs = int(np.clip(wanted_jobs, max(100_000, usual / 16), max(usual, 4e6 * min(1, self._effort))))
        seed = self._seed + 1
        if final:
            jobs *= 3
            seed = self._seed
        return evaluate(rule.problem, rule, jobs, seed, threads=self._threads.count, lead_times=True)
