"""The bound that a function V proves, worked out from the problem and V alone.

If every move, from every state, has  cost + E[V after] − V before ≥ g × its expected duration,  then no policy costs
less than g. The left side is a constant and a term for each queue's length, so the least values of the terms give g.
Nothing here trusts the programme that found V. docs/internals/bound.md has the argument in full.
"""

import numpy as np

from setupq_baselines.solver.bound.steps import INSTANT, Move, Step, idle_step, moves, service_steps
from setupq_baselines.solver.bound.terms import ROUNDING, PairTerms, QueueTerms
from setupq_baselines.solver.bound.values import AT, AWAY, NEAR, FullValues, ReducedValues, Values
from setupq_env.arrays import Floats
from setupq_env.model.problem import Problem


class _Quadratic:
    """A step's holding cost plus its change of ½ xᵀHx + b·x, which is duration × `slopes` @ x + a constant.

    A negative slope would leave no least value. So the holding costs are multiplied by `stretch` until there is none.
    """

    def __init__(self, problem: Problem, values: Values) -> None:
        rates = problem.arrival_rates
        costs = problem.holding_costs
        used = problem.arrival_rates > 0
        self.hessian = (values.hessian + values.hessian.T) / 2 * np.outer(used, used)
        self.linear = values.linear

        # Arrivals raise the slopes by Hλ in a unit of time, and serving queue j lowers them by μⱼH[j].
        drains = np.vstack([problem.service_rates[:, None] * self.hessian, np.zeros(len(rates))])
        self.growths = self.hessian @ rates
        self.growth_sizes = abs(self.hessian) @ rates
        drifts = self.growths - drains - ROUNDING * (self.growth_sizes + abs(drains))
        self.stretch = max(1.0, (1 + ROUNDING) * np.max(-drifts / costs))
        self.slopes = np.maximum(self.stretch * costs + drifts, 0)  # [queue in service or N for none, queue]
        self.rate = _sum_below(np.append(rates * self.hessian.diagonal() / 2, rates * self.linear))
        self.arrival_cost = rates @ self.slopes[-1]

    def constant(self, step: Step) -> float:
        """The part that depends on no length."""
        parts = [step.duration * self.rate, step.second_moment / 2 * self.arrival_cost]
        if (j := step.served) is not None:
            parts += [step.completion * self.hessian[j, j] / 2, -step.completion * self.linear[j]]
            if step.law is not None:  # jobs arrive in the same step as this one leaves
                parts.append(-step.duration * (self.growths[j] + ROUNDING * self.growth_sizes[j]))
        return _sum_below(np.array(parts))


def _sum_below(parts: Floats) -> float:
    """The sum, less the most that rounding can have added."""
    return float(parts.sum() - ROUNDING * abs(parts).sum())


def least_changes(problem: Problem, values: FullValues, chosen: list[Move]) -> dict[Move, float]:
    """The least of each move's holding cost plus its expected change of V, over all the lengths."""
    rates = problem.arrival_rates
    quadratic = _Quadratic(problem, values)
    pairs = [PairTerms(pair, table, rates) for pair, table in values.pairs.items()]
    # A pair's share can be irregular, so the queue's term is checked at every length as far as its pairs reach.
    every = {k: max((pair.reaches[k] for pair in pairs if k in pair.reaches), default=0) for k in values.tables}
    queues = {k: QueueTerms(k, table, rates[k], every[k]) for k, table in values.tables.items()}

    def least(move: Move) -> float:
        origin, target, step, _ = move
        shares = [pair.shares(move) for pair in pairs]
        slopes = step.duration * quadratic.slopes[-1 if step.served is None else step.served]
        parts = [quadratic.constant(step), values.offsets[target] - values.offsets[origin]]
        for k, terms in queues.items():
            parts.append(terms.least(move, slopes[k], [share[k] for share in shares if k in share]))
        return _sum_below(np.array(parts))

    return {move: least(move) for move in chosen}


def _full_actions(problem: Problem, values: FullValues) -> Floats:
    n = problem.n_queues
    changes = least_changes(problem, values, moves(problem))
    leasts = np.full((2, n, n), np.inf)
    for (origin, target, step, _), least in changes.items():
        leasts[int(step.served is not None), origin, target] = least
    for origin, target, step, _ in changes:
        if step == INSTANT:  # the action goes on to serve or idle at the target
            leasts[:, origin, target] = leasts[0, origin, target] + leasts[:, target, target]
    return leasts


def _reduced_actions(problem: Problem, values: ReducedValues, quadratic: _Quadratic) -> Floats:
    """A queue that the machine is not at is followed arrival by arrival, so only a step's moments matter."""
    n = problem.n_queues
    rates = problem.arrival_rates
    idle = idle_step(problem)
    services = service_steps(problem)
    running = np.clip(values.running, 0, quadratic.slopes)

    # The least that each queue's table adds: in a unit of time while the machine is elsewhere, in a step at the queue
    # itself, and at each stage of a switch.
    away, near = np.zeros((2, n + 1, n))  # [queue in service or N for none, queue]
    own = np.zeros((2, n))  # [whether the step serves, queue]
    stages = (AT, NEAR), (NEAR, AWAY), (AWAY, NEAR), (NEAR, AT)
    jumps = np.zeros((len(stages), n))
    for k, table in values.tables.items():
        terms = QueueTerms(k, table, rates[k])
        away[:, k] = terms.least_rates(AWAY, running[:, k])
        near[:, k] = terms.least_rates(NEAR, running[:, k])
        own[0, k] = terms.least(Move(AT, AT, idle), idle.duration * quadratic.slopes[n, k])
        own[1, k] = terms.least(Move(AT, AT, services[k]), services[k].duration * quadratic.slopes[k, k])
        jumps[:, k] = [terms.least(Move(before, after, INSTANT), 0) for before, after in stages]

    same_family = (values.families[:, None] == values.families) & (values.families > 0)
    related = same_family | np.eye(n, dtype=np.bool_)
    stays = np.full((2, 1, n), np.inf)
    for position, step in [(j, idle) for j in range(n)] + list(services.items()):
        serves = int(step.served is not None)
        row = position if serves else n
        parts = step.duration * np.where(related[position], near[row], away[row])
        parts -= step.second_moment / 2 * (1 + ROUNDING) * rates * running[row]
        parts[position] = own[serves, position]
        stays[serves, 0, position] = _sum_below(np.append(parts, quadratic.constant(step)))

    # A switch goes from AT to NEAR and, between families, on to AWAY. Then its time passes, and it comes back in.
    changeovers = problem.changeovers
    leave_queue, leave_family, enter_family, enter_queue = jumps - ROUNDING * abs(jumps)
    rate_within = np.array([_sum_below(np.append(np.where(row, near[n], away[n]), quadratic.rate)) for row in related])
    rate_between = _sum_below(np.append(away[n], quadratic.rate))
    switch = [
        leave_queue[:, None] + enter_queue,
        ~related * ((related @ leave_family)[:, None] + related @ enter_family),
        values.offsets - values.offsets[:, None],
        np.where(changeovers.never, 0, changeovers.times) * np.where(related, rate_within, rate_between),
        np.where(changeovers.never, 0, changeovers.second_moments) / 2 * (rates @ (quadratic.slopes[n] - running[n])),
    ]
    switches = (sum(switch) - ROUNDING * sum(map(abs, switch))) * (1 - np.eye(n))
    switches[changeovers.never] = np.inf
    after_setup_time = np.reshape([0, np.inf], (2, 1, 1))  # such a step ends with its set-up, and serves no job
    return switches + np.where(changeovers.times > 0, after_setup_time, stays)


def least_by_action(problem: Problem, values: FullValues | ReducedValues) -> tuple[Floats, float]:
    """The least of `stretch` × the holding cost, plus the expected change of V, and that stretch.

    It is indexed [whether the step serves, position before, position after], and is infinite where no action fits.
    """
    quadratic = _Quadratic(problem, values)
    if isinstance(values, FullValues):
        return _full_actions(problem, values), quadratic.stretch
    return _reduced_actions(problem, values, quadratic), quadratic.stretch


def proven_bound(problem: Problem, values: FullValues | ReducedValues) -> float:
    """No policy's long-run cost is below this, whatever the figures in `values`."""
    changeovers = problem.changeovers
    stays = np.full((2, 1, problem.n_queues), idle_step(problem).duration)
    for j, service in service_steps(problem).items():
        stays[1, 0, j] = service.duration
    durations = np.where((changeovers.times > 0) & ~changeovers.never, changeovers.times, stays)

    with np.errstate(all="ignore"):
        leasts, stretch = least_by_action(problem, values)
        # A bound for costs that are at most r times the true ones, divided by r, is a bound too. Dearer set-ups make up
        # for a small shortfall at a switch, which would otherwise be charged to the one short step that follows it.
        bounds = []
        for r in stretch * (1 + np.append(ROUNDING, np.geomspace(1e-9, 1, 28))):
            rates = (r * (1 - ROUNDING) * changeovers.costs + leasts) / durations
            bounds.append(rates.min() / r)
        bound = np.max(bounds)
    return float(bound) if 0 < bound < np.inf else 0.0
