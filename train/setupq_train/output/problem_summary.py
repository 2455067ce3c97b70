"""A problem as it was understood, for the reader to check before trusting the results."""

from setupq_env import Problem
from setupq_env.model.problem import Queue
from setupq_train.output.text import count, percent


def overview(problem: Problem) -> str:
    """Such as "2 queues, load 78.6%, jobs run to completion"."""
    discipline = "jobs can be interrupted" if problem.preemptive else "jobs run to completion"
    return f"{count(problem.n_queues, 'queue')}, load {_load(problem.load)}, {discipline}"


def _load(load: float) -> str:
    return f"{100 * load:.10g}%" if load > 0.999 else percent(load)


def _service(queue: Queue) -> str:
    if queue.service == "empirical":
        return f"{len(queue.service_samples):,} measured"
    fixed_shape = queue.service in ("exponential", "deterministic")
    return queue.service if fixed_shape else f"{queue.service}, scv {queue.service_scv:.4g}"


def queue_table(problem: Problem) -> tuple[list[str], list[list[str]]]:
    """The headers, and a row for each queue. The first column is its name and the last its kind of service."""
    queues = problem.queues
    columns = {
        "Queue": list(problem.names),
        "Arrival rate": [f"{queue.arrival_rate:.6g}" for queue in queues],
        "Mean service": [f"{1 / queue.service_rate:.4g}" for queue in queues],
        "Load": [_load(load) for load in problem.loads],
        "Holding cost": [f"{queue.holding_cost:.10g}" for queue in queues],
        "Set-up cost": ["from-to" if queue.setup_cost is None else f"{queue.setup_cost:.10g}" for queue in queues],
    }
    if problem.changeovers.timed:
        columns["Set-up time"] = [f"{queue.setup_time:.6g}" for queue in queues]
    columns["Service"] = [_service(queue) for queue in queues]
    return list(columns), [list(row) for row in zip(*columns.values(), strict=True)]


def from_to_rows(problem: Problem) -> list[list[str]]:
    """For each queue, the cost of changing from it to each queue. Empty if the problem has no from-to costs."""
    return [[f"{cost:.10g}" for cost in row] for row in problem.setup_costs or ()]
