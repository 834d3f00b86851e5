"""Numbers that sum up a solution, from each rank's slab of it. All are collective."""

import math
from dataclasses import dataclass

import numpy as np
from mpi4py import MPI

from wsld_mpi.case.fields import Field
from wsld_mpi.grid import Array, magnitude
from wsld_mpi.model.ends import Absorbing
from wsld_mpi.parallel.faults import together
from wsld_mpi.running.simulation import Simulation

# A solution that has reached a wall falls to it like distance^σ with σ ≤ 1.
SINGULAR_EXPONENT = 1.3
_NOTICEABLE = 1e-4  # of max|u|; a wall that u barely reaches cannot err by much more


@dataclass(frozen=True)
class WallContact:
    wall: str
    height: float  # at the first node, over the largest value
    exponent: float

    @property
    def is_singular(self) -> bool:
        return self.height > _NOTICEABLE and self.exponent < SINGULAR_EXPONENT


def mass(simulation: Simulation, values: Array) -> float:
    """By the trapezoidal rule."""
    grid, slab = simulation.setup.grid, simulation.layouts.slab
    for axis, nodes in enumerate(slab.nodes):
        is_end = np.arange(nodes.start, nodes.stop) % grid.cells[axis] == 0
        values = values @ (np.where(is_end, 0.5, 1) * grid.spacing[axis])
    return simulation.comm.allreduce(float(values))


def max_error(simulation: Simulation, values: Array, exact: Field) -> float:
    """Over the interior nodes; NaN where `exact` is not finite, as for a release at t = 0."""
    grid, slab, error = simulation.setup.grid, simulation.layouts.slab, 0.0
    with together(simulation.comm):
        for part in slab.overlap(grid.unknowns).slabs():
            known = exact.sampler(grid, part)(t=simulation.t)
            error = max(error, magnitude(values[slab.index(part)] - known))
    error = simulation.comm.allreduce(error, op=MPI.MAX)
    return error if math.isfinite(error) else math.nan


def wall_contacts(simulation: Simulation, values: Array) -> list[WallContact]:
    """How the solution meets each wall beyond which the scheme takes it as zero."""
    grid, slab = simulation.setup.grid, simulation.layouts.slab

    def height(axis: int, node: int) -> float:
        plane = grid.unknowns.with_nodes(axis, range(node, node + 1)).overlap(slab)
        return magnitude(values[slab.index(plane)]) if plane.size else 0.0

    depths = [min(8, cells // 4) for cells in grid.cells]
    walls = [
        (axis, end)
        for axis, given in enumerate(simulation.setup.axes)
        for end in (0, 1)
        if isinstance(simulation.plan.equation.boundary.ends[axis][end], Absorbing)
        and depths[axis] > 2
        and given.has_diffusion
    ]
    nodes = [(a, abs(end * grid.cells[a] - depth)) for a, end in walls for depth in (1, depths[a])]
    heights = np.array([magnitude(values), *(height(*node) for node in nodes)])
    simulation.comm.Allreduce(MPI.IN_PLACE, heights, op=MPI.MAX)
    return [
        WallContact(
            f"{grid.names[axis]} = {grid.ranges[axis][end]:g}",
            near / heights[0],
            math.log(far / near) / math.log(depths[axis]),
        )
        for (axis, end), (near, far) in zip(walls, heights[1:].reshape(-1, 2), strict=True)
        if near > 0 and far > 0
    ]
