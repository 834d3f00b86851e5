"""How far a finished result is from other runs of its case. All is collective.

Another run is compared with each stored snapshot as it passes that time, and none is kept.
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import reduce
from typing import NamedTuple

import numpy as np
from mpi4py import MPI

from wsld_mpi.case.setup import AUTO_DAMPED_STEPS, Setup, Time
from wsld_mpi.grid import Array, Block, Grid, magnitude
from wsld_mpi.model.state import SMALLEST_SCALE
from wsld_mpi.parallel.faults import together
from wsld_mpi.planning.plan import Plan
from wsld_mpi.results.reader import Result
from wsld_mpi.running.measures import wall_contacts
from wsld_mpi.running.schedule import Schedule
from wsld_mpi.running.simulation import Simulation
from wsld_mpi.running.track import Track
from wsld_mpi.studies.staircase import Staircase
from wsld_mpi.units import text_within

# Of the most mass so far: a state with less is measured as if it had this much. It lies a margin
# below the thousandth that still has to be judged in full.
_FADED = 3e-4
_PLACES_AT_ONCE = 256  # each takes an array of all times or probes
_FAINT = 1e-2  # a snapshot is measured against this share of a later one, a probe of the usual one
_FLAT = 1e-6  # of max|u|; a steady state that varies by less is uniform but for the solver's noise
_FAINT_OUTLET = 0.1  # of the rate at which all the mass would leave during the run
_RIPPLES = 1e-2  # of the variation; those around a spike two cells wide reach a fifth of it
_REACH = 4  # cells, within which the stencil ripples around a point mass on any grid
_WIDEST_REACH = 0.1  # of an axis; a grid on which that is fewer cells is too coarse anyway
_FRESH = 0.01  # of the run; no likely number of steps would resolve what is younger


class Subject(NamedTuple):
    """Something that may be wrong, in words."""

    finding: str  # with {} for its error
    size: str  # of which that is a share
    is_field: bool = False
    species: str = ""


@dataclass(frozen=True)
class Errors:
    """Row k is of snapshot k + 1, and of the curves since the one before. A column is a subject."""

    subjects: list[Subject]
    shares: Array
    places: Array  # where each is largest, in words; empty for a curve

    def scaled(self, factor: float) -> "Errors":
        return replace(self, shares=factor * self.shares)

    def revised(self, other: "Errors") -> "Errors":
        """With the rows of another run, as far as that went."""
        rows = len(other.shares)
        shares = np.concatenate([other.shares, self.shares[rows:]])
        return replace(self, shares=shares, places=np.vstack([other.places, self.places[rows:]]))

    def raised(self, other: "Errors") -> "Errors":
        """With the larger of both."""
        other = self.revised(other)
        places = np.where(other.shares > self.shares, other.places, self.places)
        return replace(self, shares=np.maximum(self.shares, other.shares), places=places)


class _History(NamedTuple):
    """Of a run, at its start and after each step."""

    steps: Array  # of the result, at the same times
    variations: Array
    masses: Array  # of |u − level|
    probes: Array  # (times, probes), less the level
    inflows: Array  # (times, ends and planes): the mass that has passed so far
    carried: Array  # the share of that which is only the background


class Comparison:
    def __init__(self, plans: Mapping[str, Plan], result: Result, schedule: Schedule) -> None:
        self._judges = {name: _Judge(plan, result.of(name)) for name, plan in plans.items()}
        self._choices, self._schedule, first = result.choices, schedule, next(iter(plans.values()))
        self._setup, self._comm = first.given, first.model.layouts.comm
        # By row: the most that u has at the first node of a plain wall where it is singular.
        self.wall_heights = np.max([each.wall_heights for each in self._judges.values()], axis=0)

    def against(self, setup: Setup, rows: int | None = None) -> Errors:
        """Run that variant of the case, to its end or through so many rows of the errors."""
        simulation, judges = Simulation(setup, self._comm, self._choices), self._judges
        time = next(iter(simulation.plans.values())).model.setup.time
        stops = [step for step in self._setup.output.snapshot_steps if step][:rows]
        numbers = {step: number for number, step in enumerate(stops, 1)}
        seen: dict[str, dict[int, _Sighting]] = {name: {} for name in judges}
        with simulation.running():
            for step in simulation.steps(self._schedule):
                own_step = round(time.at(step) / self._setup.time.tau, 6)
                for name, track in simulation.tracks.items():
                    seen[name][step] = judges[name].sight(track, own_step, numbers.get(own_step))
                if own_step == stops[-1]:
                    break
        tracks = simulation.tracks
        parts = [judges[name].errors(tracks[name].setup, [*seen[name].values()]) for name in judges]
        shares, places = (
            np.hstack(each) for each in zip(*((p.shares, p.places) for p in parts), strict=True)
        )
        return Errors([subject for each in parts for subject in each.subjects], shares, places)


class _Sighting(NamedTuple):
    """Of another run, at its start or after a step."""

    step: float  # of the result, at the same time
    shares: list[float]  # this rank's, of the mass and of each probe
    variation: float
    totals: Array  # of its budget
    own_totals: Array  # without what is only the background
    gap: tuple[float, str] | None  # from the snapshot of that time, and its place


class _Judge:
    """Of one species, against its own size."""

    def __init__(self, plan: Plan, result: Result) -> None:
        self._setup, self._model, self._result = plan.given, plan.model, result
        self._comm = plan.model.layouts.comm
        self._level = plan.model.scales.offset + plan.model.scales.level
        wells = plan.model.setup.problem.wells if self._setup.grid.dimension > 1 else ()
        self._wells = [(well, well.rate.at_points({})) for well in wells]
        self._staircase = None
        if self._setup.problem.domain:
            with together(self._comm):
                self._staircase = Staircase(self._setup, plan.model.layouts.slab)
        self._snapshot_steps = np.union1d(0, self._setup.output.snapshot_steps)
        # A steady result has no start, so its one snapshot stands in for that too.
        self._stored = [0] * result.is_steady + [*range(len(result.t))]
        surveyed = np.array([self._survey(number) for number in self._stored])
        self._variations, self._masses, heights = surveyed.T
        later = np.maximum.accumulate(self._variations[::-1])[::-1]
        self._sizes = np.maximum(self._variations, _FAINT * later)
        self.wall_heights = _share(heights, self._sizes)[1:]

    def sight(self, track: Track, step: float, snapshot: int | None) -> _Sighting:
        state, gap = track.state, None if snapshot is None else self._gap(track, snapshot)
        shares = [np.abs(state.u - track.plan.model.scales.level).sum(), *track.probe_shares]
        return _Sighting(
            step, shares, state.variation, track.budget.totals, state.budget.totals, gap
        )

    def errors(self, setup: Setup, seen: list[_Sighting]) -> Errors:
        steps, shares, variations, *lines, gaps = zip(*seen, strict=True)
        summed, name = self._comm.allreduce(np.array(shares)), self._result.name
        whole, own = (np.delete(line, self._model.ledger.added, axis=1) for line in lines)
        masses, probes = summed[:, 0] * np.prod(setup.grid.spacing), summed[:, 1:] - self._level
        history = _History(np.array(steps), np.array(variations), masses, probes, own, whole - own)

        sizes, places = zip(*filter(None, gaps), strict=True)
        size = f"how much {name or 'u'} varies"
        columns = [
            (
                Subject(f"the result may be wrong by {{}} of {size}", size, True),
                self._of_field(sizes, history),
            ),
            *self._of_probes(setup, history),
            *self._of_ends(history),
        ]
        subjects, found = zip(*columns, strict=True)
        where = np.full((len(sizes), len(columns)), "", dtype=object)
        where[:, 0] = places
        return Errors(
            [each._replace(species=name) for each in subjects], np.transpose(found), where
        )

    def _survey(self, number: int) -> tuple[float, float, float]:
        """A stored snapshot's variation, its mass, and its height beside plain walls."""
        model, comm, planes = self._model, self._comm, self._model.layouts.slab.nodes[-1]
        with together(comm):
            values = self._result.u[number, planes.start : planes.stop]
        contacts = wall_contacts(model, values) if model.setup.scheme.walls != "corrected" else []
        values = values - model.scales.offset
        own = np.array([model.scales.variation(values), magnitude(values)])
        comm.Allreduce(MPI.IN_PLACE, own, op=MPI.MAX)
        mass = np.abs(values - model.scales.level).sum() * np.prod(model.setup.grid.spacing)
        height = max((each.height for each in contacts if each.is_singular), default=0.0)
        if self._result.is_steady:  # the level is that of a first guess, and may be far off
            lowest, highest = values.min(initial=np.inf), values.max(initial=-np.inf)
            spread = comm.allreduce(highest, op=MPI.MAX) - comm.allreduce(lowest, op=MPI.MIN)
            size = comm.allreduce(magnitude(values + model.scales.offset), op=MPI.MAX)
            own[0] = max(spread, min(own[0], size), _FLAT * size)
        return own[0], comm.allreduce(mass), height * own[1]

    def _gap(self, track: Track, number: int) -> tuple[float, str]:
        """The largest difference from that snapshot, and its place."""
        grid, slab, own = (
            track.setup.grid,
            track.plan.model.layouts.slab,
            self._setup.grid,
        )
        errors, time = track.solution(), self._model.setup.time
        with together(self._comm):
            errors -= _resampled(self._result, self._stored[number], own, grid, slab)
            t = np.array(time.at(self._snapshot_steps[number]))
            fresh = fresh_steps(time) * time.tau
            errors = np.abs(errors) * ~self._is_singular(grid, grid.coordinates(slab), t, fresh)
        for axis, nodes in enumerate(slab.nodes):
            if grid.cells[axis] > own.cells[axis]:  # the result has only every other node
                errors *= slab.along(axis, np.array(nodes) % 2 == 0)
        size = magnitude(errors)
        found = size, grid.locate(slab, errors >= size) if slab.size else ""
        if self._staircase and grid.cells != own.cells and (planes := self._staircase.planes):
            at_edge = self._staircase.error(
                self._result.u[self._stored[number], planes.start : planes.stop]
            )
            found = max(found, (at_edge, "the domain's edge"))
        size, place = max(self._comm.allgather(found), key=lambda each: each[0])
        return size, place if time.is_steady else f"t = {time.text(float(t))}, {place}"

    def _of_field(self, gaps: tuple[float, ...], history: _History) -> Array:
        rows = slice(1, len(gaps) + 1)
        if self._result.is_steady:
            return _share(np.array(gaps), self._sizes[rows])
        at = np.searchsorted(history.steps, self._snapshot_steps[rows])
        most, left = np.maximum.accumulate(history.masses)[at], history.masses[at]
        highest = np.maximum.accumulate(history.variations)[at]
        unfaded = np.where(left > 0, _share(history.variations[at], left) * most, highest)
        return _share(np.array(gaps), np.maximum(self._sizes[rows], _FADED * unfaded))

    def _of_probes(self, setup: Setup, history: _History) -> Iterator[tuple[Subject, Array]]:
        if not setup.output.probes:
            return
        with together(self._comm):
            stored = self._result.probes.u - self._level  # type: ignore[union-attr]
        stored = stored[self._stored] if self._result.is_steady else stored
        steps, at, own = _shared(history.steps)
        grid, time = self._setup.grid, self._model.setup.time
        fresh = (AUTO_DAMPED_STEPS + 1) * max(time.tau, setup.time.tau) + time.instant
        peaks, errors = [], np.abs(stored[own] - history.probes[at])
        for number, probe in enumerate(setup.output.probes):
            point = dict(zip(grid.names, np.array(probe), strict=True))
            is_judged = ~self._is_singular(
                setup.grid, point, time.at(np.arange(len(stored))), fresh
            )
            errors[:, number] *= is_judged[own] & (steps > 0)
            peaks.append(magnitude(stored[1:, number] * is_judged[1:]))
        if setup.grid.unknowns.size < grid.unknowns.size:
            # Ahead of a plume, a coarser run's ripples say nothing against a curve with none.
            is_ripple = errors < _RIPPLES * history.variations[at, None]
            errors = np.where(is_ripple, np.minimum(errors, np.abs(stored[own])), errors)
        usual = max(np.median(self._variations[1:]), _FADED * self._variations.max(), *peaks)
        for number, probe in enumerate(setup.output.probes):
            peak = max(magnitude(stored[:, number]), _FAINT * usual)
            finding = f"the curve of the probe at {list(probe)} may be wrong by {{}} of its peak"
            yield (
                Subject(finding, "a probe's peak"),
                self._by_row(steps, _share(errors[:, number], peak)),
            )

    def _of_ends(self, history: _History) -> Iterator[tuple[Subject, Array]]:
        """Of the mass that has passed each end and plane, and of their breakthrough curves."""
        setup, time = self._setup, self._setup.time
        if not setup.is_conservative or time.is_steady:  # steady rates have no scale if they are 0
            return
        with together(self._comm):
            found = self._result.diagnostics
        passed = np.nan_to_num(found["end_flux"]).reshape(time.steps, -1)
        passed = np.c_[passed, found.get("plane_flux", passed[:, :0])] * time.tau
        passed -= history.carried[-1] / history.steps[-1]
        stored = np.vstack([0 * passed[0], passed.cumsum(axis=0)])
        turnover = max(map(magnitude, (stored, found["added"], self._masses)))
        steps, at, own = _shared(history.steps)
        passages = [
            ("end", axis, x, kind.is_outlet)
            for axis, ends in enumerate(setup.grid.ranges)
            for x, kind in zip(ends, setup.axes[axis].kinds, strict=True)
        ] + [("plane", each.axis, each.at, True) for each in setup.output.planes]
        for line, gap in enumerate((stored[own] - history.inflows[at]).T):
            what, axis, x, has_curve = passages[line]
            if not setup.axes[axis].is_conservative:
                continue
            errors = _share(np.abs(gap[1:]), turnover)
            if has_curve:
                peak = max(magnitude(passed[:, line]), _FAINT_OUTLET * turnover / time.steps)
                errors = np.maximum(errors, _share(np.abs(np.diff(gap) / np.diff(steps)), peak))
            place = f"{setup.grid.names[axis]} = {text_within(x, setup.grid.ranges[axis])}"
            finding = f"the flux through the {what} at {place} may be wrong by {{}}"
            size = "what passes an end" if what == "end" else "what passes a plane"
            yield Subject(finding, size), self._by_row(steps[1:], errors)

    def _by_row(self, steps: Array, errors: Array) -> Array:
        rows = np.searchsorted(self._snapshot_steps[1:], steps)
        largest = np.zeros(rows[-1] + 1)
        np.maximum.at(largest, rows, errors)
        return largest

    def _is_singular(
        self, other: Grid, points: Mapping[str, Array], t: Array, fresh: float
    ) -> Array:
        """Where no grid has the value: at a pumping well, or beside a jump that is `fresh`."""
        setup, switches, found = self._model.setup, self._model.switches, np.array(False)
        grid, instant = setup.grid, setup.time.instant

        def is_near(axis: int, places: Sequence[float]) -> Array:
            """With a last axis for the places."""
            cells, (lower, upper) = min(grid.cells[axis], other.cells[axis]), grid.ranges[axis]
            reach = min(_REACH / cells, _WIDEST_REACH) * (upper - lower)
            distance = np.abs(np.subtract.outer(points[grid.names[axis]], places))
            if axis in grid.periodic:
                distance = np.minimum(distance, upper - lower - distance)
            return distance < reach * (1 - 1e-9)

        def is_after(jumps: Array) -> Array:
            return np.searchsorted(jumps, t - instant) > np.searchsorted(jumps, t - fresh)

        singular = [(r.at, is_after(np.array([r.time]))) for r in setup.problem.releases]
        for well, rate in self._wells:
            pumps, jumps = rate(t=t - 2 * instant) != 0, switches[well.rate].jumps
            singular.append((well.at, pumps | is_after(jumps)))
        singular = [(at, is_due) for at, is_due in singular if is_due.any()]
        for first in range(0, len(singular), _PLACES_AT_ONCE):
            places, are_due = zip(*singular[first : first + _PLACES_AT_ONCE], strict=True)
            factors = [is_near(*each) for each in enumerate(zip(*places, strict=True))]
            factors.append(np.stack(are_due, axis=-1))
            # Of truth values, einsum tells whether all factors hold for any place.
            found = found | np.einsum(",".join(["...p"] * len(factors)), *factors)
        for axis, given in enumerate(setup.axes):
            for wall, datum in zip(grid.ranges[axis], given.boundary, strict=True):
                if (is_due := is_after(switches[datum].jumps)).any():
                    found = found | (is_near(axis, [wall])[..., 0] & is_due)
        return np.broadcast_to(found, np.broadcast_shapes(found.shape, t.shape))


def fresh_steps(time: Time) -> float:
    """A snapshot less than this after a jump has only chanced on it, and is not judged there."""
    return min(1, _FRESH * time.steps) - 2 * time.instant / time.tau


def _shared(steps: Array) -> tuple[Array, Array, Array]:
    """The times that a history shares with the result, and their places in each."""
    at = np.flatnonzero(steps % 1 == 0)
    return steps[at], at, steps[at].astype(int)


def _share(part: Array, whole: Array | float) -> Array:
    with np.errstate(over="ignore"):
        return part / np.maximum(whole, SMALLEST_SCALE)


def _resampled(result: Result, number: int, own: Grid, target: Grid, slab: Block) -> Array:
    """A snapshot at the nodes of `slab`, by cubics. Only the planes it needs are read."""
    if not slab.size:
        return np.zeros(slab.shape)
    cells = own.cells
    stencils = [
        _cubics(np.array(slab.nodes[axis]) * cells[axis] / target.cells[axis], cells[axis])
        for axis in slab.order
    ]
    planes = stencils[0][0]
    values = result.u[number, planes.min() : planes.max() + 1]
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
