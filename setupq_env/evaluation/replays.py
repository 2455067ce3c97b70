"""Replaying a plant's real orders under a policy, with the same `step` as every simulation.

The model's random streams are switched off. Before each step, every queue is given the arrival time of its next real
order, and the run time of its oldest as the work that remains. A changeover takes its mean time.
"""

from typing import NamedTuple

import numba
import numpy as np

from setupq_env.arrays import Floats, Ints
from setupq_env.errors import SetupqError
from setupq_env.evaluation.adapters import Policy, batch_actor
from setupq_env.evaluation.runs import PolicyArrays, compiled_loop
from setupq_env.evaluation.schedules import Replay, recorded_schedule, sequence_schedule, summarised
from setupq_env.files.loading import ProblemSource, load_problem
from setupq_env.kernels import kernel
from setupq_env.model.distributions import Deterministic
from setupq_env.model.orders import Orders
from setupq_env.model.problem import Problem
from setupq_env.model.routes import routes
from setupq_env.policy import Decide, Situation, is_compiled, kernel_arguments, uses_ages
from setupq_env.simulator import spaces
from setupq_env.simulator.dynamics import IDLE, SERVE, SWITCH, Model, States, state_of, step
from setupq_env.simulator.system import System

_STEPS_PER_ORDER = 200  # a policy needs about 2, unless it goes round and round with short set-ups
_SLICE = 200_000  # steps between returns to Python, so that Ctrl-C is heard


class Book(NamedTuple):
    """The orders, sorted by queue and then by arrival, and how far the replay has come through them."""

    arrived: Floats
    seniority: Floats  # the arrival times, with ties broken so that the earlier row is a trace older
    run_times: Floats
    ends: Ints  # for each queue, the place after its last order
    next_to_arrive: Ints  # for each queue
    next_to_finish: Ints  # for each queue
    next_hops: Ints  # indexed [from, to]
    started: Floats
    finished: Floats
    setup_costs: Floats  # of the changeovers that led to each order
    setup_times: Floats
    pending: Floats  # the cost, time and number of the changeovers since an order was last served


@kernel()
def _admit(states: States, book: Book, ages: Floats) -> None:
    """Bring the queues and the ages up to the clock."""
    queues, machine = state_of(states, 0)
    for k in range(len(queues)):
        while book.next_to_arrive[k] < book.ends[k] and book.arrived[book.next_to_arrive[k]] <= machine.clock:
            book.next_to_arrive[k] += 1
        queue = queues[k]
        queue.length = book.next_to_arrive[k] - book.next_to_finish[k]
        queue.next_arrival = book.arrived[book.next_to_arrive[k]] if book.next_to_arrive[k] < book.ends[k] else np.inf
        ages[k] = machine.clock - book.seniority[book.next_to_finish[k]] if queue.length else 0.0
        if queue.length and queue.remaining == 0:
            queue.remaining = book.run_times[book.next_to_finish[k]]


@kernel()
def _without_waiting(action: int, model: Model, states: States, book: Book, ages: Floats) -> int:
    """After the last arrival, an action that would wait, or go round and round, gives way to work on what is left."""
    queues, machine = state_of(states, 0)
    position = machine.position
    if action >= SWITCH and action - SWITCH != position and book.pending[2] < len(queues):
        setup = model.setups[position, action - SWITCH]
        if setup.mean_time > 0 or queues[setup.target].length > 0:
            return action
    if queues[position].length > 0:
        return SERVE
    oldest = -1
    for k in range(len(queues)):
        if queues[k].length > 0 and (oldest < 0 or ages[k] > ages[oldest]):
            oldest = k
    hop = book.next_hops[position, oldest]
    if queues[hop].length == 0:  # on the way through, it must not wait for an arrival that will never come
        queues[hop].next_arrival = machine.clock
    return SWITCH + hop


@kernel()
def _advance(action: int, model: Model, states: States, book: Book, ages: Floats) -> bool:
    """Take one step, and note it in the book. Returns whether any order is still unfinished."""
    state = state_of(states, 0)
    queues, machine = state
    more_to_come = False
    for k in range(len(queues)):
        more_to_come |= book.next_to_arrive[k] < book.ends[k]
    if not more_to_come:
        action = _without_waiting(action, model, states, book, ages)

    origin = machine.position
    start = machine.clock
    _, _, setup_cost = step(model, state, action)
    position = machine.position
    setup_time = model.setups[origin, position].mean_time
    book.pending[0] += setup_cost
    book.pending[1] += setup_time
    book.pending[2] += position != origin

    order = book.next_to_finish[position]
    has_jobs = order < book.next_to_arrive[position]
    if has_jobs and setup_time == 0 and action != IDLE:
        if np.isnan(book.started[order]):
            book.started[order] = start
        book.setup_costs[order] += book.pending[0]
        book.setup_times[order] += book.pending[1]
        book.pending[:] = 0
        if queues[position].remaining == 0:
            book.finished[order] = machine.clock
            book.next_to_finish[position] += 1
    _admit(states, book, ages)

    unfinished = False
    for k in range(len(queues)):
        unfinished |= book.next_to_finish[k] < book.ends[k]
    return unfinished


@kernel()
def _follow(
    decide: Decide | None,
    decide_with_ages: Decide | None,
    policy: PolicyArrays,
    model: Model,
    states: States,
    book: Book,
) -> int:
    """Take a slice of steps under a compiled policy. Returns 0, or an action outside the space."""
    queues, machine = state_of(states, 0)
    lengths = queues["length"]
    ages = policy.ages[0]
    for _ in range(_SLICE):
        if decide is not None:
            action = decide(lengths, machine.position, policy.memory[0], policy.figures, policy.table)
        if decide_with_ages is not None:
            situation = Situation(lengths, machine.position, machine.clock, ages)
            action = decide_with_ages(situation, policy.memory[0], policy.figures, policy.table)
        if not 0 <= action < SWITCH + len(lengths):
            return action
        if not _advance(action, model, states, book, ages):
            break
    return 0


def _system_without_chance(problem: Problem, orders: Orders) -> System:
    system = System(problem, 1)
    system.reset(([0] * problem.n_queues, int(orders.kinds[0])))
    system.machines["clock"] = orders.arrived[0]
    parameters = system.model.queues
    parameters["mean_interarrival"] = np.inf
    parameters["mean_uptime"] = 0
    parameters["service"] = Deterministic(0.0, 0.0).sampler()
    parameters["setup"] = Deterministic(1.0, 0.0).sampler()
    return system


def _book_of(problem: Problem, orders: Orders, by_queue: Ints) -> Book:
    count = len(orders)
    longest_setup = routes(problem).ordinary.changeovers.longest_times.max()
    latest = np.abs(orders.arrived).max() + orders.run_times.sum() + count * longest_setup
    later_ties = np.searchsorted(orders.arrived, orders.arrived, side="right") - 1 - np.arange(count)
    seniority = orders.arrived - later_ties * 4 * np.spacing(latest)
    ends = np.cumsum(np.bincount(orders.kinds, minlength=problem.n_queues))
    firsts = np.append(0, ends[:-1])
    return Book(
        arrived=orders.arrived[by_queue],
        seniority=seniority[by_queue],
        run_times=orders.run_times[by_queue],
        ends=ends,
        next_to_arrive=firsts.copy(),
        next_to_finish=firsts.copy(),
        next_hops=routes(problem).next_hops.copy(),
        started=np.full(count, np.nan),
        finished=np.full(count, np.nan),
        setup_costs=np.zeros(count),
        setup_times=np.zeros(count),
        pending=np.zeros(3),
    )


def _under_policy(problem: Problem, orders: Orders, policy: Policy) -> Replay:
    act = batch_actor(policy, problem)
    system = _system_without_chance(problem, orders)
    by_queue = np.argsort(orders.kinds, kind="stable")
    book = _book_of(problem, orders, by_queue)
    ages = np.zeros((1, problem.n_queues))
    _admit(system.states, book, ages[0])
    memory = np.zeros((1, policy.memory_size + policy.notes_size if is_compiled(policy) else 0), np.int64)
    state = None
    while (book.next_to_finish < book.ends).any():
        if system.machines["steps"][0] > _STEPS_PER_ORDER * len(orders) + _SLICE:
            raise SetupqError("The policy took too many steps for each order. It may be switching round and round.")
        if is_compiled(policy):
            decide, figures, table = kernel_arguments(policy)
            arrays = (PolicyArrays(figures, table, memory, ages), system.model, system.states, book)
            follow = compiled_loop(_follow, uses_ages(policy), *map(numba.typeof, arrays))
            if action := follow(*((None, decide) if uses_ages(policy) else (decide, None)), *arrays):
                raise spaces.action_error(action, problem.n_queues)
            continue
        observations, masks = system.observe()
        if uses_ages(policy):
            actions, state = policy.predict(observations, state, ages=ages, clock=system.machines["clock"])
        else:
            actions = act(observations, masks)
        _advance(spaces.read_action(actions[0], problem.n_queues), system.model, system.states, book, ages[0])

    by_arrival = np.argsort(by_queue)
    return summarised(
        problem,
        orders,
        started=book.started[by_arrival],
        finished=book.finished[by_arrival],
        setup_costs=book.setup_costs[by_arrival],
        setup_times=book.setup_times[by_arrival],
        changeovers=int(system.machines["switches"][0]),
    )


def replay(problem: ProblemSource, orders: Orders, policy: Policy | str) -> Replay:
    """What a policy would have done with real orders.

    The machine starts at the first arrival, set up for that order's kind. Each queue's orders are done oldest first,
    in their own run times, and a changeover takes its mean time. After the last arrival the machine does not wait:
    where the policy would, it serves the present queue or else goes to the oldest order.

    - `orders`: from `load_orders`.
    - `policy`: anything that `evaluate` takes, or one of two words. "recorded" is history as the log has it. "sequence"
      does the orders in the recorded sequence, each as soon as it has arrived and the machine is free. History holds
      pauses that no replay suffers, so measure a saving against "sequence".
    """
    problem = load_problem(problem)
    if not isinstance(orders, Orders) or not len(orders) or orders.kinds.max() >= problem.n_queues:
        raise SetupqError("orders must be what load_orders gave for this problem: load_orders(path, problem).")
    if not isinstance(policy, str):
        return _under_policy(problem, orders, policy)
    if policy not in ("recorded", "sequence"):
        raise SetupqError(f"Unknown policy {policy!r}. Pass a policy such as Fifo(problem), 'sequence' or 'recorded'.")
    return recorded_schedule(problem, orders) if policy == "recorded" else sequence_schedule(problem, orders)
