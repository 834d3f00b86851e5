"""The whole grid's system S x = b, restated where I is lost beside A, as near a steady state.

Each row is divided by its size. Else one that stays the identity, or that a stiff reaction scales
down, would not count in the residual.

A closed box is then nearly singular too, but S keeps the mean μ that the mass rule takes. So the
equation μ(x) = μ(b), times a small constant, is added to each row.
"""

import numpy as np
from mpi4py import MPI

from wsld_mpi.grid import Array
from wsld_mpi.linalg import options
from wsld_mpi.linalg.matrix import Matrix, Preconditioner
from wsld_mpi.linalg.operator import GridOperator

STIFF = 1e6  # of ‖A‖; below it, the default solver.rtol leaves four digits in every row
_BALANCED_NORM = 4.0  # the sizes leave out the ends' columns
_STINT = 60  # two of GMRES's restarts. The norm no longer tells how high the round-off floor lies


class Balanced(Matrix):
    """Packing restates the right-hand side. The unknowns stay as they are."""

    def __init__(self, operator: GridOperator) -> None:
        self.comm, self.batches, self.shape = operator.comm, operator.batches, operator.shape
        self.natural_shape, self.description = operator.natural_shape, operator.description
        self._operator = operator
        self.sizes: Array | None = None
        self.lift = 0.0  # the factor of the mean's equation, about the next eigenvalue

    def norm(self) -> float:
        """A KSP asks for it whenever the operator has changed, so it also renews the rest."""
        operator, rows = self._operator, self._operator.rows
        self.sizes, self.lift, self.stint = None, 0.0, None
        if (norm := operator.norm()) < STIFF:
            return norm
        self.sizes, self.stint = (
            operator.row_sizes(),
            None if options.shapes_the_solver() else _STINT,
        )
        if operator.is_closed and self.comm.allreduce(rows is None or bool(rows.all()), MPI.LAND):
            self.lift = max(operator.layouts.grid.cells) ** -2.0
            self._volume = self._mass(np.ones(self.shape))
        return _BALANCED_NORM

    def multiply(self, batch: int, x: Array, y: Array) -> None:
        self._operator.multiply(batch, x, y)
        if self.sizes is not None:
            y /= self.sizes
        if self.lift:
            y += self.lift * self.mean(x)

    def pack(self, lines: Array, packed: Array) -> None:
        packed[...] = lines if self.sizes is None else lines / self.sizes
        if self.lift:
            packed += self.lift * self.mean(lines)

    def mean(self, x: Array) -> float:
        return self._mass(x) / self._volume

    def _mass(self, x: Array) -> float:
        rows = self._operator.rows
        return self.comm.allreduce(self._operator.mass_of(x if rows is None else x / rows))


class ForBalanced(Preconditioner):
    """That of S, for the restated system."""

    def __init__(self, matrix: Balanced, plain: Preconditioner) -> None:
        self._matrix, self._plain = matrix, plain

    def refresh(self) -> None:
        self._plain.refresh()
        self.description, self.patience = self._plain.description, self._plain.patience

    def sharpen(self, batch: int) -> bool:
        has_changed = self._plain.sharpen(batch)
        self.refresh()
        return has_changed

    def apply(self, batch: int, x: Array, y: Array) -> None:
        matrix, sizes = self._matrix, self._matrix.sizes
        if sizes is None or not matrix.lift:
            return self._plain.apply(batch, x if sizes is None else x * sizes, y)
        mean = matrix.mean(x * sizes) / (1 + matrix.lift * matrix.mean(sizes))
        self._plain.apply(batch, (x - matrix.lift * mean) * sizes - mean, y)
        y += mean - matrix.mean(y)
