"""Find the values with the least misfit, by SciPy's trust-region least squares. For rank 0."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.optimize import least_squares

from wsld_mpi.errors import Error, InputError
from wsld_mpi.grid import Array, magnitude
from wsld_mpi.studies.fitting.curves import Curves
from wsld_mpi.studies.fitting.limits import Limits, moved
from wsld_mpi.studies.fitting.trials import Trials
from wsld_mpi.studies.fitting.unknowns import Unknowns

Residuals = Callable[[Curves], Array]

_FIRST_STRIDE = 0.2  # of each unknown's size: about how far off a start is
_SMALLEST_SIZE = 0.01  # of its starting size, for an unknown that nears zero
_MOST_SENSITIVITY = 100  # the curves' relative change over an unknown's; a sharp peak's is 10
_MOST_SHRUNK = 1e-6  # steps then still stand far above round-off
_SETTLED = 1e-5  # the relative change of the values, or of the squared misfit, at which to stop
_MOST_TRIALS = 60  # in one descent; those that converge take 5 to 25
_MOST_RESTARTS = 12  # one for each side of six unknowns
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
        """`accuracy` is that to which the curves follow the unknowns smoothly."""
        self._names, self._trials, self._improved = unknowns.names, trials, improved
        self.limits = Limits(unknowns.bounds, trials.refusal)
        widths = np.nan_to_num(np.diff(unknowns.bounds)[:, 0], posinf=1)
        self._first_sizes = np.where(unknowns.start == 0, widths, np.abs(unknowns.start))
        self._shrunk = np.ones(len(widths))
        # Balances a forward difference's two errors, with a margin for the tails in a log fit.
        self._step = float(np.clip(math.sqrt(accuracy), 1e-4, 1e-2))

    def sizes(self, values: Array) -> Array:
        """For each unknown, a change that alters the curves altogether."""
        return self._shrunk * np.maximum(np.abs(values), _SMALLEST_SIZE * self._first_sizes)

    def descend(self, start: Array, residuals: Residuals) -> Best:
        curves = self._trials.solved([start, *self._ahead(start)])[0]
        if isinstance(curves, Error):
            raise curves
        self._best = Best(start, curves, math.inf)
        self._judged(start, curves, residuals)
        self.jacobian(start, residuals)  # it settles the sizes
        for _ in range(_MOST_RESTARTS):
            try:
                self._minimise(residuals)
            except _NewLimit:
                continue
            if not self.limits.release(self._best.values, NEAR * self.sizes(self._best.values)):
                break
        return self._best

    def jacobian(self, values: Array, residuals: Residuals) -> Array:
        """By forward differences, or backward where the case fails ahead."""
        centre = self._trials.solved([values, *self._neighbours(values)])[0]
        assert isinstance(centre, Curves)
        columns = []
        for number in range(len(values)):
            while True:
                step, curves = self._beside(values, number)
                # A position far from the origin, say, matters on a much smaller scale than its own.
                change, peak = magnitude(curves.at(centre.t) - centre.u), magnitude(centre.u)
                is_too_far = change > _MOST_SENSITIVITY * self._step * peak > 0
                if not is_too_far or self._shrunk[number] < _MOST_SHRUNK:
                    break
                self._shrunk[number] /= 10
            columns.append((residuals(curves) - residuals(centre)) / step)
        return np.column_stack(columns)

    def _minimise(self, residuals: Residuals) -> None:
        """SciPy's first stride is the length of its starting vector, so the origin is moved."""
        origin, bounds = self._best.values, self.limits.bounds
        sizes = np.maximum(self.sizes(origin), self._shrunk * self._first_sizes)
        count = len(residuals(self._best.curves))

        def unscaled(scaled: Array) -> Array:
            return np.clip(origin + (scaled - _FIRST_STRIDE) * sizes, *bounds.T)

        def tried(scaled: Array) -> Array:
            values = unscaled(scaled)
            curves = self._trials.solved([values, *self._ahead(values)])[0]
            if isinstance(curves, Curves):
                return self._judged(values, curves, residuals)
            if isinstance(curves, InputError) and self.limits.learn(self._best.values, values):
                raise _NewLimit
            if np.allclose(scaled, _FIRST_STRIDE, 0, 1e-9):  # SciPy moved the start off a bound
                return residuals(self._best.curves)
            return np.full(count, np.inf)  # SciPy then takes a shorter step

        def slopes(scaled: Array) -> Array:
            is_start = np.allclose(scaled, _FIRST_STRIDE, 0, 1e-9)
            return self.jacobian(origin if is_start else unscaled(scaled), residuals) * sizes

        with np.errstate(all="ignore"):
            least_squares(
                tried,
                np.full(len(origin), _FIRST_STRIDE),
                slopes,
                bounds=(bounds.T - origin) / sizes + _FIRST_STRIDE,
                xtol=_SETTLED,
                ftol=_SETTLED,
                gtol=1e-14,
                max_nfev=_MOST_TRIALS,
            )

    def _judged(self, values: Array, curves: Curves, residuals: Residuals) -> Array:
        found = residuals(curves)
        if (cost := float(found @ found)) < self._best.cost:
            self._best = Best(values, curves, cost)
            self._improved(self._best)
        return found

    def _ahead(self, values: Array) -> list[Array]:
        """Ranks that would be idle start on the differences."""
        return self._neighbours(values)[: self._trials.at_once - 1]

    def _neighbours(self, values: Array) -> list[Array]:
        steps = self._step * self.sizes(values)
        steps = np.where(values + steps > self.limits.bounds[:, 1], -steps, steps)
        return list(values + np.diag(steps))

    def _beside(self, values: Array, number: int) -> tuple[float, Curves]:
        step = self._neighbours(values)[number][number] - values[number]
        for value in values[number] + step, values[number] - step:
            (curves,) = self._trials.solved([moved(values, number, value)])
            if isinstance(curves, Curves):
                return value - values[number], curves
        raise InputError(
            f"vary {self._names[number]}: the case fails on both sides of {values[number]:g}, so "
            f"it cannot vary: {curves}"
        )
