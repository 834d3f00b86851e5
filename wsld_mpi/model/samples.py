"""Many points between the nodes, of which only some are read at a time."""

import numpy as np

from wsld_mpi.case.setup import Setup
from wsld_mpi.grid import Array, Block


def lagrange_weights(setup: Setup, axis: int, x: Array, allowed: range) -> tuple[Array, Array]:
    """The nodes of `allowed` around each position, and their weights: a row for each."""
    order, grid = setup.scheme.shifts.order, setup.grid
    width = 2 if order == 1 else 2 + order // 2 * 2  # at order 1 no weight is negative
    if axis in grid.periodic:
        allowed = range(-width, grid.cells[axis] + width)  # the caller wraps them around
    place, width = (x - grid.ranges[axis][0]) / grid.spacing[axis], min(width, len(allowed))
    first = np.clip(np.floor(place) + 1 - width // 2, allowed.start, allowed.stop - width)
    near, is_other = np.arange(width), ~np.eye(width, dtype=bool)
    gaps = np.where(is_other, near[:, None] - near, 1)
    factors = ((place - first)[:, None, None] - near) / gaps
    return first.astype(int)[:, None] + near, factors.prod(axis=2, where=is_other)


class Points:
    """Gives a rank's share of the values there; the shares add up over the ranks."""

    def __init__(self, setup: Setup, places: Array, own: Block) -> None:
        """`places` is (points, axes)."""
        grid, self._factors = setup.grid, []
        for number, axis in enumerate(own.order):
            nodes, weights = lagrange_weights(setup, axis, places[:, axis], grid.whole.nodes[axis])
            if axis in grid.periodic:
                nodes %= grid.cells[axis]
            nodes -= own.nodes[axis].start
            is_own = (nodes >= 0) & (nodes < len(own.nodes[axis]))
            others = [1 + other for other in range(grid.dimension) if other != number]
            self._factors.append([np.expand_dims(e * is_own, others) for e in (nodes, weights)])

    def read(self, values: Array, points: slice) -> Array:
        """`values` are those of the rank's block, with its end nodes."""
        if not values.size:
            return np.zeros(points.stop - points.start)
        found = values[tuple(nodes[points] for nodes, _ in self._factors)]
        for _, weights in self._factors:
            found *= weights[points]
        return found.reshape(len(found), -1).sum(axis=1)
