"""A rank's lines along one axis, and the case's coefficients on them."""

import numpy as np
from mpi4py import MPI

from wsld_mpi.case.fields import Field, Sampler, require_valid
from wsld_mpi.grid import Array, Block, Grid
from wsld_mpi.linalg.fft.packing import choose_packing
from wsld_mpi.parallel.layouts import Layouts


class Lines:
    """`block` is this rank's part of lines that consist of the points `whole` of `grid`."""

    def __init__(self, grid: Grid, layouts: Layouts, block: Block, whole: range) -> None:
        self.grid, self.block, self.size = grid, block, len(whole)
        self.comm = layouts.comm if layouts.is_line_split else MPI.COMM_SELF
        self.count, self.rows = block.size // self.size, range(self.size)
        if layouts.is_line_split:
            first = block.nodes[0].start - whole.start
            self.count, self.rows = 1, range(first, first + block.size)
        self.packing = choose_packing(self.count, self.size, self.comm)
        self._samplers: dict[Field, Sampler] = {}

    def sample(self, field: Field, t: float, nonnegative: bool, again: bool) -> Array:
        """`again`: it will be asked for at other times, so what does not change is kept."""
        if not self.block.size:
            return self.zeros()
        sampler = self._samplers.get(field) or self._sampler(field, nonnegative)
        if again:
            self._samplers[field] = sampler
        values = sampler(t=t)
        require_valid(field, values, self.grid, self.block, t, nonnegative)
        return self.by_line(values)

    def by_line(self, values: Array) -> Array:
        """As (lines, rows), or as one line if all are the same."""
        if not self.block.size:
            return self.zeros()
        first = values[(0,) * (values.ndim - 1)]
        if (values == first).all():
            return np.broadcast_to(first, (1, len(self.rows)))
        return np.broadcast_to(values, self.block.shape).reshape(self.count, -1)

    def zeros(self) -> Array:
        return np.zeros((1, len(self.rows)))

    def _sampler(self, field: Field, nonnegative: bool) -> Sampler:
        return field.sampler(self.grid, self.block)
