"""Cases with [laplacian] on all ranks, against one rank."""

import warnings

from laplacian_cases import uneven
from mpi4py import MPI
from problems import changed, distance, solve

warnings.simplefilter("ignore")

# Fewer nodes than ranks, and a prime ring with no fast FFT.
for tables in (
    changed(uneven((4,)), problem__outside=2),
    uneven((67,), "x"),
    changed(uneven((90,)), x__form="flux", laplacian__alpha=2),
    uneven((9, 3)),
    changed(uneven((7, 9)), problem__outside=2, problem__domain="r2 < 3"),
    changed(uneven((8, 7), "y"), x__form="flux"),
    uneven((5, 6, 4), "z"),
):
    shared, alone = solve(tables, MPI.COMM_WORLD), solve(tables, MPI.COMM_SELF)
    assert distance(shared.u[:], alone.u[:]) < 1e-8, tables
    assert shared.diagnostics["iterations"].max() <= alone.diagnostics["iterations"].max() + 3
print("checked")
