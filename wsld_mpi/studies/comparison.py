"""How far a finished result is from another run of its case. All functions are collective."""

import math
from dataclasses import dataclass
from functools import reduce

import numpy as np
from mpi4py import MPI

from wsld_mpi.case.setup import AUTO_DAMPED_STEPS, Point, Setup
from wsld_mpi.errors import Error
from wsld_mpi.grid import Array, Block, Grid, magnitude
from wsld_mpi.parallel.faults import together
from wsld_mpi.results.reader import Result
from wsld_mpi.running.schedule import Schedule
from wsld_mpi.running.simulation import Simulation

# Of the most mass so far: a state with less is measured as if it had this much. It lies a margin
# below the thousandth that still has to be judged in full.
_FADED = 3e-4
_FAINT_PROBE = 1e-2  # of the usual max|u|, or of the strongest probe
_FAINT_OUTLET = 0.1  # of the rate at which all the mass would leave during the run
_RIPPLES = 1e-2  # of max|u| at that time; those around a spike two cells wide reach a fifth of it
_POINT_REACH = 4  # cells, within which the stencil ripples around a point mass on any grid
_WIDEST_REACH = 0.1  # of an axis; a grid on which that is fewer cells is too coarse anyway


class Rings(Error):
    """The start has a part that decays within a step, which undamped steps would keep."""


@dataclass(frozen=True)
class Outline:
    """A run's final state as this rank's slab of some grid, and its curves in time."""

    values: Array
    times: Array
    curves: Array  # (times, probes)
    inflows: Array  # (times, ends in the flux form): the mass that has entered so far


@dataclass(frozen=True)
class Difference:
    """Each is a share of what it is measured against."""

    state: float
    place: str
    probes: Array
    ends: Array

    @property
    def worst(self) -> float:
        return max(self.state, magnitude(self.probes), magnitude(self.ends))


class Rerun:
    """A run that records nothing but its outline, and the sizes to measure differences against."""

    def __init__(
        self,
        setup: Setup,
        result: Result,
        comm: MPI.Comm,
        schedule: Schedule,
        most_ringing: float = math.inf,
    ) -> None:
        """Raises `Rings` if damping would change the first step by more than `most_ringing`."""
        self.setup, self._result, self._comm = setup, result, comm
        self._cells = [count - 1 for count in reversed(result.u.shape[1:])]
        self._finer_axes = [
            axis for axis, n in enumerate(self._cells) if setup.grid.cells[axis] > n
        ]
        simulation, rows, budgets = Simulation(setup, comm, result.choices), {}, {}
        with simulation.running():
            damped = simulation.damped_start() if most_ringing < math.inf else None
            for step in simulation.steps(schedule):
                state = simulation.state
                rows[step] = [
                    state.largest / comm.size,
                    np.abs(state.u).sum(),
                    *simulation.probe_shares,
                ]
                budgets[step] = simulation.budget
                if damped is not None and step == 1:
                    ringing, damped = magnitude(damped - state.u), None
                    if comm.allreduce(ringing, op=MPI.MAX) > most_ringing:
                        raise Rings
            values = simulation.solution()
        self.slab = simulation.plan.model.layouts.slab
        history = comm.allreduce(np.array(list(rows.values())))
        self._peaks, self._masses = history[:, 0], history[:, 1]
        self._turnover = max(magnitude(np.append(b.totals, b.mass)) for b in budgets.values())
        inflows = np.array([b.totals for b in budgets.values()])[:, _flux_ends(setup)]
        times = setup.time.at(np.arange(len(history)))
        self.outline = Outline(values, times, history[:, 2:], inflows)

    @property
    def has_faded(self) -> bool:
        return bool(self._masses[-1] < _FADED * self._masses.max())

    def stored_outline(self) -> Outline:
        """The result's, at this run's nodes."""
        with together(self._comm):
            values = _resampled(self._result, self._cells, self.setup.grid, self.slab)
            probes, found = self._result.probes, self._result.diagnostics
            span = self.setup.time
            times = np.linspace(span.start, span.end, len(found["iterations"]) + 1)
            inflows = np.zeros((len(times), 2 * len(self._cells)))
            if "end_flux" in found:
                inflows[1:] = found["end_flux"].reshape(len(times) - 1, -1) * (times[1] - times[0])
        curves = np.zeros((len(times), 0)) if probes is None else probes.u
        return Outline(values, times, curves, inflows.cumsum(axis=0)[:, _flux_ends(self.setup)])

    def difference(self, first: Outline, second: Outline, largest: float) -> Difference:
        """Of two outlines on this run's grid. `largest` is max|u| of the result."""
        time = self.setup.time
        grid, slab, errors = self.setup.grid, self.slab, np.abs(first.values - second.values)
        for well in self.setup.problem.wells if grid.dimension > 1 else ():
            if well.rate.at_points({})(t=time.end - 2 * time.instant):
                errors[self._is_near(grid.coordinates(slab), well.at)] = 0  # u is infinite there
        for axis in self._finer_axes:  # the result has only every other node
            errors *= slab.along(axis, np.array(slab.nodes[axis]) % 2 == 0)
        size = magnitude(errors)
        own = size, grid.locate(slab, errors >= size) if slab.size else ""
        size, place = max(self._comm.allgather(own), key=lambda found: found[0])
        most, left = self._masses.max(), self._masses[-1]
        scale = max(largest, _FADED * self._peaks[-1] * most / left if left else self._peaks.max())
        probes, ends = self._probe_differences(first, second), self._end_differences(first, second)
        return Difference(_share(size, scale), place, probes, ends)

    def _probe_differences(self, first: Outline, second: Outline) -> Array:
        setup, differences, peaks, spikes = self.setup, [], [], []
        sparse = min(first, second, key=lambda each: len(each.times))
        for number, probe in enumerate(setup.output.probes):
            at = dict(zip(setup.grid.names, np.array(probe), strict=True))
            counts = sparse.times > setup.time.start
            for release in (r for r in setup.problem.releases if self._is_near(at, r.at)):
                age = (sparse.times - release.time) / setup.time.tau
                counts &= (age < 0) | (age > AUTO_DAMPED_STEPS + 1)
            if len(at) > 1 and any(self._is_near(at, well.at) for well in setup.problem.wells):
                counts[:] = False
            times = sparse.times[counts]
            curve, other = (np.interp(times, o.times, o.curves[:, number]) for o in (first, second))
            errors = np.abs(curve - other)
            if not self._finer_axes:
                # Ahead of a plume, a coarser run's ripples say nothing against a curve with none.
                ripples = _RIPPLES * np.interp(times, self.outline.times, self._peaks)
                errors = np.where(errors < ripples, np.minimum(errors, np.abs(curve)), errors)
            differences.append(magnitude(errors))
            peaks.append(max(magnitude(curve), magnitude(other)))
            spikes.append(magnitude(first.curves[:, number]))
        usual = max(np.median(self._peaks), _FADED * self._peaks.max(), *peaks)
        scales = np.maximum(np.maximum(peaks, spikes), _FAINT_PROBE * usual)
        return np.array([_share(*pair) for pair in zip(differences, scales, strict=True)])

    def _end_differences(self, first: Outline, second: Outline) -> Array:
        """Of the mass that has passed each end, and of an outlet's breakthrough curve."""
        setup, times = self.setup, min(first.times, second.times, key=len)
        differences, usual_rate = [], self._turnover / setup.time.duration
        for column, end in enumerate(_flux_ends(setup)):
            masses = np.array(
                [np.interp(times, o.times, o.inflows[:, column]) for o in (first, second)]
            )
            share = _share(magnitude(masses[0] - masses[1]), max(self._turnover, magnitude(masses)))
            if setup.axes[end // 2].kinds[end % 2].is_outlet:
                rates = np.diff(masses) / np.diff(times)
                peak = max(magnitude(rates), _FAINT_OUTLET * usual_rate)
                share = max(share, _share(magnitude(rates[0] - rates[1]), peak))
            differences.append(share)
        return np.array(differences)

    def _is_near(self, coordinates: dict[str, Array], point: Point) -> Array:
        """On the coarser of the two grids."""
        grid, is_near = self.setup.grid, np.array(True)
        for axis, x in enumerate(coordinates.values()):
            (lower, upper), cells = grid.ranges[axis], min(grid.cells[axis], self._cells[axis])
            reach = min(_POINT_REACH / cells, _WIDEST_REACH) * (upper - lower)
            distance = np.abs(x - point[axis])
            if axis in grid.periodic:
                distance = np.minimum(distance, upper - lower - distance)
            is_near = is_near & (distance < reach)
        return is_near


def _flux_ends(setup: Setup) -> list[int]:
    """Those of the axes in the flux form, each as 2 × axis + side."""
    return [end for end in range(2 * len(setup.axes)) if setup.axes[end // 2].is_conservative]


def end_place(setup: Setup, column: int) -> str:
    """Of an entry of `Difference.ends`."""
    axis, side = divmod(_flux_ends(setup)[column], 2)
    return f"{setup.grid.names[axis]} = {setup.grid.ranges[axis][side]:g}"


def _share(part: float, whole: float) -> float:
    return part / whole if whole else float(part > 0)


def _resampled(result: Result, cells: list[int], target: Grid, slab: Block) -> Array:
    """The final state at the nodes of `slab`, by cubics. Only the planes it needs are read."""
    if not slab.size:
        return np.zeros(slab.shape)
    stencils = [
        _cubics(np.array(slab.nodes[axis]) * cells[axis] / target.cells[axis], cells[axis])
        for axis in slab.order
    ]
    planes = stencils[0][0]
    values = result.u[-1, planes.min() : planes.max() + 1]
    planes -= planes.min()
    for along, (nodes, weights) in enumerate(stencils):
        values = np.moveaxis(values, along, -1)
        parts = [values[..., n] * w for n, w in zip(nodes, weights, strict=True) if w.any()]
        values = np.moveaxis(reduce(np.add, parts), -1, along)
    return values


def _cubics(places: Array, cells: int) -> tuple[Array, Array]:
    """The nodes around each place and their Lagrange weights, both as (nodes, places)."""
    count = min(4, cells + 1)
    first = np.clip(np.floor(places).astype(int) - 1, 0, cells + 1 - count)
    weights = [
        np.prod([(places - first - j) / (i - j) for j in range(count) if j != i], axis=0)
        for i in range(count)
    ]
    return first + np.arange(count)[:, None], np.array(weights)
