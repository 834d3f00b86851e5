"""A case in motion: its state, its steps, and what it falls back on when they fail."""

import math
import time
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from mpi4py import MPI

from wsld_mpi import kernels
from wsld_mpi.case.setup import Setup
from wsld_mpi.errors import BlowUp, Error, Interrupted, NoConvergence, RunError
from wsld_mpi.grid import Array, magnitude
from wsld_mpi.linalg.krylov import Effort
from wsld_mpi.model.budget import Budget, BudgetKeeper
from wsld_mpi.model.points import Probes
from wsld_mpi.model.state import Position, RunState, stacked, unstacked
from wsld_mpi.parallel.faults import Faults, together
from wsld_mpi.planning.plan import Plan, make_plan
from wsld_mpi.planning.sizing import require_memory
from wsld_mpi.results.checkpoint import SavedState
from wsld_mpi.results.records import Choices
from wsld_mpi.running.findings import Findings
from wsld_mpi.running.guard import Guard
from wsld_mpi.running.schedule import Requests, Schedule
from wsld_mpi.stepping.control import Attempt
from wsld_mpi.stepping.timeline import Damping


@dataclass(frozen=True)
class Step:
    """What all ranks agree on after a move: a whole step, or a substep under a tolerance."""

    iterations: int
    seconds: float
    requests: Requests
    is_accepted: bool = False
    started_over: bool = False  # the run is back at its start, with another plan


class _Report(NamedTuple):
    """Of an attempt. Each is the largest over the ranks."""

    failed: float
    bound: float  # that the equation puts on |u|
    largest: float  # max|u|
    variation: float
    change: float  # max|u − u_old|
    error: float  # of a substep, under a tolerance
    floor: float  # a linear solve's relative residual, where round-off kept it above rtol
    iterations: float
    seconds: float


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


def _raised(fields: Mapping[str, Array], offset: float) -> Mapping[str, Array]:
    return {name: values + offset for name, values in fields.items()} if offset else fields


class Simulation:
    """Every method is collective. The constructor only checks the case; `running` builds it.

    Its `state` is in the run's frame. All else is on the case's clock, and has its background.
    """

    state: RunState

    def __init__(self, setup: Setup, comm: MPI.Comm, earlier: Choices | None = None) -> None:
        require_memory(setup, comm)
        self.setup, self.comm, self._faults = setup, comm, Faults(comm)
        self.plan = make_plan(setup, comm, earlier)
        self._findings = Findings(self.plan)

    @property
    def step(self) -> int:
        return self.state.position.step

    @property
    def t(self) -> float:
        time, position = self.setup.time, self.state.position
        return time.at(position.step) if position.is_between_steps else time.start + self._elapsed

    @property
    def level(self) -> float:
        """The background, from which the variation of u is measured."""
        return self.plan.model.scales.offset + self.plan.model.scales.level

    @property
    def probe_shares(self) -> Array:
        """They add up over the ranks."""
        return self._probe_shares + self.plan.model.scales.offset * (self.comm.rank == 0)

    @property
    def budget(self) -> Budget:
        own, carried, offset = self.state.budget, self._carried, self.plan.model.scales.offset
        began = self.plan.model.setup.time.at(self.step - self.state.position.is_between_steps)
        totals, at_step = own.totals + self._elapsed * carried, own.at_step + began * carried
        mass = own.mass + offset * self._keeper.pore_volume
        return replace(own, totals=totals, at_step=at_step, mass=mass)

    @property
    def stored(self) -> float:
        """The mass that the storage zones have gained since the start."""
        return self._keeper.stored(self.state.fields)

    @property
    def bound(self) -> float:
        return self.state.bound + abs(self.plan.model.scales.offset)

    @property
    def _elapsed(self) -> float:
        return self.plan.method.timeline.time_at(self.state.position)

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

    def saved(self) -> SavedState:
        offset, budget = self.plan.model.scales.offset, self.budget
        lines = {"totals": budget.totals.tolist(), "at_step": budget.at_step.tolist()}
        numbers = self.state.position._asdict() | lines | {"bound": self.bound}
        return SavedState(_raised(unstacked(self.state.fields, self.state.u.ndim), offset), numbers)

    def is_all_in_u(self, numbers: Mapping[str, Any]) -> bool:
        """Whether a snapshot with these numbers of a `SavedState` would be the whole state."""
        time, timeline = self.plan.model.setup.time, self.plan.method.timeline
        is_damped = numbers.get("damped", 0) > 0
        if not time.tolerance:
            is_damped = timeline.damping(time.at(numbers["step"]), time.tau) is not Damping.NONE
        keeps_calm = is_damped and self._control.steppers[0].inverse.is_split
        return self.state.fields.keys() == {"u"} and not keeps_calm

    def restore(self, saved: SavedState) -> None:
        """What `saved` leaves out is as at the start."""
        numbers, model = saved.numbers, self.plan.model
        position = Position(**{name: numbers[name] for name in Position._fields if name in numbers})
        t, began = self.plan.method.timeline.time_at(position), model.setup.time.at(position.step)
        totals = np.add(numbers.get("totals") or 0, -t * self._carried)
        at_step = np.add(numbers.get("at_step") or 0, -began * self._carried)
        bound = numbers["bound"] - abs(model.scales.offset)
        fields = stacked(_raised(saved.fields, -model.scales.offset))
        self._adopt(fields, position, totals, at_step, bound)

    def advance(self, schedule: Schedule | None = None) -> Step:
        """Try a move. One reduction carries its checks, its statistics and the requests."""
        attempt, probe_shares, report, requests = self._attempt(schedule)
        step = Step(int(report.iterations), report.seconds, requests)
        try:
            step = self._settle(attempt, report, step)
        except Error as error:
            where = f"step {self.step + 1}, t = {self.plan.model.setup.time.text(attempt.span.end)}"
            raise RunError(f"{where}: {error}") from error.__cause__
        if step.is_accepted:
            self._probe_shares = probe_shares
        return step

    def steps(self, schedule: Schedule | None = None) -> Iterator[int]:
        """Yield now and after each of the case's steps. If it starts over, so do the numbers."""
        yield self.step
        while self.step < self.setup.time.steps:
            step = self.advance(schedule)
            if step.requests.stop:
                raise Interrupted("a signal or the wall time cut it short")
            if step.started_over or (step.is_accepted and self.state.position.is_between_steps):
                yield self.step

    def solution(self) -> Array:
        """This rank's slab of the solution, end nodes included."""
        layouts, boundary = self.plan.model.layouts, self.plan.model.boundary
        slab = layouts.to_slab(self.state.u)
        boundary.extrapolate(slab, layouts.slab, self.comm)
        with together(self.comm):
            boundary.fill(slab, layouts.slab, self._elapsed)
        boundary.repeat(slab, layouts.slab, self.comm)
        slab += self.plan.model.scales.offset
        return slab

    def new_warnings(self, is_over: bool = False) -> list[str]:
        """Those not yet asked for."""
        if is_over:
            self._findings.conclude(self.plan, self.state)
        return self._findings.news(self.plan)

    def _open(self) -> None:
        model, method = self.plan.model, self.plan.method
        kernels.load_for("direct" if method.solver.is_direct else "gmres")
        self._guard = Guard(self.plan, self._findings, self._faults)
        self._keeper = BudgetKeeper(model.setup, model.layouts, model.boundary, self._faults)
        self._carried = self._keeper.of_offset(model.scales.offset)
        with together(self.comm):
            self._probes = Probes(
                model.setup, model.layouts.state, model.boundary, self.comm.rank == 0
            )
        with np.errstate(all="ignore"):
            self._control = method.control(model, method, self._faults)

    def _start(self) -> None:
        self._findings.overshoot = 0.0
        nothing = np.zeros_like(self._carried)
        u = self.plan.model.start(self._faults)
        fields = {"u": u} | self.plan.model.storage().start(u)
        bound = self.comm.allreduce(max(map(magnitude, fields.values())), op=MPI.MAX)
        self._adopt(fields, Position(), nothing, nothing, bound)

    def _adopt(
        self,
        fields: Mapping[str, Array],
        position: Position,
        totals: Array,
        at_step: Array,
        bound: float,
    ) -> None:
        model, t = self.plan.model, self.plan.method.timeline.time_at(position)
        fields = self._control.fields_of(fields)
        budget, u = self._keeper.opened(fields["u"], t, totals, at_step), fields["u"]
        with self._faults.deferred():
            self._probe_shares = self._probes.read(u, t)
            at_ends = model.boundary.largest(model.layouts.slab, t)
        self._faults.agree()
        own = max(magnitude(u), at_ends), model.scales.variation(u)
        largest, variation = np.max(self.comm.allgather(own), axis=0).tolist()
        is_start = position == Position()
        bound = max(bound, largest) if model.scales.offset or is_start or not bound else bound
        self.state = RunState(fields, position, budget, bound, largest, variation)

    def _replan(self, plan: Plan) -> None:
        saved, old, new = self.saved(), self.plan.model.layouts, plan.model.layouts
        fields = {name: new.from_slab(old.to_slab(each)) for name, each in saved.fields.items()}
        self._control.close()
        self.plan = plan
        self._open()
        self.restore(SavedState(fields, saved.numbers))

    def _attempt(self, schedule: Schedule | None) -> tuple[Attempt, Array, _Report, Requests]:
        began, effort, steppers = time.perf_counter(), Effort(), self._control.steppers
        model, scales, before = self.plan.model, self.plan.model.scales, self.state
        for stepper in steppers:
            stepper.inverse.effort = effort
        with _fast_numpy():
            attempt = self._control.attempt(before)
        state, t = attempt.state, attempt.span.end
        largest, change = kernels.passes.magnitudes(state.u, before.u)
        at_ends, probe_shares = max(each.ends.largest for each in steppers), self._probe_shares
        with self._faults.deferred():
            at_ends = max(at_ends, model.boundary.largest(model.layouts.slab, t))
            probe_shares = self._probes.read(state.u, t)
        begins_step = before.position.is_between_steps
        budget = self._keeper.after(before.budget, state.u, t, state.moved, begins_step)
        entered = self._guard.mean_inflow(before.budget, budget, steppers[0], t - self._elapsed)
        own = _Report(
            failed=self._faults.first is not None,
            bound=entered + max(at_ends, state.bound),
            largest=largest,
            variation=scales.variation(state.u) if scales.level else max(largest, scales.least),
            change=change,
            error=0.0 if attempt.error is None else magnitude(attempt.error),
            floor=effort.floor,
            iterations=effort.iterations,
            seconds=time.perf_counter() - began,
        )
        peclet = [each.peclet for each in steppers[0].operator.axes]
        shared = np.array([*own, *peclet, *(schedule.requests() if schedule else Requests())])
        self.comm.Allreduce(MPI.IN_PLACE, np.nan_to_num(shared, False, np.inf, np.inf), op=MPI.MAX)
        agreed, first, last = shared.tolist(), len(own), len(own) + len(peclet)
        report, findings = _Report(*agreed[:first]), self._findings
        findings.peclet_numbers = [*map(max, findings.peclet_numbers, agreed[first:last])]
        state = RunState(
            state.fields, state.position, budget, report.bound, report.largest, report.variation
        )
        return replace(attempt, state=state), probe_shares, report, Requests(*agreed[last:])

    def _settle(self, attempt: Attempt, report: _Report, step: Step) -> Step:
        failure, before = self._failure(attempt, report), self.state
        stall = f"GMRES did not converge in step {self.step + 1}"
        if isinstance(failure, NoConvergence) and (plan := self.plan.after_stall(stall)):
            self._replan(plan)
            return step
        if failure is not None and not (isinstance(failure, BlowUp) and self.setup.time.tolerance):
            raise failure
        error = math.inf if failure else report.error
        is_accepted, position = self._control.judge(attempt, before.position, error)
        if not is_accepted:
            self.state = replace(before, position=position)
            return step
        if plan := self._guard.check(before, attempt, report.change, self._control.steppers[0]):
            self._replan(plan)
            self._start()
            return replace(step, started_over=True)
        self.state = replace(attempt.state, position=position)
        self._findings.after_step(self.plan, self.state, attempt.span.end, report.floor)
        return replace(step, is_accepted=True)

    def _failure(self, attempt: Attempt, report: _Report) -> Error | None:
        is_finite = math.isfinite(report.largest + report.bound)
        try:
            if not is_finite:
                self._guard.require_finite_source(attempt.span)
            if report.failed:
                self._faults.agree()
        except Error as error:
            return error
        if is_finite:
            return None
        return BlowUp(
            "the solution is not finite: it overflowed. Scale the problem's numbers down, or check "
            "the source and the reaction"
        )
