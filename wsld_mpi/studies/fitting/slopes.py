"""How the curves change with each unknown, by finite differences. For rank 0.

Each unknown has a *size*: a change of it that alters the curves altogether. It sets the step of a
difference, and the search's stride. Usually it is the value itself. But a start near zero says
nothing of it, and a position in map coordinates matters on a far smaller scale than its own.
"""

import math
from collections.abc import Callable

import numpy as np

from wsld_mpi.errors import Error, InputError
from wsld_mpi.grid import Array, magnitude
from wsld_mpi.studies.fitting.curves import Curves
from wsld_mpi.studies.fitting.limits import Limits, moved
from wsld_mpi.studies.fitting.trials import Trials
from wsld_mpi.studies.fitting.unknowns import Unknowns

Residuals = Callable[[Curves], Array]

_NEAR_ZERO = 0.01  # of its first size: the least size of an unknown that nears zero
# The curves' relative change for a change by one size. That of a sharp peak is about 10.
_LEAST_EFFECT, _MOST_EFFECT = 0.01, 100
_MOST_SHRUNK = 1e-6  # steps then still stand far above round-off
_GROWTH, _MOST_GROWTHS = 30, 12  # together they span 17 orders of magnitude


class Slopes:
    def __init__(self, unknowns: Unknowns, trials: Trials, limits: Limits, accuracy: float) -> None:
        """`accuracy` is that to which the curves follow the unknowns smoothly."""
        self._names, self._trials, self._limits = unknowns.names, trials, limits
        start, widths = unknowns.start, np.diff(unknowns.bounds)[:, 0]
        self._first = np.where(start == 0, np.nan_to_num(widths, posinf=1), np.abs(start))
        self._least, self._shrunk = _NEAR_ZERO * self._first, np.minimum(widths / self._first, 1)
        # Balances a forward difference's two errors, with a margin for the tails in a log fit.
        self._step = float(np.clip(math.sqrt(accuracy), 1e-4, 1e-2))
        for number in range(len(start)):
            self._require_room(start, number)

    def sizes(self, values: Array) -> Array:
        return self._shrunk * np.maximum(np.abs(values), self._least)

    def strides(self, values: Array) -> Array:
        """Sizes that let an unknown leave zero again."""
        return np.maximum(self.sizes(values), self._shrunk * self._first)

    def neighbours(self, values: Array) -> list[Array]:
        steps = self._step * self.sizes(values)
        steps = np.where(values + steps > self._limits.bounds[:, 1], -steps, steps)
        return list(values + np.diag(steps))

    def jacobian(self, values: Array, residuals: Residuals) -> Array:
        """By forward differences, or backward where the case fails ahead."""
        centre = self._centre(values)
        besides = (self._beside(values, number, centre) for number in range(len(values)))
        return np.column_stack([(residuals(c) - residuals(centre)) / step for step, c in besides])

    def calibrate(self, values: Array) -> None:
        """Enlarge the sizes that barely alter the curves."""
        centre = self._centre(values)
        for number in range(len(values)):
            _, curves = self._beside(values, number, centre)
            if _effect(curves, centre) < _LEAST_EFFECT * self._step:
                self._enlarge(values, number, centre)

    def _enlarge(self, values: Array, number: int, centre: Curves) -> None:
        low, high = self._limits.bounds[number] - values[number]
        for size in self.sizes(values)[number] * _GROWTH ** np.arange(_MOST_GROWTHS, dtype=float):
            change = min(size, high) if high >= -low or size <= high else max(-size, low)
            (curves,) = self._trials.solved([moved(values, number, values[number] + change)])
            if isinstance(curves, Error):
                return
            effect = _effect(curves, centre)
            if effect > self._step * _LEAST_EFFECT:
                self._least[number] = abs(change) / self._shrunk[number]
            if effect > _LEAST_EFFECT or abs(change) < size:
                return

    def _centre(self, values: Array) -> Curves:
        centre = self._trials.solved([values, *self.neighbours(values)])[0]
        if isinstance(centre, Error):
            raise centre
        return centre

    def _beside(self, values: Array, number: int, centre: Curves) -> tuple[float, Curves]:
        """A step that is short enough, and the curves there."""
        while True:
            for value in self._either_side(values, number):
                (curves,) = self._trials.solved([moved(values, number, value)])
                if isinstance(curves, Curves):
                    break
            is_near = isinstance(curves, Curves) and (
                _effect(curves, centre) <= _MOST_EFFECT * self._step
            )
            if is_near or not self._shrink(number):
                if isinstance(curves, Error):
                    raise self._immobile(number, values[number], str(curves))
                return value - values[number], curves

    def _require_room(self, values: Array, number: int) -> None:
        """Before any solve, so that nothing is written for a number that cannot vary."""
        while True:
            points = (moved(values, number, value) for value in self._either_side(values, number))
            if not all(reason := self._trials.refusal(point) for point in points):
                return
            if not self._shrink(number):
                raise self._immobile(number, values[number], reason or "")

    def _either_side(self, values: Array, number: int) -> tuple[float, float]:
        ahead = self.neighbours(values)[number][number]
        return ahead, 2 * values[number] - ahead

    def _shrink(self, number: int) -> bool:
        if self._shrunk[number] < _MOST_SHRUNK:
            return False
        self._shrunk[number] /= 10
        return True

    def _immobile(self, number: int, value: float, reason: str) -> InputError:
        return InputError(
            f"vary {self._names[number]}: the case fails on both sides of {value:.10g}, so it "
            f"cannot vary: {reason}"
        )


def _effect(curves: Curves, centre: Curves) -> float:
    change, peak = magnitude(curves.at(centre.t) - centre.u), magnitude(centre.u)
    return change / peak if peak else float(change > 0) * _LEAST_EFFECT
