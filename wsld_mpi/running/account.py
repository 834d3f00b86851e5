"""A run's mass budget: what entered through each end, and what was added. All is collective."""

import math
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass

import numpy as np
from mpi4py import MPI

from wsld_mpi.grid import Array, Block
from wsld_mpi.model.ends import End
from wsld_mpi.parallel.faults import Faults
from wsld_mpi.stepping.stepper import Equation

_RIPPLES = 3  # mass that has just entered one node ripples, so that Σ|u| exceeds it


@dataclass(frozen=True)
class Balance:
    """At one time, over all ranks. The last three are kept only in the flux form."""

    totals: Array  # so far: each axis's two inflows, and last what was added
    at_step: Array  # the same when the case's present step began
    in_half_cells: Array  # of the ends that hold a value, besides what the unknowns weigh
    mass: float
    mean_size: float  # of |u|

    @property
    def history(self) -> list[float]:
        """What a resumed run cannot find from its state."""
        return [*self.totals.tolist(), *self.at_step.tolist()]


class Account:
    def __init__(self, equation: Equation, weights: Sequence[float], faults: Faults) -> None:
        """The solution is the sum of the states times `weights`."""
        self._setup, self._boundary = equation.setup, equation.boundary
        self._layouts, self._weights, self._faults = equation.layouts, weights, faults
        self._volume = math.prod(upper - lower for lower, upper in self._setup.grid.ranges)
        self._count = 2 * self._setup.grid.dimension + 1

    def opened(self, states: list[Array], t: float, history: Sequence[float]) -> Balance:
        totals, at_step = np.reshape(history or [0.0] * 2 * self._count, (2, -1))
        _, in_half_cells, mass, size = self._measure(states, t, np.zeros(self._count))
        self._faults.agree()
        return Balance(totals, at_step, in_half_cells, mass, size)

    def after(
        self, before: Balance, states: list[Array], t: float, moved: Array, begins_step: bool
    ) -> Balance:
        """`moved` is this rank's tally of the move. A failure waits in the faults."""
        moved, in_half_cells, mass, size = self._measure(states, t, moved)
        totals = before.totals + moved + (in_half_cells - before.in_half_cells)
        at_step = before.totals if begins_step else before.at_step
        return Balance(totals, at_step, in_half_cells, mass, size)

    def mean_inflow(self, before: Balance, after: Balance, most_by_value: float) -> float:
        """By how much the ends' data can have raised the mean of |u|.

        An unstable mode can draw mass through an open end, so an end that holds a value gets
        credit only up to what that value can do to one cell: `most_by_value`.
        """
        entered, credit = _RIPPLES * np.abs(after.totals - before.totals) / self._volume, 0.0
        for end in (end for each in self._boundary.closures.values() for end in each.ends):
            most = math.inf if end.takes_flux else most_by_value / self._setup.grid.cells[end.axis]
            credit += min(entered[2 * end.axis + end.side], most) if end.has_data else 0.0
        return credit

    def _measure(
        self, states: list[Array], t: float, moved: Array
    ) -> tuple[Array, Array, float, float]:
        rule, block = self._boundary.mass_rule, self._layouts.state
        in_half_cells, mass, size = np.zeros(self._count), 0.0, 0.0
        if self._setup.is_conservative:
            with np.errstate(all="ignore"), self._faults.deferred():
                for weight, u in zip(self._weights, states, strict=True):
                    mass += weight * rule.weigh(u, block)
                    for number, end in enumerate(e for pair in self._boundary.ends for e in pair):
                        in_half_cells[number] += weight * self._half_cell(end, u, t)
                size = rule.weigh(np.abs(states[-1]), block) / self._volume
        shares = np.array([*moved, *in_half_cells, mass + in_half_cells.sum(), size])
        self._layouts.comm.Allreduce(MPI.IN_PLACE, shares)
        *parts, mass, size = shares.tolist()
        return np.array(parts[: self._count]), np.array(parts[self._count :]), mass, size

    def _half_cell(self, end: End, u: Array, t: float) -> float:
        block, node = self._layouts.state, self._setup.grid.unknowns.nodes[end.axis][-end.side]
        plane = block.with_nodes(end.axis, range(node, node + 1)).overlap(block)
        if not (plane.size and end.holds_value):
            return 0.0
        own, neighbour = end.value_mass
        values = own * self._value(end, plane, t) + neighbour * u[block.index(plane)]
        return self._boundary.mass_rule.weigh(values, plane, plain_axis=end.axis)

    def _value(self, end: End, plane: Block, t: float) -> Array:
        """At the start, a value that the initial state does not have has yet to flow in."""
        setup, value = self._setup, self._boundary.values(end, plane, t)
        if t == setup.time.start:
            face = setup.grid.face(plane, end.axis, end.side)
            with suppress(Exception):  # a field need only work at the unknowns
                initial = setup.problem.initial.sampler(setup.grid, face)(t=t)
                return np.where(np.isfinite(initial), initial, value)
        return value
