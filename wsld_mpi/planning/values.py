"""Checks of a case's values on the grid. All are collective, and light on memory."""

from collections.abc import Mapping
from itertools import product

import numpy as np

from wsld_mpi.case.fields import Field, check_field, require_valid
from wsld_mpi.case.setup import Setup, Time
from wsld_mpi.case.switches import Switches
from wsld_mpi.model.lines import Lines, lines_of
from wsld_mpi.model.wall_correction import WallCorrection
from wsld_mpi.parallel.faults import Faults, together
from wsld_mpi.parallel.layouts import Layouts

_CHECKED_TIMES = 9  # each costs a pass over the grid; the run checks every step anyway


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
        for lines in _all_lines(setup, layouts):
            for field in dict.fromkeys(lines.given.coefficients):
                for t, slab in product(checked_times(time, switches, field), lines.block.slabs()):
                    lines.sample(field, t, slab)
        for field in [problem.laplacian.coefficient] if problem.laplacian else []:
            for t in checked_times(time, switches, field):
                check_field(field, grid, block, t, nonnegative=True)
        check_field(problem.initial, grid, block, time.start)
        _check_slices(setup, layouts, switches)
        for field in (problem.source, *(well.rate for well in problem.wells)):
            check_field(field, grid, block, time.at(0.5))
        if problem.exact is not None:
            check_field(problem.exact, grid, block, time.end)
        if problem.reaction is not None:
            for slab in block.slabs():
                u = np.broadcast_to(problem.initial.sampler(grid, slab)(t=time.start), slab.shape)
                rates = problem.reaction.sampler(grid, slab)(u=u, t=time.at(0.5))
                require_valid(problem.reaction, rates, grid, slab, time.at(0.5))
    for lines in _all_lines(setup, layouts) if setup.scheme.walls == "corrected" else ():
        if not (lines.given.is_conservative or lines.given.is_periodic):
            _check_corrected_walls(setup, layouts, lines, switches)


def _check_corrected_walls(
    setup: Setup, layouts: Layouts, lines: Lines, switches: Mapping[Field, Switches]
) -> None:
    axis, faults = lines.given, Faults(layouts.comm)
    walls = WallCorrection.of_axis(setup, lines.axis, (), layouts.comm, lines.comm)
    for t in checked_times(setup.time, switches, *axis.coefficients):
        rates = lines.rates(t, 1.0, faults)
        left, right, flow = (rates.get(name, lines.zeros()) for name in ("left", "right", "flow"))
        walls.shares(left, left + right, flow, faults)
        faults.agree()


def _check_slices(setup: Setup, layouts: Layouts, switches: Mapping[Field, Switches]) -> None:
    """Every slice of a grid in time, so that a gap does not stop the run when it is far along."""
    grid, block = setup.grid, layouts.state

    def times(field: Field) -> list[float]:
        if not any(data.time and data.space for data in field.data):
            return []
        edges = np.union1d([setup.time.start, setup.time.end], switches[field].times)
        return ((edges[:-1] + edges[1:]) / 2).tolist()

    problem = setup.problem
    places = [(field, block) for field in (problem.source, problem.reaction) if field]
    places += [(problem.laplacian.coefficient, block)] if problem.laplacian else []
    for lines in _all_lines(setup, layouts):
        places += [(f, grid.face(block, lines.axis, s)) for s, f in enumerate(lines.given.boundary)]
        for field in dict.fromkeys(lines.given.coefficients):
            for slab, t in product(lines.block.slabs(), times(field)):
                lines.sample(field, t, slab)
    for field, place in places:
        for slab in place.slabs() if block.size and times(field) else ():
            sample, u = field.sampler(grid, slab), None
            if "u" in field.variables:
                u = problem.initial.sampler(grid, slab)(t=setup.time.start)
            for t in times(field):
                require_valid(field, sample(t=t, u=u), grid, slab, t)


def peclet_numbers(
    setup: Setup, layouts: Layouts, switches: Mapping[Field, Switches]
) -> list[float]:
    """For each axis, at the checked times. A run also takes note of every step's."""
    with together(layouts.comm):
        own = [
            max(
                _peclet_number(lines, t)
                for t in checked_times(setup.time, switches, *lines.given.coefficients)
            )
            for lines in _all_lines(setup, layouts)
        ]
    return np.max(layouts.comm.allgather(own), axis=0).tolist()


def unequal_lines(setup: Setup, layouts: Layouts) -> str | None:
    """Names a coefficient that differs between the lines of its axis, if there is one."""
    with together(layouts.comm):
        varying = [
            (lines.axis, f"{field.key} differs between the lines along {lines.given.name}")
            for lines in _all_lines(setup, layouts)
            for field in lines.given.coefficients
            if _varies(setup, lines, field, {*range(setup.grid.dimension)} - {lines.axis})
        ]
    return min(layouts.comm.allreduce(varying), default=(0, None))[1]


def unconserved(setup: Setup, layouts: Layouts) -> list[str]:
    """A note for each axis along which the paper's form makes or loses mass."""
    with together(layouts.comm):
        varying = [
            (lines.axis, field.key)
            for lines in _all_lines(setup, layouts)
            for field in (() if lines.given.is_conservative else lines.given.coefficients)
            if _varies(setup, lines, field, {lines.axis})
        ]
    keys = dict(sorted(layouts.comm.allreduce(varying), reverse=True))
    notes = [
        f"mass is not conserved, since {key} varies along {setup.grid.names[axis]} and the paper's "
        f'form keeps it outside the derivative. {setup.grid.names[axis]}.form = "flux" conserves it'
        for axis, key in sorted(keys.items())
    ]
    if (given := setup.problem.laplacian) and given.coefficient.variables - {"t"}:
        key = given.coefficient.key
        notes.append(f"mass is not conserved, since {key} varies and stands outside the operator")
    return notes


def _all_lines(setup: Setup, layouts: Layouts) -> list[Lines]:
    return [lines_of(setup, layouts, axis) for axis in range(setup.grid.dimension)]


def _varies(setup: Setup, lines: Lines, field: Field, axes: set[int]) -> bool:
    """Whether a coefficient changes along any of `axes`."""
    if not field.variables & {setup.grid.names[axis] for axis in axes}:
        return False
    if "t" in field.variables:
        return True
    for slab in lines.block.slabs():
        first, t = slab, setup.time.at(0.5)
        for axis in axes:
            first = first.with_nodes(axis, range(1, 2))
        if (lines.sample(field, t, slab) != lines.sample(field, t, first)).any():
            return True
    return False


def _peclet_number(lines: Lines, t: float) -> float:
    axis, (spread, _, carried), largest = lines.given, lines.per_cell, 0.0
    for slab in () if axis.velocity.is_zero else lines.block.slabs():
        left, right, flow = (lines.sample(field, t, slab) for field in axis.coefficients)
        rates = spread * (left + right), carried * flow, lines.isotropic_rates(t, slab)
        largest = max(largest, lines.dispersion.peclet_number(*rates))
    return largest
