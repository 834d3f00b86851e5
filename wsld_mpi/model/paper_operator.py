"""The transport along an axis in the paper's form: equations (3.7) and (3.18)."""

from collections.abc import Callable
from functools import partial, reduce

import numpy as np

from wsld_mpi.case.ends import End
from wsld_mpi.case.setup import Setup
from wsld_mpi.grid import Array
from wsld_mpi.linalg.inverses import line_matrix, restore_mass
from wsld_mpi.linalg.operator import AxisOperator, EndData, Outline
from wsld_mpi.linalg.options import SolverSettings
from wsld_mpi.linalg.vector import Vector
from wsld_mpi.model.lines import Lines
from wsld_mpi.model.wall_correction import WallCorrection
from wsld_mpi.operators.ends import nearest_unknowns, outer_columns
from wsld_mpi.operators.line import LineOperator, Term
from wsld_mpi.operators.stencil import flow_stencil
from wsld_mpi.parallel.faults import Faults
from wsld_mpi.parallel.layouts import Layouts


class PaperOperator(AxisOperator):
    def __init__(
        self,
        setup: Setup,
        layouts: Layouts,
        ends: tuple[End, ...],
        settings: SolverSettings,
        faults: Faults,
    ) -> None:
        self.axis, self._settings, self._faults = ends[0].axis, settings, faults
        self._points = points = Lines(setup, layouts, self.axis)
        self.depends_on_time, shifts = points.given.depends_on_time, setup.scheme.shifts
        given = points.given
        self._shifts, self._ends = shifts, () if given.is_periodic else ends
        self.mirror = () if given.is_periodic else (-1, -1)
        is_even = not any(given.name in field.variables for field in given.coefficients)
        self.is_closed = given.is_periodic and is_even
        left, right = points.dispersion.stencils(shifts)
        stencils = {"left": left, "right": right.mirror(), "flow": flow_stencil(shifts.order)}
        self._stencils = {name: stencils[name] for name in points.parts}
        size, rows = points.size, points.rows
        beyond = {end.side: end.beyond(shifts.order, size) for end in ends if end.holds_value}
        self._edge_nodes = tuple(
            node
            for side, weights in beyond.items()
            for node in nearest_unknowns(size, side, len(weights) - 1)
        )
        # For each term and open end: (the end node and its neighbours, rows).
        self._end_columns = {
            name: {s: weights @ outer_columns(part, size, rows, s) for s, weights in beyond.items()}
            for name, part in self._stencils.items()
        }
        self._walls = None
        if (
            setup.scheme.walls == "corrected"
            and not given.is_periodic
            and [*points.parts] != ["flow"]
        ):
            smooth = tuple(side for side, weights in beyond.items() if len(weights) > 1)
            self._walls = WallCorrection.of_axis(
                setup, self.axis, smooth, layouts.comm, points.comm
            )

    def update(self, t: float, factor: float, rows: Array | None) -> None:
        points, terms, self._made_for = self._points, {}, (t, factor)
        self._keeps_sums = self.is_closed and rows is None
        by_row = factor if rows is None else points.by_line(factor * rows)
        for name, coefficient in points.rates(t, by_row, self._faults).items():
            columns = [each[1:] for each in self._end_columns[name].values()]
            edge = np.concatenate([points.zeros()[:0], *columns])
            terms[name] = Term(((1.0, self._stencils[name]),), coefficient, edge)
        self.peclet = points.peclet
        operator = LineOperator(
            points.size,
            points.count,
            points.rows,
            tuple(terms.values()),
            self._edge_nodes,
            is_periodic=points.given.is_periodic,
        )
        if self._walls:
            operator = self._walls.apply(operator, list(terms), self._faults)
        if hasattr(self, "lines"):
            self.lines.update(operator)
        else:
            self.lines = line_matrix(self._settings, operator, lambda: points.packing)

    def outline(self) -> Outline:
        rates = self._points.rates(*self._made_for, self._faults)
        return Outline(self._points.dispersion, self._shifts, self._ends, False, rates)

    def times(self, x: Vector, data: EndData) -> Vector:
        product = x.like(self.lines.times(x.values))
        self.add_data(product, data)
        return product

    def add_data(self, x: Vector, data: EndData) -> None:
        block, terms = self._points.block, self.lines.operator.terms
        for side, datum in data.items():
            if block.size and datum.any():
                pairs = zip(terms, self._end_columns.values(), strict=True)
                response = reduce(np.add, (term.coefficient * at[side][0] for term, at in pairs))
                x.values += datum * response.reshape(block.shape if len(response) > 1 else -1)

    def solve(self, invert: Callable[[Array], Array], b: Vector, data: EndData) -> Vector:
        self.add_data(b, data)
        x = invert(b.values)
        if self._keeps_sums:
            restore_mass(x, b.values, partial(np.sum, axis=-1, keepdims=True), self._points.comm)
        return b.like(x, b.moved)
