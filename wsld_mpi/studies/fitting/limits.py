"""The range of each unknown: the user's bounds, and where the case stops being valid.

A number may enter the case through any expression, as p does in right = "D * (1 - p)". So its
valid range is not read from the case, but found by bisection once a trial has left it.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from wsld_mpi.grid import Array

_HALVINGS = 20  # places a limit to a millionth of the step that crossed it


class Limit(NamedTuple):
    value: float
    reason: str  # why the case is refused beyond it; empty for a user's bound


class Limits:
    def __init__(self, bounds: Array, refusal: Callable[[Array], str | None]) -> None:
        self._given, self._refusal = bounds, refusal
        self.bounds = bounds.copy()  # (unknowns, 2)

    def forget(self) -> None:
        self.bounds = self._given.copy()

    def learn(self, valid: Array, refused: Array) -> bool:
        """Whether one unknown alone crosses a limit on the way. The bounds then get it."""
        before = self.bounds.copy()
        for number, target in enumerate(refused):
            if limit := self.crossed(valid, number, target):
                self.bounds[number, int(target > valid[number])] = limit.value
        is_pinned = self.bounds[:, 0] >= self.bounds[:, 1]
        self.bounds[is_pinned] = before[is_pinned]
        return bool((self.bounds != before).any())

    def release(self, point: Array, reach: Array) -> bool:
        """Drop the limits within `reach` that have moved with the other unknowns, if any."""
        is_near = (np.abs(self.bounds - point[:, None]) < reach[:, None]) & (
            self.bounds != self._given
        )
        before = self.bounds.copy()
        for number, side in np.argwhere(is_near):
            beyond = self.bounds[number, side] + (2 * side - 1) * reach[number]
            if not self._refusal(moved(point, number, beyond)):
                self.bounds[number, side] = self._given[number, side]
        return bool((self.bounds != before).any())

    def crossed(self, point: Array, number: int, target: float) -> Limit | None:
        """The limit that an unknown meets on its way from `point` to `target`."""
        inside = point[number]
        outside = float(np.clip(target, *self._given[number]))
        reason = self._refusal(moved(point, number, outside))
        if not reason:
            return Limit(outside, "") if outside != target else None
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
