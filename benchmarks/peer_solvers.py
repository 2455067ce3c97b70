"""The preemptive optimum by general tools: mdpsolver, and sparse value iteration in scipy.

Both get one uniformised model on a box of queue lengths. An arrival at the edge is lost, at a penalty of
c × cap / (μ(1 − ρ)). `python -m benchmarks.peer_solvers` searches for the small box,
and with `--large` for the other, which takes hours.
"""

import math
import sys
from dataclasses import dataclass, replace
from typing import Any

import mdpsolver
import numpy as np
from scipy import sparse

from benchmarks.timing import Stopwatch, Trial, figure, print_table, require
from setupq_baselines import solve
from setupq_env import Problem, load_problem
from setupq_env.arrays import Floats

TOLERANCE = 1e-4
# The smallest boxes found that keep the optimum within TOLERANCE, for examples 39 and 45.
BOX, FOUR_QUEUE_BOX = (16, 14, 27), (17, 19, 17, 32)


@dataclass(frozen=True)
class Model:
    """Row a × states + s is action a in state s. Action j < N serves queue j, and action N idles."""

    transitions: Any
    costs: Floats  # [action, state], scaled so that the average for a step is the average for a unit of time

    def bellman(self, values: Floats) -> Floats:
        return (self.costs + (self.transitions @ values).reshape(self.costs.shape)).min(axis=0)

    def cost(self, values: Floats) -> tuple[float, float]:
        """The middle of the bounds that these values put on the optimum, and its distance from either."""
        gains = self.bellman(values) - values
        return float(gains.max() + gains.min()) / 2, float(np.ptp(gains)) / 2


def preemptive_example(number: int = 39) -> Problem:
    return load_problem({**load_problem(f"paper-{number}").to_dict(), "preemptive": True})


def build_model(problem: Problem, caps: tuple[int, ...]) -> Model:
    n, arrivals, services = problem.n_queues, problem.arrival_rates, problem.service_rates
    shape = (n, *(cap + 1 for cap in caps))
    position, *lengths = np.indices(shape).reshape(n + 1, -1)
    strides = [math.prod(shape[axis + 1 :]) for axis in range(n + 1)]
    states, rate = np.arange(len(position)), arrivals.sum() + services.max()
    penalties = problem.holding_costs * caps / (services * (1 - problem.load))
    at_edge = np.equal(lengths, np.array(caps)[:, None])
    holding = problem.holding_costs @ lengths + (arrivals * penalties) @ at_edge

    blocks, costs = [], []
    for action in range(n + 1):
        target = position if action == n else action
        moved = states + (target - position) * strides[0]
        events = [(arrivals[k], moved + strides[k + 1] * (lengths[k] < caps[k])) for k in range(n)]
        if action < n:
            events.append((services[action], moved - strides[action + 1] * (lengths[action] > 0)))
        events.append((max(0, rate - sum(speed for speed, _ in events)), moved))
        moves = (
            sparse.csr_array((np.full(len(states), speed / rate), (states, to)), (len(states),) * 2)
            for speed, to in events
        )
        blocks.append(sum(moves))
        costs.append(holding + rate * problem.setup_matrix[position, target])
    transitions = sparse.vstack(blocks, format="csr")
    transitions.eliminate_zeros()
    transitions.indices, transitions.indptr = transitions.indices.astype(np.int32), transitions.indptr.astype(np.int32)
    return Model(transitions, np.array(costs))


def value_iteration(model: Model, tolerance: float = TOLERANCE) -> float:
    values = np.zeros(model.costs.shape[1])
    while True:
        for _ in range(20):
            values = model.bellman(values)
        values -= values[0]
        cost, error = model.cost(values)
        if error <= tolerance * cost:
            return cost


def load_mdpsolver(model: Model) -> Any:
    states, matrix = model.costs.shape[1], model.transitions

    def by_state_and_action(entries: Any) -> list[list[Any]]:
        rows = [row.tolist() for row in np.split(entries, matrix.indptr[1:-1])]
        return [rows[state::states] for state in range(states)]

    solver = mdpsolver.model()
    solver.mdp(
        rewards=(-model.costs.T).tolist(),
        tranMatProbs=by_state_and_action(matrix.data),
        tranMatColumns=by_state_and_action(matrix.indices),
    )
    return solver


def run_mdpsolver(solver: Any, model: Model, expected_cost: float) -> float:
    """Its default method, modified policy iteration on all cores. Its tolerance is the absolute span of the bounds."""
    solver.solve(criterion="average", tolerance=2 * TOLERANCE * expected_cost)
    return model.cost(-np.array(solver.getValueVector()))[0]


def _run(number: int, box: tuple[int, ...], stopwatch: Stopwatch, peer_rounds: int) -> None:
    problem, tolerance = preemptive_example(number), TOLERANCE
    optimum, ours = solve(problem, tolerance / 20).cost, solve(problem, tolerance)
    require(ours.converged, f"setupq did not converge: {ours.reason}")
    model = build_model(problem, box)
    peers = {
        "scipy value iteration": Trial(lambda _: value_iteration(model, tolerance)),
        "mdpsolver": Trial(lambda loaded: run_mdpsolver(loaded, model, optimum), lambda: load_mdpsolver(model)),
    }
    own = {
        "setupq, one core": Trial(lambda _: solve(problem, tolerance, threads=1).cost),
        "setupq, two cores": Trial(lambda _: solve(problem, tolerance, threads=2).cost),
    }
    if peer_rounds == stopwatch.repeats:
        timings = stopwatch.interleave(peers | own)
    else:
        timings = replace(stopwatch, repeats=peer_rounds).interleave(peers) | stopwatch.interleave(own)
    best_peer, rows = min(timings[name].median for name in peers), []
    for name, timing in timings.items():
        # A peer may spend the tolerance on truncation and again on iteration. The reference has an error too.
        cost, allowed = timing.answers[0], tolerance * ((1 if name in own else 2) + 1 / 20)
        require(abs(cost / optimum - 1) <= allowed, f"{name} gave {cost:.5f}, but the optimum is {optimum:.5f}.")
        states = ours.states if name in own else model.costs.shape[1]
        rows.append((name, f"{states:,}", timing.scaled(1), f"{figure(best_peer / timing.median)}×", f"{cost:.4f}"))
    header = ("Solver", "States", "Seconds", "Against the faster peer", "Cost")
    print_table(f"The optimum of example {number}, preemptive, to {100 * tolerance:g}%", header, rows)


def solver_races(stopwatch: Stopwatch) -> None:
    """Both tables. On four queues the peers take minutes and 5 GB, so they run once."""
    _run(39, BOX, stopwatch, stopwatch.repeats)
    _run(45, FOUR_QUEUE_BOX, stopwatch, 1)


def smallest_box(number: int, near: tuple[int, ...]) -> tuple[int, ...]:
    """From a roomy box, lower the caps in turn, in ever smaller steps, while the answer stays within the tolerance."""
    problem, caps = preemptive_example(number), tuple(cap + 8 for cap in near)
    optimum = solve(problem, TOLERANCE / 20).cost
    for step in (4, 2, 1):
        lowerable = list(range(len(caps)))
        while lowerable:
            k = lowerable.pop(0)
            smaller = (*caps[:k], caps[k] - step, *caps[k + 1 :])
            error = value_iteration(build_model(problem, smaller), TOLERANCE / 10) / optimum - 1
            print(f"{smaller}: {error:+.4%}", flush=True)
            if abs(error) <= TOLERANCE:
                caps = smaller
                lowerable.append(k)
    return caps


if __name__ == "__main__":
    print("box =", smallest_box(45, FOUR_QUEUE_BOX) if "--large" in sys.argv else smallest_box(39, BOX))
