"""Estimate a result's error from a coarser run, and if it is large, find its cause."""

import math
from contextlib import suppress
from dataclasses import replace
from functools import cached_property

import numpy as np
from mpi4py import MPI

from wsld_mpi.case.setup import AUTO_DAMPED_STEPS, Setup
from wsld_mpi.case.switches import find_switches
from wsld_mpi.case.variants import TOLERANCE_PER_OCTAVE, doubled, on_grid, with_time, with_walls
from wsld_mpi.errors import Error, InputError, RunError
from wsld_mpi.grid import magnitude
from wsld_mpi.linalg import options
from wsld_mpi.operators.stability import is_unstably_tempered
from wsld_mpi.parallel import ownership
from wsld_mpi.parallel.faults import on_root, together
from wsld_mpi.results.reader import Result
from wsld_mpi.results.records import Estimate
from wsld_mpi.running.schedule import Schedule
from wsld_mpi.studies.comparison import Difference, Outline, Rerun, Rings, end_place

_TOO_LARGE = 0.05  # badly wrong cases differ by 0.09 or more, the examples by up to 0.04
_RESOLVED = 0.01  # below this, the coarse run is taken to show the scheme's order
_MOST_RINGING = 0.02  # of max|u|; what rings by less cannot bring the error near a warning
_REMAINDER = 1.5  # the error over its difference from a finer run: 2 at order 1, 4/3 at order 2
# Unknowns times steps that take a few seconds, and the unknowns that a step's overhead is worth.
_SMALL_WORK, _STEP_OVERHEAD = 1e7, 2000
_FEWEST_CELLS_TO_HALVE = 8  # half of it is the fewest that the flux form takes
_FEWEST_STEPS_PER_JUMP = 4
_LOOSER_SOLVES = 64  # a large run's estimate then costs under a fifth; growth would amplify this
_SUGGESTED_TOLERANCE = 1e-5
_UNCHECKED = (
    "the result may be wrong: the same case fails on another grid, so its error cannot be "
    "estimated. Compare it with a run that has more cells and steps"
)


def estimate_error(
    setup: Setup,
    result: Result,
    comm: MPI.Comm,
    reaches_walls: bool,
    schedule: Schedule,
) -> Estimate:
    """Collective. A failure only costs the estimate."""
    try:
        with options.adjusted({}, options.printing_options()):
            return _Study(setup, result, comm, schedule).estimate(reaches_walls)
    except Error as error:
        summary = f"none, since the run to compare with did not finish: {error}"
        return Estimate(math.nan, summary, _UNCHECKED if isinstance(error, RunError) else "")


def _jump_count(setup: Setup) -> int:
    jumps = [find_switches(field, setup.grid, setup.time).jumps for field in setup.fields]
    later = [each.time for each in setup.problem.releases if each.time > setup.time.start]
    return len(np.unique(np.concatenate([later, *jumps])))


def _halved(setup: Setup, jumps: int) -> Setup:
    """Half the cells and half the steps; twice as many where there are too few to halve."""
    time = setup.time
    halved = on_grid(setup, [-(-n // 2) for n in setup.grid.cells])
    cells = [
        2 * n
        if n < _FEWEST_CELLS_TO_HALVE
        or is_unstably_tempered(setup.scheme.shifts, halved.dispersion(axis))
        else halved.grid.cells[axis]
        for axis, n in enumerate(setup.grid.cells)
    ]
    # Steps are cut at jumps, so with few steps both runs could take the very same ones.
    is_halved = time.tolerance or time.steps > max(1, _FEWEST_STEPS_PER_JUMP * jumps)
    steps = -(-time.steps // 2) if is_halved else 2 * (time.steps + jumps)
    tolerance = time.tolerance and min(TOLERANCE_PER_OCTAVE * time.tolerance, 0.9)
    return with_time(on_grid(setup, cells), steps=steps, tolerance=tolerance)


def _has_fitted_ends(setup: Setup) -> bool:
    return setup.scheme.walls == "corrected" or setup.is_conservative


def _is_small(setup: Setup, result: Result) -> bool:
    steps = result.diagnostics.get("substeps", np.array(setup.time.steps)).sum()
    work = (setup.grid.unknowns.size * 2**setup.grid.dimension + _STEP_OVERHEAD) * 2 * steps
    return bool(work <= _SMALL_WORK)


class _Study:
    def __init__(self, setup: Setup, result: Result, comm: MPI.Comm, schedule: Schedule) -> None:
        self._setup, self._result, self._comm, self._schedule = setup, result, comm, schedule
        planes = ownership.slabs(setup.grid.whole, comm.size)[comm.rank]
        with together(comm):
            spans = (slab.nodes[-1] for slab in planes.slabs())
            own = max((magnitude(result.u[-1, s.start : s.stop]) for s in spans), default=0.0)
        self._largest = comm.allreduce(own, op=MPI.MAX)
        self._jumps = on_root(comm, lambda: _jump_count(setup))

    def estimate(self, reaches_walls: bool) -> Estimate:
        self._coarse = coarse = self._coarse_run(reaches_walls)
        self._stored = coarse.stored_outline()
        found = self._difference(self._stored, coarse.outline)
        finer = self._second_opinion(found)
        if finer is None:
            found = self._including_walls(found)
            finer = self._second_opinion(found)  # the walls' error may have raised the doubt
        error = found.state
        if finer is not None:
            found, error = finer, finer.state
        elif error < _RESOLVED and not (reaches_walls or _has_fitted_ends(self._setup)):
            # Halving the cells multiplied the error by up to 2^order. No end keeps an order over 4.
            error /= 2 ** max(self._setup.scheme.shifts.order - 4, 0)
        text = f"an error of about {error:.1e} of max|u| in the final state"
        if found.probes.size:
            text += f", and {magnitude(found.probes):.1e} of a probe's peak"
        if magnitude(found.ends) > _RESOLVED:
            text += f", and {magnitude(found.ends):.1e} of what passes an end"
        if not found.worst > _TOO_LARGE:
            return Estimate(error, text)
        cure = "Take more steps and more cells"
        with suppress(Error):
            cure = self._diagnosis()
        return Estimate(error, text, f"{self._finding(found)}. {cure}")

    def _coarse_run(self, reaches_walls: bool) -> Rerun:
        coarse = _halved(self._setup, self._jumps)
        if not (
            _is_small(self._setup, self._result) or coarse.problem.reaction or coarse.time.tolerance
        ):
            rtol = max(coarse.solver.rtol, min(_LOOSER_SOLVES * coarse.solver.rtol, 1e-8))
            coarse = replace(coarse, solver=replace(coarse.solver, rtol=rtol))
        if reaches_walls:
            # A plain wall's error barely changes with the grid, so a plain run would hide it.
            with suppress(InputError, RunError):
                return self._calm_run(with_walls(coarse, "corrected"))
        with suppress(RunError):
            return self._calm_run(coarse)
        try:  # its steps may have been too long for a reaction
            return self._calm_run(with_time(coarse, steps=2 * self._setup.time.steps))
        except RunError:
            if not _is_small(self._setup, self._result):
                raise
        return self._calm_run(doubled(self._setup, coarse.time.steps))

    def _including_walls(self, found: Difference) -> Difference:
        has_other_walls = self._coarse.setup.scheme.walls != self._setup.scheme.walls
        if has_other_walls and found.state <= _TOO_LARGE:
            with suppress(InputError, RunError):
                walls = self._error_beside_walls()
                if walls.state > found.state:
                    return replace(found, state=walls.state, place=walls.place)
        return found

    def _error_beside_walls(self) -> Difference:
        """A plain wall errs most at its first node, which the coarse run lacks.

        That error shrinks slowly with the cells, so plain against corrected walls on a coarser
        grid shows it. A quarter of the cells is cheap but overstates it, so it may only acquit.
        """
        coarse, plain = self._coarse, self._setup.scheme.walls
        with suppress(InputError, RunError):
            quarter = _halved(coarse.setup, self._jumps)
            # The two runs share the error of their steps, so these can be longer still.
            run = self._run(replace(quarter, time=_halved(quarter, self._jumps).time))
            outline = self._run(with_walls(run.setup, plain)).outline
            found = run.difference(run.outline, outline, self._largest)
            if found.state <= _TOO_LARGE:  # as half the cells would show it, at order 1
                return replace(found, state=found.state / 2)
        return self._difference(coarse.outline, self._run(with_walls(coarse.setup, plain)).outline)

    def _second_opinion(self, found: Difference) -> Difference | None:
        """The coarse run may be far worse than the result, and lacks the nodes beside a wall."""
        is_in_doubt = found.worst > _RESOLVED or self._coarse.has_faded
        is_due = is_in_doubt and _is_small(self._setup, self._result)
        return self._against_finer_run if is_due else None

    @cached_property
    def _against_finer_run(self) -> Difference | None:
        """None if that run fails. Kept, so that it does not fail twice."""
        coarse = self._coarse.setup
        try:
            finer = doubled(self._setup, coarse.time.steps)
            run = self._calm_run(with_walls(finer, coarse.scheme.walls))
            found = run.difference(run.stored_outline(), run.outline, self._largest)
        except (InputError, RunError):
            return None
        state, probes, ends = found.state, found.probes, found.ends
        return Difference(_REMAINDER * state, found.place, _REMAINDER * probes, _REMAINDER * ends)

    def _diagnosis(self) -> str:
        """Undo the coarse run's changes one at a time, and see which one matters most."""
        setup, coarse = self._setup, self._coarse
        same_steps = replace(coarse.setup, time=setup.time)
        outline = self._run(same_steps).outline
        parts = {"steps": self._difference(coarse.outline, outline).worst}
        if same_steps.scheme.walls != setup.scheme.walls:
            plain = self._run(with_walls(same_steps, setup.scheme.walls)).outline
            parts["walls"], outline = self._difference(outline, plain).worst, plain
        parts["grid"] = self._difference(outline, self._stored).worst
        if parts["grid"] < parts.get("walls", 0):  # the walls' error changes with the grid too
            del parts["grid"]
        cures = {
            "steps": self._more_steps(),
            "walls": 'The solution is singular at the walls: set scheme.walls = "corrected"',
            "grid": self._more_cells(parts.get("grid", 0)),
        }
        causes = sorted(parts, key=parts.__getitem__, reverse=True)
        large = [causes[0], *(cause for cause in causes[1:] if parts[cause] > _TOO_LARGE)]
        return ". ".join(cures[cause] for cause in large)

    def _finding(self, found: Difference) -> str:
        if found.state > _TOO_LARGE:
            return f"the result may be wrong by {found.state:.0%} of max|u|, most at {found.place}"
        if magnitude(found.ends) > magnitude(found.probes):
            place = end_place(self._setup, int(found.ends.argmax()))
            return f"the flux through the end at {place} may be wrong by {found.worst:.0%}"
        probe = list(self._setup.output.probes[int(found.probes.argmax())])
        return f"the curve of the probe at {probe} may be wrong by {found.worst:.0%} of its peak"

    def _more_steps(self) -> str:
        time = self._setup.time
        if time.tolerance:
            return f"The substeps are too long: set time.tolerance = {time.tolerance / 100:.0e}"
        cure = f"time.tolerance = {_SUGGESTED_TOLERANCE:.0e}"
        return f"The steps are too long: set {cure}{' and time.order = 2' * (time.order == 4)}"

    def _more_cells(self, part: float) -> str:
        grid = self._setup.grid
        factor = 2 if part < 2 * _TOO_LARGE else 4
        counts = (
            f"{name}.cells = {factor * n}" for name, n in zip(grid.names, grid.cells, strict=True)
        )
        return f"The grid is too coarse: try {', '.join(counts)}"

    def _run(self, setup: Setup) -> Rerun:
        return Rerun(setup, self._result, self._comm, self._schedule)

    def _calm_run(self, setup: Setup) -> Rerun:
        """Crank-Nicolson keeps what should decay within a step, so undamped runs agree on it."""
        try:
            most = _MOST_RINGING * self._largest
            return Rerun(setup, self._result, self._comm, self._schedule, most)
        except Rings:
            return self._run(with_time(setup, damped_steps=AUTO_DAMPED_STEPS))

    def _difference(self, first: Outline, second: Outline) -> Difference:
        return self._coarse.difference(first, second, self._largest)
