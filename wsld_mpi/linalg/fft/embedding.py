"""Circulants of a size N that has no fast FFT, applied by transforms of a length from 2N.

A circulant is a Toeplitz matrix, whose entries are its first column at the offsets from 0, and
again at those from −N. Only finding that column takes a transform of length N.
"""

from abc import abstractmethod

import numpy as np

from wsld_mpi.grid import Array
from wsld_mpi.linalg.fft.transforms import Kernel, LineTransform, SplitTransform


class Embedding(LineTransform):
    """It runs `padded`, but its angles are those of the periodic line."""

    def __init__(self, padded: LineTransform, size: int, frequencies: Array) -> None:
        self._padded, self._size, self._frequencies = padded, size, frequencies
        self.length, self.spectrum = padded.length, padded.spectrum
        self.data, self.padded_data = padded.data, padded.padded_data
        self.result, self.padded_result = padded.result, padded.padded_result

    def forward(self) -> None:
        self._padded.forward()

    def inverse(self) -> None:
        self._padded.inverse()

    def angles(self) -> Array:
        k = self._frequencies % self._size
        return np.where(2 * k > self._size, k - self._size, k) * (2 * np.pi / self._size)

    def spectrum_of(self, kernel: Kernel) -> Array:
        return self._padded.spectrum_of(kernel)

    def factors(self, eigenvalues: Array, is_derivative: bool = False) -> Array:
        """A derivative's difference is applied analytically, which keeps the long waves' digits."""
        own, angles = self.angles(), self._padded.angles()
        if is_derivative:
            summed = eigenvalues / np.where(own == 0, 1, -np.expm1(-1j * own))
            return self.factors(summed) * -np.expm1(-1j * angles)
        # The product of an angle and N would lose digits, so the turns are counted as integers.
        turns = np.rint(angles * self.length / (2 * np.pi)).astype(int) * self._size % self.length
        twice = 1 + np.exp(2j * np.pi / self.length * turns)
        return twice * self._column_spectrum(eigenvalues) / self.length

    @abstractmethod
    def _column_spectrum(self, eigenvalues: Array) -> Array:
        """Of the circulant's first column, padded with zeros."""


class PairEmbedding(Embedding):
    def __init__(self, padded: LineTransform, size: int) -> None:
        super().__init__(padded, size, np.arange(size))

    def _column_spectrum(self, eigenvalues: Array) -> Array:
        return np.fft.fft(np.fft.ifft(eigenvalues).real, self.length)


class SplitEmbedding(Embedding):
    """Frequency k lies where node k does. With the chirp w_j = exp(iπ j²/N), Bluestein's identity

        N c_j = w_j Σ_k (w_k eigenvalue_k) / w_(j−k)

    gives the column as a convolution.
    """

    def __init__(
        self, padded: SplitTransform, exact: SplitTransform, size: int, indices: Array
    ) -> None:
        """`exact` is like `padded`, in double precision. `indices` numbers the nodes."""
        super().__init__(padded, size, indices)
        self._exact = exact

    def _column_spectrum(self, eigenvalues: Array) -> Array:
        def kernel(starts: Array, count: int) -> Array:
            j = starts[..., None] + np.arange(count)
            return self._chirp(np.minimum(j, self.length - j)).conj() / self.length

        # The transforms take real numbers, so the complex convolution is made of real ones.
        real = self._exact.spectrum_of(lambda starts, count: kernel(starts, count).real)
        imaginary = self._exact.spectrum_of(lambda starts, count: kernel(starts, count).imag)
        chirp = self._chirp(self._frequencies) * (self._frequencies < self._size)
        weighted = chirp * eigenvalues
        a, b = self._spectrum(weighted.real), self._spectrum(weighted.imag)
        sums = self._signal(a * real - b * imaginary) + 1j * self._signal(a * imaginary + b * real)
        return self._spectrum((chirp * sums).real / self._size)

    def _chirp(self, j: Array) -> Array:
        return np.exp(1j * np.pi / self._size * (j * j % (2 * self._size)))

    def _spectrum(self, signal: Array) -> Array:
        self._exact.data[...] = signal
        self._exact.forward()
        return self._exact.spectrum.copy()

    def _signal(self, spectrum: Array) -> Array:
        self._exact.spectrum[...] = spectrum
        self._exact.inverse()
        return self._exact.result.copy()
