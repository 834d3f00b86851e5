"""The FFT of a periodic line over all ranks, whose length does not fold into a table.

By Bluestein's identity, with the chirp w_j = exp(−iπ j²/N), the transform is a convolution:

    X_k = w_k Σ_j (w_j x_j) / w_(k−j).

Transforms of any length from 2N give that.
"""

import numpy as np

from wsld_mpi.grid import Array
from wsld_mpi.linalg.fft.transforms import Kernel, LineTransform


class ChirpTransform(LineTransform):
    """Frequency k lies where node k does."""

    def __init__(self, padded: LineTransform, indices: Array, length: int) -> None:
        """`indices` numbers the data of `padded`. From `length` on its entries are spare."""
        self.length, self._padded, self._indices = length, padded, indices
        self.data = self.padded_data = np.zeros_like(padded.data, order="C")
        self.result = self.padded_result = np.zeros_like(self.data)
        self.spectrum = np.zeros(indices.shape, padded.spectrum.dtype)
        self._chirp = (self._chirp_at(indices) * (indices < length)).astype(self.spectrum.dtype)

        def kernel(starts: Array, count: int) -> Array:
            j = starts[..., None] + np.arange(count)
            return self._chirp_at(np.minimum(j, padded.length - j)).conj() / padded.length

        self._real = padded.spectrum_of(lambda starts, count: kernel(starts, count).real)
        self._imaginary = padded.spectrum_of(lambda starts, count: kernel(starts, count).imag)

    def forward(self) -> None:
        self.spectrum[...] = self._transformed(self.data)

    def inverse(self) -> None:
        self.result[...] = self._transformed(self.spectrum.conj()).real

    def angles(self) -> Array:
        k = self._indices % self.length
        return np.where(2 * k > self.length, k - self.length, k) * (2 * np.pi / self.length)

    def spectrum_of(self, kernel: Kernel) -> Array:
        return self._transformed(kernel(self._indices, 1)[..., 0])

    def _chirp_at(self, j: Array) -> Array:
        return np.exp(-1j * np.pi / self.length * (j * j % (2 * self.length)))

    def _transformed(self, values: Array) -> Array:
        """`padded` takes real numbers, so the complex convolution is made of real ones."""
        weighted, real, imaginary = self._chirp * values, self._real, self._imaginary
        a, b = self._spectrum(weighted.real), self._spectrum(weighted.imag)
        summed = self._signal(a * real - b * imaginary) + 1j * self._signal(
            a * imaginary + b * real
        )
        return self._chirp * summed

    def _spectrum(self, signal: Array) -> Array:
        self._padded.data[...] = signal
        self._padded.forward()
        return self._padded.spectrum.copy()

    def _signal(self, spectrum: Array) -> Array:
        self._padded.spectrum[...] = spectrum
        self._padded.inverse()
        return self._padded.result.copy()
