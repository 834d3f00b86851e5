"""A fit on several ranks: whole solves of a small case, and shared solves of a large one."""

import warnings

import numpy as np
import pytest
from fourier import plume
from mpi4py import MPI

import wsld_mpi

warnings.simplefilter("error", RuntimeWarning)
t = np.array([0.2, 0.3, 0.4])
u = plume(1, t, 1, alpha=1.5, left=0.4) * plume(0, t, 1, alpha=2, left=0.1)
when, x, y = np.random.default_rng(0).uniform([0.1, -2, -2], [0.4, 2, 2], (40, 3)).T
samples = [
    [t, x, y, (plume(x, t, 1, alpha=1.5, left=0.4) * plume(y, t, 1, alpha=2, left=0.1)).item()]
    for t, x, y in zip(when, x, y, strict=True)
]
for cells in 48, 184:
    axis = {"range": [-6, 6], "cells": cells}
    case = wsld_mpi.Case(
        define={"D": 0.45},
        x=axis | {"alpha": 1.5, "left": "D"},
        y=axis | {"alpha": 2, "left": lambda y: 0.1},
        problem={"initial": "exp(-(x**2 + y**2) / 2) / (2 * pi)"},
        time={"end": 0.4, "steps": 4},
        output={"probes": [[1, 0]]},
    )
    assert case._setup.is_small == (cells == 48)
    found = wsld_mpi.fit(case, (t, u), ["D"], profiles=samples)
    assert found.values["D"] == pytest.approx(0.4, rel=0.01)
    assert MPI.COMM_WORLD.bcast(found.values) == found.values
print("checked")
