"""Initial guesses from the earlier solutions of one batch."""

import math

import numpy as np
from mpi4py import MPI
from scipy import linalg

from wsld_mpi.grid import Array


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

    The images are kept orthonormal, since successive solutions are nearly parallel.
    """

    def __init__(self, depth: int, size: int, comm: MPI.Comm) -> None:
        self._comm = comm
        self._images, self._solutions = np.empty((2, depth, size))
        self._coordinates = np.zeros((0, 0))  # column j: image j, oldest first, in that basis

    def predict(self, rhs: Array, solution: Array) -> bool:
        count = len(self._coordinates)
        if count:
            np.dot(self._sum(self._images[:count] @ rhs), self._solutions[:count], out=solution)
        return count > 0

    def learn(self, solution: Array, image: Array, noise: float) -> None:
        if len(self._coordinates) == len(self._images):
            self._forget_oldest()
        count = len(self._coordinates)
        images, known = self._images[:count], np.zeros(count)
        while True:  # Gram-Schmidt, until a pass cancels little
            shares = self._sum(images @ image)
            image -= shares @ images
            known += shares
            novelty = float(np.sqrt(self._sum(np.array([image @ image]))[0]))
            if not noise < novelty < 10 * np.linalg.norm(shares):
                break
        if novelty > noise:
            np.multiply(image, 1 / novelty, out=self._images[count])
            new = np.dot(known, self._solutions[:count], out=self._solutions[count])
            np.subtract(solution, new, out=new)
            new *= 1 / novelty
            coordinates = np.zeros((count + 1, count + 1))
            coordinates[:count, :count] = self._coordinates
            coordinates[:, count] = *known, novelty
            self._coordinates = coordinates

    def for_another_matrix(self) -> Guess:
        self._coordinates = np.zeros((0, 0))  # the images no longer hold
        return self

    def _forget_oldest(self) -> None:
        """Reflect the direction that only the oldest image needs into the last row."""
        newer = self._coordinates[:, 1:]
        normal = linalg.qr(newer, check_finite=False)[0][:, -1].copy()
        normal[-1] += math.copysign(1, normal[-1])
        normal *= math.sqrt(2) / np.linalg.norm(normal)
        self._coordinates = (newer - np.outer(normal, normal @ newer))[:-1]
        for basis in (self._images, self._solutions) if self._images.size else ():
            linalg.blas.dger(-1.0, normal @ basis, normal[:-1], a=basis[:-1].T, overwrite_a=True)

    def _sum(self, values: Array) -> Array:
        if self._comm.size > 1:
            self._comm.Allreduce(MPI.IN_PLACE, values)
        return values
