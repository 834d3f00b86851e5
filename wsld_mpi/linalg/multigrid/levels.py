"""One grid of the cycle: its matrix I − A, its line solves, and the next coarser grid."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import replace

import numpy as np
from mpi4py import MPI
from scipy import sparse

from wsld_mpi.grid import Array
from wsld_mpi.linalg.direct.factors import Factors
from wsld_mpi.linalg.direct.product import RecurrentProduct
from wsld_mpi.linalg.direct.triangles import generators_of
from wsld_mpi.linalg.multigrid import lines, transfer
from wsld_mpi.linalg.multigrid.transfer import Transfer
from wsld_mpi.linalg.operator import Outline
from wsld_mpi.linalg.vector import Vector
from wsld_mpi.operators.line import LineOperator
from wsld_mpi.operators.shifts import resolve_shifts
from wsld_mpi.parallel.layouts import Layouts

_FIT_TOLERANCE = 0.03  # of the stencils' sums of exponentials; 1e-4 saves no iteration
_UNDERRELAXATION = 1.25  # with 1, the paper's coefficients take twice the iterations
_STRONGEST_SINK = 0.25  # of a node's strength: a held node then acts on the next level as it should
_WEAK_AXIS = 0.25  # halving the others alone gains about this factor
_MILD = 1  # of A's diagonal; below it, Jacobi's method is fast on long waves too
_FEWEST_CELLS = 4  # to be halved
_COARSE_SHIFTS = resolve_shifts(1, None)  # WSLD is too stiff on a coarse grid's shortest waves


class _Sweep:
    """Products with one axis's operator B, and solves with I − B, on all of a rank's lines."""

    def __init__(self, operator: LineOperator) -> None:
        self.operator = operator
        self._product = product = RecurrentProduct(operator, _FIT_TOLERANCE, keeps_batches=True)
        generators = generators_of(operator, _FIT_TOLERANCE)
        dtype = np.float32 if product.lines_differ else np.float64
        self._factors = [Factors(product, generators, dtype) for _ in product.batches]
        for batch, factors in enumerate(self._factors):
            factors.compute(batch)

    def times(self, x: Vector) -> Vector:
        return x.like(self._product.times(x.values))

    def solve(self, b: Vector) -> Vector:
        x = np.empty(self._product.natural_shape)
        self._product.by_batch(self._solve_batch, b.values.reshape(x.shape), x)
        return b.like(x.reshape(b.values.shape))

    def _solve_batch(self, batch: int, b: Array, x: Array) -> None:
        self._factors[batch].solve(batch, b, x)


class Level:
    """A = diag(rows) Σ L_k, kept as Σ B_k + `_spare`. All is collective.

    B_k is axis k's part less a diagonal that stands for the other axes, so a solve with I − B_k is
    a step of Jacobi's method by lines.
    """

    def __init__(self, layouts: Layouts, axes: Sequence[Outline], rows: Array) -> None:
        """`rows` is laid out like a state."""
        self.layouts = layouts
        scales = self.vector(rows)
        strengths = [self._on_lines(k, lines.strength(axis)) for k, axis in enumerate(axes)]
        strengths = [each.along(layouts.last) for each in strengths]
        self.strengths = [each.values for each in strengths]
        self.strength: Array = np.sum(self.strengths, axis=0)
        self._sweeps, spare = [], np.zeros(rows.shape)
        for k, axis in enumerate(axes):
            others = sum(each for j, each in enumerate(self.strengths) if j != k)
            others = _UNDERRELAXATION * rows * others
            spare += others
            operator = lines.on_nodes(axis, _as_lines(scales.along(k)))
            diagonal = -_as_lines(self.vector(others).along(k))
            diagonal += 0 if operator.diagonal is None else operator.diagonal
            self._sweeps.append(_Sweep(replace(operator, diagonal=diagonal)))
        self._spare = [self.vector(spare).along(k).values for k in range(len(axes))]

    def vector(self, values: Array, axis: int | None = None) -> Vector:
        return Vector(values, self.layouts.last if axis is None else axis, self.layouts)

    def solve_along(self, axis: int, residual: Vector) -> Vector:
        return self._sweeps[axis].solve(residual.along(axis))

    def times(self, x: Vector, axes: Iterable[int]) -> Vector:
        """A x without the B_k of the axes that are not named, in the layout of the last one.

        After a solve along the one that is left out, that is the new residual.
        """
        total = None
        for axis in axes:
            x = x.along(axis)
            part = self._sweeps[axis].times(x)
            total = part if total is None else part.update(1, 1, total)
        assert total is not None
        total.values += self._spare[total.axis] * x.values
        return total

    def dense(self) -> Array:
        """I − A on every rank, for a small grid. Its rows are the ranks' states in turn."""
        comm, state = self.layouts.comm, self.layouts.state
        stop, count = comm.scan(state.size), self.layouts.grid.unknowns.size
        own, matrix = np.arange(stop - state.size, stop), np.zeros((count, count))
        matrix[own, own] = 1 - self._spare[-1].ravel()
        for axis, sweep in enumerate(self._sweeps):
            numbers = self.vector(own.reshape(state.shape).astype(float)).along(axis)
            for line, nodes in enumerate(_as_lines(numbers).astype(int)):
                matrix[np.ix_(nodes, nodes)] -= sweep.operator.dense(line)
        comm.Allreduce(MPI.IN_PLACE, matrix)
        return matrix

    def _on_lines(self, axis: int, values: Array) -> Vector:
        return self.vector(values.reshape(self.layouts.blocks[axis].shape), axis)


class Coarsening:
    """From a level to the next: the latter's equation, and the ways there and back.

    Rows are averaged as (m − g Σ L_k) x = m b, with m = g / rows. In the flux form g is 1. In the
    paper's form it divides the coefficients out, which leaves a smooth operator. A sink
    saturates, so m is bounded, also where a row is 0.
    """

    def __init__(
        self, level: Level, axes: Sequence[Outline], rows: Array, cells: Sequence[int]
    ) -> None:
        self._level, fine, comm = level, level.layouts, level.layouts.comm
        self.layouts = Layouts(replace(fine.grid, cells=tuple(cells)), comm)
        lengths = [(a.ends, n, m) for a, n, m in zip(axes, fine.grid.cells, cells, strict=True)]
        self._down = Transfer(comm, [transfer.restriction(*each) for each in lengths], 0, fine.last)
        self._up = Transfer(comm, [transfer.interpolation(*each) for each in lengths], fine.last, 0)
        total = level.strength
        is_paper = not any(axis.is_conservative for axis in axes)
        masses = _STRONGEST_SINK / np.maximum(_STRONGEST_SINK * rows * total, 1)
        self._masses = level.vector(masses if is_paper else masses * total).along(0).values
        self.rows = _reciprocal(self._down(self._masses))
        weights = level.vector(_reciprocal(total)) if is_paper else None
        self._cells = list(zip(fine.grid.cells, cells, strict=True))
        self._means = [transfer.node_means(*each) for each in lengths]
        self.axes = [
            self._coarser(k, axis, 1.0 if weights is None else _as_lines(weights.along(k)))
            for k, axis in enumerate(axes)
        ]

    def restrict(self, residual: Vector) -> Vector:
        values = self.rows * self._down(self._masses * residual.along(0).values)
        return Vector(values, self.layouts.last, self.layouts)

    def prolong(self, change: Vector) -> Vector:
        return self._level.vector(self._up(change.along(self.layouts.last).values), 0)

    def _coarser(self, k: int, axis: Outline, weights: Array | float) -> Outline:
        (before, after), means, rates = self._cells[k], self._means, {}
        along = transfer.face_means(before, after) if axis.is_conservative else means[k]
        across = [*means[:k], sparse.identity(along.shape[0], format="csr"), *means[k + 1 :]]
        average = Transfer(self.layouts.comm, across, k, k)
        for name, rate in axis.rates.items():
            if axis.is_conservative and name != "flow":
                # In rough media the geometric mean did better than the plain and the harmonic one.
                with np.errstate(divide="ignore"):
                    rate = np.exp(transfer.resampled(along, np.log(rate)))
            else:
                rate = transfer.resampled(along, weights * rate)
            power = 1 if name == "flow" else axis.dispersion.alpha
            rates[name] = average(rate).reshape(-1, along.shape[0]) * (after / before) ** power
        left, right = (rate * before / after for rate in axis.dispersion.rates)
        dispersion = replace(axis.dispersion, rates=(left, right))
        ends = transfer.plain(axis.ends)
        return Outline(dispersion, _COARSE_SHIFTS, ends, axis.is_conservative, rates)


def coarser_cells(level: Level, rows: Array) -> list[int] | None:
    """None if line solves alone serve on this level."""
    comm, cells = level.layouts.comm, level.layouts.grid.cells
    total = level.strength
    stiffest = comm.allreduce(float(np.max(rows * total, initial=0)), op=MPI.MAX)
    if len(cells) == 1 or not stiffest > _MILD:
        return None
    shares = comm.allreduce(np.array([np.sum(s * _reciprocal(total)) for s in level.strengths]))
    shares[np.less(cells, _FEWEST_CELLS)] = -math.inf
    # Lines along one strong axis smooth everything. Two strong axes leave a third one rough.
    least = max(_WEAK_AXIS * np.sort(shares)[-2], 0)
    halved = [(n + 1) // 2 if share >= least else n for n, share in zip(cells, shares, strict=True)]
    return halved if tuple(halved) != cells else None


def _as_lines(x: Vector) -> Array:
    return x.values.reshape(-1, len(x.layouts.grid.unknowns.nodes[x.axis]))


def _reciprocal(values: Array) -> Array:
    """0 for 0."""
    return np.divide(1, values, out=np.zeros(values.shape), where=values > 0)
