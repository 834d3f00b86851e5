"""The range of each unknown: the user's bounds, and where the case stops being valid.

A number may enter the case through any expression, as p does in right = "D * (1 - p)". So its
valid range is not read from the case, but found by bisection once a trial has left it. The user's
bounds too count only from then on: SciPy scales its steps by the distance to a bound, however far.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from wsld_mpi.grid import Array

_HALVINGS = 20  # places a limit to a millionth of the step that crossed it
_NEAR = 1e-3  # of an unknown's size: so little room beyond a limit is of no use


class Limit(NamedTuple):
    value: float
    reason: str  # why the case is refused beyond it; empty if only the user's bound is there


class Limits:
    def __init__(self, bounds: Array, refusal: Callable[[Array], str | None]) -> None:
        self._given, self._refusal = bounds, refusal
        self.forget()

    def forget(self) -> None:
        self.bounds = np.full_like(self._given, np.inf) * [-1, 1]  # (unknowns, 2)

    def learn(self, valid: Array, refused: Array, sizes: Array) -> bool:
        """Whether one unknown alone crosses a limit on the way. The bounds then get it."""
        before = self.bounds.copy()
        for number, target in enumerate(refused):
            if limit := self.crossed(valid, number, target, sizes[number]):
                self.bounds[number, int(target > valid[number])] = limit.value
        is_pinned = self.bounds[:, 0] >= self.bounds[:, 1]
        self.bounds[is_pinned] = before[is_pinned]
        return bool((self.bounds != before).any())

    def release(self, point: Array, sizes: Array) -> bool:
        """Drop the limits at `point` that have moved with the other unknowns, if any."""
        before, reach = self.bounds.copy(), _NEAR * sizes
        for number, side in np.argwhere(np.abs(self.bounds - point[:, None]) < reach[:, None]):
            beyond = self.bounds[number, side] + (2 * side - 1) * reach[number]
            if not self.crossed(point, number, beyond, sizes[number]):
                self.bounds[number, side] = (2 * side - 1) * np.inf
        return bool((self.bounds != before).any())

    def crossed(self, point: Array, number: int, target: float, size: float) -> Limit | None:
        """The limit that an unknown meets on its way from `point` to `target`."""
        inside = point[number]
        outside = float(np.clip(target, *self._given[number]))
        reason = self._refusal(moved(point, number, outside))
        if not reason:
            if outside == target:
                return None
            beyond = outside + np.sign(target - outside) * _NEAR * size
            return Limit(outside, self._refusal(moved(point, number, beyond)) or "")
        for _ in range(_HALVINGS):
            middle = (inside + outside) / 2
            is_refused = self._refusal(moved(point, number, middle))
            inside, outside = (inside, middle) if is_refused else (middle, outside)
        plainest = _plainest(inside, outside)
        return Limit(inside if self._refusal(moved(point, number, plainest)) else plainest, reason)


def moved(point: Array, number: int, value: float) -> Array:
    return np.where(np.arange(len(point)) == number, value, point)


def _plainest(one: float, other: float) -> float:
    """The number between them with the fewest digits. Most limits are 0, 1 or 2."""
    low, high = sorted((one, other))
    candidates = (0.0, *(float(f"{(low + high) / 2:.{digits}e}") for digits in range(17)))
    return next((each for each in candidates if low <= each <= high), one)
