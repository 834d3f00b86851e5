"""A product whose round-off at a node is relative to what reaches that node.

One FFT of a whole line spreads the round-off of its peak over its tails, and a growing reaction
would amplify that. Here near neighbours are summed directly, and each far block on its own.
"""

import numpy as np
from scipy import fft, ndimage

from wsld_mpi.grid import Array
from wsld_mpi.operators.line import LineOperator
from wsld_mpi.operators.stencil import Stencil

_NEAR = 32  # at α = 2 every stencil ends within this many nodes


def times_keeping_tails(operator: LineOperator, values: Array) -> Array:
    """A × `values`, which hold whole lines."""
    lines = values.reshape(-1, operator.size)
    total = np.zeros_like(lines) if operator.diagonal is None else operator.diagonal * lines
    for term in operator.terms if lines.size else ():
        part = lines[:, list(operator.edge_nodes)] @ term.edge
        for weight, stencil in term.stencils:
            part += weight * _toeplitz(stencil, lines)
        total += term.coefficient * part
    return total.reshape(values.shape)


def _toeplitz(stencil: Stencil, lines: Array) -> Array:
    if stencil.mirrored:
        return _toeplitz(stencil.mirror(), lines[:, ::-1])[:, ::-1]
    near = stencil.entries(-_NEAR, 2 * _NEAR + 1)
    reach = int(np.abs(np.flatnonzero(near) - _NEAR).max())
    result = ndimage.convolve1d(lines, near[_NEAR - reach : _NEAR + reach + 1], mode="constant")
    size, half = lines.shape[1], _NEAR
    while half < size and stencil.power % 1:  # a whole power has no far entries
        # Each pair of blocks: the upper one takes from the lower one.
        pairs = np.pad(lines, ((0, 0), (0, -size % (2 * half)))).reshape(len(lines), -1, 2 * half)
        far = stencil.entries(0, 2 * half).copy()
        far[: _NEAR + 1] = 0
        taken = fft.irfft(fft.rfft(pairs[..., :half], 2 * half) * fft.rfft(far))
        taken[..., :half] = 0
        result += taken.reshape(len(lines), -1)[:, :size]
        half *= 2
    return result
