"""Checks of a case's values on the grid. All are collective, and light on memory."""

from collections.abc import Mapping

import numpy as np

from wsld_mpi.case.fields import Field, check_field, require_valid
from wsld_mpi.case.model import Axis, Setup, Time
from wsld_mpi.case.switches import Switches
from wsld_mpi.discretization.lines import Lines
from wsld_mpi.discretization.peclet import peclet_number
from wsld_mpi.discretization.wall_correction import line_shares
from wsld_mpi.grid import Block
from wsld_mpi.parallel.faults import together
from wsld_mpi.parallel.layouts import Layouts

_CHECKED_TIMES = 9


def checked_times(
    time: Time, switches: Mapping[Field, Switches], *fields: Field, count: int = _CHECKED_TIMES
) -> list[float]:
    """Some half steps, and times between the fields' switches. One if nothing depends on t."""
    if not any("t" in field.variables for field in fields):
        return [time.at(0.5)]

    def some(length: int) -> np.ndarray:
        return np.unique(np.linspace(0, length - 1, count).astype(int))

    edges = np.unique(
        np.concatenate([[time.start, time.end], *(switches[f].times for f in fields)])
    )
    between = (edges[:-1] + edges[1:])[some(len(edges) - 1)] / 2 if len(edges) > 2 else []
    return np.union1d(time.at(some(time.steps) + 0.5), between).tolist()


def check_values(setup: Setup, layouts: Layouts, switches: Mapping[Field, Switches]) -> None:
    grid, problem, time, block = setup.grid, setup.problem, setup.time, layouts.state
    with together(layouts.comm):
        for axis in setup.axes:
            for field in dict.fromkeys(axis.coefficients):
                for t in checked_times(time, switches, field):
                    check_field(field, grid, block, t, field is not axis.velocity)
        check_field(problem.initial, grid, block, time.start)
        for field in (problem.source, *(well.rate for well in problem.wells)):
            check_field(field, grid, block, time.at(0.5))
        if problem.exact is not None:
            check_field(problem.exact, grid, block, time.end)
        if problem.reaction is not None:
            for slab in block.slabs():
                u = np.broadcast_to(problem.initial.sampler(grid, slab)(t=time.start), slab.shape)
                rates = problem.reaction.sampler(grid, slab)(u=u, t=time.at(0.5))
                require_valid(problem.reaction, rates, grid, slab, time.at(0.5))
    for number, axis in enumerate(setup.axes) if setup.scheme.walls == "corrected" else ():
        for t in checked_times(time, switches, axis.left, axis.right):
            _require_constant_skew(setup, layouts, number, t)


def peclet_numbers(
    setup: Setup, layouts: Layouts, switches: Mapping[Field, Switches]
) -> list[float]:
    """For each axis, at the checked times. A run also takes note of every step's."""
    with together(layouts.comm):
        own = [
            max(
                _peclet_number(setup, axis, layouts.state, t)
                for t in checked_times(setup.time, switches, *axis.coefficients)
            )
            for axis in setup.axes
        ]
    return np.max(layouts.comm.allgather(own), axis=0).tolist()


def unequal_lines(setup: Setup, layouts: Layouts) -> str | None:
    """Names a coefficient that differs between the lines of its axis, if there is one."""
    with together(layouts.comm):
        varying = [
            (number, f"{field.key} differs between the lines along {axis.name}")
            for number, axis in enumerate(setup.axes)
            for field in axis.coefficients
            if _varies_across_lines(setup, field, number, layouts.state)
        ]
    return min(layouts.comm.allreduce(varying), default=(0, None))[1]


def _varies_across_lines(setup: Setup, field: Field, axis: int, block: Block) -> bool:
    grid, t = setup.grid, setup.time.at(0.5)
    if not field.variables - {grid.names[axis], "t"}:
        return False
    if "t" in field.variables:
        return True
    for slab in block.slabs():
        first_line = Block((range(1, 2),) * grid.dimension, slab.order)
        first_line = first_line.with_nodes(axis, slab.nodes[axis])
        if (field.sampler(grid, slab)(t=t) != field.sampler(grid, first_line)(t=t)).any():
            return True
    return False


def _peclet_number(setup: Setup, axis: Axis, block: Block, t: float) -> float:
    grid, largest = setup.grid, 0.0
    spacing = grid.spacing[grid.names.index(axis.name)]
    for slab in () if axis.velocity.is_zero else block.slabs():
        left, right, flow = (field.sampler(grid, slab)(t=t) for field in axis.coefficients)
        diffusion = axis.scale * (left + right) / spacing**axis.alpha
        largest = max(largest, peclet_number(axis.alpha, diffusion, flow / spacing))
    return largest


def _require_constant_skew(setup: Setup, layouts: Layouts, number: int, t: float) -> None:
    axis, grid = setup.axes[number], setup.grid
    lines = Lines(grid, layouts, layouts.blocks[number], grid.interior.nodes[number])
    with together(layouts.comm):
        left, right = (lines.sample(field, t, True, False) for field in (axis.left, axis.right))
    with together(layouts.comm):
        line_shares(axis, left, left + right, lines.comm)
