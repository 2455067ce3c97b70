"""The seed and the budgets of a comparison, and the simulation of one policy under them."""

from collections.abc import Callable
from dataclasses import dataclass, field

from setupq_baselines import Regret, Solution
from setupq_baselines.solver.budget import Budget
from setupq_baselines.solver.gap import measure_regret
from setupq_env import Evaluation, Problem, evaluate
from setupq_env.arguments import finite_number, whole_number
from setupq_env.evaluation.adapters import Policy
from setupq_train.output.progress import Progress

_REGRET_PRECISION = 0.1  # as a share of the gap. The jobs that the cost needs nearly always give more than this.


@dataclass
class Settings:
    """How every policy is measured. `evaluate` would refuse bad values too, but only after solving and training."""

    seed: int = 0
    jobs: int | None = None
    precision: float = 0.005
    budget: Budget = field(default_factory=Budget)

    def __post_init__(self) -> None:
        self.jobs = None if self.jobs is None else whole_number("jobs", self.jobs, 100, 10**15)
        self.seed = whole_number("seed", self.seed, 0)
        self.precision = finite_number("precision", self.precision, positive=True)

    def simulate(
        self, problem: Problem, name: str, policy: Policy, progress: Progress, max_jobs: int | None = None
    ) -> Evaluation:
        return evaluate(
            problem,
            policy,
            self.jobs,
            self.seed,
            precision=self.precision,
            max_jobs=max_jobs,
            progress=_simulating(name, progress),
            lead_times=True,
        )

    def count_regrets(
        self,
        problem: Problem,
        name: str,
        policy: Policy,
        solution: Solution,
        progress: Progress,
        max_jobs: int | None = None,
    ) -> Regret:
        """The same simulation, which also adds up the regret of each decision.

        The solved region is never enlarged, which would take a solve for each policy. Steps beyond it widen the
        interval, and the gap of the plain cost is used if that is then more precise.
        """
        return measure_regret(
            problem,
            policy,
            self.jobs,
            self.seed,
            solution,
            budget=None,
            max_jobs=max_jobs,
            precision=_REGRET_PRECISION,
            cost_precision=self.precision,
            progress=_simulating(name, progress),
            lead_times=True,
        )


def _simulating(name: str, progress: Progress) -> Callable[[float], None]:
    stage = f"Simulating {name}"
    progress(stage, 0.0, "")
    return lambda share: progress(stage, share, "")
