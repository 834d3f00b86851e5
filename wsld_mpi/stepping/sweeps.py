"""The products and the implicit solves of a step."""

import math
from collections.abc import Callable
from functools import partial

import numpy as np
from mpi4py import MPI

from wsld_mpi.case.setup import Setup
from wsld_mpi.errors import Error
from wsld_mpi.grid import Array
from wsld_mpi.linalg import options
from wsld_mpi.linalg.guess import Guess, LeastResidual, PreviousSolution
from wsld_mpi.linalg.krylov import Effort, Krylov
from wsld_mpi.linalg.methods import line_system
from wsld_mpi.linalg.refinement import IterativeRefinement
from wsld_mpi.linalg.systems import AllLines, ResembledLines, System
from wsld_mpi.linalg.unsplit import UnsplitSystem
from wsld_mpi.model.axis import AxisOperator
from wsld_mpi.model.boundary import Boundary
from wsld_mpi.model.ends import Absorbing, EndData
from wsld_mpi.parallel.faults import Faults
from wsld_mpi.parallel.layouts import Layouts
from wsld_mpi.stepping.axes import NodeAxis, SweptAxis
from wsld_mpi.stepping.face_axis import FaceAxis
from wsld_mpi.stepping.reactions import Kinetics
from wsld_mpi.stepping.tally import Tally

_SMALL_GRID = 1 << 21  # unknowns, on which 8 solutions take 270 MB for each axis


def guess_depth(setup: Setup) -> int:
    """Earlier solutions kept by each solver, at 16 bytes per unknown each."""
    if setup.solver.guess != "auto" or setup.solver.method == "direct":
        return 0
    if setup.grid.unknowns.size <= _SMALL_GRID:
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
        kinetics: Kinetics,
    ) -> None:
        self.layouts, self.is_conservative = layouts, setup.is_conservative
        self.effort, self.tally = Effort(), Tally(setup.grid.dimension)
        self.version = 0  # counts the changes of A
        self._setup, self._boundary, self._faults = setup, boundary, faults
        self.can_scale_rows = kinetics.may_be_stiff
        self._factor: float = factor
        self._rows: Array | None = None
        self._varying = [k for k, axis in enumerate(setup.axes) if axis.depends_on_time]
        self._t = setup.time.at(0.5)
        self.axes: list[SweptAxis] = [
            FaceAxis(setup, layouts, boundary, axis, faults, self.tally)
            if axis in boundary.closures
            else NodeAxis(AxisOperator(setup, layouts, ends), faults, setup.solver)
            for axis, ends in enumerate(boundary.ends)
        ]
        for swept in self.axes:
            swept.update(self._t, factor, None)
        faults.agree()
        norms = [axis.product.operator.norm / factor for axis in self.axes]
        self.fastest_rate: float = layouts.comm.allreduce(max(norms), op=MPI.MAX)  # of any L_k
        self._solvers: dict[int, Krylov] = {}
        for axis in [layouts.last] if setup.is_unsplit else range(len(self.axes)):
            system = self._system(axis)
            name = "all axes" if setup.is_unsplit else f"{setup.axes[axis].name} sweep"
            talks = system.comm.size > 1 or layouts.comm.rank == 0
            guess = partial(self._guess, system, axis)
            kind = (
                IterativeRefinement if system.is_factored and options.sets_only_limits() else Krylov
            )
            with faults.deferred(Error):
                self._solvers[axis] = kind(system, name, setup.solver, guess, talks)
            faults.agree()
        self.solved_axes = list(self._solvers)

    @property
    def has_scaled_rows(self) -> bool:
        return self._rows is not None

    def prepare(self, t: float, factor: float, rows: Array | None = None) -> None:
        """Make A_k = factor × diag(rows) × L_k(t). `rows` is laid out like a state."""
        changed = self._varying if t != self._t else []
        if factor != self._factor or rows is not self._rows:
            changed = list(range(len(self.axes)))
        self._t, self._factor, self._rows = t, factor, rows
        self.version += bool(changed)
        for axis in changed:
            moved = None
            if rows is not None:
                whole = np.broadcast_to(rows, self.layouts.state.shape)
                moved = self.layouts.move(whole, self.layouts.last, axis)
            self.axes[axis].update(t, factor, moved)
        for axis, solver in self._solvers.items():
            if axis in changed or (changed and self._setup.is_unsplit):
                solver.refresh()

    def times(self, axis: int, values: Array, data: EndData | None = None) -> Array:
        return self.axes[axis].times(values, data)

    def solve(self, axis: int, rhs: Array, data_of: Callable[[int], EndData]) -> Array:
        """`data_of` gives an axis's data. `rhs` may be overwritten."""
        if not self._setup.is_unsplit:
            return self.axes[axis].solve(partial(self._invert, axis), rhs, data_of(axis))
        for number, swept in enumerate(self.axes):
            if data := data_of(number):
                part = np.zeros(self.layouts.blocks[number].shape)
                swept.add_data(part, data)
                rhs += self.layouts.move(part, number, axis)
        with self.tally.weighted(0):  # these products are only the solver's trials
            solution = self._invert(axis, rhs)
        if self.is_conservative:
            self._account_for(solution, rhs)
        return solution

    def close(self) -> None:
        for solver in self._solvers.values():
            solver.close()

    def _account_for(self, solution: Array, rhs: Array) -> None:
        """Tally an unsplit solve. In a closed box, also undo what its residual did to the mass."""
        layouts, is_open = (
            self.layouts,
            [not all(e.takes_flux for e in p) for p in self._boundary.ends],
        )
        for axis in (axis for axis in self._boundary.closures if is_open[axis]):
            self.times(axis, layouts.move(solution, layouts.last, axis))
        if self._rows is None and not any(is_open):
            sizes, rule = np.abs(solution), self._boundary.mass_rule
            own = [rule.weigh(each, layouts.state) for each in (rhs - solution, sizes)]
            lost, size = layouts.comm.allreduce(np.array(own))
            solution += sizes * (lost / size if size else 0)

    def _invert(self, axis: int, rhs: Array) -> Array:
        """After a failure, returns zeros so that the step can reach the point of agreement."""
        with self._faults.deferred(Error):
            return self._solvers[axis].solve(rhs, self.effort)
        return np.zeros(rhs.shape)

    def _system(self, axis: int) -> System:
        settings, flexible = self._setup.solver, options.is_flexible()
        swept, product = self.axes[axis], self.axes[axis].product
        if self._setup.is_unsplit:
            is_odd = [
                [isinstance(end, Absorbing) or end.holds_value for end in pair]
                for pair in self._boundary.ends
            ]
            mirrors = [tuple(-1 if odd else 1 for odd in pair) for pair in is_odd]
            return UnsplitSystem(
                self.axes, self.layouts, mirrors, settings.preconditioner, flexible
            )
        is_resembled = self.can_scale_rows and isinstance(swept, FaceAxis)
        # Where the factors jump, the product would amplify single precision's noise.
        lines = line_system(settings, product, flexible and not is_resembled)
        if is_resembled and isinstance(swept, FaceAxis):
            lines = ResembledLines(lines, swept.scaled_product, lambda: self.has_scaled_rows)
        if settings.matrix == "dense" or options.wants_one_solve():
            return AllLines(lines, product, self.layouts.comm)
        return lines

    def _guess(self, system: System, axis: int) -> Guess:
        depth = guess_depth(self._setup)
        varies = bool(self._varying) if self._setup.is_unsplit else axis in self._varying
        if depth and not varies:
            return LeastResidual(depth, math.prod(system.shape), system.comm)
        return PreviousSolution() if depth or self._setup.solver.guess == "previous" else Guess()
