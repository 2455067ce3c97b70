"""The average cost of non-preemptive cμ with exponential service, by SimPy and by Ciw.

cμ is the one rule of the four that Ciw can express, as priority classes.
"""

import random

import ciw
import numpy as np
import simpy
from simpy.events import ProcessGenerator

from setupq_env import Problem
from setupq_env.model.problem import Queue


def _by_priority(problem: Problem) -> list[int]:
    return np.argsort(-problem.holding_costs * problem.service_rates).tolist()


def simpy_cost(problem: Problem, jobs: int, seed: int) -> float:
    """As SimPy's own examples go: a process for each job, which requests a `PriorityResource`."""
    env, draw = simpy.Environment(), random.Random(seed).expovariate
    machine = simpy.PriorityResource(env)
    setup_costs = problem.setup_matrix.tolist()
    cost, position = 0.0, 0

    def job(k: int, queue: Queue, rank: int) -> ProcessGenerator:
        nonlocal cost, position
        arrival = env.now
        with machine.request(priority=rank) as turn:
            yield turn
            cost += setup_costs[position][k]
            position = k
            yield env.timeout(draw(queue.service_rate))
        cost += queue.holding_cost * (env.now - arrival)

    def source(k: int, queue: Queue, rank: int) -> ProcessGenerator:
        while True:
            yield env.timeout(draw(queue.arrival_rate))
            env.process(job(k, queue, rank))

    for rank, k in enumerate(_by_priority(problem)):
        env.process(source(k, problem.queues[k], rank))
    env.run(until=jobs / problem.arrival_rates.sum())
    return cost / env.now


class _Machine:
    """SimPy tuned for speed: counts in place of a process for each job, and no resource."""

    def __init__(self, problem: Problem, seed: int) -> None:
        self.env = simpy.Environment()
        self.draw = random.Random(seed).expovariate
        self.queues = problem.queues
        self.lengths = [0] * problem.n_queues
        self.cost = self.holding_rate = self.since = 0.0
        self.wake = self.env.event()
        for k in range(problem.n_queues):
            self.env.process(self.arrive(k))
        self.env.process(self.serve(_by_priority(problem), problem.setup_matrix.tolist()))

    def change(self, k: int, jobs: int) -> None:
        now = self.env.now
        self.cost += self.holding_rate * (now - self.since)
        self.since = now
        self.holding_rate += jobs * self.queues[k].holding_cost
        self.lengths[k] += jobs

    def arrive(self, k: int) -> ProcessGenerator:
        rate = self.queues[k].arrival_rate
        while True:
            yield self.env.timeout(self.draw(rate))
            self.change(k, 1)
            if not self.wake.triggered:
                self.wake.succeed()

    def serve(self, order: list[int], setup_costs: list[list[float]]) -> ProcessGenerator:
        position = 0
        while True:
            for k in order:
                if self.lengths[k]:
                    self.cost += setup_costs[position][k]
                    position = k
                    yield self.env.timeout(self.draw(self.queues[k].service_rate))
                    self.change(k, -1)
                    break
            else:
                self.wake = self.env.event()
                yield self.wake


def tuned_simpy_cost(problem: Problem, jobs: int, seed: int) -> float:
    machine = _Machine(problem, seed)
    machine.env.run(until=jobs / problem.arrival_rates.sum())
    return machine.cost / machine.since


def ciw_cost(problem: Problem, jobs: int, seed: int) -> float:
    network = ciw.create_network(
        arrival_distributions={queue.name: [ciw.dists.Exponential(queue.arrival_rate)] for queue in problem.queues},
        service_distributions={queue.name: [ciw.dists.Exponential(queue.service_rate)] for queue in problem.queues},
        priority_classes={problem.names[k]: rank for rank, k in enumerate(_by_priority(problem))},
        number_of_servers=[1],
    )
    ciw.seed(seed)
    simulation = ciw.Simulation(network)
    horizon = jobs / problem.arrival_rates.sum()
    simulation.simulate_until_max_time(horizon)

    records = sorted(simulation.get_all_records(), key=lambda record: record.service_start_date)
    numbers = {name: k for k, name in enumerate(problem.names)}
    served = np.array([numbers[record.customer_class] for record in records])
    stays = np.array([record.exit_date - record.arrival_date for record in records])
    return float(problem.holding_costs[served] @ stays + problem.setup_matrix[served[:-1], served[1:]].sum()) / horizon
