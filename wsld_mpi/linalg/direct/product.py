"""The product with a step matrix I − A, by recurrences.

Its round-off at a node is relative to what reaches that node, so it keeps a solution's far tails.
An FFT would spread the round-off of the peak over them.
"""

from collections.abc import Iterator

import numpy as np
from mpi4py import MPI

from wsld_mpi import kernels
from wsld_mpi.grid import Array
from wsld_mpi.kernels.sizes import LANES, aligned
from wsld_mpi.linalg.direct.triangles import generators_of
from wsld_mpi.linalg.fft.packing import batches_of
from wsld_mpi.linalg.matrix import LineMatrix
from wsld_mpi.operators.exponentials import exact_tolerance
from wsld_mpi.operators.line import LineOperator

_BATCH_VALUES = 1 << 15  # a solve's vectors then stay in cache, and its calls cost little


class RecurrentProduct(LineMatrix):
    """A packed batch is groups of `LANES` lines side by side, or else a single line."""

    def __init__(
        self, operator: LineOperator, tolerance: float = 0, keeps_batches: bool = False
    ) -> None:
        """Exact unless its fits have a `tolerance`. It may keep every batch's coefficients."""
        size, lines, self._keeps_batches = operator.size, operator.lines, keeps_batches
        self.shape: tuple[int, ...] = (size * lines,)
        self.batches = [slice(0, 1)] * lines
        if lines > 1:
            batch, self.batches = batches_of(lines, _BATCH_VALUES // size, LANES)
            self.shape = batch // LANES * size, LANES
        self.comm, self.natural_shape = MPI.COMM_SELF, (lines, size)
        self.description = (
            f"matrix-free, products by recurrences on {self.batches[0].stop if lines else 0} "
            f"line(s) of {size} unknowns at a time"
        )
        # Differences keep the digits of the small eigenvalues, which carry a smooth solution.
        self._lag = all(stencil.power >= 1 for t in operator.terms for _, stencil in t.stencils)
        self._generators = generators_of(operator, tolerance or exact_tolerance(size), self._lag)
        self._state = aligned((self._generators.states, *self.shape[1:]))
        count = self.shape[0] // size * self._generators.seam_values * operator.is_periodic
        self._seam = aligned((count, *self.shape[1:]))
        self.update(operator)

    def update(self, operator: LineOperator) -> None:
        self.operator = operator
        self._fields = [term.coefficient for term in operator.terms]
        self._diagonals = [] if operator.diagonal is None else [operator.diagonal]
        self._scales = [operator.scaling.below, operator.scaling.above] if operator.scaling else []
        self.lines_differ = any(len(f) > 1 for f in self._fields + self._diagonals + self._scales)
        self.edge_nodes = np.array(operator.edge_nodes, np.intp)
        self._edges = np.stack([term.edge.T for term in operator.terms], axis=1).ravel()
        self._packed: dict[int, tuple[Array, ...]] = {}

    def coefficients(self, batch: int) -> tuple[Array, ...]:
        """Row by row: those of all terms, the diagonal and the scales."""
        batch *= self.lines_differ
        if batch not in self._packed:
            if not self._keeps_batches:
                self._packed.clear()
            groups = self._fields, self._diagonals, self._scales
            self._packed[batch] = tuple(self._woven(batch, fields) for fields in groups)
        return self._packed[batch]

    def pack(self, lines: Array, packed: Array) -> None:
        if packed.ndim == 1:
            packed[:] = lines[0]
        else:
            _interleave(lines, packed.reshape(-1, lines.shape[1], LANES))

    def unpack(self, packed: Array, lines: Array) -> None:
        if packed.ndim == 1:
            lines[0] = packed
        else:
            for natural, groups in _groups(lines, packed.reshape(-1, lines.shape[1], LANES)):
                kernels.passes.transpose(groups, natural)

    def multiply(self, batch: int, x: Array, y: Array, kept: float = 1, sign: float = -1) -> None:
        """y = (kept I + sign A) x on one packed batch."""
        edges, own = (self.edge_nodes, self._edges), self.coefficients(batch)[:2]
        if self.operator.is_periodic:
            kernels.recurrences.wind(*self._generators[:3], self._lag, x, self._seam, self._state)
        kernels.recurrences.multiply(
            *self._generators, self._lag, *edges, *own, kept, sign, x, self._seam, y, self._state
        )

    def times_batch(self, batch: int, lines: Array, out: Array | None = None) -> Array:
        x, y = np.empty((2, *self.shape))
        out = np.empty(lines.shape) if out is None else out
        self.pack(lines, x)
        self.multiply(batch, x, y, 0, 1)
        self.unpack(y, out)
        return out

    def _woven(self, batch: int, fields: list[Array]) -> Array:
        if not self.lines_differ:
            return np.array(fields, float).T.ravel()
        size = self.operator.size
        packed = np.empty((self.shape[0] // size, size, len(fields), LANES))
        for number, field in enumerate(fields):
            if len(field) == 1:
                packed[:, :, number] = field[0, :, None]
            else:
                _interleave(field[self.batches[batch]], packed[:, :, number])
        return packed.reshape(-1, LANES)


def _interleave(lines: Array, packed: Array) -> None:
    """Into (groups, rows, lanes). Spare lanes are zero."""
    packed[len(lines) // LANES :] = 0
    for natural, groups in _groups(lines, packed):
        kernels.passes.transpose(natural, groups)


def _groups(lines: Array, packed: Array) -> Iterator[tuple[Array, Array]]:
    """Views of the full groups of both, and then of the lines left over."""
    full, rest = divmod(len(lines), LANES)
    yield lines[: full * LANES].reshape(full, LANES, lines.shape[1]), packed[:full]
    if rest:
        yield lines[None, -rest:], packed[full : full + 1, :, :rest]
