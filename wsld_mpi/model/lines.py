"""A rank's lines along one axis, and the case's coefficients on them."""

from dataclasses import replace
from functools import cached_property

import numpy as np
from mpi4py import MPI

from wsld_mpi.case.data.dataset import Data
from wsld_mpi.case.fields import Field, Formula, Sampler, require_valid
from wsld_mpi.case.setup import Setup
from wsld_mpi.case.structure import with_data_shifted
from wsld_mpi.grid import Array, Block
from wsld_mpi.linalg.fft.packing import Packing, choose_packing
from wsld_mpi.parallel.faults import Faults
from wsld_mpi.parallel.layouts import Layouts

_TRIED_FACES = 64


class Lines:
    """The points at which an axis takes its coefficients: in the paper's form, the unknowns."""

    def __init__(self, setup: Setup, layouts: Layouts, axis: int) -> None:
        self.grid, self.axis, self.given = setup.grid, axis, setup.axes[axis]
        self.dispersion = setup.dispersion(axis)
        self._laplacian = setup.problem.laplacian
        self.whole = self._points()
        self.size = len(self.whole)
        self.block = layouts.blocks[axis].with_nodes(axis, self.whole)
        if setup.grid.dimension == 1:
            self.block = layouts.parts(self.whole)[layouts.comm.rank]
        self.comm = layouts.comm if layouts.is_line_split else MPI.COMM_SELF
        self.count, self.rows = self.block.size // self.size, range(self.size)
        if layouts.is_line_split:
            first = self.block.nodes[0].start - self.whole.start
            self.count, self.rows = 1, range(first, first + self.block.size)
        self._samplers: dict[Field, Sampler] = {}
        self.peclet = 0.0  # the largest cell Péclet number so far, if that changes with time
        self.per_cell = left, right, flow = self.given.per_cell(self.grid.spacing[axis])
        parts = zip(self.given.coefficients, (left, right, -flow), strict=True)
        named = dict(zip(("left", "right", "flow"), parts, strict=True))
        # An axis with no transport keeps one zero term, so that it needs no path of its own.
        used = [name for name, (field, _) in named.items() if not field.is_zero] or ["left"]
        self.parts = {name: named[name] for name in used}

    @cached_property
    def packing(self) -> Packing:
        return choose_packing(self.count, self.size, self.comm, self.given.is_periodic)

    def sample(self, field: Field, t: float, block: Block) -> Array:
        """Checked values, which broadcast over `block`."""
        return self._checked(field, self._sampler(field, block), t, block)

    def rates(self, t: float, factor: float | Array, faults: Faults) -> dict[str, Array]:
        """`factor` times each coefficient in use, per cell; the flow's is −velocity.

        After a fault they are zero.
        """
        found = dict.fromkeys(self.parts, self.zeros())
        with faults.deferred():
            for name, (field, unit) in self.parts.items():
                found[name] = (unit * factor) * self.coefficient(field, t)
        if "flow" in found and self.given.depends_on_time:
            diffusion = sum(values for name, values in found.items() if name != "flow")
            with faults.deferred():
                more = factor * self.by_line(self.isotropic_rates(t, self.block))
                peclet = self.dispersion.peclet_number(diffusion, found["flow"], more)
                self.peclet = max(self.peclet, peclet)
        return found

    def isotropic_rates(self, t: float, block: Block) -> Array:
        """The fractional Laplacian's K, per cell of this axis. It is checked only at the nodes."""
        if not self._laplacian:
            return np.zeros((1,) * len(block.nodes))
        values = self._laplacian.coefficient.lenient.sampler(self.grid, block)(t=t)
        return np.nan_to_num(values) / self.grid.spacing[self.axis] ** self._laplacian.alpha

    def coefficient(self, field: Field, t: float) -> Array:
        """On all of the rank's lines. What does not change is kept for the next time."""
        if not self.block.size:
            return self.zeros()
        sampler = self._samplers.get(field) or self._sampler(field, self.block)
        if self.given.depends_on_time:
            self._samplers[field] = sampler
        return self.by_line(self._checked(field, sampler, t, self.block))

    def by_line(self, values: Array) -> Array:
        """As (lines, rows), or as one line if all are the same."""
        if not self.block.size:
            return self.zeros()
        first = values[(0,) * (values.ndim - 1)]
        if (values == first).all():
            return np.broadcast_to(first, (1, len(self.rows)))
        return np.broadcast_to(values, self.block.shape).reshape(self.count, -1)

    def zeros(self) -> Array:
        return np.zeros((1, len(self.rows)))

    def _points(self) -> range:
        return self.grid.unknowns.nodes[self.axis]

    def _sampler(self, field: Field, block: Block) -> Sampler:
        return field.sampler(self.grid, block)

    def _checked(self, field: Field, sampler: Sampler, t: float, block: Block) -> Array:
        values = sampler(t=t)
        require_valid(field, values, self.grid, block, t, field is not self.given.velocity)
        return values


class FaceLines(Lines):
    """In the flux form, the faces. `grid` is shifted by half a cell, so that they are its nodes."""

    def __init__(self, setup: Setup, layouts: Layouts, axis: int) -> None:
        super().__init__(setup, layouts, axis)
        self._node_grid = grid = setup.grid
        ranges, half = list(grid.ranges), grid.spacing[axis] / 2
        ranges[axis] = ranges[axis][0] + half, ranges[axis][1] + half
        self.grid = replace(grid, ranges=tuple(ranges))

    def _points(self) -> range:
        return range(self.grid.cells[self.axis])

    def _sampler(self, field: Field, block: Block) -> Sampler:
        """Data is taken at the nodes. Two materials in a row act like their harmonic mean."""
        name, half = self.grid.names[self.axis], self.grid.spacing[self.axis] / 2
        shifted = {data for data in field.data if self._misses_faces(data)}
        if not (shifted and isinstance(field, Formula)):
            return field.sampler(self.grid, block)
        faces, is_flow = block.nodes[self.axis], field is self.given.velocity

        def at_nodes(faces: range, step: int) -> Sampler:
            """With the data of the node that lies `step` past each face's number."""
            offsets = dict.fromkeys(shifted, (2 * step - 1) * half)
            moved = replace(field, node=with_data_shifted(field.node, name, offsets))
            sampler = moved.sampler(self.grid, block.with_nodes(self.axis, faces))
            nodes = block.with_nodes(self.axis, range(faces.start + step, faces.stop + step))

            def checked(t: float) -> Array:
                values = sampler(t=t)
                require_valid(field, values, self._node_grid, nodes, t, not is_flow)
                return np.broadcast_to(values, (*values.shape[:-1], len(faces)))

            return checked

        lower, upper = at_nodes(faces, 0), [at_nodes(faces, 1)]
        if self.given.is_periodic and self.whole[-1] in faces:  # the first node follows the last
            upper = [at_nodes(faces[:-1], 1)] if len(faces) > 1 else []
            upper.append(at_nodes(faces[-1:], 1 - self.size))

        def sample(t: float) -> Array:
            below, above = lower(t=t), np.concatenate([each(t=t) for each in upper], axis=-1)
            with np.errstate(divide="ignore"):
                return (below + above) / 2 if is_flow else 2 / (1 / below + 1 / above)

        return sample

    def _misses_faces(self, data: Data) -> bool:
        """Values at cells' centres lie on the faces, where no mean must blur a thin barrier."""
        faces = self.grid.positions(self.axis, range(min(self.size, _TRIED_FACES)))
        own = (axis for axis in data.space if axis.name == self.grid.names[self.axis])
        return any(axis.rising is None or not axis.lies_on(faces) for axis in own)


def lines_of(setup: Setup, layouts: Layouts, axis: int) -> Lines:
    return (FaceLines if setup.axes[axis].is_conservative else Lines)(setup, layouts, axis)
