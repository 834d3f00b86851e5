"""Toeplitz stencils of the form (1 − ζ)^power × a short filter.

Row i of a stencil's matrix holds entry(d) in column i − d, and ζ steps d by one. For a WSLD
operator, entry(d) is φ_{d+m} of equation (2.26), without the factor h^−α.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache

import numpy as np
from scipy.special import rgamma

from wsld_mpi.grid import Array

_TABULATED = 4096  # beyond this, one term of Stirling's series is exact to round-off
_FILTER_TERMS = 36  # 3^−36 is below round-off


@lru_cache(maxsize=16)
def _binomial_table(power: float) -> Array:
    """g_k by the recurrence (2.3)."""
    k = np.arange(1, _TABULATED)
    return np.concatenate([[1.0], np.cumprod((k - 1 - power) / k)])


def binomial_series(power: float, k: Array) -> Array:
    """The coefficients g_k of (1 − ζ)^power at any k, so that a rank computes only its own."""
    values = np.where(k < 0, 0.0, _binomial_table(power)[np.clip(k, 0, _TABULATED - 1)])
    far = k >= _TABULATED
    # g_k = Γ(z + ρ) / (Γ(z + 1 − ρ) Γ(−power)), expanded in 1/z (DLMF 5.11.8).
    rho = -power / 2
    z = k[far] + rho
    bernoulli_3 = rho * (rho - 0.5) * (rho - 1)
    values[far] = rgamma(-power) * z ** (-power - 1) * (1 - bernoulli_3 / (3 * z * z))
    return values


@dataclass(frozen=True)
class Stencil:
    power: float
    first: int  # the offset of the first tap
    taps: tuple[float, ...]
    mirrored: bool = False  # transposed: the right derivative, equation (2.33)

    def mirror(self) -> "Stencil":
        return replace(self, mirrored=not self.mirrored)

    def entries(self, starts: Array | int, count: int) -> Array:
        """entry(d) for `count` consecutive offsets from each of `starts`, along a last axis."""
        if self.mirrored:
            return self._left_entries(1 - count - np.asarray(starts), count)[..., ::-1]
        return self._left_entries(np.asarray(starts), count)

    @property
    def plain(self) -> "Stencil":
        """Without tempering."""
        return self

    @property
    def fading(self) -> float:
        """Far entries have the factor e^(−fading × (d − first))."""
        return 0.0

    def unfaded(self, starts: Array, count: int) -> Array:
        """The entries without that factor, of the stencil before it is mirrored."""
        return self._left_entries(starts, count)

    def envelope(self, distances: Array) -> Array:
        """How the unfaded entries fall off."""
        return distances ** (-1 - self.power)

    def _left_entries(self, starts: Array, count: int) -> Array:
        reach = len(self.taps) - 1
        k = starts[..., None] - self.first + np.arange(-reach, count)
        if k.size == 0:
            return np.zeros((*k.shape[:-1], count))
        series = binomial_series(self.power, k)
        filtered = np.convolve(series.ravel(), self.taps)[: series.size]
        return filtered.reshape(series.shape)[..., reach:]

    def matrix(self, rows: Array, columns: Array) -> Array:
        """The Toeplitz matrix (2.28) at the given rows and columns."""
        offsets = np.subtract.outer(rows, columns)
        if offsets.size == 0:
            return np.zeros(offsets.shape)
        lowest = int(offsets.min())
        return self.entries(lowest, int(offsets.max()) - lowest + 1)[offsets - lowest]

    def symbol(self, angles: Array) -> Array:
        """Σ entry(d) e^(−iθd) for θ in [−π, π]: the generating function of Definition 2.8."""
        return self._left_symbol(angles).conj() if self.mirrored else self._left_symbol(angles)

    def periodic_symbol(self, angles: Array) -> Array:
        """With 0 for the mean, which a derivative ignores and differences do not have."""
        return np.where(angles == 0, 0, self.symbol(np.where(angles == 0, np.pi, angles)))

    def _left_symbol(self, angles: Array) -> Array:
        step = np.exp(-1j * angles)
        filtered = np.zeros_like(step)
        for tap in reversed(self.taps):
            filtered *= step
            filtered += tap
        # 1 − e^(−iθ) in polar form, which keeps its digits as θ → 0.
        phase = self.power * (np.sign(angles) * np.pi - angles) / 2 - self.first * angles
        return np.abs(2 * np.sin(angles / 2)) ** self.power * np.exp(1j * phase) * filtered

    @cached_property
    def norm(self) -> float:
        return float(np.abs(self.symbol(np.linspace(0, np.pi, 65))).max())


def wsld_stencil(alpha: float, weights: Mapping[int, float]) -> Stencil:
    """Σ_p weights[p] ζ^−p (3/2 − 2ζ + ζ²/2)^α: equations (2.1) and (2.26)."""
    m = np.arange(_FILTER_TERMS)
    lubich_filter = 1.5**alpha * binomial_series(alpha, m) / 3.0**m
    shifts = range(max(weights), min(weights) - 1, -1)
    taps = np.convolve([weights.get(shift, 0.0) for shift in shifts], lubich_filter)
    return Stencil(alpha, -max(weights), tuple(taps))


def grunwald_stencil(alpha: float, shift: int) -> Stencil:
    return Stencil(alpha, -shift, (1.0,))


def flow_stencil(order: int) -> Stencil:
    """The central first difference of order 4, or of order 6 for a scheme of higher order."""
    halves = (1 / 60, -9 / 60, 45 / 60) if order > 4 else (-1 / 12, 8 / 12)
    entries = (*halves, 0, *(-entry for entry in reversed(halves)))
    return Stencil(1.0, -len(halves), tuple(np.cumsum(entries)[:-1]))
