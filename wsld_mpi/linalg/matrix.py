"""What a KSP is given: a matrix I − A in batches of independent systems, and a preconditioner."""

from abc import ABC, abstractmethod
from collections.abc import Callable

import numpy as np
from mpi4py import MPI

from wsld_mpi.grid import Array
from wsld_mpi.operators.line import LineOperator

Kernel = Callable[[int, Array, Array], None]  # reads one packed batch, and writes another


class Matrix(ABC):
    """It acts on natural arrays of `natural_shape`, a packed batch at a time."""

    comm: MPI.Comm  # the ranks that solve a batch together
    natural_shape: tuple[int, ...]
    batches: list[slice]
    shape: tuple[int, ...]  # of a packed batch
    description: str
    has_entries = True  # whether an assembled matrix is always this one, or may only resemble it
    stint: int | None = None  # iterations after which to ask whether round-off has stopped them

    @abstractmethod
    def norm(self) -> float:
        """A bound on that of I − A. Collective."""

    @abstractmethod
    def multiply(self, batch: int, x: Array, y: Array) -> None: ...

    def pack(self, lines: Array, packed: Array) -> None:
        packed[...] = lines

    def unpack(self, packed: Array, lines: Array) -> None:
        lines[...] = packed

    def by_batch(self, kernel: Kernel, x: Array, y: Array) -> None:
        """Apply a kernel to a natural array."""
        given, found = np.empty((2, *self.shape))
        for number, batch in enumerate(self.batches):
            self.pack(x[batch], given)
            kernel(number, given, found)
            self.unpack(found, y[batch])


class Preconditioner(ABC):
    description: str
    is_factored = False  # whether it is an inverse, but for a few refinements
    is_inverted = False  # whether it has been seen to need none
    patience: int | None = None  # iterations after which GMRES should ask it to `sharpen`

    @abstractmethod
    def refresh(self) -> None:
        """Follow its matrix's coefficients. Called before the first use, too."""

    @abstractmethod
    def apply(self, batch: int, x: Array, y: Array) -> None: ...

    def sharpen(self, batch: int) -> bool:
        """Become more accurate on a batch, if there is a way."""
        return False


class LineMatrix(Matrix):
    """Of the lines along one axis. Natural arrays are (lines, rows)."""

    operator: LineOperator
    lines_differ: bool

    @abstractmethod
    def update(self, operator: LineOperator) -> None:
        """Take new coefficients."""

    @abstractmethod
    def times_batch(self, batch: int, lines: Array, out: Array | None = None) -> Array:
        """A × the natural lines of one batch."""

    def times(self, values: Array) -> Array:
        """A × `values`, which hold all of the rank's lines."""
        lines, result = values.reshape(self.natural_shape), np.empty(self.natural_shape)
        for number, batch in enumerate(self.batches):
            self.times_batch(number, lines[batch], result[batch])
        return result.reshape(values.shape)

    def norm(self) -> float:
        return 1 + self.comm.allreduce(self.operator.norm, op=MPI.MAX)


class WholeMatrix(Matrix):
    """One batch in natural order on the run's communicator, as PETSc's own PCs need it."""

    def __init__(self, comm: MPI.Comm, shape: tuple[int, ...], description: str) -> None:
        self.comm, self.batches, self.description = comm, [slice(None)], description
        self.shape = self.natural_shape = shape

    @abstractmethod
    def diagonal(self) -> Array: ...

    @abstractmethod
    def numbered_operators(self, numbers: Array) -> list[tuple[LineOperator, Array]]:
        """Each part of A with the numbers of its lines' unknowns, given this rank's own."""


class AllLines(WholeMatrix):
    """The block diagonal matrix of all lines of an axis. `entries` is or resembles `lines`."""

    def __init__(self, lines: Matrix, entries: LineMatrix, comm: MPI.Comm) -> None:
        super().__init__(comm, lines.natural_shape, f"a block per line; {lines.description}")
        self._lines, self._entries, self.has_entries = lines, entries, lines.has_entries

    def norm(self) -> float:
        return self.comm.allreduce(self._lines.norm(), op=MPI.MAX)

    def multiply(self, batch: int, x: Array, y: Array) -> None:
        self._lines.by_batch(self._lines.multiply, x, y)

    def diagonal(self) -> Array:
        return 1 - self._entries.operator.main_diagonal()

    def numbered_operators(self, numbers: Array) -> list[tuple[LineOperator, Array]]:
        operator = self._entries.operator
        is_split = len(operator.rows) < operator.size
        return [(operator, np.arange(operator.size)[None] if is_split else numbers)]

    def by_batch(self, kernel: Kernel, x: Array, y: Array) -> None:
        self._lines.by_batch(kernel, x, y)


class BatchByBatch(Preconditioner):
    """That of the lines, for the matrix of them all."""

    def __init__(self, matrix: AllLines, of_lines: Preconditioner) -> None:
        self._matrix, self._of_lines = matrix, of_lines

    def refresh(self) -> None:
        self._of_lines.refresh()
        self.description = self._of_lines.description

    def apply(self, batch: int, x: Array, y: Array) -> None:
        self._matrix.by_batch(self._of_lines.apply, x, y)
