"""Find the values with the least misfit, by SciPy's trust-region least squares. For rank 0."""

import math
from collections.abc import Callable, Collection
from typing import NamedTuple

import numpy as np
from scipy.optimize import least_squares

from wsld_mpi.errors import Error, InputError
from wsld_mpi.grid import Array
from wsld_mpi.studies.fitting.gauges import Readings
from wsld_mpi.studies.fitting.limits import Limit, Limits, moved
from wsld_mpi.studies.fitting.slopes import Residuals, Slopes
from wsld_mpi.studies.fitting.trials import Trials
from wsld_mpi.studies.fitting.uncertainty import Linearized

_SETTLED = 1e-5  # of a stride, or of the squared misfit: the change at which to stop
_MOST_TRIALS = 60  # in one descent; those that converge take 5 to 25
_MOST_RESTARTS = 24  # one for each side of six unknowns, and as many for their sizes
_OUTGROWN = 10  # the change of a size at which the strides are measured again
_BETTER = 0.9  # of the squared misfit: a gain that is worth a leap past the slopes
_AS_GOOD = 1.001  # of the squared misfit: well above what a descent leaves unsettled


class Best(NamedTuple):
    values: Array
    readings: Readings
    cost: float


class _Restart(Exception):
    """The descent must start again, within narrower bounds or with other strides."""


class Search:
    def __init__(
        self, trials: Trials, slopes: Slopes, limits: Limits, improved: Callable[[Best], None]
    ) -> None:
        self._trials, self._slopes, self._limits, self._improved = trials, slopes, limits, improved

    def descend(self, start: Array, residuals: Residuals, held: Collection[int] = ()) -> Best:
        """The unknowns in `held` keep their starting values."""
        readings = self._trials.readings(start, self.ahead(start))
        self._best = Best(start, readings, math.inf)
        self._judged(start, readings, residuals)
        free = [number for number in range(len(start)) if number not in held]
        for _ in range(_MOST_RESTARTS if free else 0):
            try:
                self._minimise(residuals, free)
            except _Restart:
                continue
            if not self._limits.release(self._best.values, self._slopes.sizes):
                break
        return self._best

    def ahead(self, values: Array) -> list[Array]:
        """Ranks that would be idle start on the differences."""
        return self._slopes.neighbours(values)[: self._trials.at_once - 1]

    def settle(self, best: Best, residuals: Residuals) -> tuple[Best, dict[int, Limit]]:
        """Hold the values that the data would take beyond a limit on it, and return those limits.

        A descent nears a bound ever more slowly, so how near it came tells nothing.
        """
        held: dict[int, Limit] = {}
        while True:
            values, found = best.values, residuals(best.readings)
            jacobian, sizes = self._slopes.jacobian(values, residuals), self._slopes.sizes
            jacobian[:, [*held]] = 0
            shifts = Linearized(jacobian, found, sizes).shift(found)
            ahead = [
                (abs((limit.value - values[k]) / shift), k, limit)
                for k, shift in enumerate(shifts)
                if shift and (limit := self._limits.crossed(values, k, values[k] + shift, sizes[k]))
            ]
            if not ahead:
                return best, held
            _, number, limit = min(ahead)  # holding the first may keep the others inside
            start = moved(values, number, limit.value)
            if isinstance(self._trials.solved(start), Error):
                return best, held
            there = self.descend(start, residuals, [*held, number])
            if there.cost > _AS_GOOD * (found @ found):
                return best, held
            best, held[number] = there, limit

    def _minimise(self, residuals: Residuals, free: list[int]) -> None:
        """In strides. SciPy's first step is as long as its starting vector, so that is all 1."""
        origin, bounds, slopes = self._best.values, self._limits.bounds, self._slopes
        self._trials.latest.clear()
        strides, sizes = slopes.strides(origin, free), slopes.sizes.copy()
        for values, readings in self._trials.latest:  # no slope leads off a flat curve, or a jump
            is_free = not np.delete(values - origin, free).any()
            if is_free and np.sum(residuals(readings) ** 2) < _BETTER * self._best.cost:
                self._judged(values, readings, residuals)
        if self._best.values is not origin:
            raise _Restart

        def unscaled(scaled: Array) -> Array:
            if np.allclose(scaled, 1, 0, 1e-9):  # SciPy moves a start off its bound
                return origin
            values = origin.copy()
            values[free] += (scaled - 1) * strides[free]
            return np.clip(values, *bounds.T)

        def tried(scaled: Array) -> Array:
            values = unscaled(scaled)
            readings = self._trials.solved(values, self.ahead(values))
            if isinstance(readings, Readings):
                return self._judged(values, readings, residuals)
            if not isinstance(readings, InputError):
                self._trials.failures.append(str(readings))
            elif self._limits.learn(self._best.values, values, sizes):
                raise _Restart
            return np.full_like(residuals(self._best.readings), np.inf)  # SciPy then steps shorter

        def jacobian(scaled: Array) -> Array:
            found = slopes.jacobian(unscaled(scaled), residuals)
            if np.abs(np.log(slopes.sizes / sizes))[free].max() > math.log(_OUTGROWN):
                self._limits.forget()
                raise _Restart
            return (found * strides)[:, free]

        with np.errstate(all="ignore"):
            least_squares(
                tried,
                np.ones(len(free)),
                jacobian,
                bounds=((bounds.T - origin) / strides)[:, free] + 1,
                xtol=_SETTLED,
                ftol=_SETTLED,
                gtol=1e-14,
                max_nfev=_MOST_TRIALS,
            )

    def _judged(self, values: Array, readings: Readings, residuals: Residuals) -> Array:
        found = residuals(readings)
        if (cost := float(found @ found)) < self._best.cost:
            self._best = Best(values, readings, cost)
            self._improved(self._best)
        return found
