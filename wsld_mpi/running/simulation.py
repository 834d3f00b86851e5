"""A case in motion: its state, its steps, and what it falls back on when they fail."""

import math
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace

import numpy as np
from mpi4py import MPI

from wsld_mpi import kernels
from wsld_mpi.case.setup import Setup
from wsld_mpi.errors import BlowUp, Error, NoConvergence, RunError
from wsld_mpi.grid import Array, magnitude
from wsld_mpi.linalg.krylov import Effort
from wsld_mpi.model.points import PointMass, Probes
from wsld_mpi.parallel.faults import Faults, together
from wsld_mpi.parallel.layouts import Layouts
from wsld_mpi.planning.plan import Plan, make_plan
from wsld_mpi.results.checkpoint import SavedState
from wsld_mpi.results.position import Position
from wsld_mpi.results.records import Choices
from wsld_mpi.running import guard
from wsld_mpi.running.account import Account, Balance
from wsld_mpi.running.findings import Findings
from wsld_mpi.running.step import Report, Seen, Step
from wsld_mpi.stepping.marches import Attempt, EqualSteps, March, Substeps

_SMALLEST_SCALE = 1e-280  # below this, differences and ratios drown in underflow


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
        self.setup, self.comm = setup, comm
        self._faults = Faults(comm)
        self._adopt(make_plan(setup, comm, earlier))
        self.position = Position()
        self.states: list[Array] = []  # one for each run that is combined
        self.bound = 0.0  # on max|u|; in the flux form, where a flow may gather u, on its mean
        self._largest, self._findings = 0.0, Findings(self.plan)

    @property
    def layouts(self) -> Layouts:
        return self.plan.equation.layouts

    @property
    def step(self) -> int:
        return self.position.step

    @property
    def largest(self) -> float:
        """max|u|."""
        return self._largest

    @property
    def t(self) -> float:
        return self._march.time_at(self.position)

    @contextmanager
    def running(self) -> Iterator[None]:
        """Build the solvers and the initial state, and free PETSc's objects afterwards."""
        try:
            self._open()
            self._start()
            yield
        except Error:  # all ranks are here; after any other failure a collective call could hang
            self._march.close()
            raise
        self._march.close()

    def saved(self) -> SavedState:
        return SavedState(self.position, self.states, self.bound, self.balance.history)

    def restore(self, saved: SavedState) -> None:
        self.position, self.states = saved.position, saved.states
        with together(self.comm):
            self.probe_shares = self._read_probes(self.states, self.t)
            largest = max(*map(magnitude, self.states), self._largest_at_ends(self.t))
        self._largest = self.comm.allreduce(largest, op=MPI.MAX)
        self.bound = saved.bound or self._largest
        self.balance = self._account.opened(self.states, self.t, saved.budget)

    def advance(self, requests: Callable[[], Sequence[float]] = tuple) -> Step:
        """Try a move. One reduction carries its checks, its statistics and `requests`."""
        attempt, seen, report, agreed = self._attempt(requests)
        step = Step(int(report.iterations), report.seconds, agreed)
        try:
            return self._settle(attempt, seen, report, step)
        except Error as error:
            where = f"step {self.step + 1}, t = {attempt.span.end:.6g}"
            raise RunError(f"{where}: {error}") from error.__cause__

    def advance_to(self, step: int) -> None:
        while self.step < step:
            self.advance()

    def damped_start(self) -> Array | None:
        """Before the first step: its outcome if it were damped. None where it is, or is checked."""
        self._march.steppers[0].scale = self._scale
        with _fast_numpy():
            state = self._march.damped_start(self.states[0])
        self._faults.agree()
        return state

    def solution(self) -> Array:
        """This rank's slab of the solution, end nodes included."""
        if len(self.states) == 1:
            slab = self.layouts.to_slab(self.states[0])
        else:
            coarse, fine = (w * u for w, u in zip(self._march.weights, self.states, strict=True))
            slab = self.layouts.to_slab(coarse + fine)
        self.plan.equation.boundary.extrapolate(slab, self.layouts.slab, self.comm)
        with together(self.comm):
            self.plan.equation.boundary.fill(slab, self.layouts.slab, self.t)
        return slab

    def time_error(self) -> float:
        """Richardson's estimate of the error of the finer of the two runs."""
        return self.comm.allreduce(magnitude(self.states[1] - self.states[0]) / 3, op=MPI.MAX)

    def new_warnings(self, is_over: bool = False) -> list[str]:
        """Those not yet asked for."""
        if is_over:
            self._findings.conclude(self.plan, self.states[-1], self._largest, self.bound)
        return self._findings.news(self.plan)

    @property
    def _scale(self) -> float:
        return max(self._largest, _SMALLEST_SCALE) if self._largest else 1.0

    def _adopt(self, plan: Plan) -> None:
        self.plan, self._watch = plan, guard.GrowthWatch(plan)
        self._march: March = EqualSteps(plan.equation)
        if self.setup.time.tolerance:
            self._march = Substeps(plan.equation, plan.longest_substep)
        self._account = Account(plan.equation, self._march.weights, self._faults)

    def _open(self) -> None:
        kernels.load_for(self.plan.equation.setup.solver.method)
        with np.errstate(all="ignore"):
            self._march.open(self._faults)
        with together(self.comm):
            boundary, reads_ends = self.plan.equation.boundary, self.comm.rank == 0
            self._probes = Probes(self.setup, self.layouts.state, boundary, reads_ends)

    def _start(self) -> None:
        setup, block, boundary = self.setup, self.layouts.state, self.plan.equation.boundary
        u, t = np.zeros(block.shape), setup.time.start
        with together(self.comm):
            for slab in block.slabs():
                u[block.index(slab)] = setup.problem.initial.sampler(setup.grid, slab)(t=t)
            for release in (each for each in setup.problem.releases if each.time == t):
                point = PointMass(setup, boundary, release.at, setup.time.at(0.5), block)
                point.add_to(u, release.mass)
        self._findings.overshoot = 0.0
        self.restore(SavedState(Position(), [u] * len(self._march.weights), 0.0))

    def _replan(self, plan: Plan) -> None:
        slabs = [self.layouts.to_slab(state) for state in self.states]
        self._march.close()
        self._adopt(plan)
        self._open()
        self.restore(replace(self.saved(), states=[self.layouts.from_slab(s) for s in slabs]))

    def _attempt(
        self, requests: Callable[[], Sequence[float]]
    ) -> tuple[Attempt, Seen, Report, tuple[float, ...]]:
        began, effort, steppers = time.perf_counter(), Effort(), self._march.steppers
        for stepper in steppers:
            stepper.sweeps.effort, stepper.bound = effort, self.bound
            stepper.scale = self._scale
        with _fast_numpy():
            attempt = self._march.attempt(self.states, self.position)
        sizes = [*map(kernels.passes.magnitudes, attempt.states, self.states)]
        at_ends, probe_shares = 0.0, self.probe_shares
        with self._faults.deferred():
            at_ends = self._largest_at_ends(attempt.span.end)
            probe_shares = self._read_probes(attempt.states, attempt.span.end)
        balance = self._account.after(
            self.balance,
            attempt.states,
            attempt.span.end,
            attempt.moved,
            self.position.is_between_steps,
        )
        duration, held = attempt.span.end - self.t, steppers[0].ends.largest
        most = held * duration * steppers[0].sweeps.fastest_rate
        entered = self._account.mean_inflow(self.balance, balance, most)
        own = Report(
            failed=self._faults.first is not None,
            bound=entered
            + max(at_ends, *(max(each.bound, each.ends.largest) for each in steppers)),
            largest=max(size for size, _ in sizes),
            change=sizes[0][1],
            error=0.0 if attempt.error is None else magnitude(attempt.error),
            floor=effort.floor,
            iterations=effort.iterations,
            seconds=time.perf_counter() - began,
        )
        peclet = [each.peclet for each in steppers[0].sweeps.axes]
        peclet = np.maximum(self._findings.peclet_numbers, peclet).tolist()
        shared = np.array([*own, *peclet, *requests()])
        self.comm.Allreduce(MPI.IN_PLACE, np.nan_to_num(shared, False, np.inf, np.inf), op=MPI.MAX)
        report, highest, agreed = np.split(shared, [len(own), len(own) + len(peclet)])
        self._findings.peclet_numbers = highest.tolist()
        return (
            attempt,
            Seen(probe_shares, balance),
            Report(*report.tolist()),
            tuple(agreed.tolist()),
        )

    def _settle(self, attempt: Attempt, seen: Seen, report: Report, step: Step) -> Step:
        failure = self._failure(attempt, report)
        stall = f"GMRES did not converge in step {self.step + 1}"
        if isinstance(failure, NoConvergence) and (plan := self.plan.after_stall(stall)):
            self._replan(plan)
            return step
        if failure is not None and not (isinstance(failure, BlowUp) and self.setup.time.tolerance):
            raise failure
        error = math.inf if failure else report.error
        is_accepted, position = self._march.judge(attempt, self.position, error, report.largest)
        if not is_accepted:
            self.position = position
            return step
        if self._is_splitting_given_up(attempt, report, seen.balance):
            return replace(step, started_over=True)
        self.position, self.states = position, attempt.states
        self.probe_shares, self.balance = seen
        self._largest, self.bound = report.largest, report.bound
        self._findings.floor = max(self._findings.floor, report.floor)
        self._findings.check_tails(self.plan, self.states[0], self._largest, attempt.span.end)
        return replace(step, is_complete=position.is_between_steps, is_accepted=True)

    def _failure(self, attempt: Attempt, report: Report) -> Error | None:
        is_finite = math.isfinite(report.largest + report.bound)
        try:
            if not is_finite:
                guard.require_finite(self.plan, attempt.span)
            if report.failed:
                self._faults.agree()
        except Error as error:
            return error
        return None if is_finite else guard.overflowed()

    def _is_splitting_given_up(self, attempt: Attempt, report: Report, balance: Balance) -> bool:
        """Check the growth of an accepted attempt, which may also warn or stop the run."""
        size = balance.mean_size if self.setup.is_conservative else report.largest
        overshoot = size / max(report.bound, _SMALLEST_SCALE) if report.bound else 0.0
        findings, number = self._findings, attempt.position.step
        findings.overshoot = max(findings.overshoot, overshoot)
        if not findings.has_growth and self._watch.suspects(
            number, report.change, report.largest, overshoot, attempt.is_plain
        ):
            with _fast_numpy():
                wave = attempt.states[0] - self.states[0]
                grows = self._watch.grows(self._march.steppers[0], wave, attempt.span)
            self._faults.agree()
            if grows and (
                plan := self.plan.unsplit(f"the splitting grew unstable in step {number}")
            ):
                self._replan(plan)
                self._start()
                return True
            if grows:
                findings.note_growth(self.plan)
        if overshoot > guard.MARGIN:
            raise guard.out_of_bounds(self.plan, size, report.bound, findings.has_growth)
        return False

    def _largest_at_ends(self, t: float) -> float:
        return self.plan.equation.boundary.largest(self.layouts.slab, t)

    def _read_probes(self, states: list[Array], t: float) -> Array:
        if not self.setup.output.probes:
            return np.zeros(0)
        return self._probes.read(list(zip(self._march.weights, states, strict=True)), t)
