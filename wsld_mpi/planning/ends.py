"""Decide how each end of the paper's form closes the stencil, and check the ends' data."""

from collections.abc import Mapping

import numpy as np
from mpi4py import MPI

from wsld_mpi.case.ends import Absorbing, Extrapolated
from wsld_mpi.case.fields import Field, check_field
from wsld_mpi.case.setup import Setup
from wsld_mpi.errors import InputError
from wsld_mpi.model.boundary import Boundary
from wsld_mpi.model.flux import Closure
from wsld_mpi.parallel.faults import together
from wsld_mpi.parallel.layouts import Layouts

_ZERO = 1e-12  # of the case's largest value: sin(pi) is meant as zero
_FEWEST_CELLS = 4  # a parabola through an end needs two unknowns beside it, and one spare
_CHECKED_TIMES = 17


def choose_ends(setup: Setup, layouts: Layouts, closures: Mapping[int, Closure]) -> Boundary:
    """`closures` has the axes in the flux form. Collective."""
    grid, time, comm = setup.grid, setup.time, layouts.comm
    smooth = [(_is_smooth(setup, axis),) * 2 for axis in range(grid.dimension)]
    boundary = _boundary(setup, closures, np.array(smooth), np.inf)
    if not setup.has_boundary_values:
        return boundary
    if min(grid.cells) < _FEWEST_CELLS:
        raise InputError(f"boundary: values need at least {_FEWEST_CELLS} cells on each axis")

    def starts_a_derivative(axis: int, side: Field) -> bool:
        if axis in closures or setup.axes[axis].alpha == 2:
            return False
        return "t" in side.variables or check_field(side, grid, layouts.state, 0.0) > 0

    def largest_at_ends() -> float:
        times = np.linspace(time.start, time.end, _CHECKED_TIMES)
        return max(boundary.largest(layouts.slab, t) for t in times)

    with together(comm):
        is_taken = [
            [starts_a_derivative(number, side) for side in (axis.left, axis.right)]
            for number, axis in enumerate(setup.axes)
        ]
        at_start = check_field(setup.problem.initial, grid, layouts.state, time.start)
        largest = max(at_start, largest_at_ends())
    zero = _ZERO * (comm.allreduce(largest, op=MPI.MAX) or 1.0)
    boundary = _boundary(setup, closures, ~np.any(comm.allgather(is_taken), axis=0), zero)
    with together(comm):
        largest_at_ends()  # now refuses a value where a fractional derivative starts
    return boundary


def _boundary(
    setup: Setup, closures: Mapping[int, Closure], is_open: np.ndarray, zero: float
) -> Boundary:
    ends = [
        closures[axis].ends
        if axis in closures
        else tuple(
            (Extrapolated if is_open[axis, side] else Absorbing)(axis, side, field)
            for side, field in enumerate(given.boundary)
        )
        for axis, given in enumerate(setup.axes)
    ]
    return Boundary(setup.grid, ends, closures, zero)


def _is_smooth(setup: Setup, axis: int) -> bool:
    """At α = 2 the solution is smooth up to a wall, and zeros beyond it would put a kink there."""
    given, scheme = setup.axes[axis], setup.scheme
    is_wide = scheme.shifts.order > 1 and setup.grid.cells[axis] >= _FEWEST_CELLS
    return scheme.walls == "auto" and is_wide and given.alpha == 2 and given.has_diffusion
