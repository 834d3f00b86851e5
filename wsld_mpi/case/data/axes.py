"""Match an array's dimensions with the case's axes, and find points among its positions."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from itertools import permutations
from typing import NamedTuple

import numpy as np

from wsld_mpi.case.data.names import NO_AXIS
from wsld_mpi.case.data.stored import Dimension, Request, Stored
from wsld_mpi.errors import InputError
from wsld_mpi.grid import Array, Grid

SAME_POSITION = 1e-3  # of a cell: positions are often saved with few digits
_ROUND_OFF = 1e-5  # of a cell, in a node's own position far from 0
_EVEN = 0.01  # of a cell, by which positions that were saved with few digits may stray


class Bracket(NamedTuple):
    """For each point, its two neighbours in the array, and the weight of the second."""

    below: Array
    above: Array
    share: Array


@dataclass(frozen=True, eq=False)
class DataAxis:
    name: str
    dimension: int  # in the stored array
    size: int
    extent: tuple[float, float]  # the lowest and the highest position
    given: Array | None = None  # the file's positions, in its own order
    rising: Array | None = None  # the same, sorted. None where they are the case's nodes
    spare: tuple[int, ...] = ()  # indices beyond a wall, whose cells lie outside the domain
    holds: bool = False  # each value until the next, where else it is linear
    is_rounded: bool = False  # to the nearest position

    def bracket(self, points: Array | float) -> Bracket:
        found = self._between(points)
        if self.is_rounded:
            nearest = np.where(found.share < 0.5 - _ROUND_OFF, found.below, found.above)
            nearest = np.where(
                np.isin(nearest, self.spare), found.below + found.above - nearest, nearest
            )
            return Bracket(nearest, nearest, np.zeros(nearest.shape))
        return found

    def _between(self, points: Array | float) -> Bracket:
        points, last = np.asarray(points, float), self.size - 1
        if self.rising is None:
            place = np.clip((points - self.extent[0]) * (last / np.ptp(self.extent)), 0, last)
            place = np.where(np.abs(place - np.rint(place)) < _ROUND_OFF, np.rint(place), place)
            return Bracket(np.floor(place).astype(int), np.ceil(place).astype(int), place % 1)
        below = np.clip(np.searchsorted(self.rising, points, "right") - 1, 0, last)
        start, end = self.rising[below], self.rising[np.minimum(below + 1, last)]
        is_between = (start < points) & (points < end) & (not self.holds)
        share = np.where(is_between, (points - start) / np.where(is_between, end - start, 1), 0)
        above = below + is_between
        if self.given is not None and self.given[0] > self.given[-1]:
            below, above = last - below, last - above
        return Bracket(below, above, share)

    def lies_on(self, points: Array) -> bool:
        share = self._between(points).share
        return bool((np.minimum(share, 1 - share) < SAME_POSITION).all())


def name_dimensions(dimensions: Sequence[Dimension], request: Request) -> dict[int, str]:
    """The axis of each dimension that is longer than 1. Those that do not tell are [z, y, x]."""
    long = [number for number, each in enumerate(dimensions) if each.size != 1]
    if request.along:
        named = range(len(dimensions)) if len(request.along) == len(dimensions) else long
        if len(request.along) != len(named):
            raise InputError(
                f"along: names {len(request.along)} axes, but the array has {_listed(dimensions)}"
            )
        return {n: axis for n, axis in zip(named, request.along, strict=True) if n in long}
    told = {n: dimensions[n].axis or "" for n in long if dimensions[n].axis in (*request.axes, "t")}
    untold = [number for number in long if number not in told]
    free = ["t"] if request.is_signal else list(reversed(request.axes))
    free = [axis for axis in free if axis not in told.values()]
    if len(request.axes) == 2 and [dimensions[number].axis for number in untold] == ["z"]:
        free = free[:1]
    guessed = dict(zip(untold, free, strict=False))
    # A vertical section is (z, x), and a column may lie along any axis. But no depth is x in 2D.
    is_upright = len(request.axes) > 1 and any(
        axis == "x" and dimensions[number].axis for number, axis in guessed.items()
    )
    if not long or len({*told.values()}) < len(told) or is_upright or len(untold) > len(free):
        raise _unmatched(dimensions, request)
    if (untold and len(untold) < len(free)) or any(dimensions[n].axis == NO_AXIS for n in untold):
        raise _unmatched(dimensions, request)
    return told | guessed


def place_in_space(
    stored: Stored, names: dict[int, str], request: Request, grid: Grid
) -> list[DataAxis]:
    """Slowest first. Refuses data that cannot serve the grid."""

    def placed(names: dict[int, str]) -> list[DataAxis]:
        order = sorted((n for n in names if names[n] != "t"), key=names.__getitem__, reverse=True)
        sizes = {n: grid.cells[grid.names.index(names[n])] + 1 for n in order}
        unplaced = [n for n in order if stored.dimensions[n].positions is None]
        if any(stored.dimensions[n].size != sizes[n] for n in unplaced):
            raise InputError(
                f"the array has shape {tuple(each.size for each in stored.dimensions)}, but the "
                f"grid needs {tuple(sizes[n] for n in sorted(order))}: with no positions, it holds "
                f"all nodes, ends included, indexed [{', '.join(names[n] for n in sorted(names))}]"
            )
        return [_place(stored, n, names[n], grid) for n in order]

    def fits(names: dict[int, str]) -> bool:
        try:
            return bool(placed(names))
        except InputError:
            return False

    untold = [n for n in names if stored.dimensions[n].axis != names[n]]
    if not (stored.has_usual_order or request.along):
        _, *others = permutations([names[n] for n in untold])
        if any(fits(names | dict(zip(untold, other, strict=True))) for other in others):
            raise InputError(
                f"does not say which of its dimensions, {_listed(stored.dimensions)}, is which "
                f'axis. Name them in that order, as in along = "{"".join(request.axes[::-1])}"'
            )
    return placed(names)


def sort_positions(name: str, positions: Array) -> Array:
    rising = positions[::-1].copy() if positions[0] > positions[-1] else positions
    if not (np.isfinite(rising).all() and (np.diff(rising) > 0).all()):
        wrong = int(np.argmin(np.diff(positions) * np.sign(positions[1] - positions[0]) > 0))
        found = f"{positions[wrong]:.10g} is followed by {positions[wrong + 1]:.10g}"
        if name == "t":
            raise InputError(f"its clock stands still or runs backward: {found}")
        raise InputError(f"the data needs two or more positions along {name}, in order; {found}")
    return rising


def _place(stored: Stored, number: int, name: str, grid: Grid) -> DataAxis:
    dimension, axis = stored.dimensions[number], grid.names.index(name)
    if not dimension.is_hint or dimension.size != grid.cells[axis] + 1:
        return _by_positions(stored, number, name, grid)
    with suppress(InputError):
        if (found := _by_positions(stored, number, name, grid)).rising is not None:
            return found
    return DataAxis(name, number, dimension.size, grid.ranges[axis])


def _by_positions(stored: Stored, number: int, name: str, grid: Grid) -> DataAxis:
    dimension, axis = stored.dimensions[number], grid.names.index(name)
    (lower, upper), slack = grid.ranges[axis], SAME_POSITION * grid.spacing[axis]
    known = dimension.positions
    on_nodes = DataAxis(name, number, dimension.size, (lower, upper))
    if known is None:
        return on_nodes
    if not isinstance(known, np.ndarray):
        raise InputError(f"its positions along {name} are dates")
    rising = sort_positions(name, known)
    if len(known) == grid.cells[axis] + 1 and (
        np.abs(known - grid.positions(axis, range(len(known)))).max() <= slack
    ):
        return replace(on_nodes, given=known)
    extent = float(rising[0]), float(rising[-1])
    first, last = extent if stored.is_result else _edges(rising, lower, upper, slack)
    if isinstance(dimension.bounds, np.ndarray):
        first, last = dimension.bounds.min(), dimension.bounds.max()
    if first > lower + slack or last < upper - slack:
        raise InputError(
            f"the data covers {name} from {first:.10g} to {last:.10g}, but the domain reaches "
            f"from {lower:.10g} to {upper:.10g}"
        )
    middles = (rising[:-1] + rising[1:]) / 2
    outside = [
        np.searchsorted(middles, lower + slack) - 1,
        np.searchsorted(middles, upper - slack) + 1,
    ]
    spare = tuple(int(n if known[0] < known[-1] else len(known) - 1 - n) for n in outside)
    return DataAxis(name, number, len(known), extent, known, rising, spare)


def _edges(positions: Array, lower: float, upper: float, slack: float) -> tuple[float, float]:
    """The outer edges of the cells, if the positions look like cells' centres and not nodes."""
    first, last, steps = float(positions[0]), float(positions[-1]), np.diff(positions)
    if min(abs(first - lower), abs(last - upper)) <= slack:
        return first, last
    singles = positions.astype(np.float32)
    rounding = float(np.spacing(np.abs(singles).max())) if (singles == positions).all() else 0
    if np.ptp(steps) <= 2 * (_EVEN * steps.mean() + rounding):
        reach = (0.5 + _EVEN) * steps.mean() + rounding
        is_enough = first - reach <= lower and upper <= last + reach
        return (lower, upper) if is_enough else (first - steps[0] / 2, last + steps[-1] / 2)
    # Uneven cells that begin at the lower wall: each edge is the last, mirrored in a centre.
    signs = (-1.0) ** np.arange(len(positions))
    edges = lower + 2 * signs * np.cumsum(signs * (positions - lower))
    fills = (np.diff(edges, prepend=lower) > 0).all() and edges[-1] > upper - _EVEN * steps[-1]
    return (lower, upper) if fills else (first, last)


def _listed(dimensions: Sequence[Dimension]) -> str:
    sizes = (f"{each.name}: {each.size}" if each.name else str(each.size) for each in dimensions)
    return f"({', '.join(sizes)})"


def _unmatched(dimensions: Sequence[Dimension], request: Request) -> InputError:
    axes = "t" if request.is_signal else ", ".join(reversed(request.axes))
    return InputError(
        f"the array has shape {_listed(dimensions)}, which does not match [{axes}]. If its axes "
        'are others, name them, slowest first, as in along = "tx"'
    )
