"""How far a case's curves are from the observations."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from wsld_mpi.case.data.observations import Observations
from wsld_mpi.case.table import show
from wsld_mpi.errors import InputError
from wsld_mpi.grid import Array, magnitude
from wsld_mpi.studies.fitting.curves import Curves

# Of a curve's peak. Loggers seldom span more, and on a usual grid the foot of a front errs by more.
_FAINTEST = 1e-4
_BELOW_THE_DATA = 0.1  # of its least value; there the scale is still logarithmic to 1%
_ABOVE_RIPPLES = 10  # a ripple then leaves a residual of 5%, about that of noise
_APART = 0.25  # of its height over the background: a curve that moves less counts from its start
_FLAT = 0.01  # of the data's peaks: a model that varies by less is taken to vary by this much


class Misfit:
    """A residual is weight × (g(model) − g(observed)), with g(u) = u or else a logarithm.

    That logarithm is asinh(u / 2 floor). It equals log(u / floor) well above the floor, and stays
    finite where a trial is zero or ripples below it. Here u, like a peak, counts from the model's
    background. So nothing but `rebase` works until that is known.
    """

    def __init__(self, observed: Observations, is_log: bool, weights: Any) -> None:
        self.t, self.is_log, self._observed = observed.t, is_log, observed.u
        self._given = None if weights is None else _as_weights(weights, observed.u.shape[1])
        self._level = self._floors = np.full(observed.u.shape[1], np.nan)
        self.hidden_share = 0.0  # of a peak, below which ripples hide the values

    def rebase(self, curves: Curves) -> bool:
        """Count from their background, and say whether it is new. It may be an unknown."""
        level = self._origins(curves)
        if (np.abs(level - self._level) <= self._floors).all():
            return False
        u, self._level, self.baseline = self._observed, level, level
        excess = np.nan_to_num(u - level)
        self._signs = np.where(-excess.min(axis=0) > excess.max(axis=0), -1, 1)
        if self.is_log:  # a dip's tail leads back to the background, and a washout's to 0
            last = np.where(np.isnan(u), -np.inf, self.t[:, None]).argmax(axis=0)
            is_washout = (self._signs < 0) & (excess[last].diagonal() < excess.min(axis=0) / 2)
            self.baseline, self._signs[is_washout] = np.where(is_washout, 0, level), 1
        excess = self.excess(u)
        peaks = np.nan_to_num(np.abs(excess)).max(axis=0)
        if not peaks.any():
            raise InputError(f"observed: holds no value other than the background, {level[0]:g}")
        self._peaks = np.where(peaks > 0, peaks, peaks.max())
        default = np.ones(len(peaks)) if self.is_log else 1 / self._peaks
        weights = default if self._given is None else self._given
        is_measured = ~np.isnan(u) & (weights > 0)
        self.is_used = is_measured & (excess > 0) if self.is_log else is_measured
        self.count, self.dropped = int(self.is_used.sum()), int((is_measured ^ self.is_used).sum())
        self.u = np.where(self.is_used, u, np.nan)
        # Only the weights' ratios matter. Scaled so, residuals are near 1 at a bad start.
        self._weights = weights / (weights / default).max()
        least = np.where(self.is_used, np.abs(excess), self._peaks).min(axis=0)
        self._floors = np.maximum(_FAINTEST * self._peaks, _BELOW_THE_DATA * least * self.is_log)
        return True

    def excess(self, u: Array) -> Array:
        return self._signs * (u - self.baseline)

    def change(self, curves: Curves, centre: Curves) -> Array:
        """At all times, observed or not, as a share of how much `centre` varies."""
        return self._in_peaks(curves.at(centre.t) - centre.u) / self._variation(centre)

    def gap(self, curves: Curves) -> float:
        """The largest distance from the data, as a share of how much the curves vary."""
        return self.distance(curves, self.u) / self._variation(curves)

    def distance(self, curves: Curves, u: Array) -> float:
        """The largest from `u` at the observations, as a share of a peak."""
        return magnitude(self._in_peaks(np.where(self.is_used, curves.at(self.t) - u, 0)))

    def residuals(self, curves: Curves) -> Array:
        """Curve after curve."""
        return (self._weights * self.shares(curves) * self._units).T[self.is_used.T]

    def cost(self, curves: Curves) -> float:
        return float(np.sum(self.residuals(curves) ** 2))

    def rise_above_ripples(self, curves: Curves) -> bool:
        """Raise the floors where the model dips below zero, and say whether any has risen.

        Ahead of a front the scheme ripples, and in logarithms that would outweigh all the data.
        """
        dips = -np.where(self.is_used, self.excess(curves.at(self.t)), 0).min(axis=0)
        is_raised = (_ABOVE_RIPPLES * dips > self._floors) & self.is_log
        self._floors = np.where(is_raised, _ABOVE_RIPPLES * dips, self._floors)
        self.hidden_share = float((is_raised * self._floors / self._peaks).max())
        return bool(is_raised.any())

    def arrivals(self, curves: Curves) -> Array:
        """Those of the share that has arrived by each time. They lead to a peak that is missed."""
        order, found = np.argsort(self.t), []
        models = self._signs * (curves.u - self._origins(curves) + self._level - self.baseline)
        for model, values in zip(models.T, self.excess(self.u)[order].T, strict=True):
            if (is_used := ~np.isnan(values)).any():
                observed = np.interp(curves.t, self.t[order][is_used], values[is_used], left=0)
                model, observed = (u / (np.abs(u).sum() or 1) for u in (model, observed))
                found.append((model - observed).cumsum())
        return np.concatenate(found)

    def shares(self, curves: Curves) -> Array:
        """Unweighted, as (times, curves): in log u, or as shares of each curve's peak."""
        return (self._scaled(curves.at(self.t)) - self._scaled(self.u)) / self._units

    def size(self, curves: Curves) -> float:
        """The root mean square of the shares."""
        return float(np.sqrt(np.nanmean(self.shares(curves) ** 2)))

    def unexplained(self, curves: Curves) -> Array:
        """For each curve, the part of its variation that the model misses, noise aside.

        Von Neumann's estimate of the noise comes from the differences of successive residuals.
        """
        order, found = np.argsort(self.t), []
        observed = (self._scaled(self.u) / self._units)[order]
        for values, shares in zip(observed.T, self.shares(curves)[order].T, strict=True):
            values, shares = values[~np.isnan(values)], shares[~np.isnan(values)]
            if len(values) < 2:
                found.append(0.0)
                continue
            systematic = np.mean(shares**2) - np.mean(np.diff(shares) ** 2) / 2
            found.append(np.sqrt(max(systematic, 0) / max(values.var(), _BELOW_THE_DATA**2)))
        return np.array(found)

    def pattern(self, curves: Curves) -> tuple[float, float]:
        """The size of the part that successive shares have in common, and its significance.

        With p the products of successive shares, the size is √mean(p). Under independent noise of
        any size, the signs of p are coin tosses, so Σ sign(p)·w / √Σw² is in standard deviations.
        The weights w = √|p| let neither one large residual nor many tiny ones decide.
        """
        series = (each[~np.isnan(each)] for each in self.shares(curves)[np.argsort(self.t)].T)
        products = np.concatenate([each[1:] * each[:-1] for each in series])
        if products.sum() <= 0:
            return 0.0, 0.0
        weights = np.sqrt(np.abs(products))
        significance = np.sign(products) @ weights / np.linalg.norm(weights)
        return float(np.sqrt(products.mean())), float(significance)

    @property
    def _units(self) -> Array | float:
        return 1.0 if self.is_log else self._peaks

    def _scaled(self, u: Array) -> Array:
        return np.arcsinh(self.excess(u) / (2 * self._floors)) if self.is_log else u - self.baseline

    def _in_peaks(self, differences: Array) -> Array:
        return differences * self.is_used.any(axis=0) / self._peaks

    def _variation(self, curves: Curves) -> float:
        return max(magnitude(self._in_peaks(curves.u - self._origins(curves))), _FLAT)

    def _origins(self, curves: Curves) -> Array:
        is_apart = np.ptp(curves.u, axis=0) < _APART * np.abs(curves.u[0] - curves.level)
        return np.where(is_apart & (not self.is_log), curves.u[0], curves.level)


def _as_weights(given: Sequence[float], curves: int) -> Array:
    try:
        weights = np.atleast_1d(np.array(given, float))
    except (TypeError, ValueError):
        weights = np.zeros(0)
    if weights.shape != (curves,) or not (weights.min() >= 0 and 0 < weights.max() < np.inf):
        raise InputError(
            f"weights: expected {curves} number(s), one for each curve, none negative and not all "
            f"0; not {show(given)}"
        )
    return weights
