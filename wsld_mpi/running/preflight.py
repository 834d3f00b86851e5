"""Checks of a case's values on the grid, before anything is computed or written."""

import math

import numpy as np
from mpi4py import MPI

from wsld_mpi.case.fields import Field, check_field, require_valid
from wsld_mpi.case.model import Axis, Setup
from wsld_mpi.discretization.wall_correction import SAME_SKEW, uneven_skew
from wsld_mpi.errors import InputError
from wsld_mpi.grid import Block
from wsld_mpi.parallel.faults import together
from wsld_mpi.parallel.layouts import Layouts
from wsld_mpi.stepping.sweeps import is_unsplit

_CHECKED_TIMES = 9
_LARGEST_PECLET = 2


def check_values(setup: Setup, layouts: Layouts) -> list[str]:
    """Refuse wrong values, and return warnings. Collective, and light on memory."""
    grid, problem, time, comm = setup.grid, setup.problem, setup.time, layouts.comm
    steps = np.unique(np.linspace(0, time.steps - 1, _CHECKED_TIMES).astype(int))
    half_steps = [(step + 0.5) * time.tau for step in steps]
    peclet_numbers = []
    with together(comm):
        for axis in setup.axes:
            for field in dict.fromkeys(axis.coefficients):
                for t in half_steps if "t" in field.variables else half_steps[:1]:
                    check_field(field, grid, layouts.state, t, field is not axis.velocity)
            peclet_numbers.append(_peclet_number(setup, axis, layouts.state))
        check_field(problem.initial, grid, layouts.state, 0.0)
        check_field(problem.source, grid, layouts.state, half_steps[0])
        if problem.exact is not None:
            check_field(problem.exact, grid, layouts.state, time.end)
        if problem.reaction is not None:
            for slab in layouts.state.slabs():
                u = np.broadcast_to(problem.initial.sampler(grid, slab)(t=0.0), slab.shape)
                rates = problem.reaction.sampler(grid, slab)(u=u, t=half_steps[0])
                require_valid(problem.reaction, rates, grid, slab, half_steps[0])
    if setup.solver.method == "direct" and (obstacle := direct_obstacle(setup, layouts)):
        raise InputError(f'solver.method: "direct" does not apply: {obstacle}; use "gmres"')
    for number, axis in enumerate(setup.axes) if setup.scheme.walls == "corrected" else ():
        for t in half_steps if axis.depends_on_time else half_steps[:1]:
            _require_constant_skew(setup, layouts, number, t)
    return [
        f"the grid is too coarse for the flow along {axis.name}: the cell Péclet number reaches "
        f"{peclet:.3g}, and above {_LARGEST_PECLET} sharp fronts ripple. Raise {axis.name}.cells"
        for axis, peclet in zip(setup.axes, np.max(comm.allgather(peclet_numbers), 0), strict=True)
        if peclet > _LARGEST_PECLET
    ]


def direct_obstacle(setup: Setup, layouts: Layouts) -> str | None:
    """Why the direct solver cannot serve this case, if it cannot. Collective."""
    if is_unsplit(setup):
        return 'it solves along lines, and scheme.splitting = "none" has none'
    with together(layouts.comm):
        varying = [
            f"{field.key} differs between the lines along {axis.name}, so they share no matrix"
            for number, axis in enumerate(setup.axes)
            for field in axis.coefficients
            if _varies_across_lines(setup, field, number, layouts.state)
        ]
    return next((found[0] for found in layouts.comm.allgather(varying) if found), None)


def _varies_across_lines(setup: Setup, field: Field, axis: int, block: Block) -> bool:
    grid, t = setup.grid, setup.time.tau / 2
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


def _peclet_number(setup: Setup, axis: Axis, block: Block) -> float:
    """Flow against damping, for a wave of one radian per cell."""
    grid, largest = setup.grid, 0.0
    spacing = grid.spacing[grid.names.index(axis.name)]
    damping = axis.scale * abs(math.cos(math.pi * axis.alpha / 2)) / spacing ** (axis.alpha - 1)
    for slab in () if axis.velocity.is_zero else block.slabs():
        left, right, flow = (f.sampler(grid, slab)(t=setup.time.tau / 2) for f in axis.coefficients)
        with np.errstate(all="ignore"):
            ratios = np.where(flow == 0, 0, np.abs(flow) / (damping * (left + right)))
        largest = max(largest, float(ratios.max()))
    return largest


def _require_constant_skew(setup: Setup, layouts: Layouts, number: int, t: float) -> None:
    axis, grid = setup.axes[number], setup.grid
    spread, lowest, highest = 0.0, math.inf, -math.inf
    with together(layouts.comm):
        for slab in layouts.blocks[number].slabs():
            left, right = (field.sampler(grid, slab)(t=t) for field in (axis.left, axis.right))
            with np.errstate(all="ignore"):
                share = left / (left + right)  # NaN where there is no diffusion
            low = np.fmin.reduce(share, axis=-1, initial=math.inf)
            high = np.fmax.reduce(share, axis=-1, initial=-math.inf)
            spread = max(spread, float(np.max(high - low)))
            lowest, highest = min(lowest, float(low.min())), max(highest, float(high.max()))
    if grid.dimension == 1:  # the one line spans slabs and ranks
        spread = layouts.comm.allreduce(highest, MPI.MAX) - layouts.comm.allreduce(lowest, MPI.MIN)
    if layouts.comm.allreduce(spread, MPI.MAX) > SAME_SKEW:
        raise uneven_skew(axis)
