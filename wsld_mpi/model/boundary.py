"""The ends of all axes: which kind each is, and their data."""

from collections.abc import Mapping, Sequence

import numpy as np
from mpi4py import MPI

from wsld_mpi.case.ends import End
from wsld_mpi.case.fields import Field, Sampler, require_valid
from wsld_mpi.errors import InputError
from wsld_mpi.grid import Array, Block, Grid, magnitude
from wsld_mpi.model.flux import Closure
from wsld_mpi.model.mass import MassRule


class Boundary:
    def __init__(
        self,
        grid: Grid,
        ends: Sequence[tuple[End, ...]],
        closures: Mapping[int, Closure],
        zero: float,
    ) -> None:
        """`closures` has the axes in the flux form. An absorbing end refuses data above `zero`."""
        self._grid, self.ends, self.closures, self._zero = grid, ends, closures, zero
        self.mass_rule = MassRule(grid, ends)
        self.given = [[end for end in pair if end.has_data] for pair in ends]
        self.moving = [[end for end in each if "t" in end.field.variables] for each in self.given]
        self._samplers: dict[tuple[Field, Block], Sampler] = {}

    def values(self, end: End, block: Block, t: float) -> Array:
        """The end's datum on the lines of `block`; the result broadcasts over the block."""
        face, field = self._grid.face(block, end.axis, end.side), end.field
        if (field, face) not in self._samplers:
            self._samplers[field, face] = field.sampler(self._grid, face)
        values = self._samplers[field, face](t=t)
        require_valid(field, values, self._grid, face, t)
        if not end.has_data and face.size and magnitude(values) > self._zero:
            where = self._grid.locate(face, np.abs(values) > self._zero)
            name = self._grid.names[end.axis]
            wall, start = (("lower", "left"), ("upper", "right"))[end.side]
            raise InputError(
                f"{field.key}: is not zero at {where}, {field.when(t)}, the {wall} end, where the "
                f"{start} derivative starts. That derivative would be infinite there. In the "
                f"paper's form a value is possible at this end only if alpha = 2 or {name}.{start} "
                f'is zero everywhere. Write {name}.form = "flux", which takes a value at any end'
            )
        return values

    def largest(self, block: Block, t: float) -> float:
        """The largest magnitude on the end nodes in `block`, all of which are checked."""
        largest = 0.0
        for end in (end for pair in self.ends for end in pair if not end.field.is_zero):
            face = self._grid.face(block, end.axis, end.side).overlap(block)
            size = magnitude(self.values(end, face, t)) if face.size else 0.0
            largest = max(largest, 0.0 if end.takes_flux else size)
        return largest

    def fill(self, values: Array, block: Block, t: float) -> None:
        """Write the end nodes that lie in `block`. Where faces meet, the earlier axis wins."""
        for end in (end for pair in reversed(self.ends) for end in pair):
            face = self._grid.face(block, end.axis, end.side).overlap(block)
            if face.size and end.holds_value and end.has_data:
                values[block.index(face)] = self.values(end, face, t)

    def extrapolate(self, values: Array, slab: Block, comm: MPI.Comm) -> None:
        """Write the end nodes that follow from their neighbours. Collective, and before `fill`."""
        for end in (end for pair in self.ends for end in pair if len(end.from_neighbours)):
            node = end.side * self._grid.cells[end.axis]
            weights = {abs(node - k): weight for k, weight in enumerate(end.from_neighbours, 1)}
            _combine_planes(values, slab, end.axis, node, weights, comm)

    def repeat(self, values: Array, slab: Block, comm: MPI.Comm) -> None:
        """Write the last nodes of the periodic axes. Collective, and after `fill`."""
        for axis in sorted(self._grid.periodic):
            _combine_planes(values, slab, axis, self._grid.cells[axis], {0: 1.0}, comm)

    def lift(self, block: Block, t: float, axes: int | None = None) -> Array:
        """Gordon's transfinite interpolation of the values on the first `axes` axes."""
        axis = (self._grid.dimension if axes is None else axes) - 1
        if axis < 0:
            return np.zeros((1,) * self._grid.dimension)
        lifted = self.lift(block, t, axis)
        nodes = block.nodes[axis]
        along = block.along(axis, np.arange(nodes.start, nodes.stop) / self._grid.cells[axis])
        # Flat at a closed end, so that the derivative from there stays smooth.
        held = [end for end in self.ends[axis] if end.holds_value]
        power = 1 if len(held) == 2 else 4
        for end in held:
            face = self._grid.face(block, axis, end.side)
            missing = self.values(end, face, t) - self.lift(face, t, axis)
            lifted = lifted + (along if end.side else 1 - along) ** power * missing
        return lifted


def _combine_planes(
    values: Array, slab: Block, axis: int, node: int, weights: Mapping[int, float], comm: MPI.Comm
) -> None:
    """Write the plane of `node` as a weighted sum of other planes."""
    target = slab.plane(axis, node)
    total = np.zeros(target.shape)
    for other, weight in weights.items():
        if (plane := slab.plane(axis, other).overlap(slab)).size:
            total += weight * values[slab.index(plane)]
    if axis == slab.order[0]:  # the others may lie on other ranks
        comm.Allreduce(MPI.IN_PLACE, total)
    if target.overlap(slab).size:
        values[slab.index(target)] = total
