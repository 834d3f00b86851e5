"""Each format as the start and as a coefficient on all ranks, against the formula that made it."""

import numpy as np
import pytest
from data_files import CASE, FORMATS, NODES, field, start, write_netcdf
from mpi4py import MPI
from problems import changed, distance, solve

import wsld_mpi

world = MPI.COMM_WORLD


def written(write):
    world.barrier()
    return world.bcast(write() if world.rank == 0 else None)


tables = changed(CASE, problem__initial="K", y__left="K", time__end=5, time__damped_steps=0)
formula = "(1 + x / 100) * (1 + y / 200)"
expected = solve(tables, define__K=formula).u[-1]
for name, write in FORMATS.items():
    assert distance(solve(tables, define__K=written(write)).u[-1], expected) < 1e-4, name

values = field(NODES, NODES)
values[17, 3] = -9999
with pytest.raises(wsld_mpi.InputError, match="x = 15, y = 85"):
    start(written(lambda: write_netcdf(values)))

times = np.arange(4.0)
axes = {"time": times, "y": NODES, "x": NODES}
recharge = written(lambda: write_netcdf(times[:, None, None] * field(NODES, NODES), axes))
tables = changed(CASE, time__end=3, time__steps=2)
expected = solve(tables, problem__source=f"t * {formula}").u[-1]
assert distance(solve(tables, problem__source=recharge).u[-1], expected) < 1e-8
