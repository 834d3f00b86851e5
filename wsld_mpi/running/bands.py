"""One standard error of a fitted case's curves, from the covariance of its fitted numbers."""

from contextlib import suppress

import numpy as np
from mpi4py import MPI

from wsld_mpi.case.fitted import deviations
from wsld_mpi.case.source import Source
from wsld_mpi.errors import InputError, RunError
from wsld_mpi.grid import Array
from wsld_mpi.parallel.faults import together
from wsld_mpi.running.schedule import Schedule
from wsld_mpi.running.simulation import Simulation

_SHARES = (1, 0.1, 0.01)  # of a standard error; the later ones serve near the edge of validity


def probe_errors(source: Source, probes: Array, comm: MPI.Comm, schedule: Schedule) -> Array:
    """`probes` are the case's own curves, and the errors are shaped like them. Collective.

    The covariance is Σ d dᵀ over independent changes d, so a curve's variance is Σ (∂u/∂d)².
    Differences along each d, unlike those of single numbers, do not cancel where these correlate.
    """
    names, values, changes = deviations(source.build().document)

    def change_of_curves(change: Array) -> Array:
        settings = zip(
            (f"define.{name}" for name in names), (values + change).tolist(), strict=True
        )
        with together(comm):
            setup = source.override(dict(settings)).build()
        simulation, shares = Simulation(setup, comm), np.zeros_like(probes)
        with simulation.running():
            for step in simulation.steps(schedule):
                row = 0 if setup.time.is_steady else step
                shares[row] = np.hstack([each.probe_shares for each in simulation.tracks.values()])
        return comm.allreduce(shares) - probes

    def slope(change: Array) -> Array:
        for share in _SHARES:
            found = []
            for step in share, -share:
                with suppress(InputError, RunError):
                    found.append(change_of_curves(step * change) / step)
            if found:
                return np.mean(found, axis=0)
        raise RunError("the case fails on both sides of its fitted values")

    return np.hypot.reduce([np.abs(slope(change)) for change in changes])
