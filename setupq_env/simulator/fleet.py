"""Copies of the system that each have a problem of their own, held in arrays with room for the largest.

Copy c's problem fills the leading corner of row c of each array. A kernel cuts those corners out again, and then
steps the copy with the same code as the shaped env.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from setupq_env.arrays import Floats, Ints, Record, Records, Singles
from setupq_env.kernels import kernel
from setupq_env.simulator.blocks import BLOCK
from setupq_env.simulator.dynamics import Model, QueueParameters, Setup, State, States
from setupq_env.simulator.guard import Guard, QueueScales
from setupq_env.simulator.rewards import RewardTables, StepKind, Switch
from setupq_env.simulator.shaping import Scaling, Shaping


class Member(Record):
    """One copy's figures that are not for each queue."""

    n_queues: int
    hop_columns: int  # of the guard's next hops
    sampled_cost: int
    reference_cost: float
    horizon: float
    reward_unit: float


class Fleet(NamedTuple):
    members: Records
    queues: Records
    setups: Records
    samples: Floats
    scales: Records
    next_hops: Ints
    slopes: Floats
    kinds: Records
    switches: Records
    fixed_blocks: Singles

    @classmethod
    def empty(cls, copies: int, n: int) -> "Fleet":
        return cls(
            members=np.zeros(copies, Member.dtype),
            queues=np.zeros((copies, n), QueueParameters.dtype),
            setups=np.zeros((copies, n, n), Setup.dtype),
            samples=np.zeros((copies, 0)),
            scales=np.zeros((copies, n), QueueScales.dtype),
            next_hops=np.zeros((copies, n, n), np.int64),
            slopes=np.zeros((copies, n + 2, n)),
            kinds=np.zeros((copies, n + 2), StepKind.dtype),
            switches=np.zeros((copies, n, n), Switch.dtype),
            fixed_blocks=np.zeros((copies, n, n * BLOCK), np.float32),
        )

    def with_problem(self, copy: int, model: Model, scaling: Scaling, fixed_blocks: Singles) -> "Fleet":
        """Give one copy a new problem. The arrays are changed in place, unless its samples need more room."""
        missing = len(model.samples) - self.samples.shape[1]
        fleet = self._replace(samples=np.pad(self.samples, ((0, 0), (0, missing)))) if missing > 0 else self
        guard, tables, sampled_cost = scaling.shaping
        fleet.members[copy] = (len(model.queues), guard.next_hops.shape[1], sampled_cost, *scaling[1:])
        arrays: tuple[NDArray[Any], ...] = fleet[1:]
        corners: tuple[NDArray[Any], ...] = (*model, *guard, *tables, fixed_blocks)
        for rows, own in zip(arrays, corners, strict=True):
            rows[copy][tuple(map(slice, own.shape))] = own
        return fleet


@kernel(inline="always")
def member_of(fleet: Fleet, states: States, copy: int) -> tuple[Model, State, Shaping]:
    member = fleet.members[copy]
    n = member.n_queues
    model = Model(fleet.queues[copy, :n], fleet.setups[copy], fleet.samples[copy])
    state = State(states.queues[copy, :n], states.machines[copy])
    guard = Guard(fleet.scales[copy, :n], fleet.next_hops[copy, :, : member.hop_columns])
    tables = RewardTables(fleet.slopes[copy], fleet.kinds[copy], fleet.switches[copy])
    return model, state, Shaping(guard, tables, member.sampled_cost > 0)
