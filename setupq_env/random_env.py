"""The random environment: the shaped task, on a new problem in each episode."""

from typing import Any

import gymnasium as gym
import numpy as np

from setupq_env.arrays import Bytes, Ints, Singles
from setupq_env.draws import Prepared, ProblemDraws, Problems
from setupq_env.files.loading import ProblemSource
from setupq_env.kernels import FixedTypes, kernel
from setupq_env.model.problem import Problem
from setupq_env.shaped import SetupQueuesShapedEnv
from setupq_env.simulator import spaces
from setupq_env.simulator.blocks import BLOCK, block_observations, block_space, observe_blocks
from setupq_env.simulator.dynamics import SERVE, SWITCH, Model, States, state_of
from setupq_env.simulator.shaping import Outcome, Settings, Shaping, shaped_step
from setupq_env.simulator.system import System, read_start


@kernel(inline="always")
def within(action: int, n_queues: int) -> int:
    """A switch to a queue that this problem lacks means to stay."""
    return action if action < SWITCH + n_queues else SERVE


@kernel(nogil=False)
def _step_one(
    model: Model,
    states: States,
    shaping: Shaping,
    fixed: Singles,
    scale: tuple[float, float],
    action: int,
    observation: Singles,
    mask: Bytes,
) -> tuple[Outcome, float]:
    state = state_of(states, 0)
    outcome = shaped_step(model, state, shaping, scale, within(action, len(model.queues)))
    lengths = state.queues["length"]
    observe_blocks(lengths, state.machine.position, shaping.guard, shaping.guard_table, fixed, observation, mask)
    return outcome, state.machine.clock


_STEP_ONE = FixedTypes(_step_one)


class SetupQueuesRandomEnv(SetupQueuesShapedEnv, gym.Env[Singles, Any]):
    """The task of `SetupQueuesShapedEnv`, with a new problem at each reset. One policy must learn them all.

    ## Actions

    `max_queues` + 2, as in the shaped env. A switch to a queue that the problem lacks is replaced by staying.

    ## Observations

    float32 of shape (`max_queues` × 13,), from -3 to 10 and free of units. It has a block of 13 for each queue, which
    is all zeros for a queue that the problem lacks:

    | Entry | Value |
    | --- | --- |
    | 0, 1 | 3 log(1/2 + jobs / batch), and ±1 for whether it has jobs |
    | 2, 3 | 3 if the server is here, and ±1 for whether the server's queue has jobs |
    | 4, 5 | 1, and log(batch) |
    | 6, 7 | Its cμ against the mean, and against that of the server's queue, each as a squashed logarithm |
    | 8, 9 | 3 × its load, and −log(1 − the machine's load) |
    | 10 | log(1 + the scv of its service time) |
    | 11 | The cost of the changeover to it, as 2 log(1 + the jobs that repay it / batch), or 10 if it is closed |
    | 12 | The time of that changeover, as log(1 + the jobs that arrive meanwhile / (1 − the machine's load)) |

    ## Arguments

    - `max_queues`: the most queues that a problem may have.
    - `problems`: a list to draw from, or a function from a numpy `Generator` to a problem. By default they are
      like `random_problem`'s, with 2 to `max_queues` queues, a load from 0.3 to 0.85 and batches of a few jobs.
    - `horizon`: by default a quarter of the shaped env's, so that a rollout holds several problems.
    - `render_mode`, `sampled_cost`: as for the shaped env.

    The seed fixes the problems too. `reset(options={"problem": other})` names the problem for one episode.
    """

    def __init__(
        self,
        max_queues: int = 6,
        problems: Problems = None,
        horizon: float | None = None,
        render_mode: str | None = None,
        sampled_cost: bool = False,
    ) -> None:
        self._draws = ProblemDraws(max_queues, problems, Settings(None, horizon, sampled_cost).checked())
        self.max_queues = self._draws.max_queues
        super().__init__(self._draws.draw(0).problem, None, horizon, render_mode, sampled_cost)
        self.observation_space = block_space(self.max_queues)
        self.action_space = spaces.action_space(self.max_queues)
        self._most_queues = self.max_queues
        self._blank_observation = np.zeros(self.max_queues * BLOCK, np.float32)
        self._blank_mask = np.zeros(SWITCH + self.max_queues, np.int8)

    @property
    def problem(self) -> Problem:
        """The problem of the present episode."""
        return self._prepared.problem

    @problem.setter
    def problem(self, source: ProblemSource) -> None:
        self._next_problem = self._fitting(source)

    def _fitting(self, source: ProblemSource) -> Problem:
        return self._draws.fitting(source)

    def _use(self, problem: Problem) -> None:
        self._adopt(self._draws.prepare(problem))

    def _adopt(self, prepared: Prepared) -> None:
        self._prepared = prepared
        self._replace_system(System(prepared.model, 1))
        self._shaping, self.reference_cost, self.horizon, self.reward_unit = prepared.scaling
        self._fixed_blocks = prepared.fixed_blocks

    def _choose_problem(self, named: Problem | None, options: dict[str, Any]) -> tuple[list[int], int] | None:
        if named is None:
            prepared = self._draws.for_next_episode(self._system.machines)
        else:
            prepared = self._prepared if named is self.problem else self._draws.prepare(named)
        start = read_start(options, len(prepared.model.queues)) if options else None
        if prepared is not self._prepared:
            self._adopt(prepared)
        return start

    def _observations(self, lengths: Ints, positions: Ints) -> tuple[Singles, Bytes]:
        return block_observations(lengths, positions, self._shaping, self._fixed_blocks)

    def _advance(
        self, action: int, scale: tuple[float, float], observation: Singles, mask: Bytes
    ) -> tuple[Outcome, float]:
        system = self._system
        outcome, clock = _STEP_ONE.call(
            system.model, system.states, self._shaping, self._fixed_blocks, scale, action, observation, mask
        )
        if action >= SWITCH + system.n_queues:
            outcome = (*outcome[:-1], True)
        return outcome, clock
