"""The products and the implicit solves of a step of length τ."""

import math
from functools import partial

from wsld_mpi.case.model import Setup
from wsld_mpi.discretization.axis import AxisOperator
from wsld_mpi.discretization.boundary import Boundary
from wsld_mpi.errors import Error
from wsld_mpi.grid import Array
from wsld_mpi.linalg import options
from wsld_mpi.linalg.guess import Guess, LeastResidual, PreviousSolution
from wsld_mpi.linalg.krylov import Effort, Krylov
from wsld_mpi.linalg.product import Product
from wsld_mpi.linalg.systems import AllLines, CirculantLines, InvertedLines, System
from wsld_mpi.linalg.unsplit import UnsplitSystem
from wsld_mpi.parallel.faults import Faults
from wsld_mpi.parallel.layouts import Layouts

_SMALL_GRID = 1 << 21


def guess_depth(setup: Setup) -> int:
    """Earlier solutions kept by each solver, at 16 bytes per unknown each."""
    if setup.solver.guess != "auto" or setup.solver.method == "direct":
        return 0
    if setup.grid.interior.size <= _SMALL_GRID:
        return 8
    return 4 if setup.grid.dimension == 3 else 6


def is_unsplit(setup: Setup) -> bool:
    return setup.scheme.splitting == "none" and setup.grid.dimension > 1


class Sweeps:
    """Holds A_axis = τ/2 · L_axis. Solver k inverts I − A_k, or the only one I − Σ A."""

    def __init__(
        self, setup: Setup, layouts: Layouts, boundary: Boundary, tau: float, faults: Faults
    ) -> None:
        self.layouts = layouts
        self.effort = Effort()
        self._setup, self._faults = setup, faults
        self._varying = [k for k, axis in enumerate(setup.axes) if axis.depends_on_time]
        self.is_steady = not self._varying
        self.axes = [
            AxisOperator(setup, layouts, axis, tau / 2, ends)
            for axis, ends in enumerate(boundary.open_ends)
        ]
        self.products = [Product(axis.at(tau / 2, faults), axis.packing) for axis in self.axes]
        faults.agree()
        self._solvers: dict[int, Krylov] = {}
        for axis in [layouts.last] if is_unsplit(setup) else range(len(self.axes)):
            system = self._system(axis)
            name = "all axes" if is_unsplit(setup) else f"{setup.axes[axis].name} sweep"
            talks = system.comm.size > 1 or layouts.comm.rank == 0
            guess = partial(self._guess, system, axis)
            with faults.deferred(Error):
                self._solvers[axis] = Krylov(system, name, setup.solver, guess, talks)
            faults.agree()

    def set_time(self, t: float) -> None:
        for axis in self._varying:
            self.products[axis].update(self.axes[axis].at(t, self._faults))
        for axis, solver in self._solvers.items():
            if self._varies(axis):
                solver.refresh()

    def times(self, axis: int, values: Array) -> Array:
        return self.products[axis].times(values)

    def solve(self, axis: int, rhs: Array) -> Array:
        """After a failure, returns `rhs` so that the step can reach the point of agreement."""
        solution = rhs
        with self._faults.deferred(Error):
            solution = self._solvers[axis].solve(rhs, self.effort)
        return solution

    def close(self) -> None:
        for solver in self._solvers.values():
            solver.close()

    def _varies(self, axis: int) -> bool:
        return bool(self._varying) if is_unsplit(self._setup) else axis in self._varying

    def _system(self, axis: int) -> System:
        settings, product, flexible = self._setup.solver, self.products[axis], options.is_flexible()
        if is_unsplit(self._setup):
            return UnsplitSystem(self.products, self.layouts, settings.preconditioner, flexible)
        lines: System
        if settings.method == "direct":
            lines = InvertedLines(product, settings.rtol)
        else:
            lines = CirculantLines(product, settings.preconditioner, flexible)
        if settings.matrix == "dense" or options.wants_one_solve():
            return AllLines(lines, product, self.layouts.comm)
        return lines

    def _guess(self, system: System, axis: int) -> Guess:
        depth = guess_depth(self._setup)
        if depth and not self._varies(axis):
            return LeastResidual(depth, math.prod(system.shape), system.comm)
        return PreviousSolution() if depth or self._setup.solver.guess == "previous" else Guess()
