"""A run's mass budget. `ledger.py` has its lines."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
from mpi4py import MPI

from wsld_mpi.case.ends import End
from wsld_mpi.case.setup import Setup
from wsld_mpi.grid import Array, Block
from wsld_mpi.model.boundary import Boundary
from wsld_mpi.model.ledger import Ledger
from wsld_mpi.model.storage import Storage
from wsld_mpi.parallel.faults import Faults
from wsld_mpi.parallel.layouts import Layouts


@dataclass(frozen=True)
class Budget:
    """At one time, over all ranks. The last three are kept only in the flux form."""

    totals: Array  # its lines so far
    at_step: Array  # the same when the case's present step began
    in_half_cells: Array  # of the ends that hold a value, besides what the unknowns weigh
    mass: float
    mean_size: float  # of |u|, weighted by the capacity


class BudgetKeeper:
    """Brings the ranks' shares together. Collective; a failure waits in `faults`."""

    def __init__(self, setup: Setup, layouts: Layouts, boundary: Boundary, faults: Faults) -> None:
        self._setup, self._layouts, self._boundary, self._faults = setup, layouts, boundary, faults
        self._ledger = Ledger(setup)
        self._of_ends = self._ledger.of_ends()
        self._storage = storage = Storage(setup, layouts.state)
        problem = setup.problem
        self._pores = (
            storage.capacity * storage.inside if problem.capacity or problem.domain else None
        )
        finite = [z.shape for z in storage.zones if len(z.rates) == 1]
        own = [np.ones(()), storage.capacity, sum(finite, storage.capacity)]
        sums = np.array([boundary.mass_rule.weigh(each, layouts.state) for each in own])
        plain, *held = layouts.comm.allreduce(sums).tolist()
        # The mass where u is 1, and the same with the zones in equilibrium.
        self.pore_volume, self._whole_volume = (each / plain * setup.grid.volume for each in held)

    def stored(self, fields: Mapping[str, Array]) -> float:
        """The mass that the zones have gained since the start."""
        return self._layouts.comm.allreduce(self._storage.gained(fields, self._boundary.mass_rule))

    def opened(self, u: Array, t: float, totals: Array, at_step: Array) -> Budget:
        return Budget(totals, at_step, *self._measure(u, t, 0.0)[1:])

    def of_offset(self, offset: float) -> Array:
        """The rates at which the flow carries a constant u through the flux form's ends and planes.

        A flow that keeps a constant is the same all along its axis.
        """
        grid, block, rates = self._setup.grid, self._layouts.state, np.zeros(self._ledger.size)
        planes = [*enumerate(self._setup.output.planes, self._ledger.planes.start)]
        with self._faults.deferred():
            for axis, closure in self._boundary.closures.items():
                first = block.plane(axis, grid.unknowns.nodes[axis][0]).overlap(block)
                if first.size and offset:
                    flow = self._setup.axes[axis].velocity.sampler(grid, first)(t=0.0)
                    rate = self._boundary.mass_rule.weigh(flow, first, axis) / grid.spacing[axis]
                    rates[[line for line, plane in planes if plane.axis == axis]] = offset * rate
                    for end in closure.ends:
                        rates[2 * axis + end.side] = (1 - 2 * end.side) * offset * rate
        return self._layouts.comm.allreduce(rates)

    def after(
        self, before: Budget, u: Array, t: float, moved: Array | float, begins_step: bool
    ) -> Budget:
        """`moved` is this rank's share of the lines since `before`."""
        moved, in_half_cells, mass, size = self._measure(u, t, moved)
        if not self._setup.time.is_steady:
            moved = moved + (in_half_cells - before.in_half_cells)
        totals = before.totals + moved + moved[self._ledger.ends] @ self._of_ends
        at_step = before.totals if begins_step else before.at_step
        return Budget(totals, at_step, in_half_cells, mass, size)

    def _measure(
        self, u: Array, t: float, moved: Array | float
    ) -> tuple[Array, Array, float, float]:
        rule, block = self._boundary.mass_rule, self._layouts.state
        shares = np.zeros((3, self._ledger.size))
        shares[0], (totals, in_half_cells, sums) = moved, shares
        if self._setup.is_conservative:
            with np.errstate(all="ignore"), self._faults.deferred():
                for number, end in enumerate(end for pair in self._boundary.ends for end in pair):
                    in_half_cells[number] = self._half_cell(end, u, t)
                held = u if self._pores is None else self._pores * u
                sums[0] = rule.weigh(held, block) + in_half_cells.sum()
                sums[1] = rule.weigh(np.abs(held), block) / self._whole_volume
        self._layouts.comm.Allreduce(MPI.IN_PLACE, shares)
        return totals, in_half_cells, float(sums[0]), float(sums[1])

    def _beside(self, end: End) -> Block:
        """This rank's unknowns nearest to an end."""
        block, node = self._layouts.state, self._setup.grid.unknowns.nodes[end.axis][-end.side]
        return block.plane(end.axis, node).overlap(block)

    def _half_cell(self, end: End, u: Array, t: float) -> float:
        block, plane = self._layouts.state, self._beside(end)
        if not (plane.size and end.holds_value):
            return 0.0
        own, neighbour = end.value_mass
        values = own * self._value(end, plane, t) + neighbour * u[block.index(plane)]
        if self._pores is not None:
            values = values * np.broadcast_to(self._pores, u.shape)[block.index(plane)]
        return self._boundary.mass_rule.weigh(values, plane, plain_axis=end.axis)

    def _value(self, end: End, plane: Block, t: float) -> Array:
        """At the start, a value that the initial state does not have has yet to flow in."""
        setup, value = self._setup, self._boundary.values(end, plane, t)
        if t != setup.time.start:
            return value
        face = setup.grid.face(plane, end.axis, end.side)
        initial = setup.problem.initial.lenient.sampler(setup.grid, face)(t=t)
        return np.where(np.isfinite(initial), initial, value)
