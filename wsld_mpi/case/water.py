"""The flow of water through a section of the domain, by which a flux becomes a concentration."""

from collections.abc import Callable
from functools import cached_property
from itertools import pairwise, product

import numpy as np

from wsld_mpi.case.fields import Field
from wsld_mpi.case.setup import Setup
from wsld_mpi.case.switches import Switches, find_switches
from wsld_mpi.grid import Array

_STILL = 1e-9  # of the flow both ways: a smaller net flow is round-off


class Water:
    """Through the section `at` that place of an axis, toward its upper end."""

    def __init__(self, setup: Setup, axis: int, at: float) -> None:
        self._setup, self._axis, self._at = setup, axis, at
        self._velocity = setup.axes[axis].velocity

    def during(self, steps: range) -> Array:
        """The mean volume per time in each of those steps."""
        time = self._setup.time
        if "t" not in self._velocity.variables:
            return np.full(len(steps), self._flow(time.start))
        # As a plain step takes the velocity, or else as closely as the finer ones follow it.
        count = 3 if time.tolerance or time.order == 4 else 1
        nodes, weights = np.polynomial.legendre.leggauss(count)
        found = np.zeros(len(steps))
        for row, step in enumerate(steps):
            start, end = time.at(step), time.at(step + 1)
            cuts = self._switches.between(start + time.instant, end - time.instant).tolist()
            for lower, upper in pairwise([start, *cuts, end]):
                flows = [*map(self._flow, (lower + (upper - lower) * (1 + nodes) / 2).tolist())]
                found[row] += weights @ flows / 2 * (upper - lower) / (end - start)
        return found

    @cached_property
    def _switches(self) -> Switches:
        return find_switches(self._velocity, self._setup.grid, self._setup.time)

    @cached_property
    def _areas(self) -> Array:
        """Of the section's nodes, by the trapezoidal rule."""
        grid, problem = self._setup.grid, self._setup.problem
        areas = np.ones((1,) * grid.dimension)
        for axis in (axis for axis in range(grid.dimension) if axis != self._axis):
            shares = np.r_[0.5, np.ones(grid.cells[axis] - 1), 0.5]
            areas = areas * grid.whole.along(axis, grid.spacing[axis] * shares)
        if problem.domain and not problem.outside:  # no mass passes there, so no water counts
            areas = areas * (self._sampled(problem.domain.inside, 0.0) != 0)
        return areas

    def _flow(self, t: float) -> float:
        parts = self._areas * self._sampled(self._velocity, t)
        return float(parts.sum()) if abs(parts.sum()) > _STILL * np.abs(parts).sum() else 0.0

    def _sampled(self, field: Field, t: float) -> Array:
        """A field need not be valid on the ends. There it is taken from a cell further in."""
        grid = self._setup.grid
        points = grid.coordinates(grid.whole.plane(self._axis, 0))
        points[grid.names[self._axis]] = np.full((1,) * grid.dimension, self._at)
        values = field.lenient.at_points(points)(t=t)
        if np.isfinite(values).all():
            return values
        ends = zip(points.items(), grid.ranges, grid.spacing, strict=True)
        inner = {name: x.clip(lower + h, upper - h) for (name, x), (lower, upper), h in ends}
        values = np.where(np.isfinite(values), values, field.lenient.at_points(inner)(t=t))
        return np.nan_to_num(values, posinf=0, neginf=0)  # as outside a domain


def into_ends(setup: Setup) -> Callable[[range], Array]:
    """For some steps, as (steps, axes, 2), and counted like the inflow of mass."""

    def inflow(number: int, side: int, steps: range) -> Array:
        axis, at = setup.axes[number], setup.grid.ranges[number][side]
        if axis.is_periodic or not axis.is_conservative:
            return np.full(len(steps), 0 if axis.is_conservative else np.nan)
        return (1 - 2 * side) * Water(setup, number, at).during(steps)

    ends = [*product(range(setup.grid.dimension), (0, 1))]
    return lambda steps: np.transpose([inflow(*e, steps) for e in ends]).reshape(len(steps), -1, 2)


def through_planes(setup: Setup) -> Callable[[range], Array]:
    """For some steps, as (steps, planes)."""
    planes = [Water(setup, each.axis, each.at) for each in setup.output.planes]
    return lambda steps: np.transpose([each.during(steps) for each in planes])
