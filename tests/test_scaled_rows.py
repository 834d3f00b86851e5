"""Line solves in the flux form whose rows a capacity scales."""

import numpy as np
import pytest
from problems import changed, discrepancy, distance, in_pairs, solve
from systems import noise, solved

ROWS = {
    "noise": lambda x, y=0: 1000 ** -noise(x, y),
    "smooth": lambda x, y=0: 1000 ** -(np.sin(5 * x + y) ** 2),
    "layers": lambda x, y=0: np.where(np.sin(23 * x) > 0, 1, 1e-3),
    "holes": lambda x, y=0: (np.sin(17 * x + 3 * y) > -0.5) * (1 + noise(x, y)),
}
ENDS = [[{"flux": 0.5}, "outflow"], "periodic", [1, "no-flux"], [0, 0]]
KINDS = [{"alpha": 2}, {"alpha": 1.2, "velocity": 0}, {"alpha": 1.7, "tempering": 3}]


def column(cells, **axis):
    fields = {"left": "0.02 + 0.01 * sin(2 * pi * x)", "right": 0.01, "velocity": 0.5}
    return {"x": {"range": [0, 1], "cells": cells, "form": "flux"} | fields | axis}


@pytest.mark.parametrize("rows, ends, kind", in_pairs(list(ROWS), ENDS, KINDS))
def test_iterations_do_not_grow_with_the_grid(rows, ends, kind):
    for cells in 100, 1600:
        for method, most in ("direct", 1), ("auto", 32):
            tables = changed(column(cells, boundary=ends, **kind), solver__method=method)
            found = solved(tables, 0.05, ROWS[rows])
            assert found.iterations <= most and found.residual < 1e-7


@pytest.mark.parametrize("ends", ENDS[:2])
@pytest.mark.parametrize("capacity", ["exp(3 * sin(1000 * x + 77 * y))", "exp(3 * sin(1000 * x))"])
def test_both_solvers_agree_on_many_lines(capacity, ends):
    tables = column(100, alpha=1.8, boundary=ends) | {
        "y": {"range": [0, 1], "cells": 130, "alpha": 2, "riesz": 1e-3, "boundary": "periodic"},
        "problem": {"capacity": capacity, "initial": "sin(pi * x)**2 * sin(pi * y)**2"},
        "time": {"end": 0.1, "steps": 2, "damped_steps": 0},
    }
    direct, gmres = (solve(tables, solver__method=method) for method in ("direct", "gmres"))
    assert direct.diagnostics["iterations"].max() <= 4
    assert distance(direct.u[-1], gmres.u[-1]) < 1e-8


def test_a_named_gmres_converges_in_a_log_normal_medium():
    medium = np.exp(2 * np.random.default_rng(0).standard_normal((33, 257)))
    axis = {"range": [0, 1], "alpha": 1.8, "riesz": medium, "boundary": ["no-flux"] * 2}
    tables = {
        "x": axis | {"cells": 256},
        "y": axis | {"cells": 32},
        "problem": {"initial": "x * y"},
        "time": {"end": 0.1, "steps": 2, "damped_steps": 0},
    }
    gmres = solve(tables, solver__method="gmres")
    assert gmres.diagnostics["iterations"].max() <= 36 and discrepancy(gmres) < 1e-13
    assert distance(gmres.u[-1], solve(tables, solver__method="direct").u[-1]) < 1e-7
