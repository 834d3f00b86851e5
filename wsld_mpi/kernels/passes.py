"""Work on whole fields in one pass over memory, where NumPy would take several."""

import math
from typing import Any

import numpy as np
from numba import types

from wsld_mpi.grid import Array
from wsld_mpi.kernels.compiling import given, kernel
from wsld_mpi.kernels.primitives import turn_tile

_REAL, _FLAT = types.float64, types.float64[::1]
_TABLE, _STACK = types.float64[:, ::1], types.float64[:, :, :]
_STRIP = 32  # rows read side by side; many more would evict each other from the first cache
_WITHOUT_SIGN = np.iinfo(np.int64).max


def update(y: Array, a: float, b: float, x: Array, c: float = 0, z: Array | None = None) -> None:
    """y ← a y + b x + c z. The others broadcast over y, and share no memory with it."""
    others = [x] if z is None else [x, z]
    if y.flags.c_contiguous and all(each.shape == y.shape for each in others):
        _update(y.reshape(-1), a, b, x.ravel(), 0 if z is None else c, others[-1].ravel())
    else:
        y[...] = a * y + b * x + (0 if z is None else c * z)


def combined(a: float, x: Array, b: float, y: Array) -> Array:
    """a x + b y, of equal shapes."""
    result = np.empty(x.shape)
    _combine(result.reshape(-1), a, x.ravel(), b, y.ravel())
    return result


def magnitudes(new: Array, old: Array) -> tuple[float, float]:
    """Those of `new` and of `new − old`, as `grid.magnitude` gives them."""
    found = np.array(_largest_bits(new.ravel(), old.ravel())).view(float).tolist()
    size, change = (math.inf if math.isnan(each) else each for each in found)
    return size, change


@kernel([(given(_STACK), _STACK)])
def transpose(source: Array, target: Array) -> None:
    """target[k] = source[k].T."""
    count, rows, columns = source.shape
    is_dense = source.strides[2] == 8 and target.strides[2] == 8
    tiled_rows, tiled_columns = (rows - rows % 4, columns - columns % 4) if is_dense else (0, 0)
    for k in range(count):
        before, after = source[k], target[k]
        for first in range(0, tiled_rows, _STRIP):
            for j in range(0, tiled_columns, 4):
                for i in range(first, min(first + _STRIP, tiled_rows), 4):
                    turn_tile(before, after, i, j)
        for i in range(rows):
            for j in range(tiled_columns if i < tiled_rows else 0, columns):
                after[j, i] = before[i, j]


@kernel([(*[given(types.int32[::1])] * 2, given(_FLAT), given(_TABLE), _TABLE)])
def resample(starts: Array, columns: Array, weights: Array, lines: Array, result: Array) -> None:
    """Each line of `result` is a matrix in compressed rows times that of `lines`."""
    for line in range(len(lines)):
        for i in range(result.shape[1]):
            total = 0.0
            for k in range(np.uint32(starts[i]), np.uint32(starts[i + 1])):
                total += weights[k] * lines[line, np.uint32(columns[k])]
            result[line, i] = total


@kernel([(*[given(_FLAT)] * 5, *[_REAL] * 5, _FLAT)])
def finish_runge_kutta(
    u: Array,
    k1: Array,
    k2: Array,
    k3: Array,
    k4: Array,
    h: float,
    stiffest: float,
    tolerance: float,
    largest: float,
    negligible: float,
    new: Array,
) -> None:
    """The classical method's step from its four slopes, or NaN where that cannot be trusted."""
    for i in range(len(u)):
        value = u[i] + h / 6 * (k1[i] + 2 * (k2[i] + k3[i]) + k4[i])
        size, first, second = abs(u[i]) + abs(value), k2[i] - k1[i], k3[i] - k2[i]
        noise = 1e-14 * size + 1e-300
        is_mild = h * (abs(second) - stiffest / 2 * abs(first)) <= noise  # their ratio is hJ/2
        allowed = tolerance * min(size, largest) + negligible
        is_smooth = h * (abs(k4[i] - k3[i] - first) + abs(second)) < allowed
        new[i] = value if is_mild & is_smooth else np.nan


@kernel([(_FLAT, _REAL, _REAL, given(_FLAT), _REAL, given(_FLAT))])
def _update(y: Array, a: float, b: float, x: Array, c: float, z: Array) -> None:
    for i in range(len(y)):
        y[i] = a * y[i] + b * x[i] + c * z[i]


@kernel([(_FLAT, _REAL, given(_FLAT), _REAL, given(_FLAT))])
def _combine(result: Array, a: float, x: Array, b: float, y: Array) -> None:
    for i in range(len(result)):
        result[i] = a * x[i] + b * y[i]


@kernel([(given(_FLAT), given(_FLAT))])
def _largest_bits(new: Array, old: Array) -> tuple[int, int]:
    """As integers, sizes keep their order, NaN comes last, and the maximum vectorises."""
    size: Any = 0
    change: Any = 0
    for i in range(len(new)):
        size = max(size, np.float64(new[i]).view(np.int64) & _WITHOUT_SIGN)
        change = max(change, np.float64(new[i] - old[i]).view(np.int64) & _WITHOUT_SIGN)
    return size, change
