"""The lines of a run's budget.

They are each axis's two inflows, then what each kind of term has added. Those add up to the change
of mass. Last comes what has passed each plane toward the upper end.
"""

import math

import numpy as np

from wsld_mpi.case.setup import Setup
from wsld_mpi.grid import Array
from wsld_mpi.results.records import ADDED_BY


class Ledger:
    def __init__(self, setup: Setup) -> None:
        self._grid, self._planes = setup.grid, setup.output.planes
        self.ends = slice(0, 2 * setup.grid.dimension)
        self.added = slice(self.ends.stop, self.ends.stop + len(ADDED_BY))
        self.planes = slice(self.added.stop, self.added.stop + len(self._planes))
        self.size = self.planes.stop

    def adding(self, kind: str, mass: float) -> Array:
        """The lines of a term that adds this mass inside the domain."""
        lines = np.zeros(self.size)
        lines[self.added.start + ADDED_BY.index(kind)] = mass
        return lines

    def completed(self, lines: list[float] | None) -> Array:
        """Of saved ones. A snapshot has no planes, and earlier releases one line for all kinds."""
        return np.pad(np.array(lines or [], float), (0, self.size - len(lines or [])))

    def of_faces(self, axis: int, faces: range) -> tuple[Array, Array]:
        """The places in `faces` that a plane needs, and their weights as (places, lines)."""
        weights: dict[int, Array] = {}
        for line, face, weight in self._neighbours(axis):
            if face in faces:
                weights.setdefault(face - faces.start, np.zeros(self.size))[line] += weight
        return np.array([*weights], int), np.reshape([*weights.values()], (-1, self.size))

    def of_ends(self) -> Array:
        """As (ends, lines): the weights of the inflows in the planes within half a cell of them."""
        weights = np.zeros((self.ends.stop, self.size))
        for axis, cells in enumerate(self._grid.cells):
            for line, face, weight in self._neighbours(axis):
                if face not in range(cells):
                    weights[2 * axis + (face > 0), line] += -weight if face > 0 else weight
        return weights

    def _neighbours(self, axis: int) -> list[tuple[int, int, float]]:
        """Each plane's line with the face below it and the one above, and their linear weights.

        So the fluxes through two planes on nodes differ by the trapezoidal rule's change of mass.
        The ends count as the faces −1 and `cells`.
        """
        grid, found = self._grid, []
        cells, is_periodic = grid.cells[axis], axis in grid.periodic
        for line, plane in enumerate(self._planes, self.planes.start):
            if plane.axis == axis:
                place = (plane.at - grid.ranges[axis][0]) / grid.spacing[axis]
                face = math.floor(place - 0.5)
                below, above = face + 0.5, face + 1.5
                if not is_periodic:
                    below, above = max(below, 0), min(above, cells)
                share = (place - below) / (above - below)
                for each, weight in (face, 1 - share), (face + 1, share):
                    found.append((line, each % cells if is_periodic else each, weight))
        return found
