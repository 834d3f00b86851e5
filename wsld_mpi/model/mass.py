"""The rule by which the unknowns add up to the mass that the flux form conserves."""

from collections.abc import Sequence
from functools import reduce

import numpy as np

from wsld_mpi.case.ends import End
from wsld_mpi.grid import Array, Block, Grid


class MassRule:
    """A product of one rule for each axis. Sums are this rank's share."""

    def __init__(
        self, grid: Grid, ends: Sequence[tuple[End, ...]], like: "MassRule | None" = None
    ) -> None:
        """A species that does not move weighs its nodes `like` one with which it trades mass."""
        self._grid, self._ends, self._like = grid, ends, like
        self._known: dict[tuple[int, range], Array] = {}

    def weights(self, axis: int, nodes: range, of_flux_ends: bool = False) -> Array:
        """In cells, for some of an axis's unknowns; if asked, with no other end's share."""
        if self._like and not of_flux_ends:
            shared, numbers = (
                self._like._grid.unknowns.nodes[axis],
                np.arange(nodes.start, nodes.stop),
            )
            return (
                self._like.weights(axis, nodes)
                * (numbers >= shared.start)
                * (numbers < shared.stop)
            )
        weights, unknowns = np.ones(len(nodes)), self._grid.unknowns.nodes[axis]
        for end in (end for end in self._ends[axis] if end.takes_flux or not of_flux_ends):
            nearest = reversed(unknowns) if end.side else unknowns
            for node, extra in zip(nearest, end.extra_mass, strict=False):
                if node in nodes:
                    weights[node - nodes.start] += extra
        return weights

    def weigh(self, values: Array, block: Block, plain_axis: int | None = None) -> float:
        """`values` broadcast over `block`. Along `plain_axis` every node weighs one cell."""
        values = np.reshape(values, np.shape(values) or (1,) * len(block.order))
        for axis in reversed(block.order):
            weights = self._lengths(axis, block.nodes[axis])
            if axis == plain_axis:
                weights = np.full(len(weights), self._grid.spacing[axis])
            is_spread = values.shape[-1] != len(weights)
            values = values[..., 0] * weights.sum() if is_spread else values @ weights
        return float(values)

    def across(self, block: Block) -> Array:
        """For each line of `block`, the volume of one of its cells."""
        *others, axis = block.order
        lengths = (self._lengths(other, block.nodes[other]) for other in others)
        return reduce(np.multiply.outer, lengths, np.array(self._grid.spacing[axis])).reshape(-1)

    def _lengths(self, axis: int, nodes: range) -> Array:
        if (axis, nodes) not in self._known:
            self._known[axis, nodes] = self._grid.spacing[axis] * self.weights(axis, nodes)
        return self._known[axis, nodes]
