"""One linear system of a case, (I − factor × diag(rows) × L) x = b, outside any run."""

from contextlib import closing

import numpy as np
from mpi4py import MPI
from problems import changed

import wsld_mpi
from wsld_mpi.parallel import launch
from wsld_mpi.parallel.faults import Faults

launch.start_petsc(MPI.COMM_WORLD)

from wsld_mpi.planning.plan import make_plan  # noqa: E402


def solved(tables, factor, rows=None, comm=MPI.COMM_SELF):
    """The iterations, the true relative residual, and the mass that the budget misses.

    `rows` is a function of the coordinates, as is the random b.
    """
    if rows:  # tells the operator that they will be scaled
        tables = changed(tables, problem__capacity="2 + sin(x)")
    tables = changed(tables, time__end=1, time__steps=1, solver__guess="zero")
    plan = make_plan(wsld_mpi.Case(**tables)._source.build(), comm, measures=False)
    model, method, faults = plan.model, plan.method, Faults(comm)
    block, operator = model.layouts.state, model.transport(1.0, method.solver, faults)
    points = model.setup.grid.coordinates(block)
    b = np.broadcast_to(1 + noise(**points), block.shape).copy()
    scales = np.broadcast_to(rows(**points), block.shape) if rows else None
    with closing(method.inverse(operator, method.solver, faults)) as inverse:
        operator.prepare(0.5, factor, scales)
        x = inverse.solve(operator.vector(b.copy())).along(model.layouts.last)
        faults.agree()
    residual = b - x.values + operator.times(x).along(model.layouts.last).values
    squares = comm.allreduce(np.array([np.sum(residual**2), np.sum(b**2)]))
    weights = 1 if scales is None else 1 / np.where(scales > 0, scales, np.inf)
    missed = model.mass_of(weights * (x.values - b)) - np.sum(x.moved)
    missed, mass = comm.allreduce(np.array([missed, model.mass_of(weights * b)]))
    return inverse.effort.iterations, np.sqrt(squares[0] / squares[1]), abs(missed / mass)


def noise(x, y=0, z=0):
    """Between 0 and 1, and the same on any ranks."""
    return 1e4 * np.sin(1e3 * x + 777 * y + 313 * z) % 1
