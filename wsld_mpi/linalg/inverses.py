"""Solve (I − A) x = b: along one axis after another, or on the whole grid. All is collective.

With A = factor × diag(rows) × L, that is (σM − L) x = σM b for the diagonal σM = 1 / (factor rows).
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from functools import partial

import numpy as np
from mpi4py import MPI

from wsld_mpi.errors import Error
from wsld_mpi.grid import Array
from wsld_mpi.linalg import options
from wsld_mpi.linalg.balance import Balanced, ForBalanced
from wsld_mpi.linalg.circulant.grid import GridCirculants, suit_circulants
from wsld_mpi.linalg.circulant.preconditioner import LineCirculants
from wsld_mpi.linalg.direct.preconditioner import LineFactors
from wsld_mpi.linalg.direct.product import RecurrentProduct
from wsld_mpi.linalg.fallback import Fallback, RepackedFactors
from wsld_mpi.linalg.fft.packing import Packing
from wsld_mpi.linalg.fft.product import FFTProduct
from wsld_mpi.linalg.krylov import Effort, Krylov
from wsld_mpi.linalg.matrix import AllLines, BatchByBatch, LineMatrix, Matrix, Preconditioner
from wsld_mpi.linalg.multigrid.cycle import Multigrid
from wsld_mpi.linalg.operator import NO_DATA, AxisOperator, EndData, GridOperator
from wsld_mpi.linalg.options import SolverSettings
from wsld_mpi.linalg.refinement import IterativeRefinement
from wsld_mpi.linalg.vector import Vector
from wsld_mpi.operators.line import LineOperator
from wsld_mpi.parallel.faults import Faults

_PATIENCE = 30  # iterations with circulants; media that suit them take half as many
_CYCLE_PATIENCE = 300  # a flow that the grid does not resolve can defeat multigrid
_HARMLESS = 100  # of solver.rtol: about the error that such a residual leaves


def line_matrix(
    settings: SolverSettings, operator: LineOperator, packing: Callable[[], Packing]
) -> LineMatrix:
    return RecurrentProduct(operator) if settings.is_direct else FFTProduct(operator, packing())


def restore_mass(
    x: Array, b: Array, mass_of: Callable[[Array], Array | float], comm: MPI.Comm
) -> None:
    """Where x must have the mass of b, undo the residual's change. Tails keep their digits."""
    sizes = np.abs(x)
    lost, size = comm.allreduce(np.array([mass_of(b - x), mass_of(sizes)]))
    sizes *= lost / np.where(size > 0, size, 1)
    x += sizes


class Inverse(ABC):
    """It follows its operator's changes. A failed solve waits in `faults`, and gives zeros."""

    axis: int  # in whose layout it starts on b
    is_split = False  # whether it inverts Π (I − A_k) over several axes, in place of I − A

    def __init__(self, operator: GridOperator, settings: SolverSettings, faults: Faults) -> None:
        self._operator, self._settings, self._faults = operator, settings, faults
        self._solvers: list[Krylov] = []
        self.effort = Effort()

    @abstractmethod
    def solve(self, b: Vector, data: Sequence[EndData] = NO_DATA) -> Vector:
        """The x with x = b + A x, where A has each axis's `data`. It may overwrite b."""

    def close(self) -> None:
        while self._solvers:
            self._solvers.pop().close()

    def _solver(
        self,
        name: str,
        matrix: Matrix,
        preconditioner: Preconditioner | None,
        axes: Sequence[AxisOperator],
    ) -> Callable[[Array], Array]:
        """A KSP for a matrix that changes with those axes."""
        is_factored = preconditioner is not None and preconditioner.is_factored
        kind = IterativeRefinement if is_factored and options.sets_only_limits() else Krylov
        talks = matrix.comm.size > 1 or self._operator.comm.rank == 0
        varies = any(each.depends_on_time for each in axes)
        with self._faults.deferred(Error):
            solver = kind(matrix, preconditioner, name, self._settings, varies, talks)
            self._solvers.append(solver)
        self._faults.agree()
        return partial(self._invert, solver, axes)

    def _invert(self, solver: Krylov, axes: Sequence[AxisOperator], b: Array) -> Array:
        solver.follow(sum(each.version for each in axes))
        with self._faults.deferred(Error):
            return solver.solve(b, self.effort)
        return np.zeros(b.shape)


class LineSolves(Inverse):
    """Π (I − A_k)⁻¹, each factor on batches of lines."""

    axis = 0

    def __init__(self, operator: GridOperator, settings: SolverSettings, faults: Faults) -> None:
        super().__init__(operator, settings, faults)
        self.is_split = len(operator.axes) > 1
        self._inverses = [self._along(each) for each in operator.axes]

    def solve(self, b: Vector, data: Sequence[EndData] = NO_DATA) -> Vector:
        for axis in range(len(self._inverses)):
            b = self.solve_along(axis, b, data[axis])
        return b

    def solve_along(self, axis: int, b: Vector, data: EndData) -> Vector:
        return self._operator.axes[axis].solve(self._inverses[axis], b.along(axis), data)

    def _along(self, operator: AxisOperator) -> Callable[[Array], Array]:
        settings, matrix, lines = self._settings, operator.matrix, operator.lines
        preconditioner: Preconditioner | None = None
        if isinstance(lines, RecurrentProduct):
            preconditioner = LineFactors(matrix, lambda: operator.factorable, settings.rtol)
        elif isinstance(lines, FFTProduct) and settings.preconditioner != "none":
            # Where the rows' factors jump, the product would amplify single precision's noise.
            flexible = options.is_flexible() and matrix.has_entries
            circulants = partial(LineCirculants, lines, settings.circulant, flexible)
            # The default solver's plan turns to the direct one, but only once GMRES has stalled.
            if settings.may_fall_back and (settings.is_named or not matrix.has_entries):
                factors = partial(RepackedFactors, operator, settings.rtol)
                preconditioner = Fallback([(circulants, _PATIENCE), (factors, None)])
            else:
                preconditioner = circulants()
        if settings.is_assembled or options.wants_one_solve():
            matrix = whole = AllLines(matrix, lines, self._operator.comm)
            preconditioner = preconditioner and BatchByBatch(whole, preconditioner)
        name = f"{self._operator.layouts.grid.names[operator.axis]} sweep"
        return self._solver(name, matrix, preconditioner, [operator])


class GridSolve(Inverse):
    """(I − A)⁻¹ itself."""

    def __init__(self, operator: GridOperator, settings: SolverSettings, faults: Faults) -> None:
        super().__init__(operator, settings, faults)
        self.axis = operator.layouts.last
        matrix: Matrix = operator
        if not (settings.is_assembled or options.wants_one_solve()):
            matrix = Balanced(operator)
        self._matrix = matrix
        self._inverse = self._solver("all axes", matrix, self._preconditioner(), operator.axes)

    def solve(self, b: Vector, data: Sequence[EndData] = NO_DATA) -> Vector:
        operator, b = self._operator, b.along(self.axis)
        operator.add_data(b, data)
        x = b.like(self._inverse(b.values), b.moved)
        x.moved = x.moved + operator.moved_by(x)
        if operator.is_counted:
            self._restore_mass(x, b)
        return x

    def _preconditioner(self) -> Preconditioner | None:
        operator, settings = self._operator, self._settings

        def fitted(plain: Preconditioner) -> Preconditioner:
            return ForBalanced(self._matrix, plain) if isinstance(self._matrix, Balanced) else plain

        def multigrid() -> Preconditioner:
            return fitted(Multigrid(operator))

        def circulants() -> Preconditioner:
            return fitted(GridCirculants(operator, settings.circulant))

        if settings.preconditioner == "none":
            return None
        if own := operator.own_preconditioners():
            return fitted(Fallback(own) if settings.may_fall_back else own[0][0]())
        if settings.preconditioner == "multigrid" or len(operator.axes) == 1:
            return multigrid()
        if not settings.may_fall_back:
            return circulants()
        stages = [(circulants, _PATIENCE), (multigrid, _CYCLE_PATIENCE), (circulants, None)]
        return Fallback(stages, partial(suit_circulants, operator, settings.is_steady))

    def _restore_mass(self, x: Vector, b: Vector) -> None:
        """Undo what the residual did to the budget, by one share of all that the budget counts."""
        operator, rows = self._operator, self._operator.rows
        gain, sizes, moved = x.values - b.values, np.abs(x.values), np.subtract(x.moved, b.moved)
        for each in operator.axes:
            moved = moved * each.in_balance
        with np.errstate(all="ignore"):  # a row of 0 trades a mass that is not counted here
            masses = [operator.mass_of(v if rows is None else v / rows) for v in (gain, sizes)]
            own = np.array([moved.sum() - masses[0], masses[1] + np.abs(moved).sum()])
            share = np.divide(*operator.comm.allreduce(own))
        # It must not add to the error. In a closed box it is the very error of the mean.
        is_mean = operator.is_closed and rows is None
        if abs(share) < (math.inf if is_mean else _HARMLESS * self._settings.rtol):
            x.values += share * sizes
            x.moved = x.moved - share * np.abs(moved)
