"""Initial guesses from the earlier solutions of one batch."""

import math

import numpy as np
from mpi4py import MPI
from scipy.linalg import lapack

from wsld_mpi import kernels
from wsld_mpi.grid import Array
from wsld_mpi.kernels.sizes import CHUNK


class Guess:
    """Zero."""

    def predict(self, rhs: Array, solution: Array) -> bool:
        """Write a guess into `solution`, or say that there is none."""
        return False

    def learn(self, solution: Array, image: Array, noise: float) -> None:
        """`image` is the matrix times `solution`, to within `noise`. It may be overwritten."""

    def for_another_matrix(self) -> "Guess":
        return self


class PreviousSolution(Guess):
    def __init__(self) -> None:
        self._previous: Array | None = None

    def predict(self, rhs: Array, solution: Array) -> bool:
        if self._previous is not None:
            solution[:] = self._previous
        return self._previous is not None

    def learn(self, solution: Array, image: Array, noise: float) -> None:
        self._previous = solution.copy()


class LeastResidual(Guess):
    """The best combination of the last few solutions (Fischer, 1998), in a sliding window.

    The images are kept orthonormal, since successive solutions are nearly parallel. With
    S X = Q and Qᵀ Q = I, the guess X Qᵀ b has the least residual. `_images` is Qᵀ, `_solutions` is
    Xᵀ, and `shares` is Qᵀ b.
    """

    def __init__(self, depth: int, size: int, comm: MPI.Comm) -> None:
        self._comm = comm
        self._images, self._solutions = np.empty((2, depth, size))
        self._coordinates = np.zeros((0, 0))  # column j: image j, oldest first, in that basis
        self._shares = np.zeros(0)  # of the last right-hand side
        self._work = np.empty(CHUNK)

    def predict(self, rhs: Array, solution: Array) -> bool:
        count = len(self._coordinates)
        if count:
            self._shares = self._sum(self._images[:count] @ rhs)
            np.dot(self._shares, self._solutions[:count], out=solution)
        return count > 0

    def learn(self, solution: Array, image: Array, noise: float) -> None:
        count = len(self._coordinates)
        shares = self._shares if len(self._shares) == count else np.zeros(count)
        known, self._shares = shares, np.zeros(0)
        while True:  # Gram-Schmidt, until the next pass would cancel little
            sums = np.zeros(count + 1)
            kernels.circulants.project_out(self._images[:count], shares, image, sums)
            shares, square = self._sum(sums)[:-1], sums[-1]
            known = known + shares
            if not noise**2 < square < 4 * shares @ shares:
                break
        novelty = math.sqrt(max(square - shares @ shares, 0))
        if novelty > noise:
            coordinates = np.zeros((count + 1, count + 1))
            coordinates[:count, :count] = self._coordinates
            coordinates[:, count] = *known, novelty
            self._extend(coordinates, (image, solution), (shares, known), novelty)

    def for_another_matrix(self) -> Guess:
        self._coordinates = np.zeros((0, 0))  # the images no longer hold
        return self

    def _extend(
        self,
        coordinates: Array,
        vectors: tuple[Array, Array],
        shares: tuple[Array, Array],
        novelty: float,
    ) -> None:
        """Each basis gains (vector − shares @ basis) / novelty."""
        parts = zip((self._images, self._solutions), vectors, shares, strict=True)
        count = len(self._coordinates)
        if count < len(self._images):
            self._coordinates = coordinates
            for basis, vector, own in parts:
                basis[count] = (vector - own @ basis[:count]) / novelty
            return
        # Reflect the direction that only the oldest image needs into the new row, and drop that.
        newer = coordinates[:, 1:]
        normal = lapack.dgesv(coordinates.T, np.eye(1, count + 1)[0])[2]
        normal /= math.sqrt(normal @ normal)
        normal[-1] += math.copysign(1, normal[-1])
        normal *= math.sqrt(2) / math.sqrt(normal @ normal)
        self._coordinates = (newer - normal[:, None] * (normal @ newer))[:-1]
        for basis, vector, own in parts:
            mix = normal.copy()
            mix[-1] /= novelty
            mix[:-1] -= mix[-1] * own
            kernels.circulants.mix_in(basis, vector, mix, -normal, self._work)

    def _sum(self, values: Array) -> Array:
        if self._comm.size > 1:
            self._comm.Allreduce(MPI.IN_PLACE, values)
        return values


def guess_from(history: int, varies: bool, size: int, comm: MPI.Comm) -> Guess:
    """Under a matrix that `varies` with time, the older solutions' images no longer hold."""
    if history > 1 and not varies:
        return LeastResidual(history, size, comm)
    return PreviousSolution() if history else Guess()
