"""The uniform grid, and rectangular blocks of its nodes."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from wsld_mpi.units import text_within

Array = NDArray[Any]
AXIS_NAMES = ("x", "y", "z")


def magnitude(values: Array) -> float:
    """The largest absolute value; infinite if any is NaN, which MPI's maximum might drop."""
    largest = max(float(values.max(initial=0)), -float(values.min(initial=0)))
    return math.inf if math.isnan(largest) else largest


@dataclass(frozen=True)
class Block:
    """A box of nodes, and the order in which an array holds them."""

    nodes: tuple[range, ...]  # along x, y, z
    order: tuple[int, ...]  # the axes in memory, slowest first

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(len(self.nodes[axis]) for axis in self.order)

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    def with_nodes(self, axis: int, nodes: range) -> "Block":
        return replace(self, nodes=(*self.nodes[:axis], nodes, *self.nodes[axis + 1 :]))

    def plane(self, axis: int, node: int) -> "Block":
        return self.with_nodes(axis, range(node, node + 1))

    def overlap(self, other: "Block") -> "Block":
        starts = [max(a.start, b.start) for a, b in zip(self.nodes, other.nodes, strict=True)]
        stops = [min(a.stop, b.stop) for a, b in zip(self.nodes, other.nodes, strict=True)]
        nodes = (range(a, max(a, b)) for a, b in zip(starts, stops, strict=True))
        return replace(self, nodes=tuple(nodes))

    def index(self, part: "Block") -> tuple[slice, ...]:
        """Where `part` lies in an array that holds this block."""
        starts = [part.nodes[axis].start - self.nodes[axis].start for axis in self.order]
        return tuple(
            slice(start, start + len(part.nodes[axis]))
            for start, axis in zip(starts, self.order, strict=True)
        )

    def along(self, axis: int, values: Array) -> Array:
        """Shape one value per node of `axis` to broadcast over the block."""
        return values.reshape([len(values) if other == axis else 1 for other in self.order])

    def reorder(self, values: Array, order: tuple[int, ...]) -> Array:
        """View an array whose axes are in `order` with the axes in this block's order."""
        return values.transpose([order.index(axis) for axis in self.order])

    def slabs(self, size: int = 1 << 17) -> Iterator["Block"]:
        """Cut along the slowest axis into parts of about `size` nodes, to bound temporaries."""
        if self.size:
            nodes = self.nodes[self.order[0]]
            thickness = max(1, size * len(nodes) // self.size)
            for start in range(0, len(nodes), thickness):
                yield self.with_nodes(self.order[0], nodes[start : start + thickness])


@dataclass(frozen=True)
class Grid:
    """Nodes 0 to `cells` on each axis."""

    ranges: tuple[tuple[float, float], ...]
    cells: tuple[int, ...]
    solved_ends: frozenset[tuple[int, int]] = frozenset()  # (axis, side) of ends that are unknowns
    periodic: frozenset[int] = frozenset()  # axes whose last node repeats the first, an unknown

    @property
    def dimension(self) -> int:
        return len(self.cells)

    @property
    def names(self) -> tuple[str, ...]:
        return AXIS_NAMES[: self.dimension]

    @property
    def spacing(self) -> tuple[float, ...]:
        return tuple((b - a) / n for (a, b), n in zip(self.ranges, self.cells, strict=True))

    @property
    def volume(self) -> float:
        return math.prod(upper - lower for lower, upper in self.ranges)

    @property
    def whole(self) -> Block:
        """Every node, ends included, in the result file's order."""
        order = tuple(reversed(range(self.dimension)))
        return Block(tuple(range(n + 1) for n in self.cells), order)

    @property
    def interior(self) -> Block:
        return replace(self.whole, nodes=tuple(range(1, n) for n in self.cells))

    @property
    def unknowns(self) -> Block:
        nodes = (
            range(n)
            if axis in self.periodic
            else range((axis, 0) not in self.solved_ends, n + ((axis, 1) in self.solved_ends))
            for axis, n in enumerate(self.cells)
        )
        return replace(self.whole, nodes=tuple(nodes))

    def face(self, block: Block, axis: int, end: int) -> Block:
        """The nodes at the lower (0) or upper (1) end of the lines of `block` along `axis`."""
        return block.plane(axis, end * self.cells[axis])

    def positions(self, axis: int, nodes: range) -> Array:
        lower, upper = self.ranges[axis]
        numbers = np.arange(nodes.start, nodes.stop)
        return np.where(numbers == self.cells[axis], upper, lower + numbers * self.spacing[axis])

    def coordinates(self, block: Block) -> dict[str, Array]:
        return {
            name: block.along(axis, self.positions(axis, block.nodes[axis]))
            for axis, name in enumerate(self.names)
        }

    def lattice(self, most: int) -> dict[str, Array]:
        """The coordinates of about `most` interior nodes at most, evenly spread."""
        count, coordinates = max(1, round(most ** (1 / self.dimension))), {}
        for axis, cells in enumerate(self.cells):
            (lower, _), spacing = self.ranges[axis], self.spacing[axis]
            nodes = np.unique(np.rint(np.linspace(1, cells - 1, count)))
            coordinates[self.names[axis]] = self.whole.along(axis, lower + nodes * spacing)
        return coordinates

    def face_lattice(self, most: int, axis: int, end: int) -> dict[str, Array]:
        """The same on the lower (0) or upper (1) face of an axis."""
        wall = np.full((1,) * self.dimension, float(self.ranges[axis][end]))
        return self.lattice(most) | {self.names[axis]: wall}

    def first_point(self, block: Block, mask: Array) -> dict[str, float]:
        """The first node of `block` where `mask` is true."""
        index = np.unravel_index(np.argmax(mask), mask.shape)
        found = dict(zip(block.order, index, strict=True))
        return {
            name: float(self.positions(axis, block.nodes[axis])[found[axis]])
            for axis, name in enumerate(self.names)
        }

    def locate(self, block: Block, mask: Array) -> str:
        """The same, for a message."""
        point = zip(self.first_point(block, mask).items(), self.ranges, strict=True)
        return ", ".join(f"{name} = {text_within(x, ends)}" for (name, x), ends in point)
