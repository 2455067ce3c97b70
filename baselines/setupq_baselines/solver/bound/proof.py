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
        rates, costs, used = problem.arrival_rates, problem.holding_costs, problem.arrival_rates > 0
        self.hessian = (values.hessian + values.hessian.T) / 2 * np.outer(used, used)
        self.linear, self.rates = values.linear, rates
        drains = np.vstack([problem.service_rates[:, None] * self.hessian, np.zeros(len(rates))])
        self.pulls, self.pull_sizes = self.hessian @ rates, abs(self.hessian) @ rates
        drifts = self.pulls - drains - ROUNDING * (self.pull_sizes + abs(drains))
        self.stretch = max(1.0, (1 + ROUNDING) * np.max(-drifts / costs))
        self.slopes = np.maximum(self.stretch * costs + drifts, 0)  # [queue in service or N for none, queue]
        self.rate = _sum_below(np.append(rates * self.hessian.diagonal() / 2, rates * self.linear))
        self.pile = rates @ self.slopes[-1]

    def constant(self, step: Step) -> float:
        parts = [step.duration * self.rate, step.second_moment / 2 * self.pile]
        if (j := step.served) is not None:
            parts += [step.completion * self.hessian[j, j] / 2, -step.completion * self.linear[j]]
            if step.law is not None:  # jobs arrive in the same step as this one leaves
                parts.append(-step.duration * (self.pulls[j] + ROUNDING * self.pull_sizes[j]))
        return _sum_below(np.array(parts))


def _sum_below(parts: Floats) -> float:
    return float(parts.sum() - ROUNDING * abs(parts).sum())


def least_changes(problem: Problem, values: FullValues) -> dict[Move, float]:
    """The least of each move's holding cost plus its expected change of V, over all the lengths."""
    rates, quadratic = problem.arrival_rates, _Quadratic(problem, values)
    pairs = [PairTerms(pair, table, rates) for pair, table in values.pairs.items()]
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

    return {move: least(move) for move in moves(problem)}


def _full_actions(problem: Problem, values: FullValues) -> Floats:
    n, changes = problem.n_queues, least_changes(problem, values)
    leasts = np.full((2, n, n), np.inf)
    for (origin, target, step, _), least in changes.items():
        leasts[int(step.served is not None), origin, target] = least
    for origin, target, step, _ in changes:
        if step == INSTANT:
            leasts[:, origin, target] = leasts[0, origin, target] + leasts[:, target, target]
    return leasts


def _reduced_actions(problem: Problem, values: ReducedValues, quadratic: _Quadratic) -> Floats:
    """A queue that the machine is not at is followed arrival by arrival, so only a step's moments matter."""
    n, rates, changeovers = problem.n_queues, problem.arrival_rates, problem.changeovers
    idle, services = idle_step(problem), service_steps(problem)
    running = np.clip(values.running, 0, quadratic.slopes)
    away, near = np.zeros((2, n + 1, n))  # [queue in service or N for none, queue], for a unit of time
    own, jumps = np.zeros((2, n)), np.zeros((4, n))
    for k, table in values.tables.items():
        terms = QueueTerms(k, table, rates[k])
        away[:, k], near[:, k] = terms.least_rates(AWAY, running[:, k]), terms.least_rates(NEAR, running[:, k])
        for kind, (step, row) in enumerate([(idle, n), (services[k], k)]):
            own[kind, k] = terms.least(Move(AT, AT, step), step.duration * quadratic.slopes[row, k])
        ways = (AT, NEAR), (NEAR, AWAY), (AWAY, NEAR), (NEAR, AT)
        jumps[:, k] = [terms.least(Move(*way, INSTANT), 0) for way in ways]

    related = (values.families[:, None] == values.families) & (values.families > 0) | np.eye(n, dtype=np.bool_)
    stays = np.full((2, 1, n), np.inf)
    for j, kind, step, row in [(j, 0, idle, n) for j in range(n)] + [(j, 1, services[j], j) for j in services]:
        parts = step.duration * np.where(related[j], near[row], away[row])
        parts -= step.second_moment / 2 * (1 + ROUNDING) * rates * running[row]
        parts[j] = own[kind, j]
        stays[kind, 0, j] = _sum_below(np.append(parts, quadratic.constant(step)))

    # A switch goes from AT to NEAR and, between families, on to AWAY. Then its time passes, and it comes back in.
    leaving, parting, meeting, entering = jumps - ROUNDING * abs(jumps)
    within = np.array([_sum_below(np.append(np.where(row, near[n], away[n]), quadratic.rate)) for row in related])
    switch = [
        leaving[:, None] + entering,
        ~related * ((related @ parting)[:, None] + related @ meeting),
        values.offsets - values.offsets[:, None],
        changeovers.times * np.where(related, within, _sum_below(np.append(away[n], quadratic.rate))),
        changeovers.second_moments / 2 * (rates @ (quadratic.slopes[n] - running[n])),
    ]
    switches = (sum(switch) - ROUNDING * sum(map(abs, switch))) * (1 - np.eye(n))
    return switches + np.where(changeovers.times > 0, np.reshape([0, np.inf], (2, 1, 1)), stays)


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
    changeovers, idle, services = problem.changeovers, idle_step(problem), service_steps(problem)
    steps = [[[idle.duration] * problem.n_queues], [[services.get(j, idle).duration for j in range(problem.n_queues)]]]
    durations = np.where(changeovers.times > 0, changeovers.times, steps)
    with np.errstate(all="ignore"):
        leasts, stretch = least_by_action(problem, values)
        # A bound for costs that are at most r times the true ones, divided by r, is a bound too. Dearer set-ups make up
        # for a small shortfall at a switch, which would otherwise be charged to the one short step that follows it.
        stretches = stretch * (1 + np.append(ROUNDING, np.geomspace(1e-9, 1, 28)))
        bound = np.max([np.min((r * (1 - ROUNDING) * changeovers.costs + leasts) / durations) / r for r in stretches])
    return float(bound) if 0 < bound < np.inf else 0.0
