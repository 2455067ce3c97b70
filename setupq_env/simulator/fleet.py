"""Many problems, prepared for the shaped step and held in arrays with room for the largest.

A problem fills the leading corner of its row in each array. A kernel cuts those corners out again, and then steps a
copy of the system with the same code as the shaped env.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from setupq_env.arrays import Floats, Ints, Record, Records, Singles
from setupq_env.kernels import kernel
from setupq_env.kernels.hints import unsigned
from setupq_env.kernels.streams import Stream
from setupq_env.model.distributions import Sampler
from setupq_env.model.figures import Figures
from setupq_env.model.generator import (
    DETERMINISTIC,
    EMPIRICAL,
    GAMMA,
    LOGNORMAL,
    SAMPLES,
    UNIFORM,
    Draft,
    generate,
)
from setupq_env.simulator.blocks import BLOCK, fill_fixed_blocks
from setupq_env.simulator.dynamics import Model, QueueParameters, Setup, State, States
from setupq_env.simulator.guard import Guard, QueueScales, fill_queue_scales
from setupq_env.simulator.guard_table import CASES, GuardTable, Thresholds, fill_guard_table
from setupq_env.simulator.rewards import (
    RewardTables,
    StepKind,
    Switch,
    episode_time,
    fill_reward_tables,
    reward_unit,
    rough_cost,
)
from setupq_env.simulator.shaping import Scaling, Shaping

# The random env's episodes are shorter than the shaped env's, so that a learner's rollout holds several problems.
EPISODE_SHARE = 0.25


class Member(Record):
    """One problem's figures that are not for each queue."""

    n_queues: int
    hop_columns: int  # of the guard's next hops
    reference_cost: float
    horizon: float
    reward_unit: float
    first_sample: int
    sample_room: int
    stream: Stream  # from which it was drawn, if it is the generator's


class Fleet(NamedTuple):
    members: Records
    samples: Floats  # of all the problems, end to end
    queues: Records
    setups: Records
    scales: Records
    next_hops: Ints
    thresholds: Records
    least: NDArray[np.uint32]
    slopes: Floats
    kinds: Records
    switches: Records
    fixed_blocks: Singles

    @classmethod
    def empty(cls, rows: int, n: int) -> "Fleet":
        members = np.zeros(rows, Member.dtype)
        members["sample_room"] = n * SAMPLES
        members["first_sample"] = n * SAMPLES * np.arange(rows)
        return cls(
            members=members,
            samples=np.zeros(rows * n * SAMPLES),
            queues=np.zeros((rows, n), QueueParameters.dtype),
            setups=np.zeros((rows, n, n), Setup.dtype),
            scales=np.zeros((rows, n), QueueScales.dtype),
            next_hops=np.zeros((rows, n, n), np.int64),
            thresholds=np.zeros((rows, n), Thresholds.dtype),
            least=np.zeros((rows, n, CASES, n), np.uint32),
            slopes=np.zeros((rows, n + 2, n)),
            kinds=np.zeros((rows, n + 2), StepKind.dtype),
            switches=np.zeros((rows, n, n), Switch.dtype),
            fixed_blocks=np.zeros((rows, n, n * BLOCK), np.float32),
        )

    def _with_room(self, row: int, samples: int) -> "Fleet":
        """Move a row's samples to the end if they need more room. Room doubles, so this is seldom done."""
        member = self.members[row]
        if samples <= member["sample_room"]:
            return self
        member["first_sample"] = (self.members["first_sample"] + self.members["sample_room"]).max()
        member["sample_room"] = max(samples, 2 * member["sample_room"])
        needed = member["first_sample"] + member["sample_room"]
        return self if needed <= len(self.samples) else self._replace(samples=np.pad(self.samples, (0, needed)))

    def with_problem(self, row: int, model: Model, scaling: Scaling, fixed_blocks: Singles) -> "Fleet":
        """Put a problem in a row. The arrays are changed in place, unless its samples need more room."""
        fleet = self._with_room(row, len(model.samples))
        guard, guard_table, tables, *_ = scaling.shaping
        member = fleet.members[row]
        member["n_queues"] = len(model.queues)
        member["hop_columns"] = guard.next_hops.shape[1]
        member["reference_cost"] = scaling.reference_cost
        member["horizon"] = scaling.horizon
        member["reward_unit"] = scaling.reward_unit
        fleet.samples[member["first_sample"] :][: len(model.samples)] = model.samples
        arrays: tuple[NDArray[Any], ...] = fleet[2:]
        corners: tuple[NDArray[Any], ...] = (model.queues, model.setups, *guard, *guard_table, *tables, fixed_blocks)
        for rows, own in zip(arrays, corners, strict=True):
            rows[row][tuple(map(slice, own.shape))] = own
        return fleet

    def drawn_in(self, row: int, sampled_cost: bool) -> tuple[Model, Scaling, Singles]:
        """What `with_problem` would take, for a row that the generator has filled."""
        member = self.members[row]
        n = member["n_queues"]
        samples = self.samples[member["first_sample"] :][: n * SAMPLES]
        model = Model(self.queues[row, :n], self.setups[row, :n, :n].copy(), samples)
        guard = Guard(self.scales[row, :n], np.zeros((n, 0), np.int64))
        tables = RewardTables(self.slopes[row], self.kinds[row], self.switches[row])
        shaping = Shaping(guard, GuardTable(self.thresholds[row], self.least[row]), tables, sampled_cost)
        scaling = Scaling(shaping, *(float(member[name]) for name in Scaling._fields[1:]))
        return model, scaling, self.fixed_blocks[row]


@kernel(inline="always")
def model_in(fleet: Fleet, row: int) -> Model:
    return Model(fleet.queues[row], fleet.setups[row], fleet.samples[fleet.members[row].first_sample :])


@kernel(inline="always")
def guard_in(fleet: Fleet, row: int) -> Guard:
    return Guard(fleet.scales[row], fleet.next_hops[row, :, : fleet.members[row].hop_columns])


@kernel(inline="always")
def guard_table_in(fleet: Fleet, row: int) -> GuardTable:
    return GuardTable(fleet.thresholds[row], fleet.least[row])


@kernel(inline="always")
def reward_tables_in(fleet: Fleet, row: int) -> RewardTables:
    return RewardTables(fleet.slopes[row], fleet.kinds[row], fleet.switches[row])


@kernel(inline="always")
def state_in(fleet: Fleet, row: int, states: States, copy: int) -> State:
    return State(states.queues[copy, : unsigned(fleet.members[row].n_queues)], states.machines[copy])


@kernel()
def _set_sampler(sampler: Sampler, code: int, mean: float, scv: float) -> None:
    """As `Distribution.sampler` gives it."""
    sampler.code = code
    sampler.mean = mean
    sampler.parameter = 0.0
    if code == GAMMA:
        sampler.parameter = 1 / scv
    elif code == LOGNORMAL:
        sampler.parameter = math.sqrt(math.log1p(scv))
    elif code == UNIFORM:
        sampler.parameter = min(1.0, math.sqrt(3 * scv))
    elif code == EMPIRICAL:
        sampler.parameter = SAMPLES


@kernel()
def _fill_model(figures: Figures, drawn: Records, model: Model) -> None:
    """As `model_of` does for a `Problem`."""
    n = figures.totals.n_queues
    for k in range(n):
        queue = figures.queues[k]
        parameters = model.queues[k]
        parameters.mean_interarrival = 1 / queue.arrival_rate
        parameters.holding_cost = queue.holding_cost
        parameters.mean_square = queue.second_moment
        parameters.preemptive = figures.totals.preemptive
        parameters.mean_uptime = 0.0
        parameters.setup_scv = queue.time_scv
        _set_sampler(parameters.setup, GAMMA if queue.time_scv > 0 else DETERMINISTIC, 1.0, queue.time_scv)
        _set_sampler(parameters.service, drawn[k].service, 1 / queue.service_rate, drawn[k].service_scv)
        parameters.service.first_sample = k * SAMPLES
        for sample in range(SAMPLES):
            model.samples[k * SAMPLES + sample] = drawn[k].samples[sample]
        for origin in range(n):
            setup = model.setups[origin, k]
            setup.cost = figures.costs[origin, k]
            setup.mean_time = figures.times[origin, k]
            setup.target = k


@kernel()
def draw_rows(fleet: Fleet, rows: Ints, streams: NDArray[Stream], draft: Draft, horizon: float) -> None:
    """Draw a problem from each stream, and prepare it in its row. A `horizon` of 0 follows the problem."""
    figures = draft.figures
    for place in range(len(rows)):
        row = rows[place]
        generate(draft, streams[place])
        member = fleet.members[row]
        member.stream = streams[place]
        member.n_queues = figures.totals.n_queues
        member.hop_columns = 0
        member.reference_cost = rough_cost(figures)
        member.horizon = horizon if horizon > 0 else EPISODE_SHARE * episode_time(figures)
        member.reward_unit = reward_unit(figures)
        _fill_model(figures, draft.queues, model_in(fleet, row))
        fill_queue_scales(figures, np.bool_(True), fleet.scales[row])
        fill_guard_table(fleet.scales[row], member.n_queues, guard_table_in(fleet, row))
        fill_reward_tables(figures, reward_tables_in(fleet, row))
        fill_fixed_blocks(figures, fleet.fixed_blocks[row])
