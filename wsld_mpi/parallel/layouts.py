"""The distributions of one grid, and the moves between them."""

import numpy as np
from mpi4py import MPI

from wsld_mpi.grid import Array, Block, Grid
from wsld_mpi.parallel import ownership
from wsld_mpi.parallel.transpose import Transpose


class Layouts:
    """A layout of the unknowns for each axis, and slabs of all nodes for files.

    A solution is kept in the layout of the last axis.
    """

    def __init__(self, grid: Grid, comm: MPI.Comm, split_line: bool = True) -> None:
        self.grid = grid
        self.comm = comm
        self.last = grid.dimension - 1
        self.is_line_split = split_line and grid.dimension == 1 and comm.size > 1
        by_axis = [self._blocks(axis) for axis in range(grid.dimension)]
        slabs = ownership.slabs(grid.whole, comm.size)
        self.blocks = [blocks[comm.rank] for blocks in by_axis]
        self.state = self.blocks[-1]
        self.slab = slabs[comm.rank]
        self._moves = {
            (start, end): Transpose(comm, by_axis[start], by_axis[end])
            for lower in range(self.last)
            for start, end in ((lower, lower + 1), (lower + 1, lower))
        }
        self._to_slab = Transpose(comm, by_axis[-1], slabs)
        self._from_slab = Transpose(comm, [s.overlap(grid.unknowns) for s in slabs], by_axis[-1])

    def move(self, values: Array, start: int, end: int) -> Array:
        """From the layout of axis `start` to that of axis `end`. Collective."""
        direction = 1 if end > start else -1
        for axis in range(start, end, direction):
            values = self._moves[axis, axis + direction](values)
        return values

    def to_slab(self, state: Array) -> Array:
        """A solution as the result file orders it, with zeros at the ends. Collective."""
        return self._to_slab(state, np.zeros(self.slab.shape))

    def from_slab(self, slab: Array) -> Array:
        return self._from_slab(slab[self.slab.index(self.slab.overlap(self.grid.unknowns))])

    def parts(self, points: range) -> list[Block]:
        """In 1D, each rank's share of the line's unknowns, or of its faces."""
        if self.is_line_split:
            return ownership.line_parts(points, self.comm.size, 0 in self.grid.periodic)
        return [Block((points,), (0,))] + [Block((points[:0],), (0,))] * (self.comm.size - 1)

    def _blocks(self, axis: int) -> list[Block]:
        nodes = self.grid.unknowns.nodes
        if self.grid.dimension > 1:
            return ownership.whole_lines(nodes, axis, self.comm.size)
        return self.parts(nodes[0])
