"""A whole fit: read its input, search, and judge what was found."""

import math
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np
from mpi4py import MPI

from wsld_mpi.case.setup import Setup
from wsld_mpi.case.source import Source
from wsld_mpi.case.variants import doubled, with_walls
from wsld_mpi.case.widening import far_ends, settings_text, widenings
from wsld_mpi.errors import Error, InputError, Interrupted, RunError
from wsld_mpi.grid import Array, Grid
from wsld_mpi.labels import Labels
from wsld_mpi.linalg import options
from wsld_mpi.parallel.faults import on_root, together
from wsld_mpi.running.schedule import Schedule
from wsld_mpi.studies.fitting import verdict
from wsld_mpi.studies.fitting.experiments import Experiments
from wsld_mpi.studies.fitting.gauges import Readings
from wsld_mpi.studies.fitting.limits import Limits
from wsld_mpi.studies.fitting.measurements import Measurements
from wsld_mpi.studies.fitting.misfit import Misfit
from wsld_mpi.studies.fitting.search import Best, Search
from wsld_mpi.studies.fitting.slopes import Slopes
from wsld_mpi.studies.fitting.trials import Trials
from wsld_mpi.studies.fitting.uncertainty import Linearized
from wsld_mpi.studies.fitting.unknowns import read_unknowns

_KEPT_DIGITS = 7  # of an unknown's size; the search settles to 5
_STILL_MOVING = 0.01  # of its size
_STILL = 1e-3  # of its size: a tenth of the shift that matters on exact data
_MOST_REBASES = 4  # of a background that is an unknown; each gains a digit or more
_REMAINDER = 1.5  # an error over its difference from a finer run: 2 at order 1, 4/3 at order 2


@dataclass
class Fitted:
    values: Array
    readings: Readings
    sizes: Array
    errors: Array | None = None  # once the search has ended
    linear: Linearized | None = None
    grid_shifts: Array | None = None  # of the values, with twice the cells and steps
    width_shifts: Array | None = None  # on a wider domain, where the ends stand for far away
    curve_error: float | None = None  # that the grid leaves, as a share of a peak
    warnings: list[str] = field(default_factory=list)

    @property
    def is_finished(self) -> bool:
        return self.errors is not None

    @property
    def covariance(self) -> Array:
        """Its diagonal is the squared errors."""
        assert self.errors is not None and self.linear is not None
        finite = np.nan_to_num(self.errors, posinf=0)
        products = self.linear.correlations * np.outer(finite, finite)
        return np.where(np.eye(len(finite)), self.errors**2, products)


class Watcher:
    """Hears of a fit's progress, on rank 0."""

    def improved(self, fitted: Fitted) -> None:
        pass


class Fitting:
    """The constructor and `run` are collective."""

    def __init__(
        self,
        sources: Sequence[Source],
        given: Sequence[Measurements],
        vary: Any,
        comm: MPI.Comm,
        schedule: Schedule,
    ) -> None:
        """`given` has one entry for each case. They differ only in their data."""
        self._comm, self._schedule = comm, schedule
        self._experiments = experiments = Experiments(sources, given, comm)
        with together(comm):
            self.unknowns = read_unknowns(sources, vary)
        self.misfit = Misfit(experiments.series, given[0].log, given[0].weights, given[0].power)
        self.notes = tuple(experiments.notes)
        self.trials = Trials(self.unknowns, experiments, comm, schedule)
        self._best: Best | None = None

    def run(self, watcher: Watcher) -> Fitted:
        """Raises `Interrupted` only if not even the start was solved."""
        with options.adjusted({}, options.printing_options()):
            fitted = self.trials.lead(lambda: self._searched(watcher))
            if fitted.is_finished:
                self._check_accuracy(fitted)
                self._check_width(fitted)
        fitted.warnings += self._experiments.doubts
        return fitted

    def labels(self, case: int) -> Labels:
        """With the dates of its observations, if they have any."""
        setup = self._experiments.setups[case]
        return replace(setup.labels, clock=self._experiments.clocks[case] or setup.clock)

    def cases_of(self, fitted: Fitted) -> Iterator[Source]:
        """With its values. The table [fitted] tells of this fit, if that has finished."""
        cases = self.unknowns.cases_at(fitted.values)
        experiments = self._experiments
        for source, given, clock in zip(cases, experiments.given, experiments.clocks, strict=True):
            document = {name: table for name, table in source.document.items() if name != "fitted"}
            if fitted.is_finished and (own := self.unknowns.defined_in(source)):
                names, covariance = (
                    [self.unknowns.names[k] for k in own],
                    fitted.covariance[own][:, own],
                )
                document["fitted"] = {
                    "names": names,
                    "covariance": covariance.tolist(),
                    **given.names,
                }
                if clock:
                    document["fitted"] |= {"origin": str(clock.origin), "time_unit": clock.unit}
            yield replace(source, document=document)

    def _searched(self, watcher: Watcher) -> Fitted:
        misfit, start, trials = self.misfit, self.unknowns.start, self.trials

        def improved(found: Best) -> None:
            if self._best is None or misfit.cost(found.readings) < misfit.cost(self._best.readings):
                self._best = found
                watcher.improved(Fitted(found.values, found.readings, slopes.sizes))

        def descend(values: Array) -> Best:
            for _ in range(_MOST_REBASES):
                search.descend(values, misfit.residuals)
                assert self._best is not None
                if not self._rebase(self._best.readings):
                    break
                values = self._best.values
            assert self._best is not None
            return self._best

        accuracy = max(each.time.tolerance or each.solver.rtol for each in self._experiments.setups)
        slopes = Slopes(self.unknowns, trials, misfit, accuracy)
        limits = Limits(self.unknowns.bounds, trials.refusal)
        search = Search(trials, slopes, limits, improved)
        try:
            self._rebase(trials.readings(start, search.ahead(start)))
            best = descend(start)
            if max(misfit.unexplained(best.readings).values()) > verdict.POOR:
                limits.forget()
                best = descend(search.descend(start, misfit.arrivals).values)
            if misfit.rise_above_ripples(best.readings):
                best = descend(best.values)
            return self._judged(search, slopes, best)
        except Interrupted:
            if self._best is None:
                raise
            return Fitted(self._best.values, self._best.readings, slopes.sizes)

    def _rebase(self, readings: Readings) -> bool:
        misfit, unknowns = self.misfit, len(self.unknowns.names)
        is_new = misfit.rebase(readings)
        if (count := misfit.count - misfit.limits) <= unknowns:
            raise InputError(
                f"observed: {count} {'positive ' * misfit.is_log}value(s) cannot fix "
                f"{unknowns} unknown(s); a fit needs more values than unknowns"
            )
        return is_new

    def _judged(self, search: Search, slopes: Slopes, best: Best) -> Fitted:
        names, misfit = self.unknowns.names, self.misfit
        (values, readings, _), limits = search.settle(best, misfit.residuals)
        jacobian = slopes.jacobian(values, misfit.residuals)
        residuals, sizes = misfit.residuals(readings), slopes.sizes
        # A value at its bound stays there, so the others are judged without it.
        is_free = np.array([number not in limits for number in range(len(names))])
        linear, unheld = (
            Linearized(each, residuals, sizes, misfit.has_noise)
            for each in (jacobian * is_free, jacobian)
        )
        errors = np.where(is_free, linear.errors, unheld.errors)
        is_moving = np.abs(linear.shift(residuals)) > np.maximum(errors, _STILL_MOVING * sizes)
        poor = [*verdict.poorly_fitted(misfit.unexplained(readings))]
        warnings = [
            *(verdict.at_limit(names[k], limit, sizes[k]) for k, limit in limits.items()),
            *verdict.unfinished(names, is_moving, self.trials.failures),
            *verdict.undetermined(names, linear, is_free),
            *(poor or verdict.patterned(*misfit.pattern(readings), misfit.is_log)),
            *verdict.outliers(misfit, readings),
            *verdict.left_out(misfit),
            *readings.warnings,
        ]
        values = np.where(linear.has_effect, self._rounded(values, sizes), values)
        return Fitted(values, readings, sizes, errors, linear, warnings=warnings)

    def _rounded(self, values: Array, sizes: Array) -> Array:
        places = (_KEPT_DIGITS - 1 - math.floor(math.log10(size)) for size in sizes)
        rounded = np.array([round(*pair) for pair in zip(values.tolist(), places, strict=True)])
        rounded = np.clip(rounded + 0.0, *self.unknowns.bounds.T)
        return values if self.trials.refusal(rounded) else rounded

    def _check_accuracy(self, fitted: Fitted) -> None:
        """Of the fitted readings alone: what the state does elsewhere cannot bias the values."""
        setups = self._experiments.built(self.unknowns.cases_at(fitted.values), self._comm)
        try:
            finer, corrected = self._recorded([*map(doubled, setups)]), fitted.readings
            # A plain wall's error barely changes with the grid. Not every case can correct it.
            if any(map(_has_plain_walls, setups)):
                others = [with_walls(s, "corrected") if _has_plain_walls(s) else s for s in setups]
                with suppress(InputError, RunError):
                    corrected = self._recorded(others)
        except RunError as error:
            fitted.warnings.append(f"the fit may be wrong: on a finer grid the case fails: {error}")
        except Error as error:
            self.notes += (f"the values were not checked on a finer grid: {error}",)
        else:
            found = on_root(self._comm, lambda: self._against(fitted, finer, corrected))
            fitted.grid_shifts, fitted.curve_error, warnings = found
            fitted.warnings += warnings

    def _check_width(self, fitted: Fitted) -> None:
        """The domains are doubled until the values stay where they are."""
        experiments, comm = self._experiments, self._comm
        setups = experiments.built(self.unknowns.cases_at(fitted.values), comm)

        def grids(number: int) -> list[Grid]:
            ends = far_ends(setups[number], experiments.measured_ends(number))
            return [each.grid for each in (setups[number], *widenings(setups[number], ends))]

        def shifted(readings: Readings) -> Array:
            assert fitted.linear is not None
            residuals = self.misfit.residuals
            return fitted.linear.shift(residuals(readings) - residuals(fitted.readings))

        assert fitted.errors is not None
        by_case = on_root(comm, lambda: [*map(grids, range(len(setups)))])
        shifts, wider = np.zeros(len(fitted.values)), setups
        try:
            for level in range(1, max(map(len, by_case))):
                last = (own[: level + 1][-1] for own in by_case)
                trial = [replace(each, grid=grid) for each, grid in zip(setups, last, strict=True)]
                before, shifts = shifts, on_root(comm, partial(shifted, self._recorded(trial)))
                fitted.width_shifts = shifts
                if (np.abs(shifts - before) <= fitted.errors / 2 + _STILL * fitted.sizes).all():
                    wider = trial if level == 1 else wider
                    break
                wider = trial
        except InputError:  # the case makes no sense there
            pass
        except Error as error:
            if fitted.width_shifts is None:
                self.notes += (f"the values were not checked on a wider domain: {error}",)
        keys = [settings_text(a.grid, b.grid) for a, b in zip(wider, setups, strict=True)]
        is_noisy = on_root(comm, lambda: self.misfit.size(fitted.readings) > verdict.NOISY)
        fitted.warnings += verdict.narrow_domain(
            self.unknowns.names, fitted.sizes, fitted.errors, shifts, is_noisy, keys
        )

    def _against(
        self, fitted: Fitted, finer: Readings, walls: Readings
    ) -> tuple[Array, float, list[str]]:
        assert fitted.linear is not None and fitted.errors is not None
        misfit, residuals = self.misfit, self.misfit.residuals(fitted.readings)
        change = misfit.residuals(finer) - residuals
        shifts = fitted.linear.shift(change)
        is_grids = change @ change > verdict.POOR * (residuals @ residuals)
        is_noisy = misfit.size(fitted.readings) > verdict.NOISY
        names = self.unknowns.names
        has_tolerance = any(each.time.tolerance for each in self._experiments.setups)
        of_grid, of_walls = (misfit.distance(each, fitted.readings) for each in (finer, walls))
        coarse = verdict.coarse_grid(
            names, fitted.sizes, fitted.errors, shifts, is_noisy, is_grids, has_tolerance
        )
        of_grid *= _REMAINDER
        return shifts, max(of_grid, of_walls), [*coarse, *verdict.inaccurate(of_grid, of_walls)]

    def _recorded(self, setups: list[Setup]) -> Readings:
        solve = partial(self._experiments.record, setups, schedule=self._schedule)
        if all(setup.is_small for setup in setups):
            return on_root(self._comm, lambda: solve(MPI.COMM_SELF))
        return solve(self._comm)


def _has_plain_walls(setup: Setup) -> bool:
    members = setup.members.values()
    can_correct = not all(each.is_conservative or each.problem.laplacian for each in members)
    return can_correct and setup.scheme.walls != "corrected"
