"""What the boundary values add to the stages of a step. Every method is collective."""

from collections.abc import Sequence

import numpy as np

from wsld_mpi.case.model import Setup
from wsld_mpi.discretization.boundary import Boundary
from wsld_mpi.grid import Array, Block, magnitude
from wsld_mpi.parallel.faults import Faults
from wsld_mpi.stepping.sweeps import Sweeps

# A combination of the boundary values, as pairs of a time and its factor.
Ends = Sequence[tuple[float, float]]


class EndTerms:
    def __init__(self, setup: Setup, boundary: Boundary, sweeps: Sweeps, faults: Faults) -> None:
        self._setup, self._boundary, self._sweeps, self._faults = setup, boundary, sweeps, faults
        self._layouts = sweeps.layouts
        self.largest = 0.0  # of the values used so far
        self._given = [
            {end: axis.boundary[end] for end in ends if not axis.boundary[end].is_zero}
            for axis, ends in zip(setup.axes, boundary.open_ends, strict=True)
        ]
        self._moving = [[e for e, f in each.items() if "t" in f.variables] for each in self._given]
        self.depend_on_time = any(self._moving)

    def add(self, axis: int, values: Array, ends: Ends) -> None:
        """Add what A_axis takes from them."""
        block = self._layouts.blocks[axis]
        for end in self._given[axis] if ends else ():
            self._add_response(axis, end, values, self._combined(axis, end, block, ends))

    def add_to_solve(self, axis: int, values: Array, ends: Ends) -> None:
        """The same for every axis that solver `axis` covers."""
        self.add(axis, values, ends)
        for other in range(axis) if self._setup.is_unsplit and ends else ():
            if self._given[other]:
                part = np.zeros(self._layouts.blocks[other].shape)
                self.add(other, part, ends)
                values += self._layouts.move(part, other, axis)

    def add_change(self, axis: int, values: Array, change: Ends) -> None:
        """For a solve whose unknown is Π (I − A_j) δ over the later axes j.

        Its boundary value is (I − Σ A_j) δg, not the change δg itself (Fairweather and Mitchell,
        1967). A_j acts on a face as it does on the nearest plane of unknowns.
        """
        if not (change and self.depend_on_time):
            return
        self.add_to_solve(axis, values, change)
        for later in range(axis + 1, self._layouts.last + 1) if self._moving[axis] else ():
            moved = self._layouts.move(self._along_faces(axis, later, change), later, axis)
            for end in self._moving[axis]:
                self._add_response(axis, end, values, -moved[..., [-end]])

    def lift(self, ends: Ends) -> Array:
        """A smooth field with these boundary values, laid out like a state."""
        total = np.zeros(self._layouts.state.shape)
        with self._faults.deferred():
            for t, factor in ends:
                total += factor * self._boundary.lift(self._layouts.state, t)
        return total

    def _along_faces(self, axis: int, later: int, change: Ends) -> Array:
        """A_later × the change on each face of `axis`, held in the plane next to that face."""
        grid, block = self._setup.grid, self._layouts.blocks[later]
        inner, outer = np.zeros((2, *block.shape))
        for end in self._moving[axis]:
            node = grid.cells[axis] - 1 if end else 1
            plane = block.with_nodes(axis, range(node, node + 1)).overlap(block)
            if plane.size:
                inner[block.index(plane)] = self._combined(axis, end, plane, change)
                for side in self._boundary.open_ends[later]:
                    edge = self._combined(axis, end, grid.face(plane, later, side), change)
                    response = np.zeros(block.shape)
                    self._add_response(later, side, response, edge)
                    outer[block.index(plane)] += response[block.index(plane)]
        return self._sweeps.times(later, inner) + outer

    def _combined(self, axis: int, end: int, block: Block, ends: Ends) -> Array:
        total = np.zeros((1,) * len(block.nodes))
        with self._faults.deferred():
            for t, factor in ends if block.size else ():
                values = self._boundary.values(axis, end, block, t)
                total, self.largest = total + factor * values, max(self.largest, magnitude(values))
        return total

    def _add_response(self, axis: int, end: int, values: Array, at_end: Array) -> None:
        if at_end.any():
            values += self._sweeps.axes[axis].end_response(self._sweeps.operator(axis), end, at_end)
