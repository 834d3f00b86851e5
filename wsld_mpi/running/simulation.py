"""A case in motion: its state, its steps, and what it falls back on when they fail."""

import math
import time
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from mpi4py import MPI

from wsld_mpi.case.setup import Setup
from wsld_mpi.errors import BlowUp, Error, Interrupted, NoConvergence, RunError
from wsld_mpi.linalg.krylov import Effort
from wsld_mpi.model.state import Position
from wsld_mpi.parallel.faults import Faults
from wsld_mpi.planning.plan import Plan, choices_of, make_plans, of_all
from wsld_mpi.planning.sizing import require_memory
from wsld_mpi.results.checkpoint import SavedState
from wsld_mpi.results.records import Choices
from wsld_mpi.running.schedule import Requests, Schedule
from wsld_mpi.running.track import Report, Track
from wsld_mpi.stepping.control import Attempt


@dataclass(frozen=True)
class Step:
    """What all ranks agree on after a move: a whole step, or a substep under a tolerance."""

    iterations: int
    seconds: float
    requests: Requests
    is_accepted: bool = False
    started_over: bool = False  # the run is back at its start, with another plan


@contextmanager
def _fast_numpy() -> Iterator[None]:
    """NumPy copies broadcast operands whose rows are shorter than its buffer: 2 to 4 times slower.

    Its warnings are off because the guard reports values that are not finite.
    """
    before = np.setbufsize(256)
    try:
        with np.errstate(all="ignore"):
            yield
    finally:
        np.setbufsize(before)


class Simulation:
    """Every method is collective. The constructor only checks the case; `running` builds it."""

    def __init__(self, setup: Setup, comm: MPI.Comm, earlier: Choices | None = None) -> None:
        require_memory(setup, comm)
        self.setup, self.comm, self._faults = setup, comm, Faults(comm)
        plans = make_plans(setup, comm, earlier)
        self.tracks = {name: Track(name, plan, self._faults) for name, plan in plans.items()}
        self._first = next(iter(self.tracks.values()))

    @property
    def position(self) -> Position:
        return self._first.state.position

    @property
    def step(self) -> int:
        return self.position.step

    @property
    def t(self) -> float:
        time, is_on_time = self.setup.time, self.position.is_between_steps
        if time.is_steady:
            return time.start
        return time.at(self.step) if is_on_time else time.start + self._first.elapsed

    @property
    def plans(self) -> dict[str, Plan]:
        return {name: track.plan for name, track in self.tracks.items()}

    @property
    def choices(self) -> Choices:
        return choices_of(self.plans)

    @contextmanager
    def running(self) -> Iterator[None]:
        """Build the solvers and the initial state, and free PETSc's objects afterwards."""
        self._open()
        try:
            self._start()
            yield
        except Error:  # all ranks are here; after any other failure a collective call could hang
            self._control.close()
            raise
        self._control.close()
        del self._control  # its matrices would crowd the runs of an error estimate

    def saved(self) -> dict[str, SavedState]:
        return {name: track.saved() for name, track in self.tracks.items()}

    def is_all_in_snapshot(self, numbers: Mapping[str, Mapping[str, Any]]) -> bool:
        """Whether one with these numbers of each species would be the whole state."""
        return all(each.is_all_in_u(numbers[n], self._control) for n, each in self.tracks.items())

    def restore(self, saved: Mapping[str, SavedState]) -> None:
        for name, track in self.tracks.items():
            track.restore(saved[name], self._control)

    def advance(self, schedule: Schedule | None = None) -> Step:
        """Try a move. One reduction carries its checks, its statistics and the requests."""
        began, control, tracks = time.perf_counter(), self._control, self.tracks
        for stepper in (stepper for name in tracks for stepper in control.steppers(name)):
            stepper.inverse.effort = Effort()
        with _fast_numpy():
            attempt = control.attempt({name: track.state for name, track in tracks.items()})
        own = [number for track in tracks.values() for number in track.examine(attempt, control)]
        requests = schedule.requests() if schedule else Requests()
        shared = np.array(
            [*own, self._faults.first is not None, time.perf_counter() - began, *requests]
        )
        self.comm.Allreduce(MPI.IN_PLACE, np.nan_to_num(shared, False, np.inf, np.inf), op=MPI.MAX)
        rows = shared[: len(own)].reshape(len(tracks), -1).tolist()
        reports = {name: Report(*row) for name, row in zip(tracks, rows, strict=True)}
        has_failed, seconds, *strongest = shared[len(own) :].tolist()
        step = Step(
            int(max(each.iterations for each in reports.values())), seconds, Requests(*strongest)
        )
        attempt = replace(
            attempt, states={n: tracks[n].agreed(attempt, reports[n]) for n in tracks}
        )
        try:
            return self._settle(attempt, reports, self._failure(attempt, bool(has_failed)), step)
        except Error as error:
            if self.setup.time.is_steady:
                raise
            when = self._first.plan.model.setup.time.text(attempt.span.end)
            raise RunError(f"step {self.step + 1}, t = {when}: {error}") from error.__cause__

    def steps(self, schedule: Schedule | None = None) -> Iterator[int]:
        """Yield now and after each of the case's steps. If it starts over, so do the numbers."""
        yield self.step
        while self.step < self.setup.time.steps:
            step = self.advance(schedule)
            if step.requests.stop:
                raise Interrupted("a signal or the wall time cut it short")
            if step.started_over or (step.is_accepted and self.position.is_between_steps):
                yield self.step

    def new_warnings(self, is_over: bool = False) -> list[str]:
        """Those not yet asked for."""
        for track in self.tracks.values() if is_over else ():
            track.findings.conclude(track.plan, track.state)
        return of_all({name: each.findings.news(each.plan) for name, each in self.tracks.items()})

    def _open(self) -> None:
        for track in self.tracks.values():
            track.open()
        models = {name: plan.model for name, plan in self.plans.items()}
        methods = {name: plan.method for name, plan in self.plans.items()}
        with np.errstate(all="ignore"):
            self._control = self._first.plan.method.control(models, methods, self._faults)

    def _start(self) -> None:
        for track in self.tracks.values():
            track.start(self._control)

    def _replan(self, plans: Mapping[str, Plan | None]) -> None:
        saved = self.saved()
        for name, plan in ((name, plan) for name, plan in plans.items() if plan):
            old, new = self.tracks[name].plan.model.layouts, plan.model.layouts
            fields = {n: new.from_slab(old.to_slab(each)) for n, each in saved[name].fields.items()}
            saved[name], self.tracks[name].plan = SavedState(fields, saved[name].numbers), plan
        self._control.close()
        self._open()
        self.restore(saved)

    def _settle(
        self, attempt: Attempt, reports: Mapping[str, Report], failure: Error | None, step: Step
    ) -> Step:
        tracks, control = self.tracks, self._control
        if isinstance(failure, NoConvergence):
            stall = f"GMRES did not converge in step {self.step + 1}"
            if any((plans := {n: tracks[n].plan.after_stall(stall) for n in tracks}).values()):
                self._replan(plans)
                return step
        if failure is not None and not (isinstance(failure, BlowUp) and self.setup.time.tolerance):
            raise failure
        errors = {name: math.inf if failure else report.error for name, report in reports.items()}
        before = {name: track.state for name, track in tracks.items()}
        is_accepted, positions = control.judge(attempt, before, errors)
        if not is_accepted:
            for name, track in tracks.items():
                track.state = replace(track.state, position=positions[name])
            return step
        for name, track in tracks.items():
            after, stepper = attempt.states[name], control.steppers(name)[0]
            if plan := track.guard.check(
                track.state, after, attempt, reports[name].change, stepper
            ):
                self._replan({name: plan})
                self._start()
                return replace(step, started_over=True)
        for name, track in tracks.items():
            state = replace(attempt.states[name], position=positions[name])
            track.accept(state, attempt.span.end, reports[name])
            track.findings.note(attempt.warnings)
        return replace(step, is_accepted=True)

    def _failure(self, attempt: Attempt, has_failed: bool) -> Error | None:
        is_finite = math.isfinite(
            sum(each.largest + each.bound for each in attempt.states.values())
        )
        try:
            for track in () if is_finite else self.tracks.values():
                track.guard.require_finite_source(attempt.span)
            if has_failed:
                self._faults.agree()
        except Error as error:
            return error
        if is_finite:
            return None
        return BlowUp(
            "the solution is not finite: it overflowed. Scale the problem's numbers down, or check "
            "the source and the reaction"
        )
