"""The products and the implicit solves of a step."""

import math
from functools import partial

import numpy as np
from mpi4py import MPI

from wsld_mpi.case.model import Setup
from wsld_mpi.discretization.axis import AxisOperator
from wsld_mpi.discretization.boundary import Boundary
from wsld_mpi.errors import Error
from wsld_mpi.grid import Array
from wsld_mpi.linalg import options
from wsld_mpi.linalg.direct.tails import times_keeping_tails
from wsld_mpi.linalg.guess import Guess, LeastResidual, PreviousSolution
from wsld_mpi.linalg.krylov import Effort, Krylov
from wsld_mpi.linalg.product import Product
from wsld_mpi.linalg.systems import AllLines, CirculantLines, InvertedLines, System
from wsld_mpi.linalg.unsplit import UnsplitSystem
from wsld_mpi.operators.line import LineOperator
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


class Sweeps:
    """Holds A_k = factor × L_k. Solver k inverts I − A_k, or the only one I − Σ A."""

    def __init__(
        self,
        setup: Setup,
        layouts: Layouts,
        boundary: Boundary,
        faults: Faults,
        factor: float,
        keeps_tails: bool,
    ) -> None:
        self.layouts = layouts
        self.effort = Effort()
        self.version = 0  # counts the changes of A
        self._setup, self._faults = setup, faults
        self._keeps_tails = keeps_tails and setup.solver.method == "direct"
        self._factor: float = factor
        self._rows: Array | None = None
        self._varying = [k for k, axis in enumerate(setup.axes) if axis.depends_on_time]
        self.axes = [
            AxisOperator(setup, layouts, axis, ends) for axis, ends in enumerate(boundary.open_ends)
        ]
        self._t = setup.time.at(0.5)
        self._products = [
            Product(axis.at(self._t, factor, faults), axis.packing) for axis in self.axes
        ]
        faults.agree()
        norms = [product.operator.norm / factor for product in self._products]
        self.fastest_rate: float = layouts.comm.allreduce(max(norms), op=MPI.MAX)  # of any L_k
        self._solvers: dict[int, Krylov] = {}
        for axis in [layouts.last] if setup.is_unsplit else range(len(self.axes)):
            system = self._system(axis)
            name = "all axes" if setup.is_unsplit else f"{setup.axes[axis].name} sweep"
            talks = system.comm.size > 1 or layouts.comm.rank == 0
            guess = partial(self._guess, system, axis)
            with faults.deferred(Error):
                self._solvers[axis] = Krylov(system, name, setup.solver, guess, talks)
            faults.agree()
        self.solved_axes = list(self._solvers)

    def prepare(self, t: float, factor: float, rows: Array | None = None) -> None:
        """Make A_k = factor × diag(rows) × L_k(t). `rows` is laid out like a state."""
        changed = self._varying if t != self._t else []
        if factor != self._factor or rows is not self._rows:
            changed = list(range(len(self.axes)))
        self._t, self._factor, self._rows = t, factor, rows
        self.version += bool(changed)
        for axis in changed:
            scale: float | Array = factor
            if rows is not None:
                whole = np.broadcast_to(rows, self.layouts.state.shape)
                scale = factor * self.layouts.move(whole, self.layouts.last, axis)
            self._products[axis].update(self.axes[axis].at(t, scale, self._faults))
        for axis, solver in self._solvers.items():
            if axis in changed or (changed and self._setup.is_unsplit):
                solver.refresh()

    def times(self, axis: int, values: Array) -> Array:
        if self._keeps_tails:
            return times_keeping_tails(self._products[axis].operator, values)
        return self._products[axis].times(values)

    def operator(self, axis: int) -> LineOperator:
        return self._products[axis].operator

    def solve(self, axis: int, rhs: Array) -> Array:
        """After a failure, returns `rhs` so that the step can reach the point of agreement."""
        solution = rhs
        with self._faults.deferred(Error):
            solution = self._solvers[axis].solve(rhs, self.effort)
        return solution

    def close(self) -> None:
        for solver in self._solvers.values():
            solver.close()

    def _system(self, axis: int) -> System:
        settings, product, flexible = (
            self._setup.solver,
            self._products[axis],
            options.is_flexible(),
        )
        if self._setup.is_unsplit:
            return UnsplitSystem(self._products, self.layouts, settings.preconditioner, flexible)
        lines: System
        if settings.method == "direct":
            lines = InvertedLines(product, settings.rtol, self._keeps_tails)
        else:
            lines = CirculantLines(product, settings.preconditioner, flexible)
        if settings.matrix == "dense" or options.wants_one_solve():
            return AllLines(lines, product, self.layouts.comm)
        return lines

    def _guess(self, system: System, axis: int) -> Guess:
        depth = guess_depth(self._setup)
        varies = bool(self._varying) if self._setup.is_unsplit else axis in self._varying
        if depth and not varies:
            return LeastResidual(depth, math.prod(system.shape), system.comm)
        return PreviousSolution() if depth or self._setup.solver.guess == "previous" else Guess()
