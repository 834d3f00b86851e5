"""Points between the nodes: releases and wells put mass there, and probes read the solution."""

from collections import defaultdict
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


class PointMass:
    """A unit of mass at a point, on a rank's nodes. Weights that interpolate keep its moments."""

    def __init__(
        self, setup: Setup, boundary: Boundary, point: Point, t: float, own: Block
    ) -> None:
        grid, rule, factors = setup.grid, boundary.mass_rule, []
        # For the budget: all of it is added, and what the ends keep from the grid leaves at once.
        self.masses, counted = np.append(np.zeros(2 * grid.dimension), 1.0), 1.0
        for axis, (lower, upper) in enumerate(grid.ranges):
            x, spacing, share = point[axis], grid.spacing[axis], 1.0
            end = boundary.ends[axis][int(x > (lower + upper) / 2)]
            distance = abs(x - (lower, upper)[end.side]) / spacing
            is_open = not (end.takes_flux or axis in grid.periodic)
            if (
                distance < 1
                and (setup.axes[axis].has_diffusion or setup.problem.laplacian)
                and is_open
            ):
                # Extrapolated weights could leave a negative mass. So the first node takes what
                # would outlive the wall from here, which falls like a power of the distance.
                x = upper - spacing if end.side else lower + spacing
                if not len(end.from_neighbours):
                    share = distance ** _survival_exponent(setup, point, t, axis, end.side)
            nodes, weights = _lagrange(setup, axis, x, grid.unknowns.nodes[axis])
            weights *= share / rule.weights(axis, nodes, of_flux_ends=True)
            factors.append((nodes, weights / spacing))
            kept = float(weights @ rule.weights(axis, nodes))
            self.masses[2 * axis + end.side], counted = counted * (kept - 1), counted * kept
        pieces = _pieces(setup, factors)
        parts = (_own_part(own, block, density) for block, density in pieces)
        self.pieces = [(index, density) for index, density in parts if density.size]
        first = pieces[0][0]
        self.masses *= all(a.start in b for a, b in zip(first.nodes, own.nodes, strict=True))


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
