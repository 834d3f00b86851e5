"""What `lanes` offers, in plain Python: right, but hundreds of times slower."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from wsld_mpi.grid import Array
from wsld_mpi.kernels import compiling
from wsld_mpi.kernels.sizes import LANES, RUN

FLUSH_DENORMALS = 0


class _Lanes(np.ndarray):
    """Like a number, and unlike an array, it is not changed in place."""

    def __iadd__(self, other: Any) -> Any:  # type: ignore[misc]
        return self + other

    def __isub__(self, other: Any) -> Any:  # type: ignore[misc]
        return self - other

    def __imul__(self, other: Any) -> Any:  # type: ignore[misc]
        return self * other


def kernel(_: Sequence[Any]) -> Callable[[Callable[..., Any]], Callable[..., Any]]:
    return compiling.interpreted


def inlined(function: Callable[..., Any]) -> Callable[..., Any]:
    return function


def get(array: Array, index: int) -> Any:
    return array[index].astype(float).view(_Lanes) if array.ndim == 2 else array[index]


def put(array: Array, index: int, value: Any) -> None:
    array[index] = value


def get_run(array: Array, index: int) -> Any:
    return array[index : index + RUN].astype(float).view(_Lanes)


def put_run(array: Array, index: int, run: Any) -> None:
    array[index : index + RUN] = run


def zero_run() -> Any:
    return np.zeros(RUN).view(_Lanes)


def sum_of(run: Any) -> float:
    return float(run.sum())


def zero_of(array: Array) -> Any:
    return np.zeros(LANES).view(_Lanes) if array.ndim == 2 else np.float64(0)


def swap_mode(mode: int) -> int:
    return mode


@compiling.inlined  # so that GMRES, which needs nothing else of this module, stays compiled
def turn_tile(source: Array, target: Array, row: int, column: int) -> None:
    for i in range(row, row + 4):
        for j in range(column, column + 4):
            target[j, i] = source[i, j]
