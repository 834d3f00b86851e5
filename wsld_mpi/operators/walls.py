"""The singular profile that a solution takes between two absorbing walls."""

import math

import numpy as np

from wsld_mpi.grid import Array


def wall_exponent(alpha: float, left_share: Array) -> Array:
    """The σ in [α − 1, 1] with p sin(π(α − σ)) = (1 − p) sin(πσ), where p = `left_share`."""
    sine = np.abs(left_share * math.sin(math.pi * alpha))
    return np.arctan2(sine, left_share * (1 - math.cos(math.pi * alpha)) - 1) / np.pi


def wall_profile(alpha: float, left_share: Array, cells: int, nodes: Array) -> tuple[Array, Array]:
    """w = x^σ (cells − x)^(α − σ) at `nodes`, and the constant (p D_left + (1 − p) D_right) w."""
    sigma = wall_exponent(alpha, left_share)
    cosines = left_share * np.cos(np.pi * (alpha - sigma)) + (1 - left_share) * np.cos(
        np.pi * sigma
    )
    return nodes**sigma * (cells - nodes) ** (alpha - sigma), math.gamma(1 + alpha) * cosines
