"""How far a finished result is from another run of its case. All functions are collective."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import reduce

import numpy as np
from mpi4py import MPI

from wsld_mpi.case.model import AUTO_DAMPED_STEPS, Point, Setup
from wsld_mpi.errors import Error
from wsld_mpi.grid import Array, Block, Grid, magnitude
from wsld_mpi.parallel.faults import together
from wsld_mpi.results.reader import Result
from wsld_mpi.running.simulation import Simulation
from wsld_mpi.running.sizing import require_memory

# Of the most mass so far: a state with less is measured as if it had this much. It lies a margin
# below the thousandth that still has to be judged in full.
_FADED = 3e-4
_FAINT_PROBE = 1e-2  # of the usual max|u|, or of the strongest probe
_POINT_REACH = 4  # cells, within which the stencil ripples around a point mass on any grid
_WIDEST_REACH = 0.1  # of an axis; a grid on which that is fewer cells is too coarse anyway


class Interrupted(Error):
    """A signal or the wall time."""


@dataclass(frozen=True)
class Outline:
    """A run's final state as this rank's slab of some grid, and its probes' curves."""

    values: Array
    times: Array
    curves: Array  # (times, probes)


@dataclass(frozen=True)
class Difference:
    """Each is a share of what it is measured against."""

    state: float
    place: str
    probes: Array

    @property
    def worst(self) -> float:
        return max(self.state, magnitude(self.probes))


class Rerun:
    """A run that records nothing but its outline, and the sizes to measure differences against."""

    def __init__(
        self, setup: Setup, result: Result, comm: MPI.Comm, wishes: Callable[[], Sequence[float]]
    ) -> None:
        self.setup, self._result, self._comm = setup, result, comm
        self._cells = [count - 1 for count in reversed(result.u.shape[1:])]
        self._finer_axes = [
            axis for axis, n in enumerate(self._cells) if setup.grid.cells[axis] > n
        ]
        require_memory(setup, comm)
        simulation, rows = Simulation(setup, comm, result.choices), {}
        with simulation.running():
            while True:
                if simulation.position.is_between_steps:
                    mass = np.abs(simulation.states[-1]).sum()
                    rows[simulation.step] = [simulation.largest / comm.size, mass]
                    rows[simulation.step] += simulation.probe_shares.tolist()
                if simulation.step == setup.time.steps:
                    break
                if any(simulation.advance(wishes).requests[:1]):
                    raise Interrupted("a signal or the wall time cut it short")
            values = simulation.solution()
        self.slab = simulation.layouts.slab
        history = comm.allreduce(np.array(list(rows.values())))
        self._peaks, self._masses = history[:, 0], history[:, 1]
        self.outline = Outline(values, setup.time.at(np.arange(len(history))), history[:, 2:])

    @property
    def has_faded(self) -> bool:
        return bool(self._masses[-1] < _FADED * self._masses.max())

    def stored_outline(self) -> Outline:
        """The result's, at this run's nodes."""
        with together(self._comm):
            values = _resampled(self._result, self._cells, self.setup.grid, self.slab)
            probes = self._result.probes
        if probes is None:
            return Outline(values, self.outline.times, self.outline.curves)
        return Outline(values, probes.t, probes.u)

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
        return Difference(_share(size, scale), place, self._probe_differences(first, second))

    def _probe_differences(self, first: Outline, second: Outline) -> Array:
        setup, differences, peaks = self.setup, [], []
        sparse, dense = sorted((first, second), key=lambda each: len(each.times))
        for number, probe in enumerate(setup.output.probes):
            at = dict(zip(setup.grid.names, np.array(probe), strict=True))
            counts = sparse.times > setup.time.start
            for release in (r for r in setup.problem.releases if self._is_near(at, r.at)):
                age = (sparse.times - release.time) / setup.time.tau
                counts &= (age < 0) | (age > AUTO_DAMPED_STEPS + 1)
            if len(at) > 1 and any(self._is_near(at, well.at) for well in setup.problem.wells):
                counts[:] = False
            curve = sparse.curves[counts, number]
            other = np.interp(sparse.times[counts], dense.times, dense.curves[:, number])
            differences.append(magnitude(curve - other))
            peaks.append(max(magnitude(curve), magnitude(other)))
        usual = max(np.median(self._peaks), _FADED * self._peaks.max(), *peaks)
        scales = np.maximum(peaks, _FAINT_PROBE * usual)
        return np.array([_share(*pair) for pair in zip(differences, scales, strict=True)])

    def _is_near(self, coordinates: dict[str, Array], point: Point) -> Array:
        """On the coarser of the two grids."""
        grid, is_near = self.setup.grid, np.array(True)
        for axis, x in enumerate(coordinates.values()):
            (lower, upper), cells = grid.ranges[axis], min(grid.cells[axis], self._cells[axis])
            reach = min(_POINT_REACH / cells, _WIDEST_REACH) * (upper - lower)
            is_near = is_near & (np.abs(x - point[axis]) < reach)
        return is_near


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
