"""Estimate a result's error from a coarser run. If that leaves a doubt, settle it and find why."""

import math
from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from wsld_mpi.case.setup import Setup
from wsld_mpi.case.variants import TOLERANCE_PER_OCTAVE, on_grid, with_time, with_walls
from wsld_mpi.errors import Error, InputError, RunError
from wsld_mpi.grid import Array
from wsld_mpi.linalg import options
from wsld_mpi.operators.stability import is_unstably_tempered
from wsld_mpi.results.reader import Result
from wsld_mpi.results.records import Estimate
from wsld_mpi.running.schedule import Schedule
from wsld_mpi.running.simulation import Simulation
from wsld_mpi.studies.comparison import Comparison, Errors, fresh_steps
from wsld_mpi.studies.width import check_width

_TOO_LARGE = 0.05  # badly wrong cases differ from a coarser run by more, the examples by less
_RESOLVED = 0.01  # below this, the coarse run is taken to show the scheme's order
_REMAINDER = 1.5  # the error over its difference from a finer run: 2 at order 1, 4/3 at order 2
_FEWEST_CELLS_TO_HALVE = 8  # half of it is the fewest that the flux form takes
_FEWER_STEPS = 0.7  # two for every three still double the error of the steps
_LOOSER_SOLVES = 64  # a large run's estimate then costs under a fifth; growth would amplify this
_SUGGESTED_TOLERANCE = 1e-5
_UNCHECKED = (
    "the result may be wrong: the same case fails on another grid, so its error cannot be "
    "estimated. Compare it with a run that has more cells and steps"
)


class _Variant(NamedTuple):
    """Another run: −1 is coarser than the result and 1 finer. Finer walls are corrected."""

    steps: int = 0
    grid: int = 0
    walls: int = 0


def estimate_error(run: Simulation, result: Result, schedule: Schedule) -> Estimate:
    """With the check of the width. Collective. A failure only costs the estimate."""
    with options.adjusted({}, options.printing_options()):
        estimate = _estimate_or_none(run, result, schedule)
        return estimate._replace(width=check_width(run, result, schedule))


def _estimate_or_none(run: Simulation, result: Result, schedule: Schedule) -> Estimate:
    try:
        return _Study(run, result, schedule).estimate()
    except Error as error:
        summary = f"none, since the run to compare with did not finish: {error}"
        return Estimate(math.nan, summary, _UNCHECKED if isinstance(error, RunError) else "")


class _Study:
    def __init__(self, run: Simulation, result: Result, schedule: Schedule) -> None:
        self._setup, models = run.setup, [plan.model for plan in run.plans.values()]
        self._comparison = Comparison(run.plans, result, schedule)
        # A plain wall's error barely changes with the grid, so a plain run would hide it.
        self._walls = int(self._comparison.wall_heights.any())
        releases = [each.time for model in models for each in model.setup.problem.releases]
        jumps = np.concatenate(
            [releases, *(each.jumps for m in models for each in m.switches.values())]
        )
        self._jumps = np.unique(jumps[jumps > 0]) / run.setup.time.tau  # in steps
        is_rough = "damping" in result.choices or self._jumps.size
        self._is_undamped = not (is_rough or self._setup.time.damped_steps)
        self._parts: dict[str, Array] = {}

    def estimate(self) -> Estimate:
        try:
            errors = self._first_look()
        except RunError:  # the grid may be too coarse for a reaction, or the steps too long
            return self._verdict(self._against(_Variant(1, 1, self._walls)).scaled(_REMAINDER))
        # A coarser run may be far worse than the result, so only a finer one can convict it.
        if rows := _through_last(errors.shares.max(axis=1) > _TOO_LARGE):
            with suppress(InputError, RunError):
                steps, grid = (self._part(n, rows).max() > _RESOLVED for n in ("steps", "grid"))
                finer = _Variant(int(steps), int(grid or not steps), self._walls)
                errors = errors.revised(self._against(finer, rows).scaled(_REMAINDER))
        elif errors.shares.max() < _RESOLVED and not (self._walls or _has_fitted_ends(self._setup)):
            # Halving the cells multiplied the error by up to 2^order. No end keeps an order over 4.
            errors = errors.scaled(1 / 2 ** max(self._setup.order_in_space - 4, 0))
        return self._verdict(errors)

    def _first_look(self) -> Errors:
        """From a coarser run. That lacks the first node of a plain wall, which errs most."""
        errors = self._against(_Variant(-1, -1, self._walls)).scaled(_unseen_at_edges(self._setup))
        rows = _through_last(self._comparison.wall_heights > _TOO_LARGE)
        if rows and errors.shares[rows - 1 :].max() <= _TOO_LARGE:
            return errors.raised(self._against(_Variant(-1, 0, 1), rows))
        return errors

    def _part(self, cause: str, rows: int) -> Array:
        """The differences that one change makes by itself. If that run fails, it is to blame."""
        if len(self._parts.get(cause, ())) < rows:
            self._parts[cause] = np.full((rows, 1), math.inf)
            with suppress(InputError, RunError):
                variant = _Variant(**{cause: 1 if cause == "walls" else -1})
                self._parts[cause] = self._against(variant, rows).shares
        return self._parts[cause][:rows]

    def _against(self, variant: _Variant, rows: int | None = None) -> Errors:
        setup = _with_cells(_with_steps(self._setup, variant.steps, self._jumps), variant.grid)
        if not (setup.is_small or setup.has_reaction or setup.time.tolerance):
            rtol = max(setup.solver.rtol, min(_LOOSER_SOLVES * setup.solver.rtol, 1e-8))
            setup = replace(setup, solver=replace(setup.solver, rtol=rtol))
        if variant.steps:  # runs that are told to ring would agree on what should have decayed
            setup = with_time(setup, damped_steps=setup.time.damped_steps or None)
        elif self._is_undamped:  # or damping would pass for an error of the grid
            setup = with_time(setup, damped_steps=0)
        if variant.walls:
            with suppress(InputError, RunError):
                return self._comparison.against(with_walls(setup, "corrected"), rows)
        return self._comparison.against(setup, rows)

    def _verdict(self, errors: Errors) -> Estimate:
        worst = dict[str, float]()
        for subject, share in zip(errors.subjects, errors.shares.max(axis=0).tolist(), strict=True):
            worst[subject.size] = max(worst.get(subject.size, 0.0), share)
        columns = zip(errors.subjects, errors.shares.T, strict=True)
        own = {each.species: float(shares.max()) for each, shares in columns if each.is_field}
        error = max(own.values())
        text = "an error of about " + ", and ".join(f"{v:.1e} of {of}" for of, v in worst.items())
        row, column = np.unravel_index(errors.shares.argmax(), errors.shares.shape)
        share, subject = errors.shares[row, column], errors.subjects[column]
        if not share > _TOO_LARGE:
            return Estimate(error, text, "", own)
        finding = subject.finding.format(f"{share:.0%}")
        if subject.species and not subject.is_field:
            finding = f"{subject.species}: {finding}"
        if subject.is_field:
            finding += f", most at {errors.places[row, column]}"
            if (final := errors.shares[-1, column]) <= _TOO_LARGE:
                finding += f" (by {final:.1%} in the final state)"
        cure, is_wrong = "Take more steps and more cells", errors.shares > _TOO_LARGE
        rows, causes = _through_last(is_wrong.any(axis=1)), _Variant._fields[: 2 + self._walls]
        with suppress(Error):
            blame = {n: np.where(is_wrong[:rows], self._part(n, rows), 0).max() for n in causes}
            cure = _cure(self._setup, blame)
        return Estimate(error, text, f"{finding}. {cure}", own)


def _through_last(flags: Array) -> int:
    """How many there are up to the last that is set."""
    return len(np.trim_zeros(flags, "b"))


def _unseen_at_edges(setup: Setup) -> float:
    """At an edge the Laplacian errs like h^(α/2) j^(α/2 − 1) at node j. Coarser runs see j = 2."""
    terms = (each.problem.laplacian for each in setup.members.values())
    alphas = [term.alpha for term in terms if term]
    has_edges = len(setup.grid.periodic) < setup.grid.dimension
    return 2 ** (1 - min(alphas) / 2) if alphas and has_edges else 1.0


def _has_fitted_ends(setup: Setup) -> bool:
    return setup.scheme.walls == "corrected" or any(
        each.is_conservative or each.problem.domain for each in setup.members.values()
    )


def _with_cells(setup: Setup, change: int) -> Setup:
    """An axis that cannot be halved is doubled."""
    if not change:
        return setup
    halved = on_grid(setup, [-(-n // 2) for n in setup.grid.cells])
    cells = [
        2 * n
        if change > 0
        or n < _FEWEST_CELLS_TO_HALVE
        or is_unstably_tempered(setup.scheme.shifts, halved.dispersion(axis))
        else halved.grid.cells[axis]
        for axis, n in enumerate(setup.grid.cells)
    ]
    return on_grid(setup, cells)


def _with_steps(setup: Setup, change: int, jumps: Array) -> Setup:
    """They meet every snapshot. Steps that cannot be halved are refined."""
    if not change:
        return setup
    if setup.time.is_steady:  # its path errs like the root of that
        return with_time(setup, path_tolerance=setup.time.path_tolerance / 4**change)
    time, stops = setup.time, np.array(setup.output.snapshot_steps)
    tolerance = time.tolerance and min(time.tolerance / TOLERANCE_PER_OCTAVE**change, 0.9)
    counts, is_odd = -(-np.diff(stops) // 2), np.diff(stops) % 2 == 1
    # Jumps cut the steps, so both runs could reach a snapshot from the last jump by the same ones.
    last = np.append(0, jumps)[np.searchsorted(jumps, stops[1:] - 2 * time.instant / time.tau)]
    age = max(round(float((stops[1:] - last).min()), 2), fresh_steps(time) / 2)
    if change < 0 and (tolerance or (age >= 2 and counts.sum() <= _FEWER_STEPS * time.steps)):
        halves = tuple((counts.cumsum() - counts)[is_odd].tolist())
        return with_time(setup, steps=int(counts.sum()), half_steps=halves, tolerance=tolerance)
    factor = 2 if tolerance else max(2 + 2 * len(jumps) // time.steps, round(2 / age))
    return with_time(setup, steps=factor * time.steps, tolerance=tolerance)


def _cure(setup: Setup, blame: dict[str, float]) -> str:
    """For the change that mattered most, and any other that calls for a warning by itself."""
    time, grid = setup.time, setup.grid
    steps = f"The steps are too long: set time.tolerance = {_SUGGESTED_TOLERANCE:.0e}"
    if time.tolerance:
        steps = f"The substeps are too long: set time.tolerance = {time.tolerance / 100:.0e}"
    if time.is_steady:
        steps = "The state depends on the path to it: run the case without time.steady"
    factor = 2 if blame["grid"] < 2 * _TOO_LARGE else 4
    cells = (f"{name}.cells = {factor * n}" for name, n in zip(grid.names, grid.cells, strict=True))
    cures = {
        "steps": steps + " and time.order = 2" * (time.order == 4),
        "walls": 'The solution is singular at the walls: set scheme.walls = "corrected"',
        "grid": f"The grid is too coarse: try {', '.join(cells)}",
    }
    if blame["grid"] < 2 * blame.get("walls", 0):  # the walls' error changes with the grid too
        blame = blame | {"grid": 0}
    first, *others = sorted(blame, key=blame.__getitem__, reverse=True)
    return ". ".join(cures[n] for n in (first, *(n for n in others if blame[n] > _TOO_LARGE)))
