"""A whole fit: read its input, search, and judge what was found."""

import math
import tempfile
from collections.abc import Sequence
from contextlib import ExitStack
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from mpi4py import MPI

from wsld_mpi.case.data.observations import read_observations
from wsld_mpi.case.setup import Setup
from wsld_mpi.case.source import Source
from wsld_mpi.case.variants import doubled
from wsld_mpi.errors import Error, InputError, Interrupted
from wsld_mpi.grid import Array
from wsld_mpi.linalg import options
from wsld_mpi.parallel.faults import on_root, together
from wsld_mpi.results.destination import Target
from wsld_mpi.results.records import Estimate
from wsld_mpi.running.job import Job, Observer, build_together
from wsld_mpi.running.schedule import Schedule
from wsld_mpi.studies.estimate import estimate_error
from wsld_mpi.studies.fitting import verdict
from wsld_mpi.studies.fitting.curves import Curves, choose_gauges
from wsld_mpi.studies.fitting.misfit import Misfit
from wsld_mpi.studies.fitting.search import Best, Search
from wsld_mpi.studies.fitting.trials import Trials
from wsld_mpi.studies.fitting.uncertainty import Linearized
from wsld_mpi.studies.fitting.unknowns import read_unknowns

_KEPT_DIGITS = 7  # of an unknown's size; the search settles to 5
_STILL_MOVING = 0.01  # of its size


@dataclass
class Fitted:
    values: Array
    curves: Curves
    errors: Array | None = None  # once the search has ended
    linear: Linearized | None = None
    grid_shifts: Array | None = None  # of the values, with twice the cells and steps
    estimate: Estimate | None = None
    warnings: list[str] = field(default_factory=list)

    @property
    def is_finished(self) -> bool:
        return self.errors is not None


class Watcher:
    """Hears of a fit's progress, on rank 0."""

    def improved(self, fitted: Fitted) -> None:
        pass


class Fitting:
    """The constructor and `run` are collective."""

    def __init__(
        self,
        source: Source,
        observed: Any,
        vary: Any,
        comm: MPI.Comm,
        *,
        log: bool,
        fluxes: Sequence[str],
        weights: Any,
        schedule: Schedule,
    ) -> None:
        self._comm, self._schedule = comm, schedule
        self._setup = setup = build_together(source, comm)
        with together(comm):
            self.unknowns, self.gauges = read_unknowns(source, vary), choose_gauges(setup, fluxes)
        found = on_root(comm, lambda: read_observations(observed, setup, len(self.gauges.labels)))
        self.misfit, self.notes = Misfit(found, log, weights), found.notes
        self._doubts = found.warnings
        if self.misfit.count <= len(self.unknowns.names):
            raise InputError(
                f"observed: {self.misfit.count} {'positive ' * log}value(s) cannot fix "
                f"{len(self.unknowns.names)} unknown(s); a fit needs more values than unknowns"
            )
        self.trials = Trials(self.unknowns, setup, self.gauges, comm, schedule)
        self._best: Best | None = None

    def run(self, watcher: Watcher, scratch: Path) -> Fitted:
        """Raises `Interrupted` only if not even the start was solved.

        A large case's result passes through the folder `scratch`.
        """
        with options.adjusted({}, options.printing_options()):
            fitted = self.trials.lead(lambda: self._searched(watcher))
            if fitted.is_finished:
                self._check_accuracy(fitted, scratch)
        fitted.warnings += self._doubts
        if self.misfit.dropped:
            fitted.warnings.append(
                f"{self.misfit.dropped} observation(s) are 0 or negative, so they have no "
                "logarithm and are left out"
            )
        return fitted

    def _searched(self, watcher: Watcher) -> Fitted:
        misfit, start = self.misfit, self.unknowns.start

        def improved(found: Best) -> None:
            if self._best is None or misfit.cost(found.curves) < misfit.cost(self._best.curves):
                self._best = found
                watcher.improved(Fitted(found.values, found.curves))

        accuracy = self._setup.time.tolerance or self._setup.solver.rtol
        try:
            search = Search(self.unknowns, self.trials, accuracy, improved)
            found = search.descend(start, misfit.residuals)
            if misfit.unexplained(found.curves).max() > verdict.POOR:
                search.limits.forget()
                search.descend(search.descend(start, misfit.arrivals).values, misfit.residuals)
            assert self._best is not None
            if misfit.rise_above_ripples(self._best.curves):
                search.descend(self._best.values, misfit.residuals)
            return self._judged(search, self._best)
        except Interrupted:
            if self._best is None:
                raise
            return Fitted(self._best.values, self._best.curves)

    def _judged(self, search: Search, best: Best) -> Fitted:
        names, misfit = self.unknowns.names, self.misfit
        (values, curves, _), limits = search.settle(best, misfit.residuals)
        residuals, sizes = misfit.residuals(curves), search.slopes.sizes(values)
        jacobian = search.slopes.jacobian(values, misfit.residuals)
        # A value at its bound stays there, so the others are judged without it.
        is_free = np.array([number not in limits for number in range(len(names))])
        linear = Linearized(jacobian * is_free, residuals, sizes)
        errors = np.where(is_free, linear.errors, Linearized(jacobian, residuals, sizes).errors)
        is_moving = np.abs(linear.shift(residuals)) > np.maximum(errors, _STILL_MOVING * sizes)
        poor = [*verdict.poor_curves(self.gauges.labels, misfit.unexplained(curves))]
        warnings = [
            *(verdict.at_limit(names[number], limit) for number, limit in limits.items()),
            *verdict.unfinished(names, is_moving, self.trials.last_failure),
            *verdict.undetermined(names, values, linear, is_free),
            *(poor or verdict.patterned(*misfit.pattern(curves), misfit.is_log)),
            *verdict.outliers(self.gauges.labels, misfit.t, misfit.u, misfit.shares(curves)),
            *verdict.hidden_tails(misfit.hidden_share),
        ]
        return Fitted(self._rounded(values, sizes), curves, errors, linear, warnings=warnings)

    def _rounded(self, values: Array, sizes: Array) -> Array:
        places = (_KEPT_DIGITS - 1 - math.floor(math.log10(size)) for size in sizes)
        rounded = np.array([round(*pair) for pair in zip(values.tolist(), places, strict=True)])
        rounded = np.clip(rounded + 0.0, *self.unknowns.bounds.T)
        return values if self.trials.refusal(rounded) else rounded

    def _check_accuracy(self, fitted: Fitted, scratch: Path) -> None:
        """Run the fitted case for its warnings and its estimate, and again on a finer grid."""
        source = self.unknowns.case_at(fitted.values).override({"output.snapshots": 1})
        fitted.estimate, warnings = self._estimated(source, scratch)
        fitted.warnings += warnings
        finer = doubled(build_together(source, self._comm))
        try:
            if finer.is_small:
                curves = on_root(self._comm, lambda: self._recorded(finer, MPI.COMM_SELF))
            else:
                curves = self._recorded(finer, self._comm)
        except Error as error:
            self.notes += (f"the values were not checked on a finer grid: {error}",)
            return
        fitted.grid_shifts, warnings = on_root(self._comm, lambda: self._against(fitted, curves))
        fitted.warnings += warnings

    def _against(self, fitted: Fitted, finer: Curves) -> tuple[Array, list[str]]:
        assert fitted.linear is not None and fitted.errors is not None
        misfit, residuals = self.misfit, self.misfit.residuals(fitted.curves)
        change = misfit.residuals(finer) - residuals
        shifts, grid_share = fitted.linear.shift(change), change @ change / (residuals @ residuals)
        is_noisy = misfit.size(fitted.curves) > verdict.NOISY
        names, has_tolerance = self.unknowns.names, bool(self._setup.time.tolerance)
        warnings = verdict.coarse_grid(
            names, fitted.values, fitted.errors, shifts, is_noisy, grid_share, has_tolerance
        )
        return shifts, [*warnings]

    def _recorded(self, setup: Setup, comm: MPI.Comm) -> Curves:
        return self.gauges.record(setup, comm, self._schedule)

    def _estimated(self, source: Source, scratch: Path) -> tuple[Estimate | None, list[str]]:
        comm, observer = self._comm, Observer()
        job = Job(source, self.trials.team, observer, estimate_error, self._schedule)
        try:
            if self._setup.is_small:
                return on_root(comm, lambda: (job.run_in_memory().estimate, observer.warnings))
            with ExitStack() as stack:
                made = partial(tempfile.TemporaryDirectory, prefix=".fit-", dir=scratch)
                folder = on_root(comm, lambda: stack.enter_context(made()))
                return job.run_to_file(Target(Path(folder, "fit.h5"))).estimate, observer.warnings
        except Error as error:
            return None, [f"the fitted case could not be run for its error estimate: {error}"]
