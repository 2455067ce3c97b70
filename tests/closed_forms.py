"""Exact results of queueing theory, for tests to hold the simulation and the solver to.

A wait is the mean time before service starts. Each function takes a problem in any form, and keeps its order of queues.
"""

import numpy as np

from setupq_env import load_problem


def make_problem(arrival_rates, service_rates, holding_costs=1, setup_costs=0, *, preemptive=False, **columns):
    """A problem from one list, or one shared value, for each key of a queue. Set-ups may be from-to matrices."""
    columns |= {"arrival_rate": arrival_rates, "service_rate": service_rates, "holding_cost": holding_costs}
    source = {"preemptive": preemptive}
    if "setup_times" in columns:
        source["setup_times"] = columns.pop("setup_times")
    if np.ndim(setup_costs) == 2:
        source["setup_costs"] = np.asarray(setup_costs).tolist()
    else:
        columns["setup_cost"] = setup_costs
    count = len(arrival_rates)
    lists = {key: np.broadcast_to(values, count).tolist() for key, values in columns.items()}
    source["queue"] = [{key: values[k] for key, values in lists.items()} for k in range(count)]
    return load_problem(source)


def residual_work(problem):
    """W₀, the mean work left of the job in service."""
    problem = load_problem(problem)
    return float(problem.arrival_rates @ problem.service_second_moments / 2)


def lengths_from_waits(problem, waits):
    """Each queue's mean length, the job in service included (Little's law)."""
    problem = load_problem(problem)
    return problem.arrival_rates * waits + problem.loads


def pollaczek_khinchine_wait(problem):
    """The wait in a single queue."""
    return residual_work(problem) / (1 - load_problem(problem).load)


def priority_lengths(problem):
    """Each queue's mean length under cμ priority with no set-up times: Cobham's formula, or its preemptive form."""
    problem = load_problem(problem)
    order = np.argsort(-problem.holding_costs * problem.service_rates, kind="stable")
    through = np.cumsum(problem.loads[order])
    above = through - problem.loads[order]
    waits = np.empty(problem.n_queues)
    if problem.preemptive:
        residuals = np.cumsum((problem.arrival_rates * problem.service_second_moments / 2)[order])
        interruptions = above / (1 - above) / problem.service_rates[order]
        waits[order] = residuals / ((1 - above) * (1 - through)) + interruptions
    else:
        waits[order] = residual_work(problem) / ((1 - above) * (1 - through))
    return lengths_from_waits(problem, waits)


def cobham_cost(problem):
    """The holding cost of cμ in either discipline, which is the optimum when set-ups cost nothing and take no time."""
    return float(load_problem(problem).holding_costs @ priority_lengths(problem))


def conserved_work(problem):
    """Σ ρᵢWᵢ under any non-preemptive policy that never idles while there is work."""
    return load_problem(problem).load * pollaczek_khinchine_wait(problem)


def pseudo_conserved_work(problem, gated):
    """Σ ρᵢWᵢ when the server keeps cycling through every queue in order."""
    problem = load_problem(problem)
    n, load, squares = problem.n_queues, problem.load, (problem.loads**2).sum()
    times = np.broadcast_to(problem.setup_times, (n, n))[np.arange(n) - 1, np.arange(n)]
    cycle, variance = times.sum(), times**2 @ [queue.setup_time_scv for queue in problem.queues]
    exhaustive = conserved_work(problem) + load * (cycle + variance / cycle) / 2
    exhaustive += cycle * (load**2 - squares) / (2 * (1 - load))
    return float(exhaustive + (cycle * squares / (1 - load) if gated else 0))


def steps_per_time(problem):
    """Decisions per unit of time under any stable, non-preemptive policy with no set-up times."""
    problem = load_problem(problem)
    return float(problem.arrival_rates.sum() * (2 - problem.load))
