"""How far a case's curves are from the observations."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from wsld_mpi.case.data.observations import Observations
from wsld_mpi.case.table import show
from wsld_mpi.errors import InputError
from wsld_mpi.grid import Array
from wsld_mpi.studies.fitting.curves import Curves

# Of a curve's peak. Loggers seldom span more, and on a usual grid the foot of a front errs by more.
_FAINTEST = 1e-4
_BELOW_THE_DATA = 0.1  # of its least value; there the scale is still logarithmic to 1%
_ABOVE_RIPPLES = 10  # a ripple then leaves a residual of 5%, about that of noise


class Misfit:
    """A residual is weight × (g(model) − g(observed)), with g(u) = u or else a logarithm.

    That logarithm is asinh(u / 2 floor). It equals log(u / floor) well above the floor, and stays
    finite where a trial is zero or ripples below it.
    """

    def __init__(self, observed: Observations, is_log: bool, weights: Any) -> None:
        self.t, self.is_log, u = observed.t, is_log, observed.u
        peaks = np.nan_to_num(np.abs(u)).max(axis=0)
        self._peaks = np.where(peaks > 0, peaks, peaks.max())
        default = np.ones(len(peaks)) if is_log else 1 / self._peaks
        self._weights = default if weights is None else _as_weights(weights, len(peaks))
        is_measured = ~np.isnan(u) & (self._weights > 0)
        self.is_used = is_measured & (u > 0) if is_log else is_measured
        self.count, self.dropped = int(self.is_used.sum()), int((is_measured ^ self.is_used).sum())
        self.u = np.where(self.is_used, u, np.nan)
        # Only the weights' ratios matter. Scaled so, residuals are near 1 at a bad start.
        self._weights = self._weights / (self._weights / default).max()
        least = np.where(self.is_used, np.abs(u), self._peaks).min(axis=0)
        self._floors = np.maximum(_FAINTEST * self._peaks, _BELOW_THE_DATA * least)
        self.hidden_share = 0.0  # of a peak, below which ripples hide the values

    def residuals(self, curves: Curves) -> Array:
        """Curve after curve."""
        return (self._weights * self.shares(curves) * self._units).T[self.is_used.T]

    def cost(self, curves: Curves) -> float:
        return float(np.sum(self.residuals(curves) ** 2))

    def rise_above_ripples(self, curves: Curves) -> bool:
        """Raise the floors where the model dips below zero, and say whether any has risen.

        Ahead of a front the scheme ripples, and in logarithms that would outweigh all the data.
        """
        dips = -np.where(self.is_used, curves.at(self.t), 0).min(axis=0)
        is_raised = (_ABOVE_RIPPLES * dips > self._floors) & self.is_log
        self._floors = np.where(is_raised, _ABOVE_RIPPLES * dips, self._floors)
        self.hidden_share = float((is_raised * self._floors / self._peaks).max())
        return bool(is_raised.any())

    def arrivals(self, curves: Curves) -> Array:
        """Those of the share that has arrived by each time. They lead to a peak that is missed."""
        order, found = np.argsort(self.t), []
        for model, values in zip(curves.u.T, self.u[order].T, strict=True):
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
        return np.arcsinh(u / (2 * self._floors)) if self.is_log else u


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
