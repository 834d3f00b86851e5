"""The ends' data for the stages of a step. Every method is collective."""

from collections.abc import Sequence

import numpy as np

from wsld_mpi.case.model import Setup
from wsld_mpi.discretization.boundary import Boundary
from wsld_mpi.discretization.ends import End, EndData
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
        self._given = [[end for end in pair if end.has_data] for pair in boundary.ends]
        self._moving = [[end for end in each if "t" in end.field.variables] for each in self._given]
        self.depend_on_time = any(self._moving)

    def data(self, axis: int, ends: Ends) -> EndData:
        block = self._layouts.blocks[axis]
        return {end.side: self._combined(end, block, ends) for end in self._given[axis] if ends}

    def change(self, axis: int, change: Ends) -> EndData:
        """For a solve whose unknown is Π (I − A_j) δ over the later axes j.

        Its boundary value is (I − Σ A_j) δg, not the change δg itself (Fairweather and Mitchell,
        1967). A_j acts on a face as it does on the nearest plane of unknowns.
        """
        if not (change and self._moving[axis]):
            return {}
        data = self.data(axis, change)
        for later in () if self._setup.is_unsplit else range(axis + 1, self._layouts.last + 1):
            moved = self._layouts.move(self._along_faces(axis, later, change), later, axis)
            for end in self._moving[axis]:
                data[end.side] = data[end.side] - moved[..., [-end.side]]
        return data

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
        inner = np.zeros(block.shape)
        sides = [side for side in self._boundary.ends[later] if side.holds_value]
        edges = {side.side: np.zeros((*block.shape[:-1], 1)) for side in sides}
        for end in self._moving[axis]:
            node = grid.cells[axis] - 1 if end.side else 1
            plane = block.with_nodes(axis, range(node, node + 1)).overlap(block)
            if plane.size:
                inner[block.index(plane)] = self._combined(end, plane, change)
                for side in sides:
                    edge = self._combined(end, grid.face(plane, later, side.side), change)
                    edges[side.side][block.index(plane)[:-1]] = edge
        return self._sweeps.axes[later].times(inner, edges)

    def _combined(self, end: End, block: Block, ends: Ends) -> Array:
        total = np.zeros((1,) * len(block.nodes))
        with self._faults.deferred():
            for t, factor in ends if block.size else ():
                values = self._boundary.values(end, block, t)
                total, self.largest = total + factor * values, max(self.largest, magnitude(values))
        return total
