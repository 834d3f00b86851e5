"""How far a run's readings are from the observations."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from scipy.spatial import KDTree

from wsld_mpi.case.table import show
from wsld_mpi.errors import InputError
from wsld_mpi.grid import Array, magnitude
from wsld_mpi.studies.fitting.gauges import Readings, Series, Trace

# Of a peak. Loggers seldom span more, and on a usual grid the foot of a front errs by more.
_FAINTEST = 1e-4
_BELOW_THE_DATA = 0.1  # of their least value; there the scale is still logarithmic to 1%
_ABOVE_RIPPLES = 10  # a ripple then leaves a residual of 5%, about that of noise
_APART = 0.25  # of its height over the background: a curve that moves less counts from its start
_ROUGH = 3  # standard deviations that noise seldom exceeds, and a ratio of noises that matters
_FLAT = 0.01  # of the data's peaks: a model that varies by less is taken to vary by this much


class Comparison:
    """Of one series. Its *shares* are g(model) − g(observed): g(u) is u / peak, or a logarithm.

    That logarithm is asinh(u / 2 floor). It equals log(u / floor) well above the floor, and stays
    finite where a trial is zero or ripples below it. Here u, like the peak, counts from the model's
    background, which `rebase` must give first.
    """

    def __init__(self, series: Series, is_log: bool, weight: float | None, power: float) -> None:
        self.series, self.u, self.is_limit = series, series.observed.u, series.observed.is_limit
        self._is_log, self._weight, self._power = is_log, weight, power
        self.level = self.floor = self.peak = np.nan

    def origin(self, trace: Trace) -> float:
        _, course, level = trace
        is_apart = np.ptp(course) < _APART * abs(course[0] - level) and not self._is_log
        return course[0] if is_apart else level

    def rebase(self, level: float) -> None:
        self.level = self.baseline = level
        excess = np.where(self.is_limit, 0, self.u - level)
        self._sign = -1 if -excess.min() > excess.max() else 1
        # A dip's tail leads back to the background, and a washout's to 0.
        is_washout = self._sign < 0 and (excess[-1] < excess.min() / 2 or not self.series.is_curve)
        if self._is_log and is_washout and self.u.max() > 0:
            self.baseline, self._sign = 0.0, 1
        self.peak = magnitude(self.excess(self.u)[~self.is_limit])
        self.is_used = (self.excess(self.u) > 0) | (not self._is_log)
        self.is_detected = self.is_used & ~self.is_limit

    def set_floor(self) -> None:
        least = self.excess(self.u).min(initial=self.peak, where=self.is_used)
        self.floor = max(_FAINTEST * self.peak, _BELOW_THE_DATA * least * self._is_log)

    @property
    def weight(self) -> float:
        """Of the whole series, beside the others."""
        if self._weight is None:
            return 1
        return self._weight * (1 if self._is_log else self.peak ** (1 - self._power))

    def residuals(self, model: Array) -> Array:
        shares, excess = self.shares(model), self.excess(self.u)
        if (noise := self.series.observed.noise) is not None:
            return (
                shares / noise * (np.hypot(excess, 2 * self.floor) if self._is_log else self.peak)
            )
        least = max(excess.min(initial=self.peak, where=excess > 0), _FAINTEST * self.peak)
        return self.weight * shares * (self.peak / np.maximum(np.abs(excess), least)) ** self._power

    def excess(self, u: Array) -> Array:
        return self._sign * (u - self.baseline)

    def shares(self, model: Array) -> Array:
        counts = self.is_used & ~(self.is_limit & (model < self.u))
        return np.where(counts, self._scaled(model) - self._scaled(self.u), 0)

    def faults(self, model: Array) -> Array:
        """The shares, but for those of observations that were said to be that rough."""
        if (noise := self.series.observed.noise) is None:
            return self.shares(model)
        is_excused = (noise > _ROUGH * noise.min()) & (np.abs(model - self.u) < _ROUGH * noise)
        return np.where(is_excused, 0, self.shares(model))

    def products(self, model: Array) -> Array:
        """Of the shares of neighbours. Independent noise gives them a mean of 0."""
        shares, observed = self.faults(model)[self.is_used], self.series.observed
        if self.series.is_curve or len(shares) < 2:
            return shares[1:] * shares[:-1]
        places = np.column_stack([observed.t, observed.places])[self.is_used]
        places = (places - places[0]) / np.maximum(np.ptp(places, axis=0), np.finfo(float).tiny)
        pairs = np.unique(np.sort(KDTree(places.round(6)).query(places.round(6), 2)[1]), axis=0)
        return shares[pairs].prod(axis=1)

    def unexplained(self, model: Array) -> float:
        """The part of the data's variation that the model misses, noise aside."""
        if not len(products := self.products(model)):
            return 0.0
        variance = max(self._scaled(self.u)[self.is_used].var(), _BELOW_THE_DATA**2)
        return np.sqrt(max(products.mean(), 0) / variance)

    def arrivals(self, trace: Trace) -> Array:
        """The model's lead in the share that has arrived by each time, or lies below each place."""
        series, observed = self.series, np.where(self.is_limit, 0, self.excess(self.u))
        model = self.excess(trace.course - self.origin(trace) + self.level)
        if series.is_curve:
            observed = np.interp(series.times, series.observed.t, observed, left=0)
        model, observed = (u / (np.abs(u).sum() or 1) for u in (model, observed))
        orders = [slice(None)] if series.is_curve else series.observed.places.T.argsort()
        return np.concatenate([(model - observed)[order].cumsum() for order in orders])

    def _scaled(self, u: Array) -> Array:
        if self._is_log:
            return np.arcsinh(self.excess(u) / (2 * self.floor))
        return (u - self.baseline) / self.peak


class Misfit:
    """The residuals are the weighted shares of all series that count."""

    def __init__(self, series: Sequence[Series], is_log: bool, weights: Any, power: float) -> None:
        given = [None] * len(series) if weights is None else _as_weights(weights, len(series))
        self.is_log, self.hidden_share = is_log, 0.0  # of a peak; ripples hide the values below it
        self.has_noise = all(each.observed.noise is not None for each in series)
        self._parts = {
            number: Comparison(each, is_log, weight, power)
            for number, (each, weight) in enumerate(zip(series, given, strict=True))
            if len(each.observed.u) and weight != 0
        }
        if not self._parts:
            raise InputError("weights: are 0 for all that was observed")

    def parts(self, readings: Readings) -> Iterator[tuple[Comparison, Trace]]:
        """Each with its trace."""
        return ((part, readings.traces[number]) for number, part in self._parts.items())

    def rebase(self, readings: Readings) -> bool:
        """Count from their background, and say whether it is new. It may be an unknown."""
        levels = {part: part.origin(trace) for part, trace in self.parts(readings)}
        if all(abs(level - part.level) <= part.floor for part, level in levels.items()):
            return False
        for part, level in levels.items():
            part.rebase(level)
        if not (highest := max(part.peak for part in levels)):
            raise InputError(f"observed: holds no value other than the background, {level:g}")
        for part in levels:
            part.peak = part.peak or highest
            part.set_floor()
        self.count = sum(int(part.is_used.sum()) for part in levels)
        self.limits = self.count - sum(int(part.is_detected.sum()) for part in levels)
        self.dropped = sum(len(part.u) for part in levels) - self.count
        return True

    def residuals(self, readings: Readings) -> Array:
        # Only the weights' ratios matter. Scaled so, residuals are near 1 at a bad start.
        largest = max(part.weight for part in self._parts.values())
        found = [part.residuals(trace.u) for part, trace in self.parts(readings)]
        return np.concatenate(found) / largest

    def cost(self, readings: Readings) -> float:
        return float(np.sum(self.residuals(readings) ** 2))

    def shares(self, readings: Readings) -> Array:
        return np.concatenate([part.shares(trace.u) for part, trace in self.parts(readings)])

    def size(self, readings: Readings) -> float:
        """The root mean square of the shares."""
        return float(np.sqrt(np.sum(self.shares(readings) ** 2) / self.count))

    def change(self, readings: Readings, centre: Readings) -> Array:
        """Over their whole course, as a share of how much `centre` varies."""
        changes = [
            (readings.traces[number].course - centre.traces[number].course) / part.peak
            for number, part in self._parts.items()
        ]
        return np.concatenate(changes) / self._variation(centre)

    def gap(self, readings: Readings) -> float:
        """The largest distance from the data, as a share of how much the readings vary."""
        gaps = (
            magnitude((t.u - part.u)[~part.is_limit]) / part.peak
            for part, t in self.parts(readings)
        )
        return max(gaps) / self._variation(readings)

    def distance(self, one: Readings, other: Readings) -> float:
        """The largest at the observations, as a share of a peak."""
        parts = self._parts.items()
        return max(magnitude(one.traces[k].u - other.traces[k].u) / part.peak for k, part in parts)

    def rise_above_ripples(self, readings: Readings) -> bool:
        """Raise the floors where the model dips below zero, and say whether any has risen.

        Ahead of a front the scheme ripples, and in logarithms that would outweigh all the data.
        """
        for part, trace in self.parts(readings) if self.is_log else ():
            floor = -_ABOVE_RIPPLES * part.excess(trace.u).min(initial=0, where=part.is_used)
            if floor > part.floor:
                part.floor, self.hidden_share = floor, max(self.hidden_share, floor / part.peak)
        return bool(self.hidden_share)

    def arrivals(self, readings: Readings) -> Array:
        """Residuals that lead to a peak that is missed altogether."""
        return np.concatenate([part.arrivals(trace) for part, trace in self.parts(readings)])

    def unexplained(self, readings: Readings) -> dict[str, float]:
        """By the label of each series."""
        return {part.series.label: part.unexplained(t.u) for part, t in self.parts(readings)}

    def pattern(self, readings: Readings) -> tuple[float, float]:
        """The size of the part that neighbours' shares have in common, and its significance.

        With p the products of their shares, the size is √mean(p). Under independent noise of any
        size, the signs of p are coin tosses, so Σ sign(p)·w / √Σw² is in standard deviations.
        The weights w = √|p| let neither one large residual nor many tiny ones decide.
        """
        products = np.concatenate([part.products(t.u) for part, t in self.parts(readings)])
        if products.sum() <= 0:
            return 0.0, 0.0
        weights = np.sqrt(np.abs(products))
        significance = np.sign(products) @ weights / np.linalg.norm(weights)
        return float(np.sqrt(products.mean())), float(significance)

    def _variation(self, readings: Readings) -> float:
        variations = (
            magnitude(trace.course - part.origin(trace)) / part.peak
            for part, trace in self.parts(readings)
        )
        return max(_FLAT, *variations)


def _as_weights(given: Sequence[float], count: int) -> list[Any]:
    try:
        weights = np.atleast_1d(np.array(given, float))
    except (TypeError, ValueError):
        weights = np.zeros(0)
    if weights.shape != (count,) or not (weights.min() >= 0 and 0 < weights.max() < np.inf):
        raise InputError(
            f"weights: expected {count} number(s), one for each curve and then one for any "
            f"samples, none negative and not all 0; not {show(given)}"
        )
    return weights.tolist()
