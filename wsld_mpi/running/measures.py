"""Numbers that sum up a solution, from each rank's slab of it. All are collective."""

import math
from dataclasses import dataclass

import numpy as np
from mpi4py import MPI

from wsld_mpi.case.ends import Absorbing
from wsld_mpi.case.fields import Field
from wsld_mpi.case.setup import Setup
from wsld_mpi.grid import Array, Block, magnitude
from wsld_mpi.model.model import Model
from wsld_mpi.model.outside import inside_of
from wsld_mpi.parallel.faults import together
from wsld_mpi.results.reader import Result
from wsld_mpi.units import text_within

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


def capacity_of(setup: Setup, block: Block) -> Array:
    """On all nodes. It need not be valid on the ends, and is then 0 there."""
    assert setup.problem.capacity
    return np.nan_to_num(setup.problem.capacity.lenient.sampler(setup.grid, block)(), posinf=0)


def mass(model: Model, values: Array) -> float:
    """By the trapezoidal rule."""
    grid, slab = model.setup.grid, model.layouts.slab
    if model.setup.problem.capacity:
        values = values * capacity_of(model.setup, slab)
    if model.setup.problem.domain:
        values = values * inside_of(model.setup, slab)
    for axis, nodes in enumerate(slab.nodes):
        is_end = np.arange(nodes.start, nodes.stop) % grid.cells[axis] == 0
        values = values @ (np.where(is_end, 0.5, 1) * grid.spacing[axis])
    return model.layouts.comm.allreduce(float(values))


def max_error(model: Model, values: Array, exact: Field, t: float) -> float:
    """Over the interior nodes; NaN where `exact` is not finite, as for a release at t = 0."""
    grid, slab, error = model.setup.grid, model.layouts.slab, 0.0
    with together(model.layouts.comm):
        for part in slab.overlap(grid.unknowns).slabs():
            known = exact.sampler(grid, part)(t=t)
            error = max(error, magnitude(values[slab.index(part)] - known))
    error = model.layouts.comm.allreduce(error, op=MPI.MAX)
    return error if math.isfinite(error) else math.nan


def wall_contacts(model: Model, values: Array) -> list[WallContact]:
    """How the solution meets each wall beyond which the scheme takes it as zero."""
    grid, slab, values = model.setup.grid, model.layouts.slab, values - model.scales.offset

    def height(axis: int, node: int) -> float:
        plane = grid.unknowns.plane(axis, node).overlap(slab)
        return magnitude(values[slab.index(plane)]) if plane.size else 0.0

    depths, walls = [min(8, cells // 4) for cells in grid.cells], _absorbing_walls(model)
    nodes = [(a, abs(end * grid.cells[a] - depth)) for a, end in walls for depth in (1, depths[a])]
    heights = np.array([magnitude(values), *(height(*node) for node in nodes)])
    model.layouts.comm.Allreduce(MPI.IN_PLACE, heights, op=MPI.MAX)
    return [
        WallContact(
            f"{grid.names[axis]} = {text_within(grid.ranges[axis][end], grid.ranges[axis])}",
            near / heights[0],
            math.log(far / near) / math.log(depths[axis]),
        )
        for (axis, end), (near, far) in zip(walls, heights[1:].reshape(-1, 2), strict=True)
        if near > 0 and far > 0
    ]


def reached_walls(model: Model, result: Result) -> list[str]:
    """The plain walls at which a snapshot after the start is singular."""
    layouts, walls = (
        model.layouts,
        0 if model.setup.scheme.walls == "corrected" else len(_absorbing_walls(model)),
    )
    planes, reached = layouts.slab.nodes[-1], dict[str, None]()
    for number in range(not result.is_steady, len(result.t)):
        if len(reached) < walls:
            with together(layouts.comm):
                values = result.u[number, planes.start : planes.stop]
            reached |= {
                each.wall: None for each in wall_contacts(model, values) if each.is_singular
            }
    return list(reached)


def _absorbing_walls(model: Model) -> list[tuple[int, int]]:
    """Those on an axis with dispersion, and with cells enough to show a power."""
    if model.setup.problem.laplacian:  # it leaves them no correction
        return []
    grid, axes = model.setup.grid, model.setup.axes
    if model.setup.problem.domain:  # its edge keeps the order at 1 in any case
        return []
    ends = (end for pair in model.boundary.ends for end in pair if isinstance(end, Absorbing))
    return [
        (e.axis, e.side) for e in ends if grid.cells[e.axis] >= 12 and axes[e.axis].has_diffusion
    ]
