"""The cell Péclet number: flow against damping, for a wave of one radian per cell."""

import math

import numpy as np

from wsld_mpi.grid import Array


def peclet_number(alpha: float, diffusion: Array | float, flow: Array) -> float:
    """The largest, from (left + right) / h^α and velocity / h, or equal multiples of both."""
    damping = np.abs(diffusion) * abs(math.cos(math.pi * alpha / 2))
    with np.errstate(all="ignore"):
        return float(np.where(flow == 0, 0, np.abs(flow) / damping).max(initial=0))
