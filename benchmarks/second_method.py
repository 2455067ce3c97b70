"""The optimum by textbook policy iteration on `as_mdp`'s arrays. The solver is checked against this."""

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from setupq_baselines.solver.mdp import MDP
from setupq_env import SWITCH
from setupq_env.arrays import Floats, Ints

_DISCOUNT = 1e-10  # for each idle step's worth of time; it keeps the equations regular for any policy


def action_values(mdp: MDP, values: Floats, gain: float) -> Floats:
    """Q, as `[state, action]`."""
    ahead = np.column_stack([transitions @ values for transitions in mdp.transitions])
    return mdp.costs - gain * mdp.durations + ahead


def _elimination_order(mdp: MDP) -> Ints:
    """From the longest queues down. A step removes at most one job, so the factors then stay sparse."""
    lengths = mdp.observations[:, : len(mdp.transitions) - SWITCH]
    return np.lexsort(lengths.T[np.argsort(lengths.max(axis=0))])[::-1]


def policy_iteration(mdp: MDP, actions: Ints | None = None, tolerance: float = 1e-6) -> tuple[float, float, Ints]:
    """Odoni's bounds on the least average cost, and the policy. It starts from `actions`, if they are given."""
    states = np.arange(len(mdp.costs))
    order = _elimination_order(mdp)
    stacked = sparse.vstack(mdp.transitions, format="csr")
    discount_rate = _DISCOUNT / mdp.durations[0, 0]
    actions = (mdp.costs / mdp.durations).argmin(axis=1) if actions is None else actions
    values = np.zeros(len(states))
    gain = 0.0
    q = action_values(mdp, values, gain)
    for _ in range(200):
        chosen = stacked[(actions * len(states) + states)[order]][:, order]
        diagonal = sparse.diags_array(1 + discount_rate * mdp.durations[states, actions][order], format="csr")
        factors = splu((diagonal - chosen).T, "NATURAL", diag_pivot_thresh=0, options={"SymmetricMode": True})
        for _ in range(3):  # Solving again for what is left over removes the effect of the discount.
            change = np.empty(len(states))
            change[order] = factors.solve((q[states, actions] - values)[order], "T")
            gain += discount_rate * change[0]
            values += change - change[0]
            q = action_values(mdp, values, gain)

        least_rates = ((q - values[:, None]) / mdp.durations).min(axis=1)
        better = q.min(axis=1) < q[states, actions] - 1e-13 * np.abs(values)
        lower = gain + least_rates.min()
        upper = gain + ((q[states, actions] - values) / mdp.durations[states, actions]).max()
        if upper - lower <= tolerance * gain or not better.any():
            break
        actions = np.where(better, q.argmin(axis=1), actions)
    return float(lower), float(upper), actions
