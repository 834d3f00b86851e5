"""The disturbances that grow, by Arnoldi's method on an implicit Euler step. Collective.

A step of length τ multiplies a wave e^(λt) by μ = 1 / (1 − τλ). Those that grow slowly enough for
the step to follow them have the largest μ, and so are found first.
"""

from collections.abc import Callable

import numpy as np
from mpi4py import MPI

from wsld_mpi.grid import Array

SOLVE_RTOL = 1e-5  # of the steps, far below `_SLOWEST`
_VECTORS = 12
_SLOWEST = 1e-3  # τ × growth rate; a slower one shows once the steps are longer
_SWINGS = 6  # half periods, over which an oscillation must keep `_KEPT` of its height
_KEPT, _FELT = 0.95, 1e-4  # the second of the value itself: far above the solver's noise
_FOUND = 0.3  # of a wave's growth in a step: the most that its residual may be


def growing_waves(amplified: Callable[[Array], Array], start: Array, comm: MPI.Comm) -> Array:
    """τλ of each."""
    basis, matrix = (
        [start / np.sqrt(comm.allreduce(start @ start))],
        np.zeros((_VECTORS + 1, _VECTORS)),
    )
    for count in range(1, _VECTORS + 1):
        new = amplified(basis[-1])
        for _ in range(2):  # once leaves too much round-off
            shares = comm.allreduce(np.array([each @ new for each in basis]))
            for share, each in zip(shares, basis, strict=True):
                new -= share * each
            matrix[:count, count - 1] += shares
        matrix[count, count - 1] = left = np.sqrt(comm.allreduce(new @ new))
        if not left > SOLVE_RTOL * np.abs(matrix).max():
            break
        basis.append(new / left)
    factors, waves = np.linalg.eig(np.nan_to_num(matrix[:count, :count]))
    rates, residuals = 1 - 1 / factors, left * np.abs(waves[-1])
    is_found = residuals < _FOUND * np.abs(factors) * np.minimum(1, rates.real * np.abs(factors))
    return comm.bcast(rates[is_found & (rates.real > _SLOWEST) & (np.abs(factors) > _SLOWEST)])


class Swings:
    """The turning points of a number that the steps change."""

    def __init__(self) -> None:
        self._turns: list[float] = []  # the last is only the furthest so far

    def persist_with(self, value: float) -> bool:
        turns = self._turns
        if len(turns) > 1 and (value - turns[-1]) * (turns[-1] - turns[-2]) > 0:
            turns[-1] = value
        elif not turns or abs(value - turns[-1]) > _FELT * abs(value):
            turns.append(value)
        heights = np.abs(np.diff(turns[1:-1]))
        return len(heights) > _SWINGS and heights[-1] > _KEPT * heights[-1 - _SWINGS]
