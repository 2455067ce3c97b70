"""A policy's equations, solved directly on a coarse copy of the chain.

A sweep carries information about one job further, so sweeps alone are slow if a queue is very long or very rare. Here
neighbouring states are merged into cells, and a sparse LU factorisation solves the chain of cells at once. That
removes the smooth part of the error, and the sweeps remove the rest, as in a two-grid method. With one state in each
cell it is a step of policy iteration. The bounds always come from the exact backup, so nothing here can falsify them.

The arrivals in one step can lead almost anywhere above a state. To keep the matrix sparse, each arrival is a
transition of its own. So a cell has several *slots*: the N positions at which decisions are made, and then the phases
of the laws of arrivals.
"""

from typing import Any, NamedTuple

import numpy as np

from setupq_baselines.solver import cells as by_cell
from setupq_baselines.solver.cells import SERVE_ACROSS, SERVE_WITHIN, SET_UP, WAIT
from setupq_baselines.solver.corrections import Advantages
from setupq_baselines.solver.grid import Layout
from setupq_baselines.solver.model import Model, Steps
from setupq_baselines.solver.phases import Phases, phases_of
from setupq_baselines.solver.region import WIDTH, Region
from setupq_env.arrays import Bytes, Floats, Ints, Singles


class Coarsening(NamedTuple):
    """A choice of cells, and what its factorisation should take. The formulas were fitted to SuperLU's timings."""

    widest: int  # the width of the busiest queue's cells; a rarer queue's are narrower in proportion
    starts: list[Ints]  # [queue][cell]
    phases: Phases
    ordering: str  # of the unknowns, as SuperLU names it
    seconds: float
    memory: float  # in bytes

    @classmethod
    def of(cls, model: Model, region: Region, widest: int) -> "Coarsening":
        rates = model.problem.arrival_rates
        growth = 1.0 if widest > 32 else min(0.5, widest / 16)
        widths = widest * rates / rates.max()
        starts = [by_cell.cell_starts(cap, width, growth) for cap, width in zip(region.caps, widths, strict=True)]
        phases = phases_of(model.rough_laws, np.array(model.positions), len(rates), merge=widest > 1)
        sections = by_cell.cross_sections(region, starts)
        count = int(sections.sum())
        cross_section = float(sections @ sections) / count
        slots = len(rates) + len(phases.endings)
        unknowns = count * slots

        # The cells' own order fills in little, unless there are many phases, or a rare queue gives a long side to
        # three or more. Another order then does better, though it is still slow.
        longest = by_cell.longest_side(starts)
        long_and_rare = len(rates) > 2 and len(starts[longest]) >= 24 and rates[longest] < 0.03 * rates.sum()
        ordering = "MMD_AT_PLUS_A" if long_and_rare else "NATURAL"
        fill = max(1.0, slots / (3 * len(rates))) ** 1.5 * (2.5 if long_and_rare else 1)
        seconds = 1e-3 + unknowns * fill * 1e-6 * (0.4 + cross_section / 50 + (cross_section / 130) ** 2)
        memory = unknowns * (400 + 25 * cross_section) + 24 * region.size
        return cls(widest, starts, phases, ordering, seconds, memory)


class _Entries:
    """Collects the transitions of the chain. Each method adds one from the same slot of every cell."""

    def __init__(self, chain: "CoarseChain", crossings: Floats, discount: float) -> None:
        self.chain = chain
        self.own = np.arange(len(crossings))
        self.leaving = crossings * chain.shares * (1 - discount)
        self.staying = (1 - crossings) @ chain.shares * (1 - discount)
        self.rows: list[Ints] = []
        self.columns: list[Ints] = []
        self.chances: list[Floats] = []

    def add(self, slot: int, target_cells: Ints, target_slot: int, chances: Floats) -> None:
        used = np.flatnonzero(chances)
        self.rows.append(used * self.chain.slots + slot)
        self.columns.append(target_cells[used] * self.chain.slots + target_slot)
        self.chances.append(chances[used])

    def add_arrival(self, slot: int, target_slot: int, chances: Floats | float) -> None:
        self.add(slot, self.own, target_slot, chances * self.staying)
        for above, leaving in zip(self.chain.cells.above.T, self.leaving.T, strict=True):
            self.add(slot, above, target_slot, chances * leaving)

    def add_law(self, slot: int, target_cells: Ints, law: int, chances: Floats) -> None:
        starts = self.chain.phases.starts[law]
        for phase in np.flatnonzero(starts).tolist():
            self.add(slot, target_cells, len(self.chain.shares) + phase, chances * starts[phase])


class CoarseChain:
    """The chain of cells on one region.

    It is stopped at each arrival with the chance 1 / horizon. That makes its matrix regular for every policy, and a
    short horizon makes a correction more cautious.
    """

    def __init__(self, model: Model, region: Region, layout: Layout, coarsening: Coarsening) -> None:
        self.coarsening = coarsening
        self.phases = coarsening.phases
        self.cells = by_cell.make_cells(layout, region.caps, coarsening.starts)
        self.shares = model.problem.arrival_rates / model.total_rate
        self.total_rate = model.total_rate
        self.slots = len(self.shares) + len(self.phases.endings)

        # These are the factors for `correct_values`, what they were made from, and how often they have been kept.
        self._factors: Any = None
        self._actions = np.zeros(0, np.int8)
        self._horizon = 0.0
        self._uses = 0

    def _step_shares(self, steps: Steps, actions: Bytes, weights: Singles) -> Floats:
        """How often each kind of step is taken, as `[cell, position, target, kind]`."""
        n = len(self.shares)
        tallies = np.zeros((len(self.cells.sizes), n, n, 4))
        by_cell.tally_steps(self.cells, steps, actions, weights, tallies)
        return tallies / tallies.sum(axis=(2, 3), keepdims=True)

    def _factorise(self, steps: Steps, step_shares: Floats, crossings: Floats, horizon: float) -> Any:
        """The factors of (I − P)ᵀ. `crossings[cell, queue]` is the chance that an arrival leads to the cell above."""
        from scipy import sparse
        from scipy.sparse.linalg import splu

        n = len(self.shares)
        entries = _Entries(self, crossings, 1 / horizon)
        own = entries.own
        for phase, following in np.argwhere(self.phases.arrivals):
            entries.add_arrival(n + phase, n + following, self.phases.arrivals[phase, following])
        for phase, position in np.argwhere(self.phases.endings):
            entries.add(n + phase, own, position, np.full(len(own), self.phases.endings[phase, position]))
        for i, j in np.ndindex(n, n):
            chances = step_shares[:, i, j]
            entries.add_arrival(i, j, chances[:, WAIT])
            if steps.switch_laws[i * n + j] >= 0:
                entries.add_law(i, own, steps.switch_laws[i * n + j], chances[:, SET_UP])
            # A preemptive service ends with its departure. Any other goes on to its law, which has the queue's number.
            add_service = entries.add if steps.preemptive else entries.add_law
            add_service(i, own, j, chances[:, SERVE_WITHIN])
            add_service(i, self.cells.below[:, j], j, chances[:, SERVE_ACROSS])

        size = len(own) * self.slots
        places = (np.concatenate(entries.columns), np.concatenate(entries.rows))
        transposed = sparse.csc_array((np.concatenate(entries.chances), places), (size, size))
        # The diagonal dominates, so SuperLU need not pivot.
        options = {"SymmetricMode": True, "Equil": False}
        matrix = sparse.eye_array(size, format="csc") - transposed
        return splu(matrix, self.coarsening.ordering, diag_pivot_thresh=0, relax=1, panel_size=4, options=options)

    def follow_policy(self, steps: Steps, actions: Bytes, horizon: float) -> bool:
        """Prepare `correct_values`. Returns false if the last factors were near enough to be kept.

        Each cell stands for its centre, and a job more or less leads to the next centre with the chance 1 / distance.
        That keeps every queue's drift exact, without which a high load would look higher still.
        """
        self._uses += 1
        if self._factors is not None and self._horizon <= horizon < 4 * self._horizon:
            changed = np.count_nonzero(self._actions != actions) / actions.size
            if changed == 0 or (changed <= 0.002 and self._uses < 6):
                return False

        step_shares = self._step_shares(steps, actions, np.ones(actions.shape, np.float32))
        serving = step_shares[..., SERVE_WITHIN] + step_shares[..., SERVE_ACROSS]
        step_shares[..., SERVE_ACROSS] = serving * self.cells.inverse_gaps_down[:, None, :]
        step_shares[..., SERVE_WITHIN] = serving - step_shares[..., SERVE_ACROSS]
        self.forget_policy()
        self._factors = self._factorise(steps, step_shares, self.cells.inverse_gaps_up, horizon)
        self._actions = actions.copy()
        self._horizon = horizon
        self._uses = 0
        return True

    def forget_policy(self) -> None:
        """Free the factors' memory."""
        self._factors = None

    def correct_values(self, advantages: Advantages, actions: Bytes, changes: Singles) -> float:
        """Put in `changes` the correction that would remove the smooth part of the residuals. Returns the gain's."""
        cells = self.cells
        residuals = np.zeros((len(cells.sizes), self.slots))
        by_cell.sum_residuals(cells, advantages, actions, residuals)
        residuals /= cells.sizes[:, None]
        solved = self._factors.solve(residuals.ravel(), "T").reshape(residuals.shape)
        at_empty = solved[-1, 0]
        coarse = solved[:, : len(self.shares)] - at_empty

        downward = (coarse[:, None, :] - coarse[cells.below]) * cells.inverse_gaps_down[:, :, None]
        upward = (coarse[cells.above] - coarse[:, None, :]) * cells.inverse_gaps_up[:, :, None]
        upward = np.where(cells.inverse_gaps_up[:, :, None] > 0, upward, downward)
        by_cell.interpolate(cells, coarse, np.stack([downward, upward]), changes)
        return float(at_empty * advantages.unit * self.total_rate / self._horizon)

    def correct_mass(self, steps: Steps, actions: Bytes, mass: Singles, occupancy: Floats, horizon: float) -> None:
        """Give each cell its stationary share of `mass`, and keep the proportions within it.

        This is iterative aggregation and disaggregation. The states of a cell are weighted by the
        present `mass` for decisions, and by the present `occupancy` for arrivals.
        """
        n = len(self.shares)
        count = len(self.cells.sizes)
        totals = np.zeros(count)
        crossings = np.zeros((count, n))
        by_cell.tally_arrivals(self.cells, occupancy.reshape(-1, WIDTH), totals, crossings)
        step_shares = self._step_shares(steps, actions, mass)
        # While mass is still on its way down through a cell, none has reached the bottom. That must not make a trap.
        serving = step_shares[..., SERVE_WITHIN] + step_shares[..., SERVE_ACROSS]
        least_across = 0.5 * serving * self.cells.inverse_gaps_down[:, None, :]
        step_shares[..., SERVE_ACROSS] = np.maximum(step_shares[..., SERVE_ACROSS], least_across)
        step_shares[..., SERVE_WITHIN] = serving - step_shares[..., SERVE_ACROSS]
        factors = self._factorise(steps, step_shares, crossings / totals[:, None], horizon)

        present = np.zeros((count, self.slots))
        by_cell.sum_mass(self.cells, mass, present)
        stationary = factors.solve(present.ravel()).reshape(present.shape)[:, :n]
        by_cell.scale_mass(self.cells, stationary / stationary.sum() / present[:, :n], mass)
