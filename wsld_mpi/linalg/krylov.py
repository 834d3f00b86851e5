"""Solve a matrix's batches through a KSP, and accept no answer that misses the tolerance.

A KSP only estimates its residual. So the true one, r = b − S x with S = I − A, is computed after
each solve, and x is accepted if either of these holds:

    ‖r‖ ≤ 2 rtol ‖b‖                    the tolerance is met;
    ‖r‖ ≤ 2 ε (‖S‖ ‖x‖ + ‖b‖)           rounding x alone leaves that much, the *floor*.

Otherwise x is refined: S d = r is solved, and d is added. In the code `size` is ‖b‖, and
`_norm` is ‖S‖.
"""

import math
from dataclasses import dataclass

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc

from wsld_mpi.errors import InputError, NoConvergence
from wsld_mpi.grid import Array
from wsld_mpi.linalg import options, shells
from wsld_mpi.linalg.guess import Guess, guess_from
from wsld_mpi.linalg.matrix import Matrix, Preconditioner, WholeMatrix
from wsld_mpi.linalg.options import SolverSettings, configure, explain

_EPSILON = float(np.finfo(float).eps)
_SLACK = 2  # between the KSP's own estimate of the residual and the true one
_REFINEMENTS = 3  # each gains up to rtol, so one that helps at all is enough
_WORST_FLOOR = 1e-3  # of ‖b‖; with a higher floor, under three digits of x are left
_TWO_DIGITS = 0.01  # a further gain in the residual, for about one more iteration
_BELOW_FLOOR = 16  # the floor is only a bound, so a KSP aims this much lower
_MOST_SHRINKING = 1e6  # of b over x; the default solver.rtol then still leaves four digits of x
_REASONS = {code: name for name, code in vars(PETSc.KSP.ConvergedReason).items() if name.isupper()}


@dataclass
class Effort:
    """The worst of the solves since it was last reset."""

    iterations: int = 0
    floor: float = 0.0  # a relative residual above the tolerance, where round-off allowed no less


class Krylov:
    _mat: PETSc.Mat

    def __init__(
        self,
        matrix: Matrix,
        preconditioner: Preconditioner | None,
        name: str,
        settings: SolverSettings,
        varies: bool,
        talks: bool,
    ) -> None:
        """`varies` with time. `talks`: this rank prints PETSc's monitors, for its first batch."""
        self._matrix, self._preconditioner = matrix, preconditioner
        self._name, self._settings = name, settings
        size = math.prod(matrix.shape)
        self._guesses = [
            guess_from(settings.history, varies, size, matrix.comm) for _ in matrix.batches
        ]
        self._shells: list[shells.Shell] = []
        self._entries: PETSc.Mat | None = None
        self._adopt(version=0)
        if self._entries is not None and matrix.has_entries:
            self._mat = self._entries
        else:
            self._mat = shells.matrix_free(matrix, name)
            self._shells.append(self._mat.getPythonContext())
        self._b, self._x, self._work = (self._mat.createVecRight() for _ in range(3))
        self._owned = [self._mat, self._b, self._x, self._work]
        self._owned += [] if self._entries is None else [self._entries]
        self._set_up(talks)

    def solve(self, rhs: Array, effort: Effort) -> Array:
        matrix = self._matrix
        lines = rhs.reshape(matrix.natural_shape)
        solution = np.empty(lines.shape)
        for number, batch in enumerate(matrix.batches):
            for shell in self._shells:
                shell.batch = number
            self._batch = number
            matrix.pack(lines[batch], self._b.array_w.reshape(matrix.shape))
            self._solve_batch(number, effort)
            matrix.unpack(self._x.array_r.reshape(matrix.shape), solution[batch])
        return solution.reshape(rhs.shape)

    def follow(self, version: int) -> None:
        """Take the matrix's new coefficients, if it has changed."""
        if version != self._version:
            self._adopt(version)
            self._guesses = [guess.for_another_matrix() for guess in self._guesses]
            if self._mat is not self._entries:
                self._mat.assemble()  # tells the PC that the matrix has changed

    def _adopt(self, version: int) -> None:
        matrix, preconditioner = self._matrix, self._preconditioner
        self._version, self._norm, self._is_factored = version, matrix.norm(), False
        if preconditioner is not None:
            preconditioner.refresh()
            self._is_factored = preconditioner.is_factored
        if self._settings.is_assembled and isinstance(matrix, WholeMatrix):
            self._entries = shells.assembled(matrix, self._entries)

    def close(self) -> None:
        for owned in self._owned:
            owned.destroy()

    def _set_up(self, talks: bool) -> None:
        self._ksps = self._create_ksps("fgmres", talks)
        self._rtol, self._atol, _, self._most_iterations = self._ksps[0].getTolerances()

    def _create_ksps(self, method: str, talks: bool) -> list[PETSc.KSP]:
        """The first is for the first batch, and the last for the others."""
        printing = options.printing_options()
        ksps = [self._create_ksp(method, {} if talks else printing)]
        if talks and printing and len(self._matrix.batches) > 1:
            ksps.append(self._create_ksp(method, printing))
        return ksps

    def _create_ksp(self, method: str, hidden: dict[str, str | None]) -> PETSc.KSP:
        ksp = PETSc.KSP().create(self._matrix.comm)
        ksp.setOperators(self._mat, self._entries)
        pc = ksp.getPC()
        self._owned += ksp, pc
        if self._preconditioner is None:
            pc.setType("none")
        else:
            self._shells.append(shells.PCShell(self._matrix, self._preconditioner, pc))
        try:
            configure(ksp, method, self._settings, hidden)
        except InputError:
            self.close()
            raise
        return ksp

    def _solve_batch(self, batch: int, effort: Effort) -> None:
        size = self._b.norm()
        if 1e-100 < size < 1e100:
            self._solve_checked(batch, self._guesses[batch], size, effort)
            return
        # The squares in a norm would underflow or overflow.
        largest = float(np.abs(self._b.array_r).max(initial=0))
        scale = self._matrix.comm.allreduce(math.inf if math.isnan(size) else largest, op=MPI.MAX)
        if 0 < scale < math.inf:
            self._b.array_w[:] = self._b.array_r / scale
            self._solve_checked(batch, Guess(), self._b.norm(), effort)
            self._x.scale(scale)
        else:
            self._x.array_w[:] = scale  # zero, or not finite for the step's own check to report

    def _solve_checked(self, batch: int, guess: Guess, size: float, effort: Effort) -> None:
        ksp, b, x = self._ksps[-1 if batch else 0], self._b, self._x
        round_off = _EPSILON * self._norm
        atol = max(self._atol, min(round_off / _BELOW_FLOOR, _TWO_DIGITS * _WORST_FLOOR) * size)
        ksp.setTolerances(self._rtol, atol)
        has_guess = ksp.getType() != "preonly" and guess.predict(b.array_r, x.array_w)
        iterations = self._iterate(ksp, b, x, has_guess)
        residual = self._residual()
        if iterations == 0 and residual > atol:
            # A guess that just passes errs the same way step after step, and that adds up.
            ksp.setTolerances(_TWO_DIGITS)
            iterations, residual = self._refine(ksp), self._residual()
        refinements = 0
        while not residual <= _SLACK * max(self._rtol * (scale := self._scale(size)), self._atol):
            floor = self._floor(size)
            if self._is_round_off(residual, size):
                effort.floor = max(effort.floor, residual / scale)
                break
            if refinements == _REFINEMENTS:
                raise self._failure(f"the relative residual stayed at {residual / scale:.1e}")
            ksp.setTolerances(self._rtol, max(self._atol, min(floor, residual) / _BELOW_FLOOR))
            iterations, residual = iterations + self._refine(ksp), self._residual()
            refinements += 1
        effort.iterations = max(effort.iterations, iterations)
        self._work.aypx(-1.0, b)  # from the residual back to the matrix times x
        guess.learn(x.array_r, self._work.array_w, noise=max(4 * round_off * size, residual))

    def _scale(self, size: float) -> float:
        """What a residual is measured against. Stiff lines in b must not hide the others' error."""
        if self._norm < _MOST_SHRINKING:
            return size
        return min(size, _MOST_SHRINKING * self._x.norm()) or size

    def _floor(self, size: float) -> float:
        """The residual that rounding x alone leaves. After a long step x may be far below b."""
        return _EPSILON * (self._norm * self._x.norm() + size)

    def _is_round_off(self, residual: float, size: float) -> bool:
        return residual <= min(2 * self._floor(size), _WORST_FLOOR * size)

    def _residual(self) -> float:
        self._mat.mult(self._x, self._work)
        self._work.aypx(-1.0, self._b)
        return self._work.norm()

    def _refine(self, ksp: PETSc.KSP) -> int:
        """Correct the solution by solving for the residual."""
        correction = self._x.duplicate()
        iterations = self._iterate(ksp, self._work, correction, has_guess=False)
        self._x.axpy(1.0, correction)
        correction.destroy()
        return iterations

    def _iterate(self, ksp: PETSc.KSP, b: PETSc.Vec, x: PETSc.Vec, has_guess: bool) -> int:
        preconditioner, stint = self._preconditioner, self._matrix.stint
        iterations = wasted = 0
        while True:
            patience = preconditioner and preconditioner.patience
            limit = patience or self._most_iterations
            ksp.setTolerances(max_it=min(limit, stint or limit))
            ksp.setInitialGuessNonzero(has_guess)
            try:
                ksp.solve(b, x)
            except PETSc.Error as error:
                if error.__cause__ or error.__context__:  # a fault in our own kernels
                    raise
                raise self._failure(explain(error)) from None
            reason, iterations = ksp.getConvergedReason(), iterations + ksp.getIterationNumber()
            has_guess = reason == PETSc.KSP.ConvergedReason.DIVERGED_MAX_IT
            if reason >= 0 or (stint and self._is_round_off(ksp.getResidualNorm(), self._b.norm())):
                return iterations
            if stint and has_guess and iterations - wasted < limit:
                continue
            if not (preconditioner and patience and preconditioner.sharpen(self._batch)):
                raise self._failure(f"{_REASONS.get(reason, reason)} after {iterations} iterations")
            has_guess, wasted = False, iterations  # what a poor one left may be mostly round-off

    def _failure(self, cause: str) -> NoConvergence:
        direct = "" if self._settings.is_direct else 'solver.method = "direct" or '
        cure = f"for rough coefficients set {direct}scheme.order = 1"
        if self._settings.has_laplacian:
            cure = "for a flow add a riesz on its axis, until the cell Péclet number is near 2"
        return NoConvergence(
            f"the linear solve ({self._name}) did not converge: {cause}. Use the default solver "
            f"settings and PETSc options, take more time steps, or {cure}"
        )
