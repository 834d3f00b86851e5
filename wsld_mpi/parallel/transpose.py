"""Move an array from one distribution over the ranks to another, with one all-to-all."""

import weakref
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from mpi4py import MPI
from mpi4py.util.dtlib import from_numpy_dtype

from wsld_mpi import kernels
from wsld_mpi.grid import Array, Block

_TILE = 256  # rows read at a time while transposing, to stay in cache
_FEWEST_FOR_KERNEL = 1 << 12  # values; below this, the call costs more than it saves


class Transpose:
    """`sources` and `targets` hold each rank's block. Nodes in no source are left alone."""

    def __init__(
        self,
        comm: MPI.Comm,
        sources: Sequence[Block],
        targets: Sequence[Block],
        dtype: Any = float,
        has_halo: bool = False,
    ) -> None:
        """`has_halo`: the targets overlap each other."""
        self._comm = comm
        self._dtype = dtype
        self._source, self.target = sources[comm.rank], targets[comm.rank]
        self._staged = replace(self._source, order=self.target.order)
        stays = all(
            source.overlap(target).size == source.size
            for source, target in zip(sources, targets, strict=True)
        )
        self._is_local = comm.size == 1 or (stays and not has_halo)
        if not self._is_local:
            self._send = self._describe(self._staged, targets)
            self._receive = self._describe(self.target, sources)

    def __call__(self, values: Array, out: Array | None = None) -> Array:
        if out is None:
            out = np.empty(self.target.shape, self._dtype)
        reordered = self.target.reorder(values, self._source.order)
        if self._is_local:
            _copy_in_tiles(reordered, out[self.target.index(self._staged)])
            return out
        if not reordered.flags.c_contiguous:
            # NumPy transposes far faster than MPI's datatype engine does.
            reordered = _copy_in_tiles(reordered, np.empty(reordered.shape, self._dtype))
        self._comm.Alltoallw([reordered, *self._send], [out, *self._receive])
        return out

    def _describe(self, own: Block, others: Sequence[Block]) -> tuple[Any, list[MPI.Datatype]]:
        """Counts, displacements and datatypes of the parts of `own` that `others` hold."""
        element = from_numpy_dtype(self._dtype)
        parts = [own.overlap(other) for other in others]
        types = [
            element.Create_subarray(own.shape, part.shape, [s.start for s in own.index(part)])
            if part.size
            else element.Dup()
            for part in parts
        ]
        for datatype in types:
            datatype.Commit()
        weakref.finalize(self, _free, [element, *types])
        return ([int(part.size > 0) for part in parts], [0] * len(parts)), types


def _free(types: list[MPI.Datatype]) -> None:
    if not MPI.Is_finalized():
        for datatype in types:
            datatype.Free()


def _copy_in_tiles(source: Array, out: Array) -> Array:
    if source.strides[-1] == source.itemsize:
        out[...] = source
    elif source.dtype == float and source.ndim > 1 and source.size >= _FEWEST_FOR_KERNEL:
        given, found = (source[None], out[None]) if source.ndim == 2 else (source, out)
        if (
            given.strides[1] != given.itemsize
        ):  # the kernel reads along the axis that it writes across
            given, found = given.swapaxes(0, 1), found.swapaxes(0, 1)
        kernels.passes.transpose(given.swapaxes(1, 2), found)
    else:
        for start in range(0, source.shape[-1], _TILE):
            out[..., start : start + _TILE] = source[..., start : start + _TILE]
    return out
