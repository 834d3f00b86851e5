"""What is measured on a run, to be compared with observations.

Each observation belongs to a *series*: the curve of a probe or of an outflow, or all the samples of
a file. A *gauge* reads its series from a run. The rest of a fit knows only series and their traces.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from mpi4py import MPI
from scipy.interpolate import PchipInterpolator

from wsld_mpi.case.data.observations import Observations
from wsld_mpi.case.setup import Plane, Setup, Time
from wsld_mpi.case.table import naming
from wsld_mpi.case.water import Water
from wsld_mpi.errors import InputError
from wsld_mpi.grid import Array, Grid
from wsld_mpi.model.ledger import Ledger
from wsld_mpi.model.samples import Points
from wsld_mpi.results.budget import concentration
from wsld_mpi.running.schedule import Schedule
from wsld_mpi.running.simulation import Simulation
from wsld_mpi.running.track import Track
from wsld_mpi.units import Ends, text_within

SAMPLES = "the samples"  # their label
_CUBIC = 4  # the steps around a time on which a monotone cubic depends


class Quantity(NamedTuple):
    name: str
    kind: str  # its name in a result, which gives its unit
    species: str


@dataclass(frozen=True)
class Series:
    label: str
    quantity: Quantity
    observed: Observations  # one column with no gaps, oldest first
    times: Array  # of its trace's course
    grid: Grid
    span: Ends  # of the run
    case: int = 0  # its place among those that are fitted together

    @property
    def is_curve(self) -> bool:
        return not self.observed.places.shape[1]

    def locate(self, row: int) -> str:
        t, place = text_within(self.observed.t[row], self.span), self.observed.places[row]
        return f"t = {t}, {self.label.replace(SAMPLES, place_text(self.grid, place))}"


class Trace(NamedTuple):
    """What a run gives for a series."""

    u: Array  # at its observations
    course: Array  # wherever it is known: a curve is at each step, observed or not
    level: float  # the background from which it varies


class Readings(NamedTuple):
    traces: list[Trace]
    warnings: list[str]  # of the run


class Gauge(ABC):
    """Of one species. Its methods are collective."""

    series: list[Series]
    ends: Sequence[int] = ()  # those at which it measures, each as 2 × axis + side

    def __init__(self, setup: Setup) -> None:
        """`setup` is one of a case's `members`."""
        self.species = setup.member.name if setup.member else ""
        self.quantity = Quantity(self.species or "u", "u", self.species)
        self._of = f" of {self.species}" * bool(self.species)

    @abstractmethod
    def reader(self, track: Track) -> Callable[[], Array]:
        """It gives a row at the start, and after each step."""

    @abstractmethod
    def traces(self, rows: list[Array], track: Track) -> list[Trace]: ...


def record(gauges: Sequence[Gauge], setup: Setup, comm: MPI.Comm, schedule: Schedule) -> Readings:
    """Solve the case. Collective."""
    simulation = Simulation(setup, comm)
    with simulation.running():
        readers = [gauge.reader(simulation.tracks[gauge.species]) for gauge in gauges]
        steps = {step: [read() for read in readers] for step in simulation.steps(schedule)}
        warnings = simulation.new_warnings(is_over=True)
    traces = []
    for number, gauge in enumerate(gauges):
        traces += gauge.traces(
            [rows[number] for rows in steps.values()], simulation.tracks[gauge.species]
        )
    return Readings(traces, warnings)


class Curves(Gauge):
    """A column of the observations for each label."""

    def __init__(self, labels: list[str], setup: Setup) -> None:
        super().__init__(setup)
        self.labels = [label + self._of for label in labels]
        self._times = setup.time.at(np.arange(setup.time.steps + 1))

    def observe(self, found: Observations, setup: Setup, first: int) -> None:
        """Its columns begin at `first`."""
        span = setup.time.start, setup.time.end
        self.series = [
            Series(label, self.quantity, found.column(number), self._times, setup.grid, span)
            for number, label in enumerate(self.labels, first)
        ]

    def _traces(self, t: Array, u: Array, levels: Array) -> list[Trace]:
        cubics, times = (_cubics(t, curve) for curve in u.T), self._times.clip(t[0], t[-1])
        return [
            Trace(cubic(series.observed.t), cubic(times), level)
            for series, cubic, level in zip(self.series, cubics, levels, strict=True)
        ]


class Probes(Curves):
    def __init__(self, setup: Setup) -> None:
        if not setup.output.probes:
            raise InputError(
                "output.probes: the case has none to compare with the observations. Add the points "
                "at which they were measured, or name an end with --flux"
            )
        super().__init__([place_text(setup.grid, at) for at in setup.output.probes], setup)

    def reader(self, track: Track) -> Callable[[], Array]:
        return lambda: track.probe_shares

    def traces(self, rows: list[Array], track: Track) -> list[Trace]:
        t, u = track.setup.time.at(np.arange(len(rows))), np.array(rows)
        return self._traces(t, track.comm.allreduce(u), np.full(u.shape[1], track.level))


class Outflows(Curves):
    _option = "flux"

    def __init__(self, setup: Setup, places: Sequence[str]) -> None:
        """`places` name ends or planes, as in "x=30"."""
        if setup.time.steps < 2:
            raise InputError("time.steps: a curve of fluxes needs two or more")
        self._passages = found = list[_Passage]()
        for text in places:
            with naming(f"{self._option} {text}"):
                found.append(_passage_named(setup, text))
        self._lines, self._signs = [each.line for each in found], [each.sign for each in found]
        self.ends = [line for line in self._lines if line < Ledger(setup).ends.stop]
        super().__init__([each.label for each in found], setup)
        self.quantity = Quantity(f"mass{self._of} per time", "end_flux", self.species)

    def reader(self, track: Track) -> Callable[[], Array]:
        return lambda: track.budget.totals[self._lines] * self._signs

    def traces(self, rows: list[Array], track: Track) -> list[Trace]:
        time = track.setup.time
        u = np.diff(rows, axis=0) / time.tau  # a step's mean outflow belongs to its middle
        u = self._measured(u, track.setup)
        return self._traces(time.at(np.arange(len(u)) + 0.5), u, u[0] * bool(track.level))

    def _measured(self, fluxes: Array, setup: Setup) -> Array:
        return fluxes


class Effluents(Outflows):
    """The same, over the flow of water."""

    _option = "effluent"

    def __init__(self, setup: Setup, places: Sequence[str]) -> None:
        super().__init__(setup, places)
        self.quantity = Quantity(f"effluent{self._of}", "u", self.species)
        self._measured(np.zeros((setup.time.steps, len(places))), setup)  # its error comes first

    def _measured(self, fluxes: Array, setup: Setup) -> Array:
        """Steps with no flow are bridged."""
        steps, curves = np.arange(len(fluxes)), []
        for each, flux in zip(self._passages, fluxes.T, strict=True):
            is_end = each.line in self.ends
            # Its place may move with a fitted number.
            at = setup.grid.ranges[each.axis][each.line % 2] if is_end else _plane(setup, each).at
            water = Water(setup, each.axis, at).during(range(len(steps)))
            u = concentration(flux, -water if is_end and each.line % 2 == 0 else water, is_end)
            if not (flows := ~np.isnan(u)).any():
                hint = ". Name the species that it carries with --species" * bool(self.species)
                raise InputError(f"effluent: no water flows {each.label}{hint}")
            curves.append(np.interp(steps, steps[flows], u[flows]))
        return np.transpose(curves)


class Samples(Gauge):
    """Each is read like a probe, but only at the steps around its time."""

    def __init__(self, found: Observations, setup: Setup) -> None:
        """`found` is one column."""
        super().__init__(setup)
        self._observed, span = found, (setup.time.start, setup.time.end)
        self.series = [Series(SAMPLES + self._of, self.quantity, found, found.t, setup.grid, span)]

    def reader(self, track: Track) -> Callable[[], Array]:
        setup, slab = track.setup, track.plan.model.layouts.slab
        points, (_, _, due) = Points(setup, self._observed.places, slab), self._steps(setup.time)

        def read() -> Array:
            start, stop = due[track.step]
            if start == stop:
                return np.zeros(0)
            return points.read(track.solution(), slice(start, stop))

        return read

    def traces(self, rows: list[Array], track: Track) -> list[Trace]:
        first, since, due = self._steps(track.setup.time)
        near = np.zeros((min(_CUBIC, len(rows)), len(first)))
        for step, (row, ends) in enumerate(zip(rows, due, strict=True)):
            samples = np.arange(*ends)
            near[step - first[samples], samples] = row
        cubics = _cubics(np.arange(len(near)), track.comm.allreduce(near))
        piece = since.astype(int).clip(0, len(near) - 2)
        u = np.polyval(cubics.c[:, piece, np.arange(len(first))], since - piece)
        return [Trace(u, u, track.level)]

    def _steps(self, time: Time) -> tuple[Array, Array, Array]:
        """Each sample's first step, and its time in steps since then; and each step's samples."""
        place, steps = (self._observed.t - time.start) / time.tau, np.arange(time.steps + 1)
        place = place + time.is_steady  # its start is only a guess
        first = (place.astype(int) - 1).clip(0, max(len(steps) - _CUBIC, 0))
        return first, place - first, first.searchsorted(steps[:, None] + [1 - _CUBIC, 1])


def place_text(grid: Grid, point: Sequence[float]) -> str:
    return ", ".join(map("{} = {}".format, grid.names, map(text_within, point, grid.ranges)))


def _cubics(t: Array, u: Array) -> PchipInterpolator:
    """Monotone ones, which do not ring beside a front or a release."""
    with np.errstate(all="ignore"):  # their harmonic means overflow on a vanishing tail
        return PchipInterpolator(t, u)


class _Passage(NamedTuple):
    """An end, or a plane."""

    axis: int
    at: float
    line: int  # of the budget
    sign: int  # that makes the line what leaves, or what passes toward the upper end
    label: str


def _plane(setup: Setup, passage: _Passage) -> Plane:
    return setup.output.planes[passage.line - Ledger(setup).planes.start]


def _passage_named(setup: Setup, text: str) -> _Passage:
    grid, (name, _, place) = setup.grid, str(text).partition("=")

    def where(axis: int, at: float) -> str:
        return f"{grid.names[axis]}={text_within(at, grid.ranges[axis])}"

    known = [
        _Passage(number, at, 2 * number + side, -1, f"out at {where(number, at)}")
        for number, axis in enumerate(setup.axes)
        for side, at in enumerate(grid.ranges[number])
        if axis.is_conservative and not axis.is_periodic
    ] + [
        _Passage(each.axis, each.at, line, 1, f"through {where(each.axis, each.at)}")
        for line, each in enumerate(setup.output.planes, Ledger(setup).planes.start)
    ]
    try:
        position = float(place)
    except ValueError:
        position = math.nan
    on_axis = [each for each in known if grid.names[each.axis] == name.strip()]
    if near := [each for each in on_axis if abs(position - each.at) < grid.spacing[each.axis] / 2]:
        return min(near, key=lambda each: abs(position - each.at))
    if not on_axis and any(axis.is_periodic and axis.name == name.strip() for axis in setup.axes):
        raise InputError("a periodic axis has no ends; fit output.probes or output.planes instead")
    if not known:
        raise InputError('only the flux form has one; write x.form = "flux"')
    listed = ", ".join(where(each.axis, each.at) for each in known)
    raise InputError(f"choose one of {listed}, or add it to output.planes")
