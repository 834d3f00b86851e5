"""Fields given as arrays, on the case's own grid or on one of their own."""

import hashlib
from collections.abc import Callable
from contextlib import AbstractContextManager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from wsld_mpi.case.fields import Field, Sampler
from wsld_mpi.errors import InputError
from wsld_mpi.grid import Array, Block, Grid

_SAME_POSITION = 1e-3  # of a cell: positions are often saved with few digits


@dataclass(frozen=True)
class Data:
    """An array indexed [z, y, x], which stays in its file until a part is asked for."""

    shape: tuple[int, ...]
    opened: Callable[[], AbstractContextManager[Any]]
    positions: list[Array] | None = None  # along x, y, z
    leading: tuple[int, ...] = ()  # the snapshot, in a result
    path: Path | None = None

    def read(self, index: tuple[slice, ...]) -> Array:
        try:
            with self.opened() as array:
                return np.array(array[(*self.leading, *index)], dtype=float)
        except OSError as error:
            raise InputError(f"cannot read {self.path}: {error}") from None


@dataclass(frozen=True, eq=False)
class DataField(Field):
    data: Data

    @classmethod
    def on(cls, grid: Grid, key: str, data: Data) -> "DataField":
        """Check that the data can serve the grid."""
        needed = grid.whole.shape
        if len(data.shape) != len(needed) or (data.positions is None and data.shape != needed):
            raise InputError(
                f"the array has shape {data.shape}, but the grid needs {needed}: all nodes, ends "
                f"included, indexed [{', '.join(reversed(grid.names))}]"
            )
        for axis, positions in enumerate(data.positions or ()):
            name, (lower, upper) = grid.names[axis], grid.ranges[axis]
            steps = np.diff(positions)
            if not steps.size or not ((steps > 0).all() or (steps < 0).all()):
                raise InputError(f"the data needs two or more positions along {name}, in order")
            slack = _SAME_POSITION * grid.spacing[axis]
            if positions.min() > lower + slack or positions.max() < upper - slack:
                raise InputError(
                    f"the data covers {name} from {positions.min():.10g} to "
                    f"{positions.max():.10g}, but the domain reaches from {lower:g} to {upper:g}"
                )
        return cls(key, frozenset(grid.names), data)

    def sampler(self, grid: Grid, block: Block) -> Sampler:
        values = np.zeros(block.shape)
        if block.size:
            values[...] = block.reorder(self._interpolate(grid, block), grid.whole.order)
        return lambda **_: values

    def fingerprint(self, grid: Grid) -> str:
        digest = hashlib.sha256()
        for positions in self.data.positions or ():
            digest.update(positions.tobytes())
        order = tuple(range(len(self.data.shape)))
        whole = Block(tuple(map(range, self.data.shape)), order)
        for slab in whole.slabs(1 << 20):
            digest.update(self.data.read(whole.index(slab)).tobytes())
        return digest.hexdigest()

    def _interpolate(self, grid: Grid, block: Block) -> Array:
        """Linearly, which keeps a coefficient within the range that was measured."""
        places = [self._places(grid, axis, block.nodes[axis]) for axis in grid.whole.order]
        box = tuple(slice(int(each.min()), int(np.ceil(each.max())) + 1) for each in places)
        values = self.data.read(box)
        for number, (place, part) in enumerate(zip(places, box, strict=True)):
            below, above = (
                values.take(rounded(place).astype(int) - part.start, axis=number)
                for rounded in (np.floor, np.ceil)
            )
            share = (place % 1).reshape([-1] + [1] * (values.ndim - number - 1))
            with np.errstate(invalid="ignore"):
                values = below + share * (above - below) if share.any() else below
        return values

    def _places(self, grid: Grid, axis: int, nodes: range) -> Array:
        """The nodes as fractional indices into the data."""
        if self.data.positions is not None:
            known = self.data.positions[axis]
            if len(known) != grid.cells[axis] + 1 or (
                np.abs(known - grid.positions(axis, range(len(known)))).max()
                > _SAME_POSITION * grid.spacing[axis]
            ):
                order = np.argsort(known)
                return np.interp(grid.positions(axis, nodes), known[order], order)
        return np.arange(nodes.start, nodes.stop, dtype=float)
