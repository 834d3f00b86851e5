"""A case in motion: its state, its steps, and the guard against wrong answers."""

import math
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass

import numpy as np
from mpi4py import MPI

from wsld_mpi.case.fields import SampledField, check_field
from wsld_mpi.case.model import Setup
from wsld_mpi.discretization.boundary import Boundary
from wsld_mpi.discretization.points import Probes, add_releases
from wsld_mpi.errors import Error, RunError
from wsld_mpi.grid import Array, magnitude
from wsld_mpi.linalg.krylov import Effort
from wsld_mpi.parallel.faults import Faults, together
from wsld_mpi.parallel.layouts import Layouts
from wsld_mpi.running.preflight import check_values
from wsld_mpi.stepping.stepper import Stepper

# Crank-Nicolson may overshoot a rough state about threefold; instability soon goes far beyond.
_MARGIN = 4
# Richardson's (4 u_{τ/2} − u_τ) / 3, as substeps → weight.
_RUNS = {2: {1: 1.0}, 4: {1: -1 / 3, 2: 4 / 3}}


@dataclass(frozen=True)
class Step:
    """What all ranks agree on after a step."""

    iterations: int
    seconds: float
    floor: float
    overshoot: float  # max|u| over the bound that the equation sets
    requests: tuple[float, ...]  # the largest of each over the ranks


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

    def __init__(self, setup: Setup, comm: MPI.Comm) -> None:
        self.setup, self.comm = setup, comm
        self.layouts = Layouts(setup.grid, comm, split_line=setup.solver.method != "direct")
        self.warnings = check_values(setup, self.layouts)
        self.boundary = Boundary(setup, self.layouts)
        self.step = 0
        self.states: list[Array] = []  # one for each run that is combined
        self.bound = 0.0  # on max|u|, from the maximum principle
        self._largest = 0.0
        self._faults = Faults(comm)
        self._steppers: list[Stepper] = []
        self._weights = list(_RUNS[setup.time.order].values())

    @property
    def t(self) -> float:
        return self.setup.time.at(self.step)

    @contextmanager
    def running(self) -> Iterator[None]:
        """Build the solvers and the initial state, and free PETSc's objects afterwards."""
        try:
            self._start()
            yield
        except Error:  # all ranks are here; after any other failure a collective call could hang
            self._close()
            raise
        self._close()

    def _start(self) -> None:
        setup, block = self.setup, self.layouts.state
        with np.errstate(all="ignore"):
            for substeps in _RUNS[setup.time.order]:
                stepper = Stepper(setup, self.layouts, self.boundary, self._faults, substeps)
                self._steppers.append(stepper)
        u = np.zeros(block.shape)
        with together(self.comm):
            self._probes = Probes(setup, block, self.boundary, reads_ends=self.comm.rank == 0)
            SampledField(setup.problem.initial, setup.grid, block).add_to(u, 0.0)
            add_releases(setup, block, u)
        self.restore(0, [u] * len(self._steppers), 0.0)

    def restore(self, step: int, states: list[Array], bound: float) -> None:
        self.step, self.states = step, states
        with together(self.comm):
            self.probe_shares = self._read_probes()
            largest = max(*map(magnitude, states), self.boundary.largest(self.layouts.slab, self.t))
        self._largest = self.comm.allreduce(largest, op=MPI.MAX)
        self.bound = bound or self._largest

    def advance(self, requests: Callable[[], Sequence[float]] = tuple) -> Step:
        """Take a step. One reduction carries its checks, its statistics and `requests`."""
        began = time.perf_counter()
        effort, at_ends = Effort(), 0.0
        with _fast_numpy():
            for number, stepper in enumerate(self._steppers):
                stepper.sweeps.effort = effort
                scale = self._largest or 1.0
                self.states[number] = stepper.advance(self.states[number], self.step, scale)
        self.step += 1
        with self._faults.deferred():
            at_ends = self.boundary.largest(self.layouts.slab, self.t)
            self.probe_shares = self._read_probes()
        gain = max(stepper.gain for stepper in self._steppers)
        largest = max(map(magnitude, self.states))
        failed, seconds = self._faults.first is not None, time.perf_counter() - began
        report = np.array(
            [failed, gain, at_ends, largest, effort.iterations, seconds, effort.floor, *requests()]
        )
        self.comm.Allreduce(MPI.IN_PLACE, report, op=MPI.MAX)
        failed, gain, at_ends, self._largest, iterations, seconds, floor = report[:7].tolist()
        self.bound = max(self.bound, at_ends) + gain
        try:
            self._guard(failed)
        except Error as error:
            raise RunError(f"step {self.step}, t = {self.t:.6g}: {error}") from error.__cause__
        overshoot = self._largest / self.bound if self.bound else 0.0
        return Step(int(iterations), seconds, floor, overshoot, tuple(report[7:]))

    def solution(self) -> Array:
        """This rank's slab of the solution, end nodes included."""
        if len(self.states) == 1:
            slab = self.layouts.to_slab(self.states[0])
        else:
            coarse, fine = (w * u for w, u in zip(self._weights, self.states, strict=True))
            slab = self.layouts.to_slab(coarse + fine)
        with together(self.comm):
            self.boundary.fill(slab, self.layouts.slab, self.t)
        return slab

    def time_error(self) -> float:
        """Richardson's estimate of the error of the finer of the two runs."""
        return self.comm.allreduce(magnitude(self.states[1] - self.states[0]) / 3, op=MPI.MAX)

    def _close(self) -> None:
        for stepper in self._steppers:
            stepper.sweeps.close()
        self._steppers.clear()

    def _read_probes(self) -> Array:
        if not self.setup.output.probes:
            return np.zeros(0)
        return self._probes.read(list(zip(self._weights, self.states, strict=True)), self.t)

    def _guard(self, failed: bool) -> None:
        if not math.isfinite(self._largest + self.bound):
            source, grid, tau = self.setup.problem.source, self.setup.grid, self.setup.time.tau
            with together(self.comm):
                for share in (0.5, 0.75, 0.25, 0.0):
                    check_field(source, grid, self.layouts.state, self.t - share * tau)
        if failed:
            self._faults.agree()
        if not math.isfinite(self._largest + self.bound):
            raise RunError(
                "the solution is not finite: it overflowed. Scale the problem's numbers down, or "
                "check the source and the reaction"
            )
        if self._largest > _MARGIN * self.bound:
            raise RunError(
                f"the solution grew to {self._largest:.3g}, but the equation bounds it by "
                f"{self.bound:.3g}, so the scheme is unstable here. For rough coefficients set "
                "scheme.order = 1 or smooth them; otherwise take more steps, or set "
                'scheme.splitting = "none"'
            )
