"""Points between the nodes: releases and wells put mass there, and probes read the solution."""

import math
from functools import reduce

import numpy as np
from scipy import sparse

from wsld_mpi.case.model import Point, Setup
from wsld_mpi.discretization.boundary import Boundary
from wsld_mpi.grid import Array, Block, magnitude
from wsld_mpi.operators.walls import wall_exponent


def point_weights(setup: Setup, point: Point, allowed: Block) -> tuple[Block, Array]:
    """The nodes of `allowed` around a point, with their Lagrange weights."""
    order, grid = setup.scheme.shifts.order, setup.grid
    width = 2 if order == 1 else 2 + order // 2 * 2  # at order 1 no weight is negative
    block, factors = allowed, []
    for axis, nodes in enumerate(allowed.nodes):
        place = (point[axis] - grid.ranges[axis][0]) / grid.spacing[axis]
        first = max(nodes.start, min(math.floor(place) + 1 - width // 2, nodes.stop - width))
        near = range(first, min(first + width, nodes.stop))
        block = block.with_nodes(axis, near)
        weights = [math.prod((place - j) / (i - j) for j in near if j != i) for i in near]
        factors.append(block.along(axis, np.array(weights, dtype=float)))
    return block, reduce(np.multiply, factors)


def _own_part(own: Block, block: Block, weights: Array) -> tuple[tuple[slice, ...], Array]:
    part = block.overlap(own)
    return own.index(part), own.reorder(weights[block.index(part)], block.order)


class PointMass:
    """A unit of mass at a point, on a rank's nodes. Weights that interpolate keep its moments."""

    def __init__(self, setup: Setup, point: Point, t: float, own: Block) -> None:
        grid, share, inside = setup.grid, 1.0, list(point)
        for axis, (lower, upper) in enumerate(grid.ranges):
            spacing, end = grid.spacing[axis], int(point[axis] > (lower + upper) / 2)
            distance = abs(point[axis] - (lower, upper)[end]) / spacing
            if distance < 1 and setup.axes[axis].has_diffusion:
                # Extrapolated weights could leave a negative mass. So the first node takes what
                # would outlive the wall from here, which falls like a power of the distance.
                inside[axis] = upper - spacing if end else lower + spacing
                share *= distance ** _survival_exponent(setup, point, t, axis, end)
        block, weights = point_weights(setup, tuple(inside), grid.interior)
        self._index, self._density = _own_part(
            own, block, share / math.prod(grid.spacing) * weights
        )

    def add_to(self, values: Array, mass: float) -> float:
        """Returns the largest magnitude added."""
        if not self._density.size:
            return 0.0
        values[self._index] += mass * self._density
        return abs(mass) * magnitude(self._density)


def _survival_exponent(setup: Setup, point: Point, t: float, axis: int, end: int) -> float:
    """The wall exponent of the adjoint equation, in which left and right change places."""
    given, interior = setup.axes[axis], setup.grid.interior
    nearest = interior
    for number, nodes in enumerate(interior.nodes):
        place = (point[number] - setup.grid.ranges[number][0]) / setup.grid.spacing[number]
        node = min(max(round(place), nodes.start), nodes.stop - 1)
        nearest = nearest.with_nodes(number, range(node, node + 1))
    sides = [field.sampler(setup.grid, nearest)(t=t).item() for field in (given.right, given.left)]
    if given.alpha == 2 or not sum(sides) > 0:
        return 1.0
    return float(wall_exponent(given.alpha, np.array(sides[end] / sum(sides))))


class Probes:
    """Gives this rank's share of each probe's value; the shares add up over the ranks."""

    def __init__(self, setup: Setup, own: Block, boundary: Boundary, reads_ends: bool) -> None:
        self._boundary = boundary
        self._near_ends = []
        columns, entries = [np.zeros(0, int)], [np.zeros(0)]
        for number, point in enumerate(setup.output.probes):
            block, weights = point_weights(setup, point, setup.grid.whole)
            index, part = _own_part(own, block, weights)
            mesh = np.ix_(*(np.arange(each.start, each.stop) for each in index))
            columns.append(np.ravel_multi_index(mesh, own.shape) if part.size else columns[0])
            entries.append(part)
            touches_end = block.overlap(setup.grid.interior).size < block.size
            if reads_ends and setup.has_boundary_values and touches_end:
                self._near_ends.append((number, block, weights))
        starts = np.cumsum([each.size for each in entries])
        flat = [np.concatenate([each.ravel() for each in parts]) for parts in (entries, columns)]
        self._matrix = sparse.csr_matrix((*flat, starts), shape=(len(starts) - 1, own.size))

    def read(self, parts: list[tuple[float, Array]], t: float) -> Array:
        values = np.sum([weight * (self._matrix @ u.reshape(-1)) for weight, u in parts], axis=0)
        for number, block, weights in self._near_ends:
            ends = np.zeros(block.shape)
            self._boundary.fill(ends, block, t)
            values[number] += np.sum(weights * ends)
        return values
