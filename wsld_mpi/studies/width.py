"""Whether a domain is wide enough: how far its probes' curves move on wider ones. Collective."""

from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from wsld_mpi.case.setup import Setup
from wsld_mpi.case.variants import on_grid, with_time
from wsld_mpi.case.widening import Side, far_ends, settings_text, widened, widenings
from wsld_mpi.errors import Error, InputError, RunError
from wsld_mpi.grid import Array
from wsld_mpi.model.state import SMALLEST_SCALE
from wsld_mpi.operators.stability import is_unstably_tempered
from wsld_mpi.parallel.faults import on_root
from wsld_mpi.results.reader import Result
from wsld_mpi.results.records import UNFINISHED, Width
from wsld_mpi.running.schedule import Schedule
from wsld_mpi.running.simulation import Simulation

_TOO_LARGE = 0.05  # of a peak, as for the error estimate
_SETTLED = 0.02  # of a value. With α near 1, all further doublings add as much again
_TAIL = 1e-4  # of a peak: about the range of a field fluorometer
_ABOVE_TOLERANCE = 100  # two runs choose other substeps, which must not pass for the ends' effect
_FAINT = 1e-2  # of the usual variation of u: the least that counts as a probe's peak
_FEWEST_TO_HALVE = 32  # cells or steps


class _Curves(NamedTuple):
    u: Array  # (times, probes of each species in turn), less the background
    least_peaks: Array


class _Move(NamedTuple):
    """The largest, and the column that has it."""

    share: float
    column: int


def check_width(run: Simulation, result: Result, schedule: Schedule) -> Width:
    """A failure only costs the check."""
    setup = run.setup
    if not setup.output.probes:
        return Width()
    try:
        if ends := on_root(run.comm, lambda: far_ends(setup)):
            return _Study(run, result, schedule, ends).verdict()
        reason = "each is an inlet, or the case's fields do not reach beyond it"
    except InputError as error:
        reason = f"on a wider range, {error}"
    except Error as error:
        return Width(f"{UNFINISHED}: {error}")
    is_asked = any(axis.far_ends for each in setup.members.values() for axis in each.axes)
    return Width(f"the far ends were not checked: {reason}" * is_asked)


class _Study:
    def __init__(
        self, run: Simulation, result: Result, schedule: Schedule, ends: list[Side]
    ) -> None:
        self._run, self._result, self._schedule, self._ends = run, result, schedule, ends
        self._setup = run.setup
        self._tail = min(max(_TAIL, _ABOVE_TOLERANCE * (run.setup.time.tolerance or 0)), 1)

    def verdict(self) -> Width:
        setup, (runs, is_settled) = self._setup, self._widen()
        peak, tail = (self._move(runs[0], runs[-1], floor) for floor in (1, self._tail))
        moves = (
            f"on a wider domain the curves move by {_percent(peak.share)} of a peak, and by "
            f"{_percent(tail.share)} of their values down to {self._tail:.0e} of a peak"
        )
        if is_settled and len(runs) == 2:
            return Width(f"wide enough: {moves}")
        keys = settings_text(
            widened(setup.grid, self._ends, len(runs) - 1 - is_settled), setup.grid
        )
        cure = f"{keys} would do" if is_settled else f"Take at least {keys}, and check again"
        if not peak.share > _TOO_LARGE:
            where = self._name(tail.column)
            return Width(f"too narrow for the tails: {moves}, most at {where}. {cure}")
        names = dict.fromkeys(setup.grid.names[axis] for axis, _ in self._ends)
        real = " and ".join(f"{name}.far_ends = false" for name in names)
        return Width(
            f"too narrow: {moves}. {cure}",
            f"the domain is too narrow: on a wider one, the curve of {self._name(peak.column)} "
            f"moves by {peak.share:.0%} of its peak. {cure}. If the ends are real, set {real}",
        )

    def _widen(self) -> tuple[list[_Curves], bool]:
        """The curves on each range from the case's own on, and whether the last two agree."""
        setup, base = self._setup, _cheaper(self._setup)
        first, *others = on_root(
            self._run.comm, lambda: [each.grid for each in widenings(base, self._ends, setup.grid)]
        ) or [widened(base.grid, self._ends, 1)]
        wider = self._solve(replace(base, grid=first))
        runs = [self._stored(wider) if base is setup else self._solve(base), wider]

        def is_settled() -> bool:
            return self._move(runs[-2], runs[-1], self._tail).share <= _SETTLED

        with suppress(InputError, RunError):  # what is known so far stands
            while others and not is_settled():
                runs.append(self._solve(replace(base, grid=others.pop(0))))
        return runs, is_settled()

    def _solve(self, setup: Setup) -> _Curves:
        simulation = Simulation(setup, self._run.comm, self._result.choices)
        tracks = simulation.tracks.values()
        with simulation.running():
            seen = {
                step: ([t.probe_shares for t in tracks], [t.state.variation for t in tracks])
                for step in simulation.steps(self._schedule)
            }
        shares, variations = (np.array(each) for each in zip(*seen.values(), strict=True))
        usual = np.repeat(np.median(variations, axis=0), len(setup.output.probes))
        u = self._run.comm.allreduce(shares).reshape(len(shares), -1)
        return _Curves(u - self._levels, _FAINT * usual)

    def _stored(self, like: _Curves) -> _Curves:
        u = on_root(self._run.comm, lambda: self._result.probes.u)  # type: ignore[union-attr]
        return like._replace(u=np.broadcast_to(u, like.u.shape) - self._levels)  # steady: one row

    @property
    def _levels(self) -> Array:
        levels = [track.level for track in self._run.tracks.values()]
        return np.repeat(levels, len(self._setup.output.probes))

    def _move(self, narrow: _Curves, wide: _Curves, floor: float) -> _Move:
        """As a share of the value, or of `floor` times its curve's peak if that is more."""
        sizes = np.maximum(np.abs(narrow.u), np.abs(wide.u))[1:]
        peaks = np.maximum(sizes.max(axis=0), wide.least_peaks + SMALLEST_SCALE)
        shares = (np.abs(wide.u - narrow.u)[1:] / np.maximum(sizes, floor * peaks)).max(axis=0)
        return _Move(float(shares.max()), int(shares.argmax()))

    def _name(self, column: int) -> str:
        number, probe = divmod(column, len(self._setup.output.probes))
        species = list(self._run.tracks)[number]
        at = list(self._setup.output.probes[probe])
        return f"the probe at {at}" + f" for {species}" * bool(species)


def _cheaper(setup: Setup) -> Setup:
    """In 2D and 3D the widths are compared on a coarser grid, whose error both runs share."""
    grid, time = setup.grid, setup.time
    if grid.dimension == 1:
        return setup
    halved = on_grid(setup, [-(-n // 2) for n in grid.cells])
    cells = [
        n
        if n < _FEWEST_TO_HALVE
        or any(
            is_unstably_tempered(setup.scheme.shifts, each.dispersion(axis))
            for each in halved.members.values()
        )
        else halved.grid.cells[axis]
        for axis, n in enumerate(grid.cells)
    ]
    steps = time.steps if time.steps < _FEWEST_TO_HALVE else time.steps // 2
    return with_time(on_grid(setup, cells), steps=steps)


def _percent(share: float) -> str:
    return f"{100 * share:.3g}%" if share >= 0.995 else f"{round(100 * share, 3):.2g}%"
