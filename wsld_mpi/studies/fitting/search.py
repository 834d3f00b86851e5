"""Find the values with the least misfit, by SciPy's trust-region least squares. For rank 0."""

import math
from collections.abc import Callable, Collection
from itertools import product
from typing import NamedTuple

import numpy as np
from scipy.optimize import least_squares

from wsld_mpi.errors import Error, InputError
from wsld_mpi.grid import Array
from wsld_mpi.studies.fitting.curves import Curves
from wsld_mpi.studies.fitting.limits import Limit, Limits
from wsld_mpi.studies.fitting.slopes import Residuals, Slopes
from wsld_mpi.studies.fitting.trials import Trials
from wsld_mpi.studies.fitting.unknowns import Unknowns

_FIRST_STRIDE = 0.2  # of each unknown's size: about how far off a start is
_SETTLED = 1e-5  # the relative change of the values, or of the squared misfit, at which to stop
_MOST_TRIALS = 60  # in one descent; those that converge take 5 to 25
_MOST_RESTARTS = 12  # one for each side of six unknowns
_WITHIN_REACH = 0.01  # of its stride: a value this near to a bound is tried on it
NEAR = 1e-3  # of an unknown's size


class Best(NamedTuple):
    values: Array
    curves: Curves
    cost: float


class _NewLimit(Exception):
    """The descent must start again, within narrower bounds."""


class Search:
    def __init__(
        self, unknowns: Unknowns, trials: Trials, accuracy: float, improved: Callable[[Best], None]
    ) -> None:
        self._trials, self._improved = trials, improved
        self.limits = Limits(unknowns.bounds, trials.refusal)
        self.slopes = Slopes(unknowns, trials, self.limits, accuracy)
        self._is_calibrated = False

    def descend(self, start: Array, residuals: Residuals, held: Collection[int] = ()) -> Best:
        """The unknowns in `held` keep their starting values."""
        curves = self._solved(start)
        if isinstance(curves, Error):
            raise curves
        self._best = Best(start, curves, math.inf)
        self._judged(start, curves, residuals)
        if not self._is_calibrated:
            self.slopes.calibrate(start)
            self._is_calibrated = True
        free = [number for number in range(len(start)) if number not in held]
        for _ in range(_MOST_RESTARTS if free else 0):
            try:
                self._minimise(residuals, free)
            except _NewLimit:
                continue
            values = self._best.values
            if not self.limits.release(values, NEAR * self.slopes.sizes(values)):
                break
        return self._best

    def settle(self, best: Best, residuals: Residuals) -> tuple[Best, dict[int, Limit]]:
        """Put the values that belong on their bounds there, and return those bounds too.

        A descent nears a bound ever more slowly, and a tempering near 0 trades against the flow.
        """
        near = self._limits_within(best.values, _WITHIN_REACH * self.slopes.strides(best.values))
        if not near:
            return best, {}
        start = np.array([near[k].value if k in near else x for k, x in enumerate(best.values)])
        if isinstance(self._solved(start), Curves):
            found = self.descend(start, residuals, near)
            if found.cost <= (1 + NEAR) * np.sum(residuals(best.curves) ** 2):
                return found, near
        return best, self._limits_within(best.values, NEAR * self.slopes.sizes(best.values))

    def _limits_within(self, values: Array, reaches: Array) -> dict[int, Limit]:
        return {
            number: limit
            for number, sign in product(range(len(values)), (-1, 1))
            if (
                limit := self.limits.crossed(
                    values, number, values[number] + sign * reaches[number]
                )
            )
        }

    def _minimise(self, residuals: Residuals, free: list[int]) -> None:
        """SciPy's first stride is the length of its starting vector, so the origin is moved."""
        origin, bounds = self._best.values, self.limits.bounds
        strides, count = self.slopes.strides(origin), len(residuals(self._best.curves))

        def unscaled(scaled: Array) -> Array:
            if np.allclose(scaled, _FIRST_STRIDE, 0, 1e-9):  # SciPy moves a start off its bound
                return origin
            values = origin.copy()
            values[free] += (scaled - _FIRST_STRIDE) * strides[free]
            return np.clip(values, *bounds.T)

        def tried(scaled: Array) -> Array:
            values = unscaled(scaled)
            curves = self._solved(values)
            if isinstance(curves, Curves):
                return self._judged(values, curves, residuals)
            if isinstance(curves, InputError) and self.limits.learn(self._best.values, values):
                raise _NewLimit
            return np.full(count, np.inf)  # SciPy then takes a shorter step

        with np.errstate(all="ignore"):
            least_squares(
                tried,
                np.full(len(free), _FIRST_STRIDE),
                lambda scaled: (self.slopes.jacobian(unscaled(scaled), residuals) * strides)[
                    :, free
                ],
                bounds=((bounds.T - origin) / strides)[:, free] + _FIRST_STRIDE,
                xtol=_SETTLED,
                ftol=_SETTLED,
                gtol=1e-14,
                max_nfev=_MOST_TRIALS,
            )

    def _solved(self, values: Array) -> Curves | Error:
        """Ranks that would be idle start on the differences."""
        ahead = self.slopes.neighbours(values)[: self._trials.at_once - 1]
        return self._trials.solved([values, *ahead])[0]

    def _judged(self, values: Array, curves: Curves, residuals: Residuals) -> Array:
        found = residuals(curves)
        if (cost := float(found @ found)) < self._best.cost:
            self._best = Best(values, curves, cost)
            self._improved(self._best)
        return found
