"""The ends of all axes: which kind each is, and their data."""

from collections.abc import Mapping

import numpy as np
from mpi4py import MPI

from wsld_mpi.case.fields import Field, Sampler, check_field, require_valid
from wsld_mpi.case.setup import Setup
from wsld_mpi.errors import InputError
from wsld_mpi.grid import Array, Block, magnitude
from wsld_mpi.model.ends import Absorbing, End, Extrapolated
from wsld_mpi.model.flux import Closure
from wsld_mpi.model.mass import MassRule
from wsld_mpi.parallel.faults import together
from wsld_mpi.parallel.layouts import Layouts

_ZERO = 1e-12  # of the case's largest value: sin(pi) is meant as zero
_FEWEST_CELLS = 4  # a parabola through an end needs two unknowns beside it, and one spare
_CHECKED_TIMES = 17


class Boundary:
    def __init__(self, setup: Setup, layouts: Layouts, closures: Mapping[int, Closure]) -> None:
        """`closures` has the axes in the flux form. Collective."""
        self._setup, self._grid, self.closures = setup, setup.grid, closures
        self.ends = self._ends([_smooth_ends(setup, axis) for axis in range(setup.grid.dimension)])
        self._zero = np.inf
        self._samplers: dict[tuple[Field, Block], Sampler] = {}
        if setup.has_boundary_values:
            self._open_for_values(layouts)
        self.mass_rule = MassRule(setup.grid, self.ends)

    def _open_for_values(self, layouts: Layouts) -> None:
        setup = self._setup
        if min(setup.grid.cells) < _FEWEST_CELLS:
            raise InputError(f"boundary: values need at least {_FEWEST_CELLS} cells on each axis")
        comm = layouts.comm
        with together(comm):
            used = [
                [
                    not axis.is_conservative and self._is_used(field, layouts.state)
                    for field in (axis.left, axis.right)
                ]
                for axis in setup.axes
            ]
            largest = max(
                check_field(setup.problem.initial, setup.grid, layouts.state, setup.time.start),
                self._check_faces(layouts.slab),
            )
        anywhere = np.any(comm.allgather(used), axis=0)
        # An end may hold a value if no fractional derivative starts there.
        self.ends = self._ends(
            [
                tuple(side for side in (0, 1) if axis.alpha == 2 or not starts[side])
                for axis, starts in zip(setup.axes, anywhere, strict=True)
            ]
        )
        self._zero = _ZERO * (comm.allreduce(largest, op=MPI.MAX) or 1.0)
        with together(comm):
            self._check_faces(layouts.slab)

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
                f"{field.key}: is not zero at {where}, t = {t:.6g}, the {wall} end, where the "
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
            face = self._grid.face(slab, end.axis, end.side)
            total = np.zeros(face.shape)
            for distance, weight in enumerate(end.from_neighbours, 1):
                node = abs(face.nodes[end.axis].start - distance)
                plane = slab.with_nodes(end.axis, range(node, node + 1)).overlap(slab)
                if plane.size:
                    total += weight * values[slab.index(plane)]
            if end.axis == slab.order[0]:  # the neighbours may lie on other ranks
                comm.Allreduce(MPI.IN_PLACE, total)
            if face.overlap(slab).size:
                values[slab.index(face)] = total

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

    def _ends(self, open_sides: list[tuple[int, ...]]) -> list[tuple[End, ...]]:
        return [
            self.closures[axis].ends
            if axis in self.closures
            else tuple(
                (Extrapolated if side in open_sides[axis] else Absorbing)(axis, side, field)
                for side, field in enumerate(given.boundary)
            )
            for axis, given in enumerate(self._setup.axes)
        ]

    def _is_used(self, coefficient: Field, block: Block) -> bool:
        return "t" in coefficient.variables or check_field(coefficient, self._grid, block, 0.0) > 0

    def _check_faces(self, slab: Block) -> float:
        times = np.linspace(self._setup.time.start, self._setup.time.end, _CHECKED_TIMES)
        return max(self.largest(slab, t) for t in times)


def _smooth_ends(setup: Setup, axis: int) -> tuple[int, ...]:
    """At α = 2 the solution is smooth up to a wall, and zeros beyond it would put a kink there."""
    given, scheme = setup.axes[axis], setup.scheme
    is_wide = scheme.shifts.order > 1 and setup.grid.cells[axis] >= _FEWEST_CELLS
    is_smooth = given.alpha == 2 and given.has_diffusion
    return (0, 1) if scheme.walls == "auto" and is_wide and is_smooth else ()
