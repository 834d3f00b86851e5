"""How a batch of lines lies in a Krylov vector, so that its FFT needs no reordering."""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any

import numpy as np
from mpi4py import MPI
from scipy.fft import next_fast_len

from wsld_mpi import kernels
from wsld_mpi.grid import Array
from wsld_mpi.linalg.fft.embedding import PairEmbedding, SplitEmbedding
from wsld_mpi.linalg.fft.transforms import LineTransform, PairTransform, SplitTransform
from wsld_mpi.parallel import ownership
from wsld_mpi.parallel.transpose import Transpose

_BATCH_VALUES = 1 << 15  # keeps a batch's FFT buffers in a core's cache
_LONGEST_UNFOLDED = 1 << 14  # a longer single line is faster folded, even on one rank


def batches_of(lines: int, most: int, multiple: int = 1) -> tuple[int, list[slice]]:
    """A batch size near `most` that leaves the last batch nearly full, and the batches."""
    count = max(1, math.ceil(lines / max(most, multiple)))
    size = multiple * max(1, math.ceil(lines / count / multiple))
    return size, [slice(start, min(start + size, lines)) for start in range(0, lines, size)]


class Packing(ABC):
    """Natural arrays are (lines, rows). Packed ones hold one batch and have `shape`."""

    comm: MPI.Comm  # the ranks that share a batch; every method is collective on it
    size: int  # unknowns on a whole line
    shape: tuple[int, int]
    batches: list[slice]
    description: str

    def __init__(self, is_periodic: bool) -> None:
        self._is_periodic = is_periodic
        self._transforms: dict[tuple[int, Any], LineTransform] = {}

    def transform(self, shortest: int, dtype: Any) -> LineTransform:
        """One of a fast length, `shortest` or more; or one for the circulants of periodic lines.

        Its buffers are shared by all who ask.
        """
        shortest = self.size if self._is_periodic else shortest
        if (shortest, dtype) not in self._transforms:
            self._transforms[shortest, dtype] = self._plan(shortest, dtype)
        return self._transforms[shortest, dtype]

    @abstractmethod
    def _plan(self, shortest: int, dtype: Any) -> LineTransform: ...

    @abstractmethod
    def pack(self, lines: Array, packed: Array) -> None: ...

    @abstractmethod
    def unpack(self, packed: Array, lines: Array) -> None: ...

    @abstractmethod
    def spread(self, factors: Array) -> list[Array]:
        """Natural factors, perhaps one line for all, packed to broadcast over each batch."""

    @abstractmethod
    def pick(self, packed: Array, indices: Sequence[int]) -> Array:
        """The entries at `indices` of each line, for `add_multiples`."""

    @abstractmethod
    def first_line(self, packed: Array) -> Array:
        """A copy of the first line, as a profile for `add_multiples`."""

    @abstractmethod
    def add_multiples(self, padded: Array, picked: Array, profiles: Array) -> None:
        """Add to each padded line the profiles, each times one of its picked entries."""

    @abstractmethod
    def add_at(self, padded: Array, indices: Sequence[int], values: Array) -> None:
        """Add to some entries of the first line."""

    @abstractmethod
    def clear_padding(self, packed: Array) -> None: ...


class PairedLines(Packing):
    """A rank's own lines, interleaved two by two."""

    def __init__(self, lines: int, size: int, is_periodic: bool) -> None:
        super().__init__(is_periodic)
        self.comm = MPI.COMM_SELF
        self.size = size
        batch, self.batches = batches_of(lines, _BATCH_VALUES // size, multiple=2)
        self.shape = batch // 2, 2 * size
        self.description = f"{min(batch, lines)} line(s) of {size} unknowns at a time"

    def _plan(self, shortest: int, dtype: Any) -> LineTransform:
        def of_length(length: int) -> LineTransform:
            return PairTransform(self.shape[0], self.size, length, dtype, len(self.batches))

        if not self._is_periodic:
            return of_length(next_fast_len(shortest, real=True))
        if next_fast_len(self.size) == self.size:
            return of_length(self.size)
        return PairEmbedding(of_length(next_fast_len(2 * self.size, real=True)), self.size)

    def pack(self, lines: Array, packed: Array) -> None:
        if len(lines) < 2 * len(packed):
            packed[len(lines) // 2 :] = 0
        for half in (0, 1):
            packed[: len(lines[half::2]), half::2] = lines[half::2]

    def unpack(self, packed: Array, lines: Array) -> None:
        for half in (0, 1):
            lines[half::2] = packed[: len(lines[half::2]), half::2]

    def spread(self, factors: Array) -> list[Array]:
        if len(factors) == 1:
            return [np.repeat(factors, 2, axis=1)] * len(self.batches)
        packed = np.empty((len(self.batches), *self.shape), factors.dtype)
        for batch, target in zip(self.batches, packed, strict=True):
            # Spare lines repeat the last one, so that their systems are as well posed.
            lines = np.minimum(batch.start + np.arange(2 * self.shape[0]), batch.stop - 1)
            self.pack(factors[lines], target)
        return list(packed)

    def pick(self, packed: Array, indices: Sequence[int]) -> Array:
        return _as_pairs(packed).take(indices, axis=1)

    def first_line(self, packed: Array) -> Array:
        return packed[0, ::2].copy()

    def add_multiples(self, padded: Array, picked: Array, profiles: Array) -> None:
        kernels.circulants.add_to_pairs(padded, picked.view(padded.dtype), profiles)

    def add_at(self, padded: Array, indices: Sequence[int], values: Array) -> None:
        np.add.at(padded[0, ::2], list(indices), values)

    def clear_padding(self, packed: Array) -> None:
        """Spare lines are systems of their own, so there is nothing to clear."""


class SplitLine(Packing):
    """One line folded into a table: a rank owns rows of it naturally, and columns when packed."""

    def __init__(self, comm: MPI.Comm, size: int, is_periodic: bool) -> None:
        super().__init__(is_periodic)
        self.comm = comm
        self.size = size
        self.batches = [slice(0, 1)]
        self._width, self._height = ownership.fold(size, is_periodic)
        nodes = range(self._width), range(self._height)
        by_row, by_column = (ownership.whole_lines(nodes, axis, comm.size) for axis in (0, 1))
        self._to_columns = Transpose(comm, by_row, by_column)
        self._to_rows = Transpose(comm, by_column, by_row)
        self._columns = by_column[comm.rank].nodes[0]
        self.shape = len(self._columns), self._height
        self._padding = np.nonzero(self._indices() >= size)
        self.description = (
            f"one line of {size} unknowns, numbered by the columns of a {self._height} x "
            f"{self._width} table for a four-step FFT on {comm.size} rank(s)"
        )

    def _plan(self, shortest: int, dtype: Any) -> LineTransform:
        if not self._is_periodic:
            return self._padded(shortest, dtype)
        if self._width * self._height == self.size:
            return SplitTransform(self.comm, self._width, self._height, self._height, dtype)
        padded = self._padded(2 * self.size, dtype)
        exact = padded if dtype == np.float64 else self._padded(2 * self.size, np.float64)
        return SplitEmbedding(padded, exact, self.size, self._indices())

    def _indices(self) -> Array:
        """Of the nodes in a packed array."""
        return np.add.outer(np.array(self._columns, int), self._width * np.arange(self._height))

    def _padded(self, shortest: int, dtype: Any) -> SplitTransform:
        height = next_fast_len(math.ceil(shortest / self._width), real=True)
        return SplitTransform(self.comm, self._width, self._height, height, dtype)

    def pack(self, lines: Array, packed: Array) -> None:
        rows = np.zeros(self._to_rows.target.shape)
        rows.reshape(-1)[: lines.size] = lines[0]
        self._to_columns(rows, packed)

    def unpack(self, packed: Array, lines: Array) -> None:
        lines[0] = self._to_rows(packed).reshape(-1)[: lines.size]

    def spread(self, factors: Array) -> list[Array]:
        packed = np.empty(self.shape)
        self.pack(factors, packed)
        return [packed.astype(factors.dtype, copy=False)]

    def pick(self, packed: Array, indices: Sequence[int]) -> Array:
        own, places = self._locate(indices)
        picked = np.zeros((1, len(indices)), packed.dtype)
        picked[0, own] = packed[places]
        self.comm.Allreduce(MPI.IN_PLACE, picked)
        return picked

    def first_line(self, packed: Array) -> Array:
        return packed.copy()

    def add_multiples(self, padded: Array, picked: Array, profiles: Array) -> None:
        padded[:, : self._height] += np.tensordot(picked[0], profiles, 1)

    def add_at(self, padded: Array, indices: Sequence[int], values: Array) -> None:
        own, places = self._locate(indices)
        np.add.at(padded, places, values[own])

    def clear_padding(self, packed: Array) -> None:
        packed[self._padding] = 0

    def _locate(self, indices: Sequence[int]) -> tuple[Array, tuple[Array, Array]]:
        """Which of them this rank owns, and where those lie in a packed array."""
        rows, columns = np.divmod(indices, self._width)
        own = (columns >= self._columns.start) & (columns < self._columns.stop)
        return own, (columns[own] - self._columns.start, rows[own])


def choose_packing(
    lines: int, size: int, line_comm: MPI.Comm, is_periodic: bool = False
) -> Packing:
    """`line_comm` holds the ranks that share each line."""
    if line_comm.size > 1 or (lines == 1 and size > _LONGEST_UNFOLDED):
        return SplitLine(line_comm, size, is_periodic)
    return PairedLines(lines, size, is_periodic)


def _as_pairs(packed: Array) -> Array:
    return packed.view(np.complex64 if packed.itemsize == 4 else np.complex128)
