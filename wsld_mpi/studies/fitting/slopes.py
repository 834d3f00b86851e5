"""How the readings change with each unknown, by finite differences. For rank 0.

Each unknown has a *size*: the change of it that, at its present slope, would alter the readings by
as much as they vary. It is measured, since the value says nothing of it: that may be 0, a time on
a Unix clock or a map coordinate. The value only suggests the first step to try.
"""

import math
from collections.abc import Callable

import numpy as np

from wsld_mpi.errors import Error, InputError
from wsld_mpi.grid import Array, magnitude
from wsld_mpi.studies.fitting.gauges import Readings
from wsld_mpi.studies.fitting.limits import moved
from wsld_mpi.studies.fitting.misfit import Misfit
from wsld_mpi.studies.fitting.trials import Trials
from wsld_mpi.studies.fitting.unknowns import Unknowns

Residuals = Callable[[Readings], Array]

_LEEWAY = 4  # by which a step's effect may miss its aim; a slope's error then stays below 1e-3
_LEAP, _MOST_TRIES = 1e4, 16  # 8 leaps span any choice of units, and 8 halvings then narrow one
_FAINT = 0.01  # of the effect aimed at: less may be the solver's noise
_ROUND_OFF = 1e-13  # of a value: a case takes a number nearer than this to a whole one for whole
_STRIDE = 0.2  # of a size: a peak's height or place is still nearly linear over that


class Slopes:
    def __init__(self, unknowns: Unknowns, trials: Trials, misfit: Misfit, accuracy: float) -> None:
        """`accuracy` is that to which the readings follow the unknowns smoothly."""
        self._names, self._trials, self._misfit = unknowns.names, trials, misfit
        # Balances a forward difference's two errors, with a margin for the tails in a log fit.
        self._aim = float(np.clip(math.sqrt(accuracy), 1e-4, 1e-2))
        self.sizes = np.where(unknowns.start == 0, 1.0, np.abs(unknowns.start))
        self._steps = self._aim * self.sizes
        self._idle: dict[int, Readings] = {}  # unknowns with no effect, and where that was found
        for number in range(len(self.sizes)):
            self._require_room(unknowns.start, number)

    def neighbours(self, values: Array) -> list[Array]:
        return list(values + np.diag(self._steps))

    def jacobian(self, values: Array, residuals: Residuals) -> Array:
        """It measures the sizes anew. A column is 0 if its unknown has no effect."""
        centre, besides = self._differences(values)
        return np.column_stack([(residuals(c) - residuals(centre)) / step for step, c in besides])

    def strides(self, values: Array, free: list[int]) -> Array:
        """Changes over which the readings follow their slope: a mass may cross any gap at once."""
        (centre, besides), change = self._differences(values), self._misfit.change
        strides = _STRIDE * self.sizes * max(1, self._misfit.gap(centre))
        for number in free:
            step, beside = besides[number]
            while beside is not centre and strides[number] > _LEEWAY * abs(step):
                taken, readings = self._either_side(values, number, strides[number])
                if isinstance(readings, Readings):
                    expected = change(beside, centre) * taken / step
                    if magnitude(change(readings, centre) - expected) < magnitude(expected) / 2:
                        break
                strides[number] /= _LEEWAY
        return strides

    def _differences(self, values: Array) -> tuple[Readings, list[tuple[float, Readings]]]:
        centre = self._trials.readings(values, self.neighbours(values))
        return centre, [self._beside(values, number, centre) for number in range(len(values))]

    def _beside(self, values: Array, number: int, centre: Readings) -> tuple[float, Readings]:
        """A step with about the effect aimed at, and the readings there; or else `centre`."""
        step, short, long, found = self._steps[number], 0.0, math.inf, (0.0, 0.0, centre)
        was_idle = number in self._idle and self._effect(self._idle[number], centre) < _STRIDE
        for _ in range(_MOST_TRIES):
            taken, readings = self._either_side(values, number, step)
            ratio = self._effect(readings, centre) / self._aim
            if isinstance(readings, Readings) and ratio <= _LEEWAY:
                short, found = step, (ratio, taken, readings)
                if ratio >= 1 / _LEEWAY or (was_idle and ratio < _FAINT):
                    break
            else:
                long = step
            leap = min(max(ratio, 1 / _LEAP), _LEAP)
            step = math.sqrt(short * long) if short and long < math.inf else step / leap
        ratio, taken, readings = found
        if ratio < _FAINT:
            self._idle[number] = self._idle[number] if was_idle else centre
            return self._steps[number], centre
        self._steps[number], self.sizes[number] = short, abs(taken) / (ratio * self._aim)
        return taken, readings

    def _effect(self, readings: Readings | Error, centre: Readings) -> float:
        if isinstance(readings, Error):
            return math.inf
        return magnitude(self._misfit.change(readings, centre))

    def _either_side(
        self, values: Array, number: int, step: float
    ) -> tuple[float, Readings | Error]:
        """Forward, or backward where the case fails ahead."""
        for value in values[number] + step, values[number] - step:
            if isinstance(readings := self._trials.solved(moved(values, number, value)), Readings):
                break
        return value - values[number], readings

    def _require_room(self, values: Array, number: int) -> None:
        """Before any solve, so that nothing is written for a number that cannot vary."""
        value, steps = values[number], self._steps[number] / _LEAP ** np.arange(_MOST_TRIES)
        steps = steps[steps > _ROUND_OFF * abs(value)]
        points = [moved(values, number, value + step) for step in np.outer(steps, [1, -1]).flat]
        if all(map(self._trials.refusal, points)):
            raise InputError(
                f"vary {self._names[number]}: the case fails on both sides of {value:.15g}, so it "
                f"cannot vary: {self._trials.refusal(points[0])}"
            )
