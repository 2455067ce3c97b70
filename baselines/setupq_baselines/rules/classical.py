"""The classical rules: exhaustive, gated and cμ. Each idles where it is when the system is empty.

Where a table closes some switches, each rule goes round them hop by hop, and needs some memory to keep its course.
"""

import numpy as np

from setupq_env import IDLE, SERVE, SWITCH, CompiledPolicy, kernel
from setupq_env.arrays import Bytes, Floats, Ints
from setupq_env.files.loading import ProblemSource
from setupq_env.model.fluid import priorities
from setupq_env.model.routes import routes

# A cyclic rule's figures. With closed switches, every rule's figures end with the next hops, indexed [from, to].
_SKIP_EMPTY, _PREEMPTIVE, _SETUP_TIMES = range(3)
# The gated rule's memory. _GATE_PLACE is 0 until a gate is set, and then its queue's number + 1.
_GATE, _GATE_PLACE, _LAST_LENGTH = range(3)
# With closed switches, a cyclic rule's memory ends with its destination's number + 1, or 0 if it is not going round.
_DESTINATION = -1
# With closed switches, cμ remembers its hops round them, and how many queues it has yet to empty in turn.
_HOPS_ROUND, _LEFT_TO_EMPTY = range(2)


@kernel(inline="always")
def _next_hop(n: int, position: int, target: int, figures: Floats) -> int:
    return int(figures[len(figures) - n * n + position * n + target])


@kernel(inline="always")
def _next_in_cycle(lengths: Ints, position: int, skip_empty: float) -> int:
    """The next queue in cyclic order, or the present one if there is nowhere to go."""
    k = position
    for _ in range(len(lengths)):
        k = k + 1 if k + 1 < len(lengths) else 0
        if lengths[k] > 0 or not skip_empty:
            break
    return k


@kernel(inline="always")
def _next_queue(lengths: Ints, position: int, memory: Ints, figures: Floats) -> int:
    """The queue to switch to on leaving this one. A way round that has been begun is followed to its end."""
    goes_round = len(figures) > _SETUP_TIMES + len(lengths) ** 2
    if goes_round and memory[_DESTINATION] not in (0, position + 1):
        target = memory[_DESTINATION] - 1
    else:
        target = _next_in_cycle(lengths, position, figures[_SKIP_EMPTY])
    if not goes_round:
        return target
    hop = _next_hop(len(lengths), position, target, figures)
    memory[_DESTINATION] = 0 if hop == target else target + 1
    return hop


@kernel()
def _exhaustive(lengths: Ints, position: int, memory: Ints, figures: Floats, table: Bytes) -> int:
    if lengths[position] > 0:
        return SERVE
    target = _next_queue(lengths, position, memory, figures)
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
        target = _next_queue(lengths, position, memory, figures)
        gate = lengths[target]
    memory[_GATE] = gate
    memory[_GATE_PLACE] = target + 1
    memory[_LAST_LENGTH] = lengths[target]
    if target == position:
        return SERVE if gate > 0 else IDLE
    if figures[_SETUP_TIMES + position * len(lengths) + target] > 0:
        memory[_GATE_PLACE] = 0  # the gate closes when the set-up ends
    return SWITCH + target


@kernel(inline="always")
def _highest_cmu(lengths: Ints, position: int, cmu: Floats) -> int:
    """The best queue that has jobs. It is the present one on a tie, or if none has any."""
    target = position
    best = cmu[position] if lengths[position] > 0 else 0.0
    for k in range(len(lengths)):
        if lengths[k] > 0 and cmu[k] > best:
            target = k
            best = cmu[k]
    return target


@kernel()
def _cmu_going_round(lengths: Ints, position: int, memory: Ints, figures: Floats) -> int:
    """The queue to be at next, where some switches are closed.

    Going round takes time of which cμ takes no account, so it could starve the lower queues. Once it has gone round
    often without the system emptying, it therefore empties each queue in turn before it goes on as cμ.
    """
    n = len(lengths)
    while memory[_LEFT_TO_EMPTY] > 0:
        target = n - memory[_LEFT_TO_EMPTY]
        if lengths[position] > 0:
            return position
        if lengths[target] > 0:
            return _next_hop(n, position, target, figures)
        memory[_LEFT_TO_EMPTY] -= 1

    target = _highest_cmu(lengths, position, figures)
    hop = _next_hop(n, position, target, figures)
    if lengths[target] == 0:
        memory[_HOPS_ROUND] = 0
    elif hop != target:
        memory[_HOPS_ROUND] += 1
    if memory[_HOPS_ROUND] > n:
        memory[_HOPS_ROUND] = 0
        memory[_LEFT_TO_EMPTY] = n
    return hop


@kernel()
def _cmu(lengths: Ints, position: int, memory: Ints, figures: Floats, table: Bytes) -> int:
    if len(figures) > len(lengths):
        target = _cmu_going_round(lengths, position, memory, figures)
    else:
        target = _highest_cmu(lengths, position, figures)
    if target != position:
        return SWITCH + target
    return SERVE if lengths[position] > 0 else IDLE


class _Cyclic(CompiledPolicy):
    def __init__(self, problem: ProblemSource, *, skip_empty: bool = True) -> None:
        super().__init__(problem)
        self.figures = np.append([skip_empty, self.problem.preemptive], self.problem.changeovers.times)
        closed, next_hops, _ = routes(self.problem)
        if closed.any():
            self.figures = np.append(self.figures, next_hops)
            self.memory_size += 1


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
        closed, next_hops, _ = routes(self.problem)
        if closed.any():
            self.figures = np.append(self.figures, next_hops)
            self.memory_size = 2
