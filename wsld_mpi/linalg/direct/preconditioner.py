"""Whole lines, solved by their LU factors."""

from collections.abc import Callable

import numpy as np

from wsld_mpi.grid import Array
from wsld_mpi.kernels.sizes import LANES
from wsld_mpi.linalg.direct.factors import Factors
from wsld_mpi.linalg.direct.product import RecurrentProduct
from wsld_mpi.linalg.direct.triangles import generators_of
from wsld_mpi.linalg.matrix import Matrix, Preconditioner
from wsld_mpi.operators.exponentials import exact_tolerance
from wsld_mpi.operators.line import LineOperator

_SHORT_TOLERANCE = 1e-4  # three solves then reach the default solver.rtol
_SPARE_BYTES = 1 << 27  # for exact factors of lines that differ; past it, each solve redoes them
_LONGEST_EXACT_LINE = 1 << 16  # past this, round-off calls for a second solve anyway
_FEWEST_LINES_TO_TRUST = 8 * LANES  # or the trial would cost more than the checks that it saves


class LineFactors(Preconditioner):
    """Lines that share a matrix have exact factors.

    Where they differ, those would take 400 bytes an unknown. Each line then has short ones in
    single precision, and a batch gets exact ones only if refining its solution is slow.
    """

    is_factored = True

    def __init__(
        self, matrix: Matrix | None, operator: Callable[[], LineOperator], rtol: float
    ) -> None:
        """`operator` gives the present A. With its `matrix`, shared factors are tried out."""
        self._matrix, self._operator, self._rtol = matrix, operator, rtol
        self._product = RecurrentProduct(operator())
        self._sharpened: set[int] = set()
        self._factors: dict[int, Factors] = {}
        self._layout: tuple[int, ...] = ()

    def refresh(self) -> None:
        product, operator = self._product, self._operator()
        product.update(operator)
        self._exact = generators_of(operator, exact_tolerance(operator.size))
        self.is_inverted = False
        self._current: set[int] = set()
        layout = product.lines_differ, len(product.edge_nodes), bool(operator.scaling)
        if self._layout != layout:
            self._layout, self._factors, self._sharpened = layout, {}, set()
        self._usual = self._exact
        if product.lines_differ or (operator.lines == 1 and operator.size > _LONGEST_EXACT_LINE):
            self._usual = generators_of(operator, _SHORT_TOLERANCE)
        self.description = (
            f"direct solve by quasi-separable LU factors, {self._usual.states} numbers a node, "
            + ("for each line" if product.lines_differ else "shared by all lines")
        )
        if self._matrix and not product.lines_differ and operator.lines >= _FEWEST_LINES_TO_TRUST:
            self._try_out(self._matrix)

    def apply(self, batch: int, x: Array, y: Array) -> None:
        key = batch * self._product.lines_differ
        if key not in self._current:
            if key not in self._factors:
                self._factors[key] = self._allocate(key)
            self._factors[key].compute(batch)
            self._current.add(key)
        self._factors[key].solve(batch, x, y)

    def sharpen(self, batch: int) -> bool:
        key = batch * self._product.lines_differ
        if self._usual is self._exact or key in self._sharpened:
            return False
        self._sharpened.add(key)
        self._forget(key)
        return True

    def _allocate(self, key: int) -> Factors:
        if key not in self._sharpened:
            dtype = np.float32 if self._product.lines_differ else np.float64
            return Factors(self._product, self._usual, dtype)
        kept = [other for other in self._factors if other in self._sharpened]
        if sum(self._factors[other].nbytes for other in kept) > _SPARE_BYTES:
            self._forget(kept[-1])
        return Factors(self._product, self._exact, np.float64)

    def _forget(self, key: int) -> None:
        self._factors.pop(key, None)
        self._current.discard(key)

    def _try_out(self, matrix: Matrix) -> None:
        """Solve a smooth and a rough right-hand side, so that not every batch has to be checked."""
        rhs, solution, image = np.zeros((3, *matrix.shape))
        group = slice(self._exact.size)
        rhs[group] = np.random.default_rng(0).standard_normal((self._exact.size, LANES))
        rhs[group, ::2] = 1
        self.apply(0, rhs, solution)
        matrix.multiply(0, solution, image)
        residuals = np.linalg.norm(rhs - image, axis=0) / np.linalg.norm(rhs, axis=0)
        self.is_inverted = bool(residuals.max() <= self._rtol)
