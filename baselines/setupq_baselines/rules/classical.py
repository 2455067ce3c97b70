"""The classical rules: exhaustive, gated and cμ. Each idles where it is when the system is empty."""

import numpy as np

from setupq_env import IDLE, SERVE, SWITCH, CompiledPolicy, kernel
from setupq_env.arrays import Bytes, Floats, Ints
from setupq_env.files.loading import ProblemSource
from setupq_env.model.fluid import priorities

_SKIP_EMPTY, _PREEMPTIVE, _SETUP_TIMES = range(3)  # in figures
_GATE, _GATE_PLACE, _LAST_LENGTH = range(3)  # in memory; the place is 0 until a gate is set, then position + 1


@kernel(inline="always")
def _next_queue(lengths: Ints, position: int, skip_empty: float) -> int:
    """The next queue in cyclic order, or the present one if there is nowhere to go."""
    k = position
    for _ in range(len(lengths)):
        k = k + 1 if k + 1 < len(lengths) else 0
        if lengths[k] > 0 or not skip_empty:
            break
    return k


@kernel()
def _exhaustive(lengths: Ints, position: int, memory: Ints, figures: Floats, table: Bytes) -> int:
    if lengths[position] > 0:
        return SERVE
    target = _next_queue(lengths, position, figures[_SKIP_EMPTY])
    return IDLE if target == position else SWITCH + target


@kernel()
def _gated(lengths: Ints, position: int, memory: Ints, figures: Floats, table: Bytes) -> int:
    if memory[_GATE_PLACE] != position + 1:
        gate = lengths[position]
    else:
        # A preemptive step can end with an arrival instead of a completion.
        completed = lengths[position] < memory[_LAST_LENGTH] or not figures[_PREEMPTIVE]
        gate = min(memory[_GATE] - completed, lengths[position])
    target = position
    if gate <= 0:
        target = _next_queue(lengths, position, figures[_SKIP_EMPTY])
        gate = lengths[target]
    memory[_GATE], memory[_GATE_PLACE], memory[_LAST_LENGTH] = gate, target + 1, lengths[target]
    if target == position:
        return SERVE if gate > 0 else IDLE
    if figures[_SETUP_TIMES + position * len(lengths) + target] > 0:
        memory[_GATE_PLACE] = 0  # the gate closes when the set-up ends
    return SWITCH + target


@kernel()
def _cmu(lengths: Ints, position: int, memory: Ints, figures: Floats, table: Bytes) -> int:
    target, best = position, figures[position] if lengths[position] > 0 else 0.0
    for k in range(len(lengths)):
        if lengths[k] > 0 and figures[k] > best:
            target, best = k, figures[k]
    if target != position:
        return SWITCH + target
    return SERVE if best > 0 else IDLE


class _Cyclic(CompiledPolicy):
    def __init__(self, problem: ProblemSource, *, skip_empty: bool = True) -> None:
        super().__init__(problem)
        self.figures = np.append([skip_empty, self.problem.preemptive], self.problem.changeovers.times)


class Exhaustive(_Cyclic):
    """Empty the queue, then go to the next non-empty one in cyclic order.

    With `skip_empty=False` it sets up empty queues too and never stops cycling, as in polling theory.
    """

    decide = staticmethod(_exhaustive)


class Gated(_Cyclic):
    """Serve the jobs that were there when the set-up ended, then go to the next non-empty queue in cyclic order.

    If only the present queue has jobs, a new gate starts there at no cost. The gate is `predict`'s state, so pass
    that back in. With `skip_empty=False` it sets up empty queues too and never stops cycling.
    """

    decide = staticmethod(_gated)
    memory_size = 3


class CMu(CompiledPolicy):
    """Serve the non-empty queue with the largest holding cost × service rate. On a tie, stay."""

    decide = staticmethod(_cmu)

    def __init__(self, problem: ProblemSource) -> None:
        super().__init__(problem)
        self.figures = priorities(self.problem)
