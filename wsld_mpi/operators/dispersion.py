"""What an axis's fractional derivatives depend on, apart from their coefficients."""

import math
from dataclasses import dataclass

import numpy as np

from wsld_mpi.grid import Array
from wsld_mpi.operators.shifts import Shifts
from wsld_mpi.operators.stencil import Stencil, flow_stencil, grunwald_stencil
from wsld_mpi.operators.tempering import tempered


@dataclass(frozen=True)
class Dispersion:
    """In units of a cell."""

    alpha: float
    tempering: float = 0.0  # λh

    def stencil(self, shifts: Shifts) -> Stencil:
        """Of the left derivative."""
        # At order 1, the forward difference leaves every entry off the diagonal positive.
        drift = flow_stencil(shifts.order) if shifts.order > 1 else grunwald_stencil(1.0, 1)
        return tempered(shifts.stencil(self.alpha), drift, self.tempering)

    def peclet_number(self, diffusion: Array | float, flow: Array) -> float:
        """The largest ratio of flow to damping, for a wave of one radian per cell.

        From (left + right) / h^α and velocity / h, or equal multiples of both.
        """
        symbol = complex(self.tempering, 1) ** self.alpha - self.tempering**self.alpha
        damping = -symbol.real if self.tempering else abs(math.cos(math.pi * self.alpha / 2))
        with np.errstate(all="ignore"):
            ratios = np.where(flow == 0, 0, np.abs(flow) / (np.abs(diffusion) * damping))
        return float(ratios.max(initial=0))
