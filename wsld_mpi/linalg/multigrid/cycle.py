"""A V-cycle that smooths by line solves along each axis in turn, before and after."""

from dataclasses import replace

import numpy as np
from scipy.linalg import lapack

from wsld_mpi.grid import Array
from wsld_mpi.linalg.circulant.preconditioner import is_stale
from wsld_mpi.linalg.matrix import Preconditioner
from wsld_mpi.linalg.multigrid.levels import Coarsening, Level, coarser_cells
from wsld_mpi.linalg.multigrid.lines import strength
from wsld_mpi.linalg.operator import GridOperator, Outline
from wsld_mpi.linalg.vector import Vector
from wsld_mpi.operators.line import LineOperator
from wsld_mpi.parallel.layouts import Layouts
from wsld_mpi.parallel.transpose import Transpose

_MOST_DENSE = 350  # unknowns; their LU factors then cost less than the calls of further levels
_MEAN_LEAK = 0.1  # of the slowest wave's decay, at which a closed box's mean decays in the cycle


class Multigrid(Preconditioner):
    """In 1D it has one level, which the first rank solves."""

    def __init__(self, operator: GridOperator) -> None:
        self._operator, self._given = operator, operator.layouts
        self._built_for: list[LineOperator] = []
        self._layouts = Layouts(self._given.grid, self._given.comm, split_line=False)

    def refresh(self) -> None:
        operators = [each.on_nodes for each in self._operator.axes]
        if not is_stale(self._built_for, operators, self._operator.comm):
            return
        self._built_for = operators
        self._levels: list[Level] = []
        self._coarsenings: list[Coarsening] = []
        self._dense: tuple[Array, Array, Array] | None = None
        self._build()
        grids = ("×".join(map(str, level.layouts.grid.cells)) for level in self._levels)
        self.description = (
            f"multigrid preconditioner, a V-cycle of line solves on {', '.join(grids)} cells"
            + (", the last by dense LU" if self._dense else "")
        )

    def apply(self, batch: int, x: Array, y: Array) -> None:
        found = self._cycle(0, self._levels[0].vector(self._kept * self._joined(x)))
        values = found.along(self._layouts.last).values
        if self._given.is_line_split:
            values = self._move(self._layouts, self._given, self._given.grid.unknowns.nodes[0])(
                values
            )
        y[...] = values

    def _build(self) -> None:
        operator, layouts = self._operator, self._layouts
        rows = np.broadcast_to(1.0 if operator.rows is None else operator.rows, operator.shape)
        rows = self._joined(np.ascontiguousarray(rows))
        axes = [self._on_all_lines(each.axis, each.outline()) for each in operator.axes]
        # It keeps the mass by a plainer rule, and would amplify the difference without bound.
        leak = _MEAN_LEAK * self._slowest_rate(axes) if operator.is_closed else 0.0
        self._kept = 1 / (1 + leak * rows)
        rows = self._kept * rows
        while True:
            self._levels.append(level := Level(layouts, axes, rows))
            if len(axes) > 1 and layouts.grid.unknowns.size <= _MOST_DENSE:
                matrix = level.dense()
                sizes = np.abs(matrix).max(axis=1)
                self._dense = *lapack.dgetrf(matrix / sizes[:, None])[:2], sizes
                return
            if not (cells := coarser_cells(level, rows)):
                return
            self._coarsenings.append(coarser := Coarsening(level, axes, rows, cells))
            layouts, axes, rows = coarser.layouts, coarser.axes, coarser.rows

    def _slowest_rate(self, axes: list[Outline]) -> float:
        """Roughly, of the waves that do decay."""
        grid, rates = self._layouts.grid, []
        for axis, cells in zip(axes, grid.cells, strict=True):
            mean = self._operator.comm.allreduce(float(strength(axis).sum())) / grid.unknowns.size
            rates.append(
                mean / cells ** (2 if axis.dispersion.tempering else axis.dispersion.alpha)
            )
        return min([rate for rate in rates if rate] or [0])

    def _cycle(self, depth: int, residual: Vector) -> Vector:
        level = self._levels[depth]
        if self._dense and level is self._levels[-1]:
            return residual.like(self._solve_densely(residual.values))
        axes = range(level.layouts.grid.dimension)
        total = change = level.solve_along(axes[-1], residual)
        for axis in reversed(axes[:-1]):
            change = level.solve_along(axis, self._left(level, change, axis))
            total += change
        if len(axes) == 1:
            return total
        residual = self._left(level, change, 1)
        if depth < len(self._coarsenings):
            coarser = self._coarsenings[depth]
            change = coarser.prolong(self._cycle(depth + 1, coarser.restrict(residual)))
            residual = level.times(change, reversed(axes)).update(1, 1, residual, -1, change)
            total += change
        for axis in axes:
            change = level.solve_along(axis, self._left(level, change, axis) if axis else residual)
            total += change
        return total

    @staticmethod
    def _left(level: Level, change: Vector, axis: int) -> Vector:
        """The residual after a line solve has made that `change`, in the layout of `axis`."""
        others = (k for k in range(level.layouts.grid.dimension) if k not in (change.axis, axis))
        return level.times(change, [*others, axis])

    def _solve_densely(self, b: Array) -> Array:
        assert self._dense
        comm, (factors, pivots, sizes) = self._operator.comm, self._dense
        parts = comm.allgather(b.ravel())
        x = lapack.dgetrs(factors, pivots, np.concatenate(parts) / sizes)[0]
        first = sum(map(len, parts[: comm.rank]))
        return x[first : first + b.size].reshape(b.shape)

    def _on_all_lines(self, axis: int, outline: Outline) -> Outline:
        grid, block = self._layouts.grid, self._layouts.blocks[axis]
        unknowns = grid.unknowns.nodes[axis]
        points = range(grid.cells[axis]) if outline.is_conservative else unknowns
        shape, rates = (block.size // len(unknowns), len(points)), {}
        for name, rate in outline.rates.items():
            if self._given.is_line_split:
                rate = self._move(self._given, self._layouts, points)(rate[0].copy())[None]
            rates[name] = np.broadcast_to(rate, shape) if block.size else np.zeros(shape)
        return replace(outline, rates=rates)

    def _joined(self, state: Array) -> Array:
        if not self._given.is_line_split:
            return state
        return self._move(self._given, self._layouts, self._given.grid.unknowns.nodes[0])(state)

    @staticmethod
    def _move(start: Layouts, end: Layouts, points: range) -> Transpose:
        return Transpose(start.comm, start.parts(points), end.parts(points))
