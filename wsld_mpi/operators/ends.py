"""Ends that hold a value: the nodes beyond them are extrapolated, not taken as zero."""

import numpy as np

from wsld_mpi.grid import Array
from wsld_mpi.operators.shifts import LARGEST_SHIFT
from wsld_mpi.operators.stencil import Stencil

# The parabola through an end node and its two neighbours, at 0, 1, … cells beyond the end.
# A cubic is more accurate, but unstable for some α.
_BEYOND = np.arange(LARGEST_SHIFT + 5)
_PARABOLA = np.array(
    [(_BEYOND + 1) * (_BEYOND + 2) / 2, -_BEYOND * (_BEYOND + 2), _BEYOND * (_BEYOND + 1) / 2]
)


def end_neighbours(size: int, end: int) -> tuple[int, int]:
    """The two unknowns nearest to the lower (0) or upper (1) end."""
    return (size - 1, size - 2) if end else (0, 1)


def end_columns(stencil: Stencil, size: int, rows: range, end: int) -> Array:
    """What `rows` take, through nodes at or beyond an end, from the end and its two neighbours."""
    outside = size + _BEYOND if end else -1 - _BEYOND
    return _PARABOLA @ stencil.matrix(np.array(rows, dtype=int), outside).T
