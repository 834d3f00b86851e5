"""The matrix I − Σ A_axis of equation (3.12), with a multilevel circulant preconditioner."""

from collections.abc import Sequence
from typing import Protocol

import numpy as np
from mpi4py import MPI

from wsld_mpi.grid import Array
from wsld_mpi.linalg.circulant.anchors import interpolate
from wsld_mpi.linalg.circulant.preconditioner import (
    CirculantSum,
    describe,
    eigenvalues,
    mean_coefficient,
)
from wsld_mpi.linalg.fft.grid_transform import GridTransform, Mirror
from wsld_mpi.linalg.fft.transforms import PairTransform, as_table
from wsld_mpi.linalg.product import merge_terms
from wsld_mpi.linalg.systems import WholeSystem, has_drifted, precision
from wsld_mpi.operators.line import LineOperator, Term
from wsld_mpi.parallel.layouts import Layouts

_SAMPLE_ANGLES = {2: 9, 3: 5}  # per axis, by dimension
_FIT_TOLERANCE = 0.4  # on the paper's case 0.2 saves no iteration at twice the cost; 0.8 adds ten
_MOST_CIRCULANTS = 16  # bounds the cost, since each takes an FFT of the whole grid


class AxisProduct(Protocol):
    @property
    def operator(self) -> LineOperator: ...

    def times(self, values: Array) -> Array: ...


class UnsplitSystem(WholeSystem):
    def __init__(
        self,
        products: Sequence[AxisProduct],
        layouts: Layouts,
        mirrors: Sequence[Mirror],
        kind: str,
        flexible: bool,
    ) -> None:
        self.comm = layouts.comm
        self.shape = self.natural_shape = layouts.state.shape
        self.batches = [slice(None)]
        self.matrix_description = "unsplit, matrix-free, FFT products along every axis"
        self._products, self._layouts, self._mirrors = products, layouts, mirrors
        self._kind, self._flexible = kind, flexible
        self._built_for: list[LineOperator] = []
        self.refresh()

    def refresh(self) -> None:
        operators = [product.operator for product in self._products]
        self.norm = 1 + sum(self.comm.allreduce(each.norm, op=MPI.MAX) for each in operators)
        stale = not self._built_for or any(map(has_drifted, self._built_for, operators))
        if self._kind != "none" and self.comm.allreduce(stale, op=MPI.LOR):
            self._build_preconditioner(operators)
            self._built_for = operators

    def multiply(self, batch: int, x: Array, y: Array) -> None:
        move, last = self._layouts.move, self._layouts.last
        y[...] = x
        for axis in range(last, -1, -1):
            x = move(x, min(axis + 1, last), axis)
            y -= move(self._products[axis].times(x), axis, last)

    def precondition(self, batch: int, x: Array, y: Array) -> None:
        self._sum.apply(x, self._weights)
        y[...] = self._sum.transform.result

    def diagonal(self) -> Array:
        parts = (product.operator.main_diagonal() for product in self._products)
        return 1 - np.sum([self._as_state(axis, part) for axis, part in enumerate(parts)], axis=0)

    def numbered_operators(self, numbers: Array) -> list[tuple[LineOperator, Array]]:
        move, last = self._layouts.move, self._layouts.last
        return [
            (p.operator, move(numbers.astype(float), last, axis).reshape(-1, p.operator.size))
            for axis, p in enumerate(self._products)
        ]

    def _as_state(self, axis: int, lines: Array) -> Array:
        layouts, operator = self._layouts, self._products[axis].operator
        full = np.broadcast_to(lines, (operator.lines, operator.size))
        return layouts.move(full.reshape(layouts.blocks[axis].shape), axis, layouts.last)

    def _build_preconditioner(self, operators: list[LineOperator]) -> None:
        kind, dtype = self._kind, precision(self.norm, self._flexible)
        transform = GridTransform(
            self._layouts, dtype, self._mirrors if kind == "circulant" else None
        )
        terms = [
            (axis, term)
            for axis, operator in enumerate(operators)
            for term in merge_terms(operator.terms, self.comm)
        ]
        coefficients = [self._as_state(axis, term.coefficient) for axis, term in terms]
        if kind == "circulant":
            symbols = self._sample_symbols(terms)
            fit = interpolate(coefficients, symbols, self.comm, _FIT_TOLERANCE, _MOST_CIRCULANTS)
            anchors, self._weights = (
                fit.anchors,
                [as_table(r.astype(dtype)[fit.kinds]) for r in fit.table],
            )
        else:
            anchors = np.array([[mean_coefficient(each, self.comm) for each in coefficients]])
            self._weights = [np.ones((1, self.shape[-1]), dtype)]
        lines = [PairTransform(1, 1, length, np.float64) for length in transform.lengths]
        spectra = [transform.own_part(a, eigenvalues(kind, term, lines[a])) for a, term in terms]
        self._sum = CirculantSum(transform, anchors, spectra)
        levels = len(operators)
        self.preconditioner_description = f"{levels}-level {describe(kind, len(anchors), dtype)}"

    def _sample_symbols(self, terms: list[tuple[int, Term]]) -> Array:
        cells = self._layouts.grid.cells
        angles = [np.geomspace(np.pi / n, np.pi, _SAMPLE_ANGLES[len(cells)]) for n in cells]
        # Turning all angles only conjugates a symbol, so one axis needs no negative ones.
        mesh = np.meshgrid(angles[0], *(np.concatenate([-each, each]) for each in angles[1:]))
        return np.array([term.symbol(mesh[axis].ravel()) for axis, term in terms])
