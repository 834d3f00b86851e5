"""The cycle on several ranks, some of which have no line of its coarse grids."""

import warnings

from mpi4py import MPI
from problems import changed, uneven
from systems import MEDIA, solved, whole_grid

from wsld_mpi.linalg.inverses import GridSolve

warnings.simplefilter("ignore")
cases = [(whole_grid(tables, 27), rows) for tables, rows in MEDIA.values()]
cases.append((changed(whole_grid(uneven(4, 4, 4), 4), x__cells=40, y__cells=19), None))
for tables, rows in cases:
    alone = solved(tables, 1e9, rows, kind=GridSolve)
    shared = solved(tables, 1e9, rows, MPI.COMM_WORLD, GridSolve)
    assert abs(shared.iterations - alone.iterations) <= 2, tables
    squares = MPI.COMM_WORLD.allreduce(float((shared.x**2).sum()))
    assert abs(squares / (alone.x**2).sum() - 1) < 1e-8, tables
print("checked")
