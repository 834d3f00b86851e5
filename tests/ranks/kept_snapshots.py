"""Every rank gets whole snapshots, also if they take several messages or a rank has no part."""

import numpy as np
from mpi4py import MPI

import wsld_mpi

for cells in [(2,), (4, 2), (600, 500)]:
    names = "xy"[: len(cells)]
    axes = {a: {"range": [0, 1], "cells": n, "alpha": 2} for a, n in zip(names, cells, strict=True)}
    problem = {"initial": " + 3 * ".join(names), "source": 1}
    case = wsld_mpi.Case(**axes, problem=problem, time={"end": 1, "steps": 1})
    shared, alone = (wsld_mpi.solve(case, comm=comm) for comm in (MPI.COMM_WORLD, MPI.COMM_SELF))
    np.testing.assert_allclose(shared.u[:], alone.u[:], rtol=1e-12, equal_nan=False)
