"""A whole fit: read its input, search, and judge what was found."""

import math
import tempfile
from collections.abc import Sequence
from contextlib import ExitStack, suppress
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from mpi4py import MPI

from wsld_mpi.case.data.observations import read_observations
from wsld_mpi.case.model import Setup
from wsld_mpi.case.source import Source
from wsld_mpi.errors import Error, InputError
from wsld_mpi.grid import Array
from wsld_mpi.linalg import options
from wsld_mpi.parallel.faults import on_root, together
from wsld_mpi.results.destination import Target
from wsld_mpi.results.estimate import Estimate
from wsld_mpi.running.job import Job, Observer, build_together
from wsld_mpi.running.schedule import Schedule
from wsld_mpi.studies.comparison import Interrupted
from wsld_mpi.studies.estimate import estimate_error
from wsld_mpi.studies.fitting import verdict
from wsld_mpi.studies.fitting.curves import Curves, choose_gauges
from wsld_mpi.studies.fitting.misfit import Misfit
from wsld_mpi.studies.fitting.search import NEAR, Best, Search
from wsld_mpi.studies.fitting.trials import Trials
from wsld_mpi.studies.fitting.uncertainty import Linearized
from wsld_mpi.studies.fitting.unknowns import read_unknowns
from wsld_mpi.studies.variants import doubled

_KEPT_DIGITS = 7  # of an unknown's size; the search settles to 5
_STILL_MOVING = 0.01  # of its size


@dataclass
class Fitted:
    values: Array
    curves: Curves
    is_finished: bool = False
    linear: Linearized | None = None
    grid_shifts: Array | None = None  # of the values, with twice the cells and steps
    estimate: Estimate | None = None
    warnings: list[str] = field(default_factory=list)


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
        if self.misfit.count <= len(self.unknowns.names):
            raise InputError(
                f"observed: {self.misfit.count} {'positive ' * log}value(s) cannot fix "
                f"{len(self.unknowns.names)} unknown(s); a fit needs more values than unknowns"
            )
        self.trials = Trials(self.unknowns, setup, self.gauges, comm, schedule.wishes)
        self._best: Best | None = None

    def run(self, watcher: Watcher, scratch: Path) -> Fitted:
        """Raises `Interrupted` only if not even the start was solved.

        A large case's result passes through the folder `scratch`.
        """
        with options.adjusted({}, options.printing_options()):
            fitted = self.trials.lead(lambda: self._searched(watcher))
            if fitted.is_finished:
                self._check_accuracy(fitted, scratch)
        if self.misfit.dropped:
            fitted.warnings.append(
                f"{self.misfit.dropped} observation(s) are 0 or negative, so they have no "
                "logarithm and are left out"
            )
        return fitted

    def _searched(self, watcher: Watcher) -> Fitted:
        misfit, start = self.misfit, self.unknowns.start

        def improved(found: Best) -> None:
            cost = float(np.sum(misfit.residuals(found.curves) ** 2))
            if self._best is None or cost < self._best.cost:
                self._best = found._replace(cost=cost)
                watcher.improved(Fitted(found.values, found.curves))

        accuracy = self._setup.time.tolerance or self._setup.solver.rtol
        search = Search(self.unknowns, self.trials, accuracy, improved)
        try:
            first = search.descend(start, misfit.residuals)
            if misfit.unexplained(first.curves).max() > verdict.POOR:
                search.limits.forget()
                search.descend(search.descend(start, misfit.arrivals).values, misfit.residuals)
            return self._judged(search)
        except Interrupted:
            if self._best is None:
                raise
            return Fitted(self._best.values, self._best.curves)

    def _judged(self, search: Search) -> Fitted:
        assert self._best is not None
        (values, curves, _), names, misfit = self._best, self.unknowns.names, self.misfit
        residuals, sizes = misfit.residuals(curves), search.sizes(values)
        jacobian = search.jacobian(values, misfit.residuals)
        linear, warnings = Linearized(jacobian, residuals, sizes), []
        is_free, pulls = np.ones(len(names), bool), linear.shift(residuals)
        for number, name in enumerate(names):
            # The descent nears a bound ever more slowly, so look further where the data pull.
            for sign in (-1, 1):
                reach = np.clip(sign * pulls[number] / sizes[number], NEAR, _STILL_MOVING)
                target = values[number] + sign * reach * sizes[number]
                if is_free[number] and (limit := search.limits.crossed(values, number, target)):
                    warnings.append(verdict.at_limit(name, limit))
                    is_free[number] = False
        remaining = Linearized(jacobian * is_free, residuals, sizes).shift(residuals)
        is_moving = np.abs(remaining) > np.maximum(linear.errors, _STILL_MOVING * sizes)
        warnings += verdict.unfinished(names, is_moving, self.trials.last_failure)
        warnings += verdict.undetermined(names, values, linear)
        warnings += verdict.poor_curves(self.gauges.labels, misfit.unexplained(curves))
        return Fitted(self._rounded(values, sizes), curves, True, linear, warnings=warnings)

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
        with suppress(Error):  # the estimate has said what it could
            if finer.is_small:
                curves = on_root(self._comm, lambda: self._recorded(finer, MPI.COMM_SELF))
            else:
                curves = self._recorded(finer, self._comm)
            assert fitted.linear is not None
            change = self.misfit.residuals(curves) - self.misfit.residuals(fitted.curves)
            fitted.grid_shifts = fitted.linear.shift(change)
            fitted.warnings += verdict.coarse_grid(
                self.unknowns.names,
                fitted.values,
                fitted.linear.errors,
                fitted.grid_shifts,
                self.misfit.size(fitted.curves),
            )

    def _recorded(self, setup: Setup, comm: MPI.Comm) -> Curves:
        return self.gauges.record(setup, comm, self._schedule.wishes)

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
