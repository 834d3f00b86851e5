"""Count the mass that a step moves through the ends, and the mass that it adds."""

from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np

from wsld_mpi.grid import Array


class Tally:
    """This rank's share. `masses` has each axis's two inflows, and last what was added."""

    def __init__(self, dimension: int) -> None:
        self.masses = np.zeros(2 * dimension + 1)
        self.latest = np.zeros((dimension, 2))  # each axis's last report, with no weight
        self._weight = 1.0

    def take(self) -> Array:
        masses, self.masses = self.masses, np.zeros_like(self.masses)
        return masses

    def cross(self, axis: int, inflow: Array) -> None:
        """Every product and solve reports what its A moved through the two ends."""
        self.latest[axis] = inflow
        if self._weight:
            self.masses[2 * axis : 2 * axis + 2] += self._weight * inflow

    @contextmanager
    def weighted(self, weight: float) -> Iterator[None]:
        """For stages that enter the step's result with this factor."""
        before = self._weight
        self._weight *= weight
        try:
            yield
        finally:
            self._weight = before
