"""A whole run: claim the output, start or resume, step, record, and stop in good order."""

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc

from wsld_mpi.case.fitted import deviations
from wsld_mpi.case.setup import Setup
from wsld_mpi.case.source import Source
from wsld_mpi.errors import Error
from wsld_mpi.parallel.faults import on_root, together
from wsld_mpi.parallel.files import is_on_nfs
from wsld_mpi.parallel.layouts import Layouts
from wsld_mpi.planning.plan import of_all
from wsld_mpi.planning.sizing import require_memory
from wsld_mpi.results import destination
from wsld_mpi.results.checkpoint import (
    Checkpoint,
    DamagedCheckpoint,
    Saved,
    SavedState,
    delete_checkpoint,
)
from wsld_mpi.results.destination import Progress, Target
from wsld_mpi.results.format import file_bytes
from wsld_mpi.results.reader import Result, open_result
from wsld_mpi.results.records import Estimate, Status, entry_of
from wsld_mpi.results.stores import FileStore, MemoryStore, Store
from wsld_mpi.running.bands import probe_errors
from wsld_mpi.running.measures import reached_walls
from wsld_mpi.running.recorder import Recorder, estimate_rows, status_rows
from wsld_mpi.running.schedule import Schedule, Stop
from wsld_mpi.running.simulation import Simulation, Step

_PETSC_VERSION = ".".join(map(str, PETSc.Sys.getVersion()))

# From a run, its result, and what may stop it.
Estimator = Callable[[Simulation, Result, Schedule], Estimate]


class Observer:
    """Hears of a run's progress, on every rank."""

    def __init__(self) -> None:
        self.warnings: list[str] = []

    def warn(self, message: str) -> None:
        self.warnings.append(message)

    def started(self, t: float) -> None:
        pass

    def stepped(self, t: float, step: Step) -> None:
        pass


@dataclass
class Outcome:
    path: Path | None = None
    first_step: int = 0
    last_step: int = 0
    stop: Stop = Stop.NO
    notes: list[str] = field(default_factory=list)
    hints: list[str] = field(default_factory=list)
    estimate: Estimate | None = None


class Job:
    """Every method is collective."""

    def __init__(
        self,
        source: Source,
        comm: MPI.Comm,
        observer: Observer,
        estimator: Estimator | None = None,
        schedule: Schedule | None = None,
    ) -> None:
        self._source, self._comm, self._observer = source, comm, observer
        self._estimator, self._schedule = estimator, schedule or Schedule()
        self._walls: list[str] | None = None

    def run_in_memory(self) -> Result:
        self._prepare(None)
        require_memory(self._setup, self._comm, kept=file_bytes(self._setup))
        store = MemoryStore(self._setup, self._comm, _PETSC_VERSION)
        with self.simulation.running():
            outcome = self._run(store, 0, None)
        self._add_bands(store)
        self._estimate(store, outcome)
        return store.result()

    def run_to_file(self, target: Target) -> Outcome:
        self._prepare(target.path if target.resume else None)
        setup, comm = self._setup, self._comm
        with self._claimed(target) as shown:
            path = on_root(comm, shown.resolve)
            through_root = target.single_writer or on_root(comm, lambda: is_on_nfs(path))
            resumes = target.resume and on_root(comm, path.exists)
            stored = on_root(comm, lambda: destination.inspect(shown, setup)) if resumes else None
            if stored and stored.snapshots == len(setup.output.snapshot_steps):
                outcome = Outcome(first_step=setup.time.steps, last_step=setup.time.steps)
                if on_root(comm, lambda: _status_of(path)) != "finished":
                    FileStore(path, comm, through_root).put(status_rows(Status.FINISHED, []))
            else:
                on_root(comm, lambda: destination.require_space(shown, setup))
                with self.simulation.running():
                    outcome = self._continue(path, stored, through_root)
            if not outcome.stop:
                on_root(comm, lambda: delete_checkpoint(path))
                self._add_bands(FileStore(path, comm, through_root))
                self._estimate(FileStore(path, comm, through_root), outcome)
        outcome.path, outcome.hints = (
            shown,
            of_all({n: each.hints for n, each in self.simulation.plans.items()}),
        )
        return outcome

    def _prepare(self, resumed: Path | None) -> None:
        """Check the case. A resumed run keeps what it started with for the keys left to "auto"."""
        comm, choices = self._comm, None
        self._setup = build_together(self._source, comm)
        if resumed is not None and on_root(comm, resumed.is_file):
            kept, choices = on_root(comm, lambda: destination.as_started(resumed, self._setup))
            if set(kept.values()) - {"auto"}:
                self._setup = build_together(self._source.override(kept), comm)
        if self._setup.output.has_bands:
            deviations(self._setup.document)  # its faults come before the run
        self.simulation = Simulation(self._setup, comm, choices)
        self._pass_warnings_on()

    def _add_bands(self, store: Store) -> None:
        if not self._setup.output.has_bands:
            return
        with store.result() as result:
            probes, is_done = result.probes, result.bands is not None
        assert probes is not None
        if self._comm.bcast(is_done):
            return
        self._schedule.begin(math.inf)
        try:
            errors = probe_errors(
                self._source, self._comm.bcast(probes.u), self._comm, self._schedule
            )
        except Error as error:
            self._observer.warn(f"the bands are missing: {error}. --resume tries again")
        else:
            names = self.simulation.tracks
            own = zip(names, np.split(errors, len(names), axis=1), strict=True)
            store.put({entry_of(name, "probes/sigma"): (0, each) for name, each in own})

    def _estimate(self, store: Store, outcome: Outcome) -> None:
        """Once the result is finished and safe. It makes the note on the walls needless."""
        if self._estimator is None:
            return
        with store.result() as result:
            estimate = result.estimate
            if estimate is None or not estimate.is_complete:
                self._schedule.begin(math.inf)
                estimate = self._estimator(self.simulation, result, self._schedule)
                walls = self._reached_walls(store) if math.isnan(estimate.error) else []
                outcome.notes = self._notes(walls)
                with suppress(Error):  # it is still printed
                    store.put(estimate_rows(estimate) | status_rows(Status.FINISHED, outcome.notes))
        outcome.estimate = estimate
        for warning in estimate.warnings:
            self._observer.warn(warning)

    def _reached_walls(self, store: Store) -> list[str]:
        if self._walls is None:
            with store.result() as result:
                self._walls = list(
                    dict.fromkeys(
                        wall
                        for name, plan in self.simulation.plans.items()
                        for wall in reached_walls(plan.model, result.of(name))
                    )
                )
        return self._walls

    def _notes(self, walls: list[str]) -> list[str]:
        singular = (
            f"the solution reaches the wall at {', '.join(walls)}, where it is singular, so the "
            'order of accuracy falls to 1 or less. Set scheme.walls = "corrected", or widen the '
            "domain"
        )
        return of_all({n: each.notes for n, each in self.simulation.plans.items()}) + [
            singular
        ] * bool(walls)

    def _pass_warnings_on(self, is_over: bool = False) -> None:
        for warning in self.simulation.new_warnings(is_over):
            self._observer.warn(warning)

    @contextmanager
    def _claimed(self, target: Target) -> Iterator[Path]:
        path, lock = target.path, None
        try:
            with together(self._comm):
                if self._comm.rank == 0:
                    path, lock = destination.claim(target, self._setup)
            if lock is not None and not lock.is_supported:
                self._observer.warn(
                    "this file system has no locks: start no second job on this file"
                )
            yield self._comm.bcast(path)
        finally:
            if lock is not None:
                lock.release()

    def _continue(self, path: Path, stored: Progress | None, through_root: bool) -> Outcome:
        simulation, comm = self.simulation, self._comm
        if stored is None:
            on_root(comm, lambda: destination.create(path, self._setup, _PETSC_VERSION))
            stored = on_root(comm, lambda: destination.inspect(path))
        checkpoint = Checkpoint(path, comm, stored.identity, through_root)
        saved = self._newest_state(path, stored, checkpoint)
        if saved is not None:
            simulation.restore(saved)
        return self._run(FileStore(path, comm, through_root), stored.snapshots, checkpoint)

    def _newest_state(self, path: Path, stored: Progress, checkpoint: Checkpoint) -> Saved | None:
        saved, steps, layouts, saved_step = (
            None,
            self._setup.output.snapshot_steps,
            self._layouts,
            0,
        )
        try:
            saved = checkpoint.load(layouts)
            saved_step = max(each.numbers["step"] for each in saved.values()) if saved else 0
            if saved_step > steps[stored.snapshots]:
                raise DamagedCheckpoint("it is ahead of the result's snapshots")
        except DamagedCheckpoint as damage:
            saved, saved_step = None, 0
            self._observer.warn(
                f"the checkpoint {checkpoint.path} is damaged: {damage}. Going on from the newest "
                "sound state"
            )
        step = steps[stored.snapshots - 1] if stored.snapshots else 0
        numbers = {name: own | {"step": step} for name, own in stored.numbers.items()}
        if not (step > saved_step and self.simulation.is_all_in_snapshot(numbers)):
            return saved
        found = {}
        for name, own in layouts.items():
            planes = own.slab.nodes[-1]
            with together(self._comm), open_result(path) as result:
                values = result.of(name).u[stored.snapshots - 1, planes.start : planes.stop]
            found[name] = SavedState({"u": own.from_slab(values)}, numbers[name])
        return found

    @property
    def _layouts(self) -> dict[str, Layouts]:
        return {name: plan.model.layouts for name, plan in self.simulation.plans.items()}

    def _run(self, store: Store, snapshots: int, checkpoint: Checkpoint | None) -> Outcome:
        """The store already has that many `snapshots`."""
        recorder = Recorder(self.simulation, store, snapshots)
        outcome = Outcome(first_step=self.simulation.step)
        try:
            recorder.set_status(Status.STARTED)
            self._step_until_stop(recorder, checkpoint, outcome)
        except Error as error:
            with suppress(Error):  # the first failure is the one to report
                recorder.set_status(Status.FAILED, [str(error)])
            raise
        outcome.notes = self._notes([] if outcome.stop else self._reached_walls(store))
        recorder.set_status(Status.STOPPED if outcome.stop else Status.FINISHED, outcome.notes)
        outcome.last_step = self.simulation.step
        return outcome

    def _step_until_stop(
        self, recorder: Recorder, checkpoint: Checkpoint | None, outcome: Outcome
    ) -> None:
        simulation, schedule, last = self.simulation, self._schedule, self._setup.time.steps
        schedule.begin(self._setup.output.checkpoint_seconds)
        with schedule.writing():
            recorder.snapshot_if_due()
        self._observer.started(simulation.t)
        while simulation.step < last and not outcome.stop:
            step = simulation.advance(schedule)
            stop, is_checkpoint_due, is_flush_due = step.requests
            if step.started_over:
                if checkpoint is not None:
                    checkpoint.delete()
                recorder.start_over()
                self._observer.started(simulation.t)
            recorder.after_step(step)
            with schedule.writing():
                if not recorder.snapshot_if_due() and is_flush_due:
                    recorder.flush()
            if checkpoint is not None and simulation.step < last and (stop or is_checkpoint_due):
                with schedule.writing(is_checkpoint=True):
                    recorder.flush()
                    checkpoint.save(simulation.saved(), self._layouts)
                outcome.stop = Stop(int(stop))
            self._pass_warnings_on()
            if step.is_accepted:
                self._observer.stepped(simulation.t, step)
        self._pass_warnings_on(is_over=True)


def build_together(source: Source, comm: MPI.Comm) -> Setup:
    with together(comm):
        setup = source.build()
    return setup


def _status_of(path: Path) -> str:
    with open_result(path) as result:
        return result.status
