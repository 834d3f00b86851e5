"""Solve with a direct preconditioner, by iterative refinement on the true residual."""

from petsc4py import PETSc

from wsld_mpi.linalg.guess import Guess
from wsld_mpi.linalg.krylov import Effort, Krylov
from wsld_mpi.linalg.matrix import Preconditioner

_LEAST_GAIN = 30  # of a refinement; with less, exact factors are cheaper than the further solves
_CHECK_EVERY = 17  # batches, of a matrix that passed its trial; a prime reaches all of them in turn
_REASON = PETSc.KSP.ConvergedReason


class IterativeRefinement(Krylov):
    """PETSc's Richardson method. Where that is slow: exact factors, and at last GMRES."""

    _preconditioner: Preconditioner

    def _set_up(self, talks: bool) -> None:
        super()._set_up(talks)
        self._refiners = self._create_ksps("richardson", talks)
        for ksp in self._refiners:
            ksp.setConvergenceTest(self._judge)
        (self._once,) = self._create_ksps("preonly", talks=False)
        self._is_watched = len(self._refiners) > 1
        self._count, self._is_trusted = 0, self._rtol >= self._settings.rtol
        self._size = self._last_residual = 0.0

    def _solve_batch(self, batch: int, effort: Effort) -> None:
        is_due = self._count % _CHECK_EVERY == 0 or (self._is_watched and batch == 0)
        self._count += 1
        if is_due or not (
            self._is_factored and self._preconditioner.is_inverted and self._is_trusted
        ):
            super()._solve_batch(batch, effort)
        else:
            self._once.solve(self._b, self._x)
            effort.iterations = max(effort.iterations, 1)

    def _solve_checked(self, batch: int, guess: Guess, size: float, effort: Effort) -> None:
        ksp, self._size = self._refiners[-1 if batch else 0], size
        while self._is_factored:
            ksp.solve(self._b, self._x)
            iterations, reason = ksp.getIterationNumber(), ksp.getConvergedReason()
            if self._preconditioner.is_inverted and (iterations > 1 or reason < 0):
                self._is_trusted = False
            if reason > 0:
                effort.iterations = max(effort.iterations, iterations)
                if reason == _REASON.CONVERGED_ITS:
                    effort.floor = max(effort.floor, self._last_residual / size)
                return
            if not self._preconditioner.sharpen(batch):
                break
        super()._solve_checked(batch, guess, size, effort)

    def _judge(self, ksp: PETSc.KSP, iteration: int, residual: float) -> int:
        before, self._last_residual = self._last_residual, residual
        if residual <= max(self._rtol * self._size, self._atol):
            return _REASON.CONVERGED_RTOL
        # Rough media leave a large first residual from a small error. And the second solve removes
        # the factors' round-off on long waves, which the residual's own round-off would hide.
        if iteration < 2:
            return 0
        if self._is_round_off(residual, self._size):
            return _REASON.CONVERGED_ITS
        return 0 if _LEAST_GAIN * residual < before else _REASON.DIVERGED_DTOL
