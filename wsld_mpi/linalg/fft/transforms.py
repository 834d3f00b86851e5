"""Planned FFTs on kept buffers: of a rank's own lines, and of one line over all ranks."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any

import numpy as np
from mpi4py import MPI

from wsld_mpi.grid import Array
from wsld_mpi.linalg.fft.backend import buffer, plan
from wsld_mpi.parallel import ownership
from wsld_mpi.parallel.transpose import Transpose


class Transform(ABC):
    """`forward` turns `data`, padded with zeros, into `spectrum`; `inverse` that into `result`.

    Neither divides by `length`, and `inverse` may overwrite `spectrum`.
    """

    length: int
    data: Array
    padded_data: Array  # contiguous; `data` is the start of its rows
    spectrum: Array
    result: Array

    @abstractmethod
    def forward(self) -> None: ...

    @abstractmethod
    def inverse(self) -> None: ...

    def factors(self, eigenvalues: Array, is_derivative: bool = False) -> Array:
        """What to multiply `spectrum` by, for the circulant that has these eigenvalues."""
        return eigenvalues / self.length


# Gives `count` consecutive entries of a kernel from each of some starts.
Kernel = Callable[[Array, int], Array]


class LineTransform(Transform):
    padded_result: Array

    @abstractmethod
    def angles(self) -> Array:
        """Of a circulant's eigenvalues, in [−π, π]."""

    @abstractmethod
    def spectrum_of(self, kernel: Kernel) -> Array:
        """The eigenvalues of the circulant whose first column is `kernel`."""


class PairTransform(LineTransform):
    """Two real lines as one complex line, which a real circulant keeps apart."""

    def __init__(self, pairs: int, size: int, length: int, dtype: Any, batches: int = 1) -> None:
        self.length = length
        signal, self.spectrum, back = (buffer((pairs, length), _complex(dtype)) for _ in range(3))
        self._forward = plan(signal, self.spectrum, is_forward=True, batches=batches)
        self._inverse = plan(self.spectrum, back, is_forward=False, batches=batches)
        self.padded_data = signal.view(dtype)
        self.data = self.padded_data[:, : 2 * size]
        self.padded_result = back.view(dtype)
        self.result = self.padded_result[:, : 2 * size]

    def forward(self) -> None:
        self._forward()

    def inverse(self) -> None:
        self._inverse()

    def angles(self) -> Array:
        return np.fft.fftfreq(self.length, 1 / (2 * np.pi))

    def spectrum_of(self, kernel: Kernel) -> Array:
        return np.fft.fft(kernel(np.array(0), self.length))


class SplitTransform(LineTransform):
    """Bailey's four-step FFT of a line folded into a table, of which a rank owns columns.

    Entry c + width·r is in column c and row r; frequency k + height·m ends in row k, column m.
    """

    def __init__(self, comm: MPI.Comm, width: int, rows: int, height: int, dtype: Any) -> None:
        self.length = width * height
        self._width, self._height = width, height
        nodes = range(width), range(height // 2 + 1)
        by_row, by_column = (ownership.whole_lines(nodes, axis, comm.size) for axis in (0, 1))
        self._columns = by_column[comm.rank].nodes[0]
        self._frequencies = by_row[comm.rank].nodes[1]
        self._to_rows = Transpose(comm, by_column, by_row, _complex(dtype))
        self._to_columns = Transpose(comm, by_row, by_column, _complex(dtype))
        self._signal = self.padded_data = buffer((len(self._columns), height), dtype)
        self.padded_result = buffer(self._signal.shape, dtype)
        self._halfway = buffer(by_column[comm.rank].shape, _complex(dtype))
        self.spectrum = buffer(by_row[comm.rank].shape, _complex(dtype))
        self._columns_forward = plan(self._signal, self._halfway, is_forward=True)
        self._rows_forward = plan(self.spectrum, self.spectrum, is_forward=True)
        self._rows_inverse = plan(self.spectrum, self.spectrum, is_forward=False)
        self._columns_inverse = plan(self._halfway, self.padded_result, is_forward=False)
        turns = np.outer(self._columns, nodes[1]) / self.length
        self._twiddle = np.exp(-2j * np.pi * turns).astype(_complex(dtype))
        self._untwiddle = self._twiddle.conj()
        self.data, self.result = self._signal[:, :rows], self.padded_result[:, :rows]

    def forward(self) -> None:
        self._columns_forward()
        self._halfway *= self._twiddle
        self._to_rows(self._halfway, self.spectrum)
        self._rows_forward()

    def inverse(self) -> None:
        self._rows_inverse()
        self._to_columns(self.spectrum, self._halfway)
        self._halfway *= self._untwiddle
        self._columns_inverse()

    def angles(self) -> Array:
        k = np.add.outer(np.array(self._frequencies), self._height * np.arange(self._width))
        return np.where(2 * k > self.length, k - self.length, k) * (2 * np.pi / self.length)

    def spectrum_of(self, kernel: Kernel) -> Array:
        starts = self._columns.start + self._width * np.arange(self._height)
        self._signal[...] = kernel(starts, len(self._columns)).T
        self.forward()
        self._signal[...] = 0
        return self.spectrum.copy()


def as_table(values: Array) -> Array:
    """A contiguous array as the kernels take it: two axes, of reals."""
    reals = values.view(values.real.dtype)
    return reals.reshape(math.prod(reals.shape[:-1]), reals.shape[-1])


def _complex(dtype: Any) -> Any:
    return np.result_type(dtype, np.complex64)
