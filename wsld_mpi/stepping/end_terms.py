"""The ends' data for the stages of a step. Every method is collective."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from wsld_mpi.case.setup import Setup
from wsld_mpi.grid import Array, Block, magnitude
from wsld_mpi.model.boundary import Boundary
from wsld_mpi.model.ends import End, EndData
from wsld_mpi.parallel.faults import Faults
from wsld_mpi.stepping.sweeps import Sweeps

Combination = Sequence[tuple[float, float]]  # times, each with a factor


@dataclass(frozen=True)
class Ends:
    """A combination of the ends' data at several times."""

    values: Combination = ()
    fluxes: Combination = ()

    def __bool__(self) -> bool:
        return bool(self.values)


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
        1967). A_j acts on a face as it does on the nearest plane of unknowns. A flux is treated
        alike where that keeps its total; elsewhere the step keeps order 2, with a larger error.
        """
        if not (change and self._moving[axis]):
            return {}
        data = self.data(axis, change)
        for later in () if self._setup.is_unsplit else range(axis + 1, self._layouts.last + 1):
            ends = [end for end in self._moving[axis] if end.holds_value or self._keeps_mass(later)]
            if ends:
                moved = self._layouts.move(self._along_faces(ends, later, change), later, axis)
                data |= {end.side: data[end.side] - moved[..., [-end.side]] for end in ends}
        return data

    def lift(self, ends: Ends) -> Array:
        """A smooth field with these boundary values, laid out like a state."""
        total = np.zeros(self._layouts.state.shape)
        with self._faults.deferred():
            for t, factor in ends.values:
                total += factor * self._boundary.lift(self._layouts.state, t)
        return total

    def _keeps_mass(self, axis: int) -> bool:
        is_closed = all(end.takes_flux for end in self._boundary.ends[axis])
        return is_closed and not self._moving[axis] and not self._sweeps.has_scaled_rows

    def _along_faces(self, ends: list[End], later: int, change: Ends) -> Array:
        """A_later × the change on the face of each end, held in the plane next to that face."""
        grid, block = self._setup.grid, self._layouts.blocks[later]
        inner = np.zeros(block.shape)
        sides = [s for s in self._boundary.ends[later] if s.holds_value or s in self._moving[later]]
        edges = {side.side: np.zeros((*block.shape[:-1], 1)) for side in sides}
        for end in ends:
            node = grid.unknowns.nodes[end.axis][-end.side]
            plane = block.with_nodes(end.axis, range(node, node + 1)).overlap(block)
            if plane.size:
                inner[block.index(plane)] = self._combined(end, plane, change)
                for side in sides:
                    corner = grid.face(grid.face(plane, end.axis, end.side), later, side.side)
                    edge = self._combined(end if side.holds_value else side, corner, change)
                    edges[side.side][block.index(plane)[:-1]] = edge
        with self._sweeps.tally.weighted(0):
            return self._sweeps.times(later, inner, edges)

    def _combined(self, end: End, block: Block, ends: Ends) -> Array:
        total = np.zeros((1,) * len(block.nodes))
        combination = ends.fluxes if end.takes_flux else ends.values
        if "t" not in end.field.variables:
            combination = [(self._setup.time.start, sum(factor for _, factor in ends.values))]
        with self._faults.deferred():
            for t, factor in combination if self._setup.grid.face(block, end.axis, 0).size else ():
                values = self._boundary.values(end, block, t)
                total = total + factor * values
                self.largest = max(self.largest, magnitude(values) if end.holds_value else 0)
        return total
