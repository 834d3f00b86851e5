"""The curves of a case that are compared with measurements: its probes, or outflows."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from mpi4py import MPI
from scipy.interpolate import PchipInterpolator

from wsld_mpi.case.setup import Setup
from wsld_mpi.errors import InputError
from wsld_mpi.grid import Array
from wsld_mpi.running.schedule import Schedule
from wsld_mpi.running.simulation import Simulation
from wsld_mpi.units import text_within


@dataclass(frozen=True)
class Curves:
    t: Array
    u: Array  # (times, curves)
    level: Array  # of each curve: the background from which it varies
    warnings: list[str]  # of the run

    def at(self, times: Array) -> Array:
        """By monotone cubics, which do not ring beside a front or a release."""
        with np.errstate(all="ignore"):  # their harmonic means overflow on a vanishing tail
            return PchipInterpolator(self.t, self.u)(times)


@dataclass(frozen=True)
class Gauges:
    labels: tuple[str, ...]
    ends: tuple[int, ...]  # each as 2 × axis + side; if there are none, the probes are read

    def record(self, setup: Setup, comm: MPI.Comm, schedule: Schedule) -> Curves:
        """Solve the case. Collective."""
        simulation, rows, time = Simulation(setup, comm), {}, setup.time
        with simulation.running():
            for step in simulation.steps(schedule):
                totals = simulation.budget.totals
                rows[step] = totals[list(self.ends)] if self.ends else simulation.probe_shares
            level, warnings = simulation.level, simulation.new_warnings(is_over=True)
        u, t = np.array(list(rows.values())), time.at(np.arange(time.steps + 1))
        if not self.ends:
            return Curves(t, comm.allreduce(u), np.full(u.shape[1], level), warnings)
        u = -np.diff(u, axis=0) / time.tau  # a step's mean outflow belongs to its middle
        return Curves(t[:-1] + time.tau / 2, u, u[0] * bool(level), warnings)


def choose_gauges(setup: Setup, fluxes: Sequence[str]) -> Gauges:
    """`fluxes` name ends by their place, as in "x=30"."""
    if fluxes:
        if setup.time.steps < 2:
            raise InputError("time.steps: a curve of fluxes needs two or more")
        ends = tuple(_end_named(setup, text) for text in fluxes)
        return Gauges(tuple(f"out at {_place(setup, end)}" for end in ends), ends)
    if not setup.output.probes:
        raise InputError(
            "output.probes: the case has none to compare with the observations. Add the points at "
            "which they were measured, or name an end with --flux"
        )
    texts = (map(text_within, point, setup.grid.ranges) for point in setup.output.probes)
    labels = (", ".join(map("{} = {}".format, setup.grid.names, each)) for each in texts)
    return Gauges(tuple(labels), ())


def _end_named(setup: Setup, text: str) -> int:
    ends = [end for end in range(2 * len(setup.axes)) if setup.axes[end // 2].is_conservative]
    if not ends:
        raise InputError(f'flux {text}: only the flux form has one; write x.form = "flux"')
    name, _, place = str(text).partition("=")
    try:
        position = float(place)
    except ValueError:
        position = math.nan
    for end in ends:
        axis, side = divmod(end, 2)
        distance = abs(position - setup.grid.ranges[axis][side])
        if name.strip() == setup.grid.names[axis] and distance < setup.grid.spacing[axis] / 2:
            return end
    raise InputError(f"flux {text}: choose one of {', '.join(_place(setup, e) for e in ends)}")


def _place(setup: Setup, end: int) -> str:
    ends = setup.grid.ranges[end // 2]
    return f"{setup.grid.names[end // 2]}={text_within(ends[end % 2], ends)}"
