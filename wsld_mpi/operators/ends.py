"""Ends that hold a value: the nodes beyond them are extrapolated, not taken as zero."""

import numpy as np

from wsld_mpi.grid import Array
from wsld_mpi.operators.shifts import LARGEST_SHIFT
from wsld_mpi.operators.stencil import Stencil

_BEYOND = np.arange(LARGEST_SHIFT + 5)  # cells from the end, as far as any stencil reads


def extrapolation(order: int, size: int) -> Array:
    """How an end and its neighbours (rows) give the nodes at and beyond the end (columns).

    A cubic through the end is fitted to four neighbours: through three it is unstable for small
    α. At order 2 and below even that one is, so there a parabola serves.
    """
    degree, neighbours = (3, 4) if order > 2 and size >= 8 else (2, 2)
    powers = np.arange(1, degree + 1)[:, None]
    weights = np.linalg.pinv((-1.0 - np.arange(neighbours)) ** powers) @ _BEYOND**powers
    return np.vstack([1 - weights.sum(axis=0), weights])


def nearest_unknowns(size: int, end: int, count: int) -> tuple[int, ...]:
    """Those nearest to the lower (0) or upper (1) end, nearest first."""
    return tuple(size - 1 - j if end else j for j in range(count))


def outer_columns(stencil: Stencil, size: int, rows: range, end: int) -> Array:
    """What `rows` take from each node at and beyond an end."""
    return stencil.matrix(np.array(rows, dtype=int), size + _BEYOND if end else -1 - _BEYOND).T
