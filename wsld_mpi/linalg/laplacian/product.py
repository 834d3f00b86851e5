"""The product with the fractional Laplacian, for a u that is 0 beyond the box. Collective."""

from dataclasses import replace
from functools import cached_property

import numpy as np

from wsld_mpi.grid import Array
from wsld_mpi.linalg.laplacian.convolution import convolution_on
from wsld_mpi.operators.laplacian import LaplacianPower
from wsld_mpi.parallel.layouts import Layouts


class LaplacianProduct:
    """(−Δ)^(α/2) on a state, in units of the finest spacing."""

    def __init__(self, alpha: float, layouts: Layouts, mirrors_walls: bool) -> None:
        """At α = 2, zeros beyond a wall put a kink there. An odd image in it does not."""
        grid, block = layouts.grid, layouts.state
        self._layouts = layouts
        self._convolution = convolution_on(layouts)
        self.power = LaplacianPower(alpha, grid.spacing, self._convolution.periods, grid.periodic)
        self.norm = float(self.power.symbol([np.array(np.pi)] * grid.dimension))
        self._factors = self._convolution.factors_of(self.power)
        self._images = []
        for axis in range(grid.dimension) if mirrors_walls and alpha == 2 else ():
            for node in () if axis in grid.periodic else (1, grid.cells[axis] - 1):
                if (plane := block.plane(axis, node).overlap(block)).size:
                    self._images.append((block.index(plane), self.power.rates[axis] / 12))

    @cached_property
    def centre(self) -> float:
        """The entry on the diagonal."""
        block, unit = self._layouts.state, np.zeros(self._layouts.state.shape)
        first = replace(block, nodes=tuple(each[:1] for each in self._layouts.grid.unknowns.nodes))
        unit[block.index(first.overlap(block))] = 1
        return self._layouts.comm.allreduce(
            np.vdot(unit, self._convolution.apply(self._factors, unit))
        )

    def times(self, x: Array) -> Array:
        y = self._convolution.apply(self._factors, x)
        for index, entry in self._images:
            y[index] -= entry * x[index]
        return y
