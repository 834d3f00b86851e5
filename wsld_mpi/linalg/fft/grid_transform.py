"""The FFT of a whole distributed grid, an axis at a time."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import fft

from wsld_mpi.grid import Array
from wsld_mpi.linalg.fft.transforms import Transform
from wsld_mpi.parallel import ownership
from wsld_mpi.parallel.layouts import Layouts
from wsld_mpi.parallel.transpose import Transpose

Mirror = tuple[int, ...]


class GridTransform(Transform):
    """From the layout of the last axis to a spectrum in whole lines along x.

    `mirrors` gives for each axis the signs of the data's images in its two ends. An odd image
    keeps a wall at zero, and an even one keeps it closed. A periodic axis has no images.
    """

    def __init__(self, layouts: Layouts, dtype: Any, mirrors: Sequence[Mirror] | None) -> None:
        comm, last = layouts.comm, layouts.last
        self._sizes = [len(nodes) for nodes in layouts.grid.unknowns.nodes]
        self._mirrors = mirrors or [()] * len(self._sizes)
        self.lengths = [
            size if axis in layouts.grid.periodic else _period(size, self._mirrors[axis])
            for axis, size in enumerate(self._sizes)
        ]
        self.length = math.prod(self.lengths)
        complex_type = np.result_type(dtype, np.complex64)
        nodes = [range(size) for size in self._sizes]
        self._down, self._up = {}, {}
        for axis in range(last, 0, -1):
            nodes[axis] = range(self.lengths[axis] // 2 + 1 if axis == last else self.lengths[axis])
            here, below = (
                ownership.whole_lines(tuple(nodes), along, comm.size) for along in (axis, axis - 1)
            )
            self._down[axis - 1] = Transpose(comm, here, below, complex_type)
            self._up[axis - 1] = Transpose(comm, below, here, complex_type)
        self._block = self._down[0].target.with_nodes(0, range(self.lengths[0]))
        self.data = self.padded_data = np.zeros(layouts.state.shape, dtype)
        self.spectrum = np.zeros(self._block.shape, complex_type)
        self.result = np.zeros_like(self.data)

    def own_part(self, axis: int, spectrum: Array) -> Array:
        """This rank's entries of one axis's spectrum, to broadcast over `spectrum`."""
        nodes = self._block.nodes[axis]
        return self._block.along(axis, spectrum[nodes.start : nodes.stop])

    def forward(self) -> None:
        values = fft.rfft(self._extend(self.data, -1))
        for axis in reversed(range(len(self._down))):
            values = fft.fft(self._extend(self._down[axis](values), axis), overwrite_x=True)
        self.spectrum[...] = values

    def inverse(self) -> None:
        values = self.spectrum
        for axis in range(len(self._up)):
            values = self._up[axis](fft.ifft(values, norm="forward")[..., : self._sizes[axis]])
        values = fft.irfft(values, self.lengths[-1], norm="forward")
        self.result[...] = values[..., : self._sizes[-1]]

    def _extend(self, lines: Array, axis: int) -> Array:
        size = self._sizes[axis]
        extended = np.zeros((*lines.shape[:-1], self.lengths[axis]), lines.dtype)
        extended[..., :size] = lines
        if self._mirrors[axis]:
            lower, upper = self._mirrors[axis]
            start, half = size + (upper < 0), self.lengths[axis] // 2
            np.multiply(lines[..., ::-1], upper, out=extended[..., start : start + size])
            if lower != upper:
                np.negative(extended[..., :half], out=extended[..., half:])
        return extended


def _period(size: int, mirror: Mirror) -> int:
    """An odd image has a zero between it and the data. Unlike images repeat only after four."""
    if not mirror:
        return fft.next_fast_len(size + 1, real=True)
    return (2 * size + mirror.count(-1)) * len(set(mirror))
