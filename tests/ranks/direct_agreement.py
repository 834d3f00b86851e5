"""The direct solver on all ranks against GMRES, on the first COUNT random cases of each form."""

import sys
import warnings

import numpy as np
from mpi4py import MPI
from problems import changed
from sweep import draw, draw_with_ends

import wsld_mpi

warnings.simplefilter("ignore")
world, compared, worst = MPI.COMM_WORLD, 0, 0.0


def snapshots(tables, **settings):
    try:
        with wsld_mpi.solve(wsld_mpi.Case(**changed(tables, **settings)), comm=world) as result:
            return result.u[:], result.choices
    except wsld_mpi.Error:
        return None, {}


for seed in range(int(sys.argv[1])):
    for tables in (draw(seed).tables, draw_with_ends(seed).tables):
        # On the roughest media, GMRES's error is 1e4 times its residual.
        expected, choices = snapshots(tables, solver__method="gmres", solver__rtol=1e-14)
        if expected is None or ("splitting" in choices and choices["splitting"].value == "none"):
            continue
        found, _ = snapshots(tables, solver__method="direct")
        difference = np.abs(found - expected).max() / (np.abs(expected).max() or 1)
        assert difference < 1e-8, (seed, difference)
        compared, worst = compared + 1, max(worst, difference)
assert compared > 1.5 * int(sys.argv[1])
print(f"{compared} cases differ by at most {worst:.1e}")
