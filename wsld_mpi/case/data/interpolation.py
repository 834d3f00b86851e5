"""Data as a part of an expression. Linear interpolation keeps it within its measured range."""

from collections.abc import Callable, Mapping, Sequence
from functools import lru_cache, partial

import numpy as np

from wsld_mpi.case.data.axes import SAME_POSITION, Bracket, DataAxis
from wsld_mpi.case.data.dataset import Data
from wsld_mpi.case.expression import Node, variable
from wsld_mpi.grid import Array


def as_node(data: Data) -> Node:
    coordinates = tuple(variable(axis.name) for axis in data.space)
    in_space, time = frozenset(axis.name for axis in data.space), data.time
    if time is None:
        return Node(in_space, partial(_interpolate, data, []), coordinates, data=(data,))
    if not coordinates:
        series = partial(_in_time, time, data.read((slice(None),)).__getitem__)
        return Node(frozenset("t"), series, (variable("t"),), data=(data,))
    # The slices do not depend on t, so an evaluator keeps them, and with them what they last read.
    slices = Node(in_space, partial(_slices, data), coordinates, data=(data,))
    return Node(in_space | {"t"}, partial(_in_time, time), (slices, variable("t")), data=(data,))


def find_gap(data: Data, point: Mapping[str, float]) -> tuple[int, ...] | None:
    """The index of a missing value beside the point, the nearest first."""
    brackets = [axis.bracket(point[axis.name]) for axis in data.axes]
    wanted = [np.union1d(each.below, each.above) for each in brackets]
    gaps = np.argwhere(np.isnan(data.take(wanted)))
    places = [each.below + each.share * (each.above - each.below) for each in brackets]
    found = (tuple(int(each[n]) for each, n in zip(wanted, gap, strict=True)) for gap in gaps)
    return min(found, key=lambda index: np.abs(np.subtract(index, places)).max(), default=None)


def _interpolate(data: Data, leading: Sequence[int], *coordinates: Array) -> Array:
    """`leading` is the index along t, if there is one. The coordinates broadcast."""
    shape = np.broadcast_shapes(*map(np.shape, coordinates))
    if 0 in shape:
        return np.zeros(shape)
    brackets = [axis.bracket(points) for axis, points in zip(data.space, coordinates, strict=True)]
    wanted = [np.union1d(each.below, each.above) for each in brackets]
    values = data.take([*(np.array([n]) for n in leading), *wanted])[(0,) * len(leading)]

    def along(count: int, later: tuple[Array, ...]) -> Array:
        """Interpolated along the first `count` axes, at these indices on the later ones."""
        if not count:
            return values[later]
        k = count - 1
        return _blend(
            data.space[k], brackets[k], lambda n: along(k, (np.searchsorted(wanted[k], n), *later))
        )

    return np.asarray(along(len(brackets), ()), order="C")


def _slices(data: Data, *coordinates: Array) -> Callable[[Array], Array]:
    """The data at these points, by its index along t."""

    @lru_cache(maxsize=3)  # a step that has passed a slice looks back once, for its trend
    def one(index: int) -> Array:
        return _interpolate(data, [index], *coordinates)

    def at(indices: Array) -> Array:
        first, *others = np.unique(indices).tolist()
        values = one(first)
        for index in others:
            values = np.where(indices == index, one(index), values)
        return np.broadcast_to(values, np.broadcast_shapes(values.shape, np.shape(indices)))

    return at


def _in_time(axis: DataAxis, at: Callable[[Array], Array], t: Array | float) -> Array:
    return _blend(axis, axis.bracket(t), at)


def _blend(axis: DataAxis, bracket: Bracket, at: Callable[[Array], Array]) -> Array:
    """A missing neighbour makes a point missing, unless the point can do without it."""
    below, above, share = bracket
    first = at(below)
    if not share.any():
        return first
    second = at(above)
    with np.errstate(invalid="ignore"):
        values = first + share * (second - first)
    if np.isnan(values).any():
        sides = [(below, 1 - share, first, second), (above, share, second, first)]
        for index, weight, own, other in sides:
            is_needless = (weight < SAME_POSITION) | np.isin(index, axis.spare)
            values = np.where(np.isnan(own) & is_needless, other, values)
    return values
