"""Step matrices with their preconditioners, as batches of independent linear systems."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any

import numpy as np
from mpi4py import MPI

from wsld_mpi.grid import Array
from wsld_mpi.linalg.circulant.anchors import strength
from wsld_mpi.linalg.circulant.preconditioner import LinePreconditioner
from wsld_mpi.linalg.product import LineProduct, Product
from wsld_mpi.operators.line import LineOperator

_SINGLE_PRECISION_NORM = 2e5  # the matrix multiplies a preconditioner's round-off by its norm
_TOLERATED_DRIFT = 0.15  # a little less than the error to which the preconditioner is fitted

Kernel = Callable[[int, Array, Array], None]


class System(ABC):
    """(I − A) x = b, where x and b are natural arrays of `natural_shape` cut into batches."""

    comm: MPI.Comm  # the ranks that solve a batch together
    natural_shape: tuple[int, ...]
    batches: list[slice]
    shape: tuple[int, ...]  # of a packed batch
    norm: float  # of I − A
    matrix_description: str
    preconditioner_description = "no preconditioner"
    is_factored = False  # whether the preconditioner is an inverse, but for a few refinements
    is_inverted = False  # whether it has been seen to need none
    has_entries = True  # whether an assembled matrix is the system's own, or only resembles it

    def pack(self, lines: Array, packed: Array) -> None:
        packed[: len(lines)] = lines
        packed[len(lines) :] = 0

    def unpack(self, packed: Array, lines: Array) -> None:
        lines[...] = packed[: len(lines)]

    def sharpen(self, batch: int) -> bool:
        """Make a batch's preconditioner more accurate, if there is a way."""
        return False

    @abstractmethod
    def refresh(self) -> None:
        """Follow the products' new coefficients."""

    @abstractmethod
    def multiply(self, batch: int, x: Array, y: Array) -> None: ...

    @abstractmethod
    def precondition(self, batch: int, x: Array, y: Array) -> None: ...


class WholeSystem(System):
    """One batch in natural order on the run's communicator, as PETSc's own PCs need it."""

    @abstractmethod
    def diagonal(self) -> Array: ...

    @abstractmethod
    def numbered_operators(self, numbers: Array) -> list[tuple[LineOperator, Array]]:
        """Each part of A with the numbers of its lines' unknowns, given this rank's own."""


def precision(norm: float, flexible: bool) -> Any:
    """Single precision is not quite linear, which only a flexible Krylov method allows."""
    return np.float32 if flexible and norm < _SINGLE_PRECISION_NORM else np.float64


def has_drifted(old: LineOperator, new: LineOperator) -> bool:
    """Whether a preconditioner built for `old` has become a poor one for `new`."""
    changes = (
        np.abs(strength(a.coefficient, a.norm) - strength(b.coefficient, b.norm)).max(initial=0)
        for a, b in zip(old.terms, new.terms, strict=True)
    )
    return old is not new and bool(max(changes) > _TOLERATED_DRIFT)


class CirculantLines(System):
    def __init__(self, product: Product, kind: str, flexible: bool) -> None:
        packing, operator = product.packing, product.operator
        self.comm, self.batches, self.shape = packing.comm, packing.batches, packing.shape
        self.natural_shape = operator.lines, len(operator.rows)
        self.matrix_description = f"matrix-free, FFT products on {packing.description}"
        self._product, self._kind, self._flexible = product, kind, flexible
        self._built_for: LineOperator | None = None
        self.refresh()

    def refresh(self) -> None:
        operator = self._product.operator
        self.norm = 1 + self.comm.allreduce(operator.norm, op=MPI.MAX)
        if self._kind == "none" or not self.batches:
            return
        stale = self._built_for is None or has_drifted(self._built_for, operator)
        if self.comm.allreduce(stale, op=MPI.LOR):
            dtype = precision(self.norm, self._flexible)
            self._preconditioner = LinePreconditioner(self._product, self._kind, dtype)
            self.preconditioner_description = self._preconditioner.description
            self._built_for = operator

    def pack(self, lines: Array, packed: Array) -> None:
        self._product.packing.pack(lines, packed)

    def unpack(self, packed: Array, lines: Array) -> None:
        self._product.packing.unpack(packed, lines)

    def multiply(self, batch: int, x: Array, y: Array) -> None:
        self._product.apply(batch, x, y)

    def precondition(self, batch: int, x: Array, y: Array) -> None:
        self._preconditioner.apply(batch, x, y)


class ResembledLines(System):
    """Lines with a product of their own, which the matrix of `similar` preconditions."""

    has_entries = False

    def __init__(
        self, similar: System, product: Callable[[int, Array], Array], differs: Callable[[], bool]
    ) -> None:
        """`product` gives A times a batch's natural lines. It is used while it `differs`."""
        self.comm, self.batches, self.shape = similar.comm, similar.batches, similar.shape
        self.natural_shape = similar.natural_shape
        self.matrix_description = similar.matrix_description
        self._similar, self._product, self._differs = similar, product, differs
        self._adopt()

    def pack(self, lines: Array, packed: Array) -> None:
        self._similar.pack(lines, packed)

    def unpack(self, packed: Array, lines: Array) -> None:
        self._similar.unpack(packed, lines)

    def refresh(self) -> None:
        self._similar.refresh()
        self._adopt()

    def multiply(self, batch: int, x: Array, y: Array) -> None:
        if not self._differs():
            return self._similar.multiply(batch, x, y)
        own = self.batches[batch]
        lines = np.empty((own.stop - own.start, self.natural_shape[1]))
        self.unpack(x, lines)
        self.pack(self._product(batch, lines), y)
        np.subtract(x, y, out=y)

    def precondition(self, batch: int, x: Array, y: Array) -> None:
        self._similar.precondition(batch, x, y)

    def sharpen(self, batch: int) -> bool:
        return self.is_factored and self._similar.sharpen(batch)

    def _adopt(self) -> None:
        self.norm = self._similar.norm
        self.is_factored = self._similar.is_factored and not self._differs()
        self.is_inverted = self._similar.is_inverted and not self._differs()
        self.preconditioner_description = self._similar.preconditioner_description


class AllLines(WholeSystem):
    """The block diagonal matrix of all lines of an axis, with the kernels of its batches."""

    def __init__(self, lines: System, product: LineProduct, comm: MPI.Comm) -> None:
        self.comm = comm
        self.shape = self.natural_shape = lines.natural_shape
        self.batches = [slice(None)]
        self.matrix_description = f"a block per line; {lines.matrix_description}"
        self._lines, self._product, self.has_entries = lines, product, lines.has_entries
        self._adopt()

    def refresh(self) -> None:
        self._lines.refresh()
        self._adopt()

    def multiply(self, batch: int, x: Array, y: Array) -> None:
        self._by_batch(self._lines.multiply, x, y)

    def precondition(self, batch: int, x: Array, y: Array) -> None:
        self._by_batch(self._lines.precondition, x, y)

    def diagonal(self) -> Array:
        return 1 - self._product.operator.main_diagonal()

    def numbered_operators(self, numbers: Array) -> list[tuple[LineOperator, Array]]:
        operator = self._product.operator
        is_split = len(operator.rows) < operator.size
        return [(operator, np.arange(operator.size)[None] if is_split else numbers)]

    def _adopt(self) -> None:
        self.norm = self.comm.allreduce(self._lines.norm, op=MPI.MAX)
        self.preconditioner_description = self._lines.preconditioner_description

    def _by_batch(self, kernel: Kernel, x: Array, y: Array) -> None:
        given, found = np.empty((2, *self._lines.shape))
        for number, batch in enumerate(self._lines.batches):
            self._lines.pack(x[batch], given)
            kernel(number, given, found)
            self._lines.unpack(found, y[batch])
