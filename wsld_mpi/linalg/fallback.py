"""What `solver.preconditioner = "auto"` turns to where a circulant is slow."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from wsld_mpi.grid import Array
from wsld_mpi.linalg.direct.preconditioner import LineFactors
from wsld_mpi.linalg.direct.product import RecurrentProduct
from wsld_mpi.linalg.matrix import Preconditioner
from wsld_mpi.linalg.operator import AxisOperator
from wsld_mpi.operators.line import LineOperator


class Fallback(Preconditioner):
    """One preconditioner after another, each until a solve takes more than its patience."""

    def __init__(
        self,
        stages: Sequence[tuple[Callable[[], Preconditioner], int | None]],
        is_promising: Callable[[], bool] = lambda: True,
    ) -> None:
        """The first is not even tried on a matrix for which it is not promising."""
        self._stages, self._is_promising, self._number = stages, is_promising, -1
        self._take_next()

    def refresh(self) -> None:
        if self._number == 0 and not self._is_promising():
            self._take_next()
        self._current.refresh()
        self.description = self._current.description

    def apply(self, batch: int, x: Array, y: Array) -> None:
        self._current.apply(batch, x, y)

    def sharpen(self, batch: int) -> bool:
        self._take_next()
        self.refresh()
        return True

    def _take_next(self) -> None:
        self._number += 1
        make, self.patience = self._stages[self._number]
        self._current = make()


class RepackedFactors(Preconditioner):
    """LU factors for lines that are packed for FFTs. A split line is solved on its first rank."""

    def __init__(self, operator: AxisOperator, rtol: float) -> None:
        self._operator, self._matrix, self._rtol = operator, operator.matrix, rtol
        self._comm = operator.matrix.comm
        self._parts: dict[int, LineOperator] = {}
        self._solvers: dict[int, tuple[RecurrentProduct, LineFactors]] = {}
        self.description = "quasi-separable LU factors, since circulants were slow"

    def refresh(self) -> None:
        whole = self._operator.factorable
        if self._comm.size > 1:
            terms = tuple(replace(term, edge=self._joined(term.edge)) for term in whole.terms)
            whole = replace(whole, rows=range(whole.size), terms=terms).mapped(self._joined)
        for number, batch in enumerate(self._matrix.batches if self._comm.rank == 0 else []):
            part = whole.mapped(partial(_lines_in, batch))
            self._parts[number] = part = replace(part, lines=batch.stop - batch.start)
            if number not in self._solvers:
                packing = RecurrentProduct(part)
                factors = LineFactors(None, partial(self._parts.__getitem__, number), self._rtol)
                self._solvers[number] = packing, factors
            self._solvers[number][1].refresh()

    def apply(self, batch: int, x: Array, y: Array) -> None:
        own = self._matrix.batches[batch]
        lines = np.empty((own.stop - own.start, self._matrix.natural_shape[1]))
        self._matrix.unpack(x, lines)
        widths, lines = self._comm.gather(lines.shape[1]), self._joined(lines)
        if self._comm.rank == 0:
            packing, factors = self._solvers[batch]
            packing.by_batch(factors.apply, lines, lines)
        if self._comm.size > 1:
            lines = self._comm.scatter(widths and np.split(lines, np.cumsum(widths)[:-1], axis=1))
        self._matrix.pack(lines, y)

    def _joined(self, values: Array) -> Array:
        """The ranks' rows, on the first of them."""
        parts = self._comm.gather(values) if self._comm.size > 1 else None
        return np.concatenate(parts, axis=1) if parts else values


def _lines_in(batch: slice, values: Array) -> Array:
    return values[batch] if len(values) > 1 else values
