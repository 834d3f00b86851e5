"""Points between the nodes: releases and wells put mass there, and probes read the solution."""

from collections import defaultdict
from collections.abc import Sequence
from functools import reduce
from itertools import product

import numpy as np
from scipy import sparse

from wsld_mpi.case.ends import End
from wsld_mpi.case.setup import Point, Setup
from wsld_mpi.grid import Array, Block
from wsld_mpi.model.boundary import Boundary
from wsld_mpi.model.samples import lagrange_weights
from wsld_mpi.operators.walls import wall_exponent


def _lagrange(setup: Setup, axis: int, x: float, allowed: range) -> tuple[range, Array]:
    """The nodes of `allowed` around a position, with their weights."""
    (nodes,), (weights,) = lagrange_weights(setup, axis, np.array([x]), allowed)
    return range(int(nodes[0]), int(nodes[-1]) + 1), weights


def _pieces(setup: Setup, factors: list[tuple[range, Array]]) -> list[tuple[Block, Array]]:
    """The product of each axis's weights, cut where it wraps around."""
    grid, pieces = setup.grid, []
    by_axis = [
        _wrapped(*factor, grid.cells[axis]) if axis in grid.periodic else [factor]
        for axis, factor in enumerate(factors)
    ]
    for parts in product(*by_axis):
        block = Block(tuple(nodes for nodes, _ in parts), grid.whole.order)
        along = (block.along(axis, weights) for axis, (_, weights) in enumerate(parts))
        pieces.append((block, reduce(np.multiply, along)))
    return pieces


def _wrapped(nodes: range, weights: Array, cells: int) -> list[tuple[range, Array]]:
    """Runs of nodes from 0 to `cells` − 1, none of which comes twice."""
    if len(nodes) >= cells:
        return [(range(cells), np.bincount(np.array(nodes) % cells, weights))]
    first = nodes.start % cells
    before, after = np.split(weights, [cells - first])
    runs = (range(first, first + len(before)), before), (range(len(after)), after)
    return [run for run in runs if run[0]]


def _own_part(own: Block, block: Block, weights: Array) -> tuple[tuple[slice, ...], Array]:
    part = block.overlap(own)
    return own.index(part), own.reorder(weights[block.index(part)], block.order)


class PointMasses:
    """A unit of mass at each point, on a rank's nodes. Interpolating weights keep its moments."""

    def __init__(
        self, setup: Setup, boundary: Boundary, points: Sequence[Point], t: float, own: Block
    ) -> None:
        grid, count, factors = setup.grid, len(points), []
        # For the budget: all of it is added, and what the ends keep from the grid leaves at once.
        self.masses = np.zeros((count, 2 * grid.dimension + 1))
        self.masses[:, -1], counted, is_counted_here = 1, np.ones(count), np.ones(count, bool)
        for axis, owned in enumerate(own.nodes):
            sides, nodes, density, kept = _spread(setup, boundary, points, t, axis)
            self.masses[np.arange(count), 2 * axis + sides] = counted * (kept - 1)
            counted = counted * kept
            is_own = (nodes >= owned.start) & (nodes < owned.stop)
            is_counted_here &= is_own[:, 0]
            factors.append((nodes - owned.start, density * is_own))
        self.masses *= is_counted_here[:, None]

        flat, density = np.zeros((count, 1), int), np.ones((count, 1))
        for axis in own.order:
            nodes, weights = factors[axis]
            flat = (flat[:, :, None] * len(own.nodes[axis]) + nodes[:, None]).reshape(count, -1)
            density = (density[:, :, None] * weights[:, None]).reshape(count, -1)
        columns, places = np.nonzero(density)
        touched, rows = np.unique(flat[columns, places], return_inverse=True)
        self._index = np.unravel_index(touched, np.maximum(own.shape, 1))
        self._densities = sparse.csr_matrix(
            (density[columns, places], (rows, columns)), shape=(len(touched), count)
        )
        self.largest = np.zeros(count)
        np.maximum.at(self.largest, self._densities.indices, np.abs(self._densities.data))

    def add(self, amounts: Array, to: Array) -> None:
        """So much mass at each point, to the values of the rank's block."""
        to[self._index] += self._densities @ amounts


def _spread(
    setup: Setup, boundary: Boundary, points: Sequence[Point], t: float, axis: int
) -> tuple[Array, Array, Array, Array]:
    """Of each point along an axis: the nearer end, its nodes and densities, and the mass kept."""
    grid, rule = setup.grid, boundary.mass_rule
    (lower, upper), spacing = grid.ranges[axis], grid.spacing[axis]
    x, shares = np.array([point[axis] for point in points], float), np.ones(len(points))
    sides = (x > (lower + upper) / 2).astype(int)
    distances = np.abs(x - np.where(sides, upper, lower)) / spacing
    spreads = setup.axes[axis].has_diffusion or setup.problem.laplacian
    for n in np.flatnonzero(distances < 1) if spreads and axis not in grid.periodic else ():
        end = boundary.ends[axis][sides[n]]
        if not end.takes_flux:
            # Extrapolated weights could leave a negative mass. So the first node takes what
            # would outlive the wall from here, which falls like a power of the distance.
            x[n] = upper - spacing if end.side else lower + spacing
            if not len(end.from_neighbours):
                shares[n] = distances[n] ** _survival_exponent(setup, points[n], t, axis, end.side)
    nodes, weights = lagrange_weights(setup, axis, x, grid.unknowns.nodes[axis])
    reached = range(nodes.min(), nodes.max() + 1)
    places = nodes - reached.start
    weights *= shares[:, None] / rule.weights(axis, reached, of_flux_ends=True)[places]
    kept = (weights * rule.weights(axis, reached)[places]).sum(axis=1)
    if axis in grid.periodic:
        nodes %= grid.cells[axis]
    return sides, nodes, weights / spacing, kept


def _survival_exponent(setup: Setup, point: Point, t: float, axis: int, end: int) -> float:
    """The wall exponent of the adjoint equation, in which left and right change places."""
    given, interior = setup.axes[axis], setup.grid.interior
    if (laplacian := setup.problem.laplacian) and not (
        given.has_diffusion and given.alpha > laplacian.alpha
    ):
        return laplacian.alpha / 2
    nearest = interior
    for number, nodes in enumerate(interior.nodes):
        place = (point[number] - setup.grid.ranges[number][0]) / setup.grid.spacing[number]
        node = min(max(round(place), nodes.start), nodes.stop - 1)
        nearest = nearest.plane(number, node)
    sides = [field.sampler(setup.grid, nearest)(t=t).item() for field in (given.right, given.left)]
    if given.alpha == 2 or not sum(sides) > 0:
        return 1.0
    return float(wall_exponent(given.alpha, np.array(sides[end] / sum(sides))))


def _probe_weights(setup: Setup, ends: tuple[End, ...], x: float) -> tuple[range, Array]:
    """An end node that follows from its neighbours passes its weight on to them."""
    axis = ends[0].axis
    cells = setup.grid.cells[axis]
    shares = defaultdict(float, zip(*_lagrange(setup, axis, x, range(cells + 1)), strict=True))
    for end in (end for end in ends if len(end.from_neighbours) and end.side * cells in shares):
        weight = shares.pop(end.side * cells)
        for distance, part in enumerate(end.from_neighbours, 1):
            shares[abs(end.side * cells - distance)] += weight * part
    nodes = range(min(shares), max(shares) + 1)
    return nodes, np.array([shares[node] for node in nodes])


class Probes:
    """Gives this rank's share of each probe's value; the shares add up over the ranks."""

    def __init__(self, setup: Setup, own: Block, boundary: Boundary, reads_ends: bool) -> None:
        self._boundary = boundary
        self._near_ends = []
        columns, entries, starts = [np.zeros(0, int)], [np.zeros(0)], [0]
        for number, point in enumerate(setup.output.probes):
            factors = [
                _probe_weights(setup, *pair) for pair in zip(boundary.ends, point, strict=True)
            ]
            starts.append(starts[-1])
            for block, weights in _pieces(setup, factors):
                index, part = _own_part(own, block, weights)
                mesh = np.ix_(*(np.arange(each.start, each.stop) for each in index))
                columns.append(np.ravel_multi_index(mesh, own.shape) if part.size else columns[0])
                entries.append(part)
                starts[-1] += part.size
                touches_end = block.overlap(setup.grid.unknowns).size < block.size
                if reads_ends and setup.has_boundary_values and touches_end:
                    self._near_ends.append((number, block, weights))
        flat = [np.concatenate([each.ravel() for each in parts]) for parts in (entries, columns)]
        self._matrix = sparse.csr_matrix((*flat, starts), shape=(len(starts) - 1, own.size))

    def read(self, u: Array, t: float) -> Array:
        values = self._matrix @ u.reshape(-1) if self._matrix.shape[0] else np.zeros(0)
        for number, block, weights in self._near_ends:
            ends = np.zeros(block.shape)
            self._boundary.fill(ends, block, t)
            values[number] += np.sum(weights * ends)
        return values
