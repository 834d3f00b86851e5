"""What an axis's fractional derivatives depend on, apart from their coefficients."""

import math
from dataclasses import dataclass

import numpy as np

from wsld_mpi.grid import Array
from wsld_mpi.operators.shifts import Shifts
from wsld_mpi.operators.stencil import Stencil, flow_stencil, grunwald_stencil
from wsld_mpi.operators.tempering import tempered

MOST_TEMPERING = 0.5  # of λh. From about 0.7, an end with a value can grow a mode

# Of the derivative that starts at some end, and of the other one before it is mirrored.
Sides = tuple[Stencil, Stencil]


@dataclass(frozen=True)
class Dispersion:
    """In units of a cell."""

    alpha: float
    rates: tuple[float, float] = (0.0, 0.0)  # λh of the left derivative, and of the right

    @property
    def tempering(self) -> float:
        return max(self.rates)

    def stencils(self, shifts: Shifts) -> Sides:
        """As seen from the lower end."""
        # At order 1, the forward difference leaves every entry off the diagonal positive.
        drift = flow_stencil(shifts.order) if shifts.order > 1 else grunwald_stencil(1.0, 1)
        left, right = (tempered(shifts.stencil(self.alpha), drift, rate) for rate in self.rates)
        return left, right

    def peclet_number(
        self, diffusion: Array | float, flow: Array, more: Array | float = 0
    ) -> float:
        """The largest ratio of flow to damping, for a wave of one radian per cell.

        From (left + right) / h^α and velocity / h, or equal multiples of both. The side that is
        tempered more counts. `more` is the damping by another term.
        """
        symbol = complex(self.tempering, 1) ** self.alpha - self.tempering**self.alpha
        damping = -symbol.real if self.tempering else abs(math.cos(math.pi * self.alpha / 2))
        with np.errstate(all="ignore"):
            ratios = np.where(flow == 0, 0, np.abs(flow) / (np.abs(diffusion) * damping + more))
        return float(ratios.max(initial=0))
