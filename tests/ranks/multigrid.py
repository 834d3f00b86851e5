"""The cycle on several ranks, against one."""

import warnings

from mpi4py import MPI
from problems import changed, shared_out, uneven
from systems import MEDIA, solved, whole_grid

from wsld_mpi.linalg.inverses import GridSolve

warnings.simplefilter("ignore")
cases = [(whole_grid(MEDIA[name][0], 27), MEDIA[name][1]) for name in ("disk", "closed", "line")]
cases.append((changed(whole_grid(uneven(4, 4, 4), 4), x__cells=40, y__cells=19), None))
references = shared_out(MPI.COMM_WORLD, lambda c: solved(c[0], 1e9, c[1], kind=GridSolve), cases)
for (tables, rows), alone in zip(cases, references, strict=True):
    shared = solved(tables, 1e9, rows, MPI.COMM_WORLD, GridSolve)
    assert abs(shared.iterations - alone.iterations) <= 2, tables
    squares = MPI.COMM_WORLD.allreduce(float((shared.x**2).sum()))
    assert abs(squares / (alone.x**2).sum() - 1) < 1e-8, tables
print("checked")
