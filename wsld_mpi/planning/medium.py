"""Check the capacity and the storage zones on the grid, and measure them. Collective."""

import numpy as np
from mpi4py import MPI

from wsld_mpi.case.fields import check_field
from wsld_mpi.case.setup import Setup
from wsld_mpi.errors import InputError
from wsld_mpi.grid import Array
from wsld_mpi.model.outside import inside_of
from wsld_mpi.model.storage import Medium, Storage
from wsld_mpi.parallel.faults import together
from wsld_mpi.parallel.layouts import Layouts
from wsld_mpi.stepping.exchange import Exchange


def survey_medium(setup: Setup, layouts: Layouts) -> Medium:
    problem, grid, block, comm = setup.problem, setup.grid, layouts.state, layouts.comm
    if not (problem.capacity or setup.has_memory or problem.domain):
        return Medium()
    fields = [problem.capacity, *(f for z in problem.storage for f in (z.capacity, z.rate))]
    with together(comm):
        for zone in problem.storage:
            check_field(zone.initial, grid, block, 0.0)
        for field in filter(None, fields):
            check_field(field, grid, block, 0.0, nonnegative=True)
        storage = Storage(setup, block)
        if problem.capacity and block.size and not storage.capacity.all():
            place = grid.locate(block, storage.capacity == 0)
            raise InputError(f"{problem.capacity.key}: is 0 at {place}; it must be above 0")
    in_a_step = Exchange(storage, setup.time.tau, False, comm).capacity
    fastest = np.zeros(())
    for each in storage.zones:
        rates = (each.rates + each.decay) * (1 + each.shape * each.capacities / storage.instant)
        fastest = fastest + (rates * (each.shape * each.rates > 0)).max(axis=0)
    own = [-storage.instant, -in_a_step, in_a_step, fastest]
    found = np.array([each.max(initial=-np.inf) for each in own])
    comm.Allreduce(MPI.IN_PLACE, found, op=MPI.MAX)
    least, least_in_a_step, most, rate = np.abs(found).tolist()
    is_uniform = not (problem.domain or any(field and field.variables for field in fields))
    if problem.domain:
        _require_inside(setup, layouts, storage.inside)
    return Medium(is_uniform, least, (least_in_a_step, most), rate)


def _require_inside(setup: Setup, layouts: Layouts, inside: Array) -> None:
    """Some node must be, and a corner of the cell of each well and release."""
    problem, grid = setup.problem, setup.grid
    assert problem.domain
    key = problem.domain.inside.key
    if not layouts.comm.allreduce(bool(layouts.state.size and inside.any()), op=MPI.LOR):
        raise InputError(f"{key}: is 0 at every node. Check its units, or use more cells")
    places = [("well", e.at) for e in problem.wells] + [("release", e.at) for e in problem.releases]
    with together(layouts.comm):
        for kind, at in places:
            cell = grid.whole
            for axis, x in enumerate(at):
                node = min(
                    int((x - grid.ranges[axis][0]) / grid.spacing[axis]), grid.cells[axis] - 1
                )
                cell = cell.with_nodes(axis, range(node, node + 2))
            if not inside_of(setup, cell).any():
                raise InputError(f"{key}: the {kind} at {list(at)} lies outside, where u is held")
