"""Decide how each end of the paper's form closes the stencil, and check the ends' data."""

from collections.abc import Mapping

import numpy as np

from wsld_mpi.case.ends import Absorbing, End, Extrapolated, HeldBeyond, Periodic
from wsld_mpi.case.fields import Field, check_field
from wsld_mpi.case.setup import Setup
from wsld_mpi.errors import InputError
from wsld_mpi.grid import Block, Grid
from wsld_mpi.model.boundary import Boundary
from wsld_mpi.model.flux import Closure
from wsld_mpi.model.state import Scales
from wsld_mpi.parallel.faults import together
from wsld_mpi.parallel.layouts import Layouts

_ZERO = 1e-12  # of the case's largest value: sin(pi) is meant as zero
_FAINT = 1e-4  # of the same: values below it do not change how the ends are closed
_FEWEST_CELLS = 4  # a parabola through an end needs two unknowns beside it, and one spare
_CHECKED_TIMES = 17


def choose_ends(
    setup: Setup, layouts: Layouts, closures: Mapping[int, Closure], scales: Scales
) -> Boundary:
    """`closures` has the axes in the flux form. Collective."""
    grid, time, comm = setup.grid, setup.time, layouts.comm
    size = scales.typical + abs(scales.level)
    starts = np.zeros((grid.dimension, 2), bool)  # whether a fractional derivative does, at an end
    if setup.has_boundary_values:
        if any(n < _FEWEST_CELLS for k, n in enumerate(grid.cells) if k not in grid.periodic):
            raise InputError(f"boundary: values need at least {_FEWEST_CELLS} cells on each axis")
        with together(comm):
            for number, axis in enumerate(setup.axes):
                if axis.alpha < 2 and not axis.is_conservative:
                    starts[number] = [
                        _is_used(f, grid, layouts.state) for f in (axis.left, axis.right)
                    ]
        starts = np.any(comm.allgather(starts), axis=0)
    # Order 1 gains nothing from a fitted curve, unless its walls are corrected.
    can_fit = setup.scheme.shifts.order > 1 or setup.scheme.walls == "corrected"
    is_fitted = can_fit and setup.has_boundary_values and scales.at_ends > _FAINT * size

    def end(axis: int, side: int, datum: Field) -> End:
        if axis in grid.periodic:
            return Periodic(axis, side, datum)
        if axis in closures:
            return closures[axis].ends[side]
        is_singular = starts[axis, side] or (
            setup.problem.laplacian and not setup.axes[axis].has_diffusion
        )
        if not is_singular and (is_fitted or _is_smooth(setup, axis)):
            return Extrapolated(axis, side, datum)
        return (Absorbing if starts[axis, side] or datum.is_zero else HeldBeyond)(axis, side, datum)

    ends = [(end(k, 0, a.boundary[0]), end(k, 1, a.boundary[1])) for k, a in enumerate(setup.axes)]
    boundary = Boundary(grid, ends, closures, _ZERO * size)
    with together(comm):
        for t in np.linspace(time.start, time.end, _CHECKED_TIMES * setup.has_boundary_values):
            boundary.largest(layouts.slab, t)  # refuses a value where a derivative starts
    return boundary


def _is_used(coefficient: Field, grid: Grid, block: Block) -> bool:
    return "t" in coefficient.variables or check_field(coefficient, grid, block, 0.0) > 0


def _is_smooth(setup: Setup, axis: int) -> bool:
    """At α = 2 the solution is smooth up to a wall, and zeros beyond it would put a kink there."""
    given, scheme = setup.axes[axis], setup.scheme
    is_wide = scheme.shifts.order > 1 and setup.grid.cells[axis] >= _FEWEST_CELLS
    return scheme.walls == "auto" and is_wide and given.alpha == 2 and given.has_diffusion
