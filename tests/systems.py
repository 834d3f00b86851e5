"""One linear system of a case, (I − factor × diag(rows) × L) x = b, outside any run."""

from contextlib import closing
from typing import NamedTuple

import numpy as np
from mpi4py import MPI
from problems import changed

import wsld_mpi
from wsld_mpi.parallel import launch
from wsld_mpi.parallel.faults import Faults

launch.start_petsc(MPI.COMM_WORLD)

from wsld_mpi.planning.plan import make_plans  # noqa: E402


class Solved(NamedTuple):
    x: np.ndarray  # this rank's part
    iterations: int
    residual: float  # the true one, over b
    missed: float  # by the budget, over the mass of b
    dense: np.ndarray | None  # LAPACK's x


def solved(tables, factor, rows=None, comm=MPI.COMM_SELF, kind=None, with_dense=False):
    """`rows` is a function of the coordinates, as b is. `kind` replaces the plan's inverse."""
    if rows:  # tells the operator that they will be scaled
        tables = changed(tables, problem__capacity="2 + sin(x)")
    tables = changed(tables, time__end=1, time__steps=1, solver__guess="zero")
    plan = make_plans(wsld_mpi.Case(**tables)._source.build(), comm, measures=False)[""]
    model, method, faults = plan.model, plan.method, Faults(comm)
    block, operator = model.layouts.state, model.transport(1.0, method.solver, faults)
    points = model.setup.grid.coordinates(block)
    b = np.broadcast_to(1 + noise(**points), block.shape).copy()
    scales = np.broadcast_to(rows(**points), block.shape) if rows else None
    with closing((kind or method.inverse)(operator, method.solver, faults)) as inverse:
        operator.prepare(0.5, factor, scales)
        x = inverse.solve(operator.vector(b.copy())).along(model.layouts.last)
        faults.agree()
    residual = b - x.values + operator.times(x).along(model.layouts.last).values
    squares = comm.allreduce(np.array([np.sum(residual**2), np.sum(b**2)]))
    weights = 1 if scales is None else 1 / np.where(scales > 0, scales, np.inf)
    missed = model.mass_of(weights * (x.values - b)) - np.sum(x.moved)
    missed, mass = comm.allreduce(np.array([missed, model.mass_of(weights * b)]))
    iterations, dense = inverse.effort.iterations, _densely(operator, b) if with_dense else None
    return Solved(x.values, iterations, np.sqrt(np.divide(*squares)), abs(missed / mass), dense)


def _densely(operator, b):
    units, columns = np.eye(b.size).reshape(-1, *b.shape), np.empty((b.size, *b.shape))
    for unit, column in zip(units, columns, strict=True):
        operator.multiply(0, unit, column)
    matrix = columns.reshape(b.size, -1).T
    sizes = np.abs(matrix).max(axis=1)
    return np.linalg.solve(matrix / sizes[:, None], b.ravel() / sizes).reshape(b.shape)


def noise(x, y=0, z=0):
    """Between 0 and 1, and the same on any ranks."""
    return 1e4 * np.sin(1e3 * x + 777 * y + 313 * z) % 1


def whole_grid(axes, cells, preconditioner="multigrid"):
    """Those axes on a box of unit sides, with a few more cells along y."""
    tables = {
        name: {"range": [0, 1], "cells": cells + 3 * (name == "y"), "alpha": 1.7} | axes[name]
        for name in "xyz"
        if name in axes
    }
    return changed(tables, scheme__splitting="none", solver__preconditioner=preconditioner)


def _disk(x, y=0):
    return 1.0 * ((x - 0.5) ** 2 + (y - 0.5) ** 2 < 0.2)


_WALLS = {"boundary": ["no-flux"] * 2}
_ROUGH = {"riesz": "exp(2 * sin(19 * x + 3 * y) * sin(17 * y))", "form": "flux"}
_FLOW = "2 + sin(6 * y)"
_RIVER = {"left": f"0.2 * ({_FLOW})", "velocity": _FLOW, "boundary": [1, "outflow"], "form": "flux"}
MEDIA = {  # the axes, and the rows' factors
    "paper": ({"x": {"left": "x**1.7", "right": "2 * x**1.7"}, "y": {"riesz": "y**1.7"}}, None),
    "rough": ({"x": _ROUGH, "y": _ROUGH | {"boundary": [{"flux": 1}, 0]}}, None),
    "aquifer": ({"x": _RIVER, "y": {"riesz": 0.05, "alpha": 1.9} | _WALLS}, None),
    "vortex": (
        {
            "x": {"riesz": 1, "velocity": "-30 * sin(pi * x) * cos(pi * y)"},
            "y": {"riesz": 1, "velocity": "30 * cos(pi * x) * sin(pi * y)"},
        },
        None,
    ),
    "disk": ({"x": {"riesz": 1, "boundary": "periodic"}, "y": {"riesz": 1} | _WALLS}, _disk),
    "closed": (
        {"x": {"left": 1, "right": "1 + y", "tempering": 5} | _WALLS, "y": _ROUGH | _WALLS},
        lambda x, y: 100 ** -noise(x, y),
    ),
    "line": ({"x": _RIVER | {"left": 0.2, "velocity": 1}}, lambda x: _disk(x, 0.5)),
}
