"""Many storage zones in one pass over memory. Each is a row, with the same weights at all nodes."""

from numba import types

from wsld_mpi.grid import Array
from wsld_mpi.kernels.compiling import given, kernel

_FLAT, _ROWS = types.float64[::1], types.float64[:, ::1]
_NODES = 1024  # at a time, so that their u stays in the first cache while the zones stream by


@kernel([(given(_ROWS), given(_FLAT), types.float64, given(_FLAT), _FLAT)])
def gather(zones: Array, weights: Array, of_u: float, u: Array, total: Array) -> None:
    """total = weights @ zones + of_u × u."""
    for start in range(0, len(u), _NODES):
        own, part = u[start : start + _NODES], total[start : start + _NODES]
        for i in range(len(part)):
            part[i] = of_u * own[i]
        for j in range(len(weights)):
            weight, zone = weights[j], zones[j, start : start + _NODES]
            for i in range(len(part)):
                part[i] += weight * zone[i]


@kernel([(given(_ROWS), *[given(_FLAT)] * 5, _ROWS)])
def relax(
    zones: Array, kept: Array, of_old: Array, of_new: Array, old: Array, new: Array, after: Array
) -> None:
    """after[j] = kept[j] zones[j] + of_old[j] old + of_new[j] new."""
    for start in range(0, len(old), _NODES):
        first, second = old[start : start + _NODES], new[start : start + _NODES]
        for j in range(len(kept)):
            a, b, c = kept[j], of_old[j], of_new[j]
            zone, part = zones[j, start : start + _NODES], after[j, start : start + _NODES]
            for i in range(len(part)):
                part[i] = a * zone[i] + b * first[i] + c * second[i]
