"""The fractional Laplacian as A^a, with a = α/2 and A the difference Laplacian of order 4.

On the infinite grid its symbol is λ^a, with λ = Σ s(θ_i) / h_i². A circulant with those eigenvalues
would fold the kernel's heavy tail back into the box. The one that is needed has the kernel cut off
at half its period. Both follow from

    A^a = 1/Γ(−a) ∫₀^∞ (e^(−tA) − I) t^(−1−a) dt,

in which e^(−tA) is a product of heat kernels, one for each axis. So the eigenvalues are λ^a and a
sum of outer products: for each t those of the heat kernels that are cut off, less those of the
whole ones. Only the t at which a heat kernel reaches the cut count. Lengths are in units of the
finest spacing.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.polynomial import Chebyshev
from scipy.linalg import toeplitz
from scipy.special import rgamma

from wsld_mpi.grid import Array

SHORTEST_PERIOD = 16  # of an axis that is cut off; on less, the times would start too late
_LOG_STEP = 0.35  # the trapezoidal rule in log t errs by about e^(−π²/step)
_E_FOLDS = 40  # e^−40 is below round-off
_GAUSSIAN_REACH = 32  # cells; nearer, a young heat kernel falls off more slowly than a Gaussian
_GAUSSIAN_AGE = 1e6  # from then on it is one, to 0.02 / t²
_FLAT = 1e8  # t over the squared period; later heat kernels are flat, and sum as a geometric series
_WAVES = 64  # around the period; once a heat kernel reaches the cut, it has no shorter ones
_DEGREE = 24  # the images' poles lie half a period away, so each degree gains a factor of 5.8


def second_difference(angles: Array) -> Array:
    """s(θ), the symbol of −(−1, 16, −30, 16, −1) / 12."""
    squares = np.sin(angles / 2) ** 2
    return 4 * squares * (1 + squares / 3)


def heat_kernel(t: float, distances: Array) -> Array:
    """The entries of e^(−tA) on one axis of unit spacing."""
    if t > _GAUSSIAN_AGE:
        return np.exp(-(distances**2.0) / (4 * t)) / math.sqrt(4 * math.pi * t)
    # The trapezoidal rule in θ gives the kernel of a ring, on which its images lie out of reach.
    ring = 1 + 2 * math.ceil(distances.max(initial=0) + _GAUSSIAN_REACH + math.sqrt(_E_FOLDS * t))
    angles = 2 * np.pi / ring * np.arange(1, ring // 2 + 1)
    angles = angles[t * angles**2 < 2 * _E_FOLDS]
    waves = np.cos(np.multiply.outer(distances, angles))
    return (1 + 2 * waves @ np.exp(-t * second_difference(angles))) / ring


@dataclass(frozen=True)
class LaplacianPower:
    """On a torus with so many nodes on each axis. Along those that are not periodic it is cut."""

    alpha: float
    spacing: tuple[float, ...]
    periods: Sequence[int]
    periodic: frozenset[int]

    def symbol(self, angles: Sequence[Array]) -> Array:
        """λ^a. The angles of the axes broadcast."""
        parts = (r * second_difference(a) for r, a in zip(self.rates, angles, strict=True))
        return sum(parts, np.zeros(())) ** (self.alpha / 2)

    def cut_off(self, frequencies: Sequence[Array]) -> Array:
        """What the cut adds to the eigenvalues with these numbers, with x as the last axis."""
        tables = [self._heat_spectra(axis, each) for axis, each in enumerate(frequencies)]
        lines = np.concatenate(self._quadrature[1:])
        for table in reversed(tables[1:]):
            lines = lines[..., None, :] * table
        return lines @ tables[0].T

    def cut_off_column(self, nodes: Array) -> Array:
        """The same in 1D, as entries of the first column, so that a rank needs only its own.

        They are those of the tail's images, which are smooth. So a polynomial stands for them.
        """
        (period,), (times, of_cut, of_whole) = self.periods, self._quadrature
        waves = np.arange(-min((period - 1) // 2, _WAVES), min(period // 2, _WAVES) + 1)
        angles = 2 * np.pi / period * waves
        spectrum = np.exp(-np.outer(second_difference(angles), times)) @ of_whole / period

        def entries(distances: Array) -> Array:
            cut = (w * heat_kernel(t, distances) for w, t in zip(of_cut, times, strict=True))
            return sum(cut, np.cos(np.multiply.outer(distances, angles)) @ spectrum)

        distances = np.minimum(nodes, period - nodes)
        if period <= 2 * _WAVES:
            return entries(distances)
        return Chebyshev.interpolate(entries, _DEGREE, [0, period / 2])(distances)

    @cached_property
    def rates(self) -> list[float]:
        """1 / h² of each axis."""
        return [(min(self.spacing) / each) ** 2 for each in self.spacing]

    @cached_property
    def _quadrature(self) -> tuple[Array, Array, Array]:
        """The times, and the weights of the cut heat kernels and of the whole ones."""
        cut = [axis for axis in range(len(self.periods)) if axis not in self.periodic]
        if not cut or self.alpha == 2:
            return np.zeros(0), np.zeros(0), np.zeros(0)
        first = min(_reaching_age(self.periods[axis] / 2) / self.rates[axis] for axis in cut)
        last = _FLAT * max(n**2 / rate for n, rate in zip(self.periods, self.rates, strict=True))
        times, a = np.exp(np.arange(math.log(first), math.log(last), _LOG_STEP)), self.alpha / 2
        weights = rgamma(-a) * _LOG_STEP * times**-a
        of_cut, of_whole = weights.copy(), -weights
        of_cut[-1] /= -math.expm1(-_LOG_STEP * (a + len(cut) / 2))
        of_whole[-1] /= -math.expm1(-_LOG_STEP * a)
        return times, of_cut, of_whole

    def _heat_spectra(self, axis: int, frequencies: Array) -> Array:
        """(frequencies, 2 × times): of the cut heat kernels, then of the whole ones."""
        period, times = self.periods[axis], self.rates[axis] * self._quadrature[0]
        whole = np.exp(-np.outer(second_difference(2 * np.pi / period * frequencies), times))
        cut, nodes = whole.copy(), np.arange(period)
        for number, t in enumerate(() if axis in self.periodic else times):
            if t >= _reaching_age(period / 2):
                half = heat_kernel(t, nodes[: period // 2 + 1])
                column = half[np.minimum(nodes, period - nodes)]
                cut[:, number] = np.fft.rfft(column).real[np.abs(frequencies)]
        return np.hstack([cut, whole])


def dense_line(alpha: float, size: int) -> Array:
    """The matrix on a short line of unit spacing."""
    period = max(2 * size, SHORTEST_PERIOD)
    power, nodes = LaplacianPower(alpha, (1.0,), [period], frozenset()), np.arange(size)
    wrapped = np.fft.ifft(power.symbol([2 * np.pi / period * np.arange(period)])).real
    return toeplitz(wrapped[:size] + power.cut_off_column(nodes))


def _reaching_age(distance: float) -> float:
    """Before it, a heat kernel is below round-off at that distance."""
    return distance**2 / (4 * _E_FOLDS) * min(1, distance / _GAUSSIAN_REACH) ** 6
