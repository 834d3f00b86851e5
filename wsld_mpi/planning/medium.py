"""Check the capacity and the storage zones on the grid, and measure them. Collective."""

import numpy as np
from mpi4py import MPI

from wsld_mpi.case.fields import check_field
from wsld_mpi.case.setup import Setup
from wsld_mpi.errors import InputError
from wsld_mpi.model.storage import Medium, Storage
from wsld_mpi.parallel.faults import together
from wsld_mpi.parallel.layouts import Layouts
from wsld_mpi.stepping.exchange import Exchange


def survey_medium(setup: Setup, layouts: Layouts) -> Medium:
    problem, grid, block, comm = setup.problem, setup.grid, layouts.state, layouts.comm
    if not (problem.capacity or setup.has_memory):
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
    is_uniform = not any(field and field.variables for field in fields)
    return Medium(is_uniform, least, (least_in_a_step, most), rate)
