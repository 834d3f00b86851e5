"""The ends' data for the stages of a step. Every method is collective."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import roots_sh_legendre

from wsld_mpi.case.ends import End
from wsld_mpi.case.setup import Span
from wsld_mpi.grid import Array, Block, magnitude
from wsld_mpi.linalg.operator import NO_DATA, EndData, GridOperator
from wsld_mpi.linalg.vector import Vector
from wsld_mpi.model.model import Model
from wsld_mpi.parallel.faults import Faults

_GAUSS = np.transpose(roots_sh_legendre(3)).tolist()


class _Blend(NamedTuple):
    """The times at which values and fluxes are taken, each with a factor."""

    values: Sequence[tuple[float, float]]
    fluxes: Sequence[tuple[float, float]]


class Ends:
    def __init__(
        self, model: Model, operator: GridOperator, is_split: bool, faults: Faults
    ) -> None:
        self._setup, self._boundary, self._layouts = model.setup, model.boundary, model.layouts
        self._operator, self._is_split, self._faults = operator, is_split, faults
        fields = (field for axis in model.setup.axes for field in axis.boundary)
        self._do_switch = any(len(model.switches[field].times) for field in fields)
        self._has_data = model.setup.has_boundary_values
        self._times: tuple[float, float] | None = None
        self.largest = 0.0  # of the values used so far

    def prepare(self, span: Span | None) -> None:
        """For a step over that span, or for one with no data."""
        self._times = None
        if span is not None and self._has_data:
            # A value that switches at the span's start or end counts from inside the span.
            inset = min(2 * self._setup.time.instant, span.length / 4) * self._do_switch
            self._times = span.start + inset, span.end - inset

    def at(self, before: float, after: float) -> Sequence[EndData]:
        """That combination of the data at the step's start and at its end."""
        return self._data(self._blend(before, after)) if self._times else NO_DATA

    def held(self) -> Sequence[EndData]:
        """For an implicit Euler step: the final values, and the mean fluxes."""
        if not self._times:
            return NO_DATA
        return self._data(_Blend(self._blend(0, 1).values, self._blend(0.5, 0.5).fluxes))

    def change(self) -> Sequence[EndData]:
        """For the solves that give a step's change δ.

        In a splitting, the unknown along an axis is Π (I − A_j) δ over the later axes j. Its
        boundary value is (I − Σ A_j) δg, not the change δg itself (Fairweather and Mitchell, 1967).
        A_j acts on a face as it does on the nearest plane of unknowns. A flux is treated alike
        where that keeps its total; elsewhere the step keeps order 2, with a larger error.
        """
        if not (self._times and any(self._boundary.moving)):
            return NO_DATA
        blend, moving = self._blend(-1, 1), self._boundary.moving
        found = [data if moving[axis] else {} for axis, data in enumerate(self._data(blend))]
        for axis, data in enumerate(found if self._is_split else ()):
            for later in range(axis + 1, len(found)):
                if ends := [e for e in moving[axis] if e.holds_value or self._keeps_mass(later)]:
                    on_faces = self._along_faces(ends, later, blend).along(axis).values
                    data |= {end.side: data[end.side] - on_faces[..., [-end.side]] for end in ends}
        return found

    def lift(self) -> Vector:
        """A smooth field with the boundary values at the step's start."""
        total = np.zeros(self._layouts.state.shape)
        with self._faults.deferred():
            if self._times:
                total += self._boundary.lift(self._layouts.state, self._times[0])
        return self._operator.vector(total)

    def _blend(self, before: float, after: float) -> _Blend:
        """Fluxes are shifted so that their mean is exact."""
        assert self._times
        start, end = self._times
        mean = [(start + s * (end - start), (before + after) * w) for s, w in _GAUSS]
        trend = [(start, (before - after) / 2), (end, (after - before) / 2)]
        combinations = [(start, before), (end, after)], mean + trend
        return _Blend(*([(t, factor) for t, factor in each if factor] for each in combinations))

    def _data(self, blend: _Blend) -> list[EndData]:
        return [
            {end.side: self._sampled(end, block, blend) for end in ends}
            for ends, block in zip(self._boundary.given, self._layouts.blocks, strict=True)
        ]

    def _keeps_mass(self, axis: int) -> bool:
        is_closed = self._operator.axes[axis].is_closed
        return is_closed and not self._boundary.moving[axis] and self._operator.rows is None

    def _along_faces(self, ends: list[End], later: int, change: _Blend) -> Vector:
        """A_later × the change on the face of each end, held in the plane next to that face."""
        grid, block, boundary = self._setup.grid, self._layouts.blocks[later], self._boundary
        inner = np.zeros(block.shape)
        sides = [s for s in boundary.ends[later] if s.holds_value or s in boundary.moving[later]]
        edges = {side.side: np.zeros((*block.shape[:-1], 1)) for side in sides}
        for end in ends:
            plane = block.plane(end.axis, grid.unknowns.nodes[end.axis][-end.side]).overlap(block)
            if plane.size:
                inner[block.index(plane)] = self._sampled(end, plane, change)
                for side in sides:
                    corner = grid.face(grid.face(plane, end.axis, end.side), later, side.side)
                    edge = self._sampled(end if side.holds_value else side, corner, change)
                    edges[side.side][block.index(plane)[:-1]] = edge
        return self._operator.axes[later].times(self._operator.vector(inner, later), edges)

    def _sampled(self, end: End, block: Block, blend: _Blend) -> Array:
        total = np.zeros((1,) * len(block.nodes))
        combination = blend.fluxes if end.takes_flux else blend.values
        if "t" not in end.field.variables:
            combination = [(self._setup.time.start, sum(factor for _, factor in blend.values))]
        with self._faults.deferred():
            for t, factor in combination if self._setup.grid.face(block, end.axis, 0).size else ():
                values = self._boundary.values(end, block, t)
                total = total + factor * values
                self.largest = max(self.largest, magnitude(values) if end.holds_value else 0)
        return total
