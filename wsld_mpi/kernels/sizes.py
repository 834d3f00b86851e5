"""What callers must know of the kernels without loading the compiler."""

from typing import NamedTuple

import numpy as np

from wsld_mpi.grid import Array

LANES = 16  # four AVX2 registers, which hide the four cycles that a running sum waits
RUN = 4  # one such register; a single line takes that many exponentials at once
CHUNK = 256  # values of each vector of a basis, so that all of them stay in the first cache
_CACHE_LINE = 64


class Triangle(NamedTuple):
    """The entries on one side of the diagonal, for each term: its weights · a^(distance − 1) e.

    a advances a state by one node. The state is the last `band` values, and then a running sum
    for each exponential. e is its first unit vector.
    """

    terms: int
    band: int
    states: int
    owner: int  # the term that reaches past the band
    partner: int  # another one with the same exponentials, or −1
    near: Array  # (band × terms,): the weights of the last values
    far: Array  # (states,): the owner's weights of the sums; like `decays`, zero for the band
    partner_far: Array
    decays: Array


def aligned(shape: tuple[int, ...], dtype: type = np.float64) -> Array:
    """Zeros that start on a cache line, so that no vector straddles two."""
    size = int(np.prod(shape)) * np.dtype(dtype).itemsize
    raw = np.zeros(size + _CACHE_LINE, np.uint8)
    start = -raw.ctypes.data % _CACHE_LINE
    return raw[start : start + size].view(dtype).reshape(shape)
