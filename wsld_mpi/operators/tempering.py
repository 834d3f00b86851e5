"""Tempered stencils, in which a jump of d cells is rarer by ρ^d, with ρ = e^(−λh).

The left derivative has the symbol (λ + s)^α − λ^α − α λ^(α−1) s (Baeumer and Meerschaert, 2010).
Its stencil starts from a plain one, ζ^first (1 − ζ)^α T(ζ), with ρζ in place of ζ. Write

    (1 − ρζ)^α = b₀ + b₁ (1 − ζ) + (1 − ζ)² R(ζ).

A few central entries cancel the sum and the first moment. Both lie in the terms with b₀ and b₁,
so what is left divides by (1 − ζ)² with no loss of digits:

    ζ^first (1 − ζ)² [R(ζ) T(ρζ) + P(ζ)].

P is a short polynomial. In the code it is `centre`, T(ρζ) is `taps`, and λh is `rate`.
"""

import math
from dataclasses import dataclass

import numpy as np
from numpy.polynomial import polynomial
from scipy.special import binom

from wsld_mpi.grid import Array
from wsld_mpi.operators.stencil import Stencil

_LOWEST_RATE = 1e-250  # keeps the quadrature's nodes clear of underflow
_LOG_STEP = 0.2  # the trapezoidal rule in log s errs by e^(−π²/step), below round-off
_E_FOLDS = 38  # e^−38 is below round-off
_BLOCK = 256  # consecutive entries that share one table of exponentials
_SERIES_RADIUS, _SERIES_TERMS = 0.1, 16  # 0.1^16 is round-off
_VARIANCE_FROM = 1e-4  # at a lower rate the variance is right to round-off as it is


@dataclass(frozen=True, kw_only=True)
class TemperedStencil(Stencil):
    """`power` is α, less one for each time that the entries have been summed."""

    untempered: Stencil
    rate: float
    centre: tuple[float, ...]

    @property
    def plain(self) -> Stencil:
        return self.untempered

    @property
    def alpha(self) -> float:
        return self.untempered.power

    def envelope(self, distances: Array) -> Array:
        return super().envelope(distances) / (1 + self.rate * distances) ** (2 - self._differences)

    @property
    def fading(self) -> float:
        return self.rate

    def unfaded(self, starts: Array, count: int) -> Array:
        return self._entries(starts - self.first, count, is_faded=False)

    def _left_entries(self, starts: Array, count: int) -> Array:
        return self._entries(starts - self.first, count, is_faded=True)

    def _left_symbol(self, angles: Array) -> Array:
        step, difference = np.exp(-1j * angles), -np.expm1(-1j * angles)
        summed = _remainder_symbol(self.alpha, self.rate, difference)
        summed = summed * polynomial.polyval(step, self.taps) + polynomial.polyval(
            step, self.centre
        )
        return np.exp(-1j * self.first * angles) * difference**self._differences * summed

    @property
    def _differences(self) -> int:
        return round(self.power - self.alpha) + 2

    def _entries(self, starts: Array, count: int, is_faded: bool) -> Array:
        """At k = `starts` and on, counted from the first tap. Unfaded, they lack the factor ρ^k."""
        reach, differences = len(self.taps) - 1, self._differences
        k = starts[..., None] + np.arange(-reach, count)
        if not k.size:
            return np.zeros((*starts.shape, count))
        series = _remainder_series(self.alpha, self.rate, differences, k)
        taps = self.taps * np.exp(self.rate * np.arange(reach + 1))
        found = np.convolve(series.ravel(), taps)[: series.size].reshape(k.shape)[..., reach:]
        centre = np.diff(np.pad(self.centre, differences), differences)
        k = k[..., reach:]
        is_near = (k >= 0) & (k < len(centre))
        found[is_near] += centre[k[is_near]] * np.exp(self.rate * k[is_near])
        return found * np.exp(-self.rate * np.maximum(k, 0)) if is_faded else found


def tempered(plain: Stencil, drift: Stencil, rate: float) -> Stencil:
    """`drift` is the first difference that cancels the first moment, and `rate` is λh."""
    alpha = plain.power
    if not rate or alpha == 2:
        return plain
    rate, first = max(rate, _LOWEST_RATE), min(plain.first, drift.first, -1)
    taps = np.pad(plain.taps, (plain.first - first, 0))
    taps = np.pad(taps, (0, max(0, len(drift.taps) + 3 - first - len(taps))))
    offsets = first + np.arange(len(taps))
    taps = taps * np.exp(-rate * offsets)
    constant, slope, curvature = _expansion(alpha, rate)
    short = (constant + slope) * np.append(taps, 0) - slope * np.append(0, taps)
    short[-first] -= short.sum()
    short += (short @ np.append(offsets, offsets[-1] + 1)) * drift.entries(first, len(short))
    # Summed twice from the far end, so that no round-off is left over in the tail.
    centre = short[::-1].cumsum().cumsum()[::-1][2:]
    if rate > _VARIANCE_FROM:
        # A change of the scheme's own order. It makes the variance exact, and long waves stable.
        exact = binom(alpha, 2) * rate ** (alpha - 2)
        centre[-first - 1] += exact - curvature * taps.sum() - centre.sum()
    return TemperedStencil(
        alpha, first, tuple(taps), untempered=plain, rate=rate, centre=tuple(centre)
    )


def _expansion(alpha: float, rate: float) -> Array:
    """b₀, b₁ and R(1): the first Taylor coefficients of (1 − ρζ)^α in 1 − ζ."""
    k = np.arange(3)
    return binom(alpha, k) * np.exp(-rate * k) * (-math.expm1(-rate)) ** (alpha - k)


def _remainder_symbol(alpha: float, rate: float, difference: Array) -> Array:
    """R, where 1 − ζ = `difference`. By its Taylor series where the terms would cancel."""
    constant, slope, curvature = _expansion(alpha, rate)
    rho, gap = math.exp(-rate), -math.expm1(-rate)
    is_near = rho * np.abs(difference) < _SERIES_RADIUS * gap
    found, far = np.empty(difference.shape, complex), difference[~is_near]
    found[~is_near] = ((gap + rho * far) ** alpha - constant - slope * far) / far**2
    terms = binom(alpha, 2 + np.arange(_SERIES_TERMS)) / binom(alpha, 2)
    found[is_near] = curvature * polynomial.polyval(rho * difference[is_near] / gap, terms)
    return found


def _remainder_series(alpha: float, rate: float, differences: int, k: Array) -> Array:
    """The coefficients of (1 − ζ)^differences R(ζ), over ρ^k. `k` is consecutive in its last axis.

    Euler's integral for the binomial coefficients gives, for k > differences and with q = ρ e^−s,

        −sin(πα)/π ∫ e^(−ks) (e^s − 1)^α (q / (1 − q))² (1 − 1/q)^differences ds  over s > 0.
    """
    rho, first_far = math.exp(-rate), differences + 2
    smallest = math.log(min(rate, 1 / max(1, k.max()))) - _E_FOLDS / (1 + alpha)
    s = np.exp(np.arange(math.log(_E_FOLDS), smallest, -_LOG_STEP))
    rise, gap = np.expm1(s), np.expm1(s + rate)
    weights = -math.sin(math.pi * alpha) / math.pi * _LOG_STEP * s * rise ** (alpha - 2)
    weights *= (rise / gap) ** 2

    def from_block_starts(starts: Array, count: int, differences: int) -> Array:
        scaled = np.exp(-starts[..., None] * s) * (weights * (-gap) ** differences)
        return scaled @ np.exp(-np.outer(s, np.arange(count)))

    count = k.shape[-1]
    block, starts = min(count, _BLOCK), np.maximum(k[..., :1], first_far)
    far = from_block_starts(starts + np.arange(0, count, block), block, differences)
    far = np.take_along_axis(far.reshape(*k.shape[:-1], -1), np.maximum(k - starts, 0), -1)
    constant, slope, _ = _expansion(alpha, rate)
    near = np.append(1 - constant - slope, from_block_starts(np.array(1), first_far - 1, 0))
    for _ in range(differences):
        near = near - np.append(0, near[:-1]) / rho
    return np.where(k >= first_far, far, (k >= 0) * near[np.clip(k, 0, first_far - 1)])
