"""The transport along an axis in the flux form. `flux.py` has the formulas."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from wsld_mpi.case.ends import Datum
from wsld_mpi.case.setup import Setup
from wsld_mpi.grid import Array
from wsld_mpi.linalg.inverses import line_matrix
from wsld_mpi.linalg.matrix import LineMatrix, Matrix
from wsld_mpi.linalg.operator import AxisOperator, EndData, Outline
from wsld_mpi.linalg.options import SolverSettings
from wsld_mpi.linalg.vector import Vector
from wsld_mpi.model.boundary import Boundary
from wsld_mpi.model.flux import FluxStencils
from wsld_mpi.model.ledger import Ledger
from wsld_mpi.model.lines import FaceLines
from wsld_mpi.model.staggering import Ring, Staggering
from wsld_mpi.operators.line import LineOperator
from wsld_mpi.parallel.faults import Faults
from wsld_mpi.parallel.layouts import Layouts


@dataclass(frozen=True, eq=False)
class _OnNodes(LineOperator):
    """Its terms only resemble A, which suffices for a preconditioner. Its entries are exact."""

    exact: Callable[[int], Array] | None = None

    def dense(self, line: int) -> Array:
        return self.exact(line) if self.exact else super().dense(line)


class _ScaledMatrix(Matrix):
    """I − G diag(rows) D. It is not Toeplitz, so `similar` only serves its circulants."""

    has_entries = False

    def __init__(self, similar: LineMatrix, product: Callable[[int, Array], Array]) -> None:
        self.comm, self.batches, self.shape = similar.comm, similar.batches, similar.shape
        self.natural_shape, self.description = similar.natural_shape, similar.description
        self._similar, self._product = similar, product
        self.is_scaled = False

    def norm(self) -> float:
        return self._similar.norm()

    def pack(self, lines: Array, packed: Array) -> None:
        self._similar.pack(lines, packed)

    def unpack(self, packed: Array, lines: Array) -> None:
        self._similar.unpack(packed, lines)

    def multiply(self, batch: int, x: Array, y: Array) -> None:
        if not self.is_scaled:
            return self._similar.multiply(batch, x, y)
        own = self.batches[batch]
        lines = np.empty((own.stop - own.start, self.natural_shape[1]))
        self.unpack(x, lines)
        self.pack(self._product(batch, lines), y)
        np.subtract(x, y, out=y)


class FluxOperator(AxisOperator):
    """A_k = diag(rows) D G, with the factor in G's coefficients."""

    _on_nodes: LineOperator | None
    _scaled: LineOperator | None

    def __init__(
        self,
        setup: Setup,
        layouts: Layouts,
        boundary: Boundary,
        axis: int,
        settings: SolverSettings,
        faults: Faults,
        scales_rows: bool,
    ) -> None:
        self.axis, self._settings, self._faults = axis, settings, faults
        self._block, self._ends = layouts.blocks[axis], boundary.closures[axis].ends
        self._faces = faces = FaceLines(setup, layouts, axis)
        self.depends_on_time, self._scales_rows = faces.given.depends_on_time, scales_rows
        self.mirror = tuple(-1 if end.holds_value else 1 for end in self._ends)
        self.is_closed = all(end.takes_flux for end in self._ends)
        self._has_planes = any(plane.axis == axis for plane in setup.output.planes)
        self.is_open = self._has_planes or not self.is_closed
        self._spacing, self._unknowns = setup.grid.spacing[axis], setup.grid.unknowns.nodes[axis]
        self._shape = faces.count, self._block.size if faces.count == 1 else len(self._unknowns)
        self._stencils = FluxStencils(
            faces.dispersion, setup.scheme.shifts, boundary.closures[axis], faces.size, faces.rows
        )
        self._staggering = Staggering(layouts, self._ends) if self._ends else Ring(faces.comm)
        self._volumes = boundary.mass_rule.across(self._block)[: faces.count]
        ledger = Ledger(setup)
        self._budget_lines = np.eye(2, ledger.size, 2 * axis)
        self._plane_faces, self._plane_lines = ledger.of_faces(axis, faces.rows)
        self.in_balance = np.arange(ledger.size) < ledger.planes.start

    @cached_property
    def matrix(self) -> Matrix:
        return _ScaledMatrix(self.lines, self._scaled_product) if self._scales_rows else self.lines

    @property
    def factorable(self) -> LineOperator:
        return self._scaled or self.lines.operator

    @property
    def on_nodes(self) -> LineOperator:
        if self._on_nodes is None:
            whole, size, terms = self.lines.operator, len(self._unknowns), []
            for term in self._stencils.whole(self._rates, whole.lines).terms:
                means = self._staggering.node_means(term.coefficient)
                if self._rows is not None:
                    means = means * self._rows
                terms.append(replace(term, coefficient=means, edge=means[:0]))
            self._on_nodes = _OnNodes(
                size,
                whole.lines,
                range(size),
                tuple(terms),
                is_periodic=whole.is_periodic,
                exact=self._dense,
            )
        return self._on_nodes

    def update(self, t: float, factor: float, rows: Array | None) -> None:
        faces, coefficients = self._faces, self._faces.rates(t, factor, self._faults)
        self._factor, self._flow, self.peclet = factor, coefficients.get("flow"), faces.peclet
        self._rows = None if rows is None else rows.reshape(self._shape)
        self._on_nodes, self._rates = None, coefficients
        of_differences = self._stencils.of_differences(coefficients, faces.count)
        self._scaled = None
        if self._rows is not None:
            beside = self._staggering.extended(self._rows)
            below, above = (faces.by_line(each.reshape(faces.block.shape)) for each in beside)
            self._scaled = self._stencils.scaled(coefficients, faces.count, below, above)
            means = (below + above) / 2
            coefficients = {name: means * values for name, values in coefficients.items()}
        whole = self._stencils.whole(coefficients, faces.count)
        if hasattr(self, "lines"):
            self.lines.update(whole)
            self._gradient.update(of_differences)
        else:
            self.lines = line_matrix(self._settings, whole, lambda: faces.packing)
            self._gradient: LineMatrix = line_matrix(
                self._settings, of_differences, lambda: faces.packing
            )
        if isinstance(self.matrix, _ScaledMatrix):
            self.matrix.is_scaled = rows is not None

    def outline(self) -> Outline:
        return Outline(self._faces.dispersion, self._stencils.shifts, self._ends, True, self._rates)

    def times(self, x: Vector, data: EndData) -> Vector:
        by_line = self._by_line(data)
        return x.like(*self._to_nodes(self._to_faces(x.values, by_line), by_line))

    def add_data(self, x: Vector, data: EndData) -> None:
        if data:
            x += self.times(x.like(np.zeros_like(x.values)), data)

    def solve(self, invert: Callable[[Array], Array], b: Vector, data: EndData) -> Vector:
        by_line = self._by_line(data)
        if any(self._ends[side].takes_flux for side in data):
            b += b.like(*self._to_nodes(np.zeros(self.lines.natural_shape), by_line))
        q = invert(self._to_faces(b.values, by_line))
        return b.like(*self._to_nodes(q, {})).update(1, 1, b)

    def _by_line(self, data: EndData) -> dict[int, Datum]:
        """A flux becomes the change that it makes to one cell."""
        face, found = (*self._block.shape[:-1], 1), {}
        for side, datum in data.items():
            unit = self._factor / self._spacing if self._ends[side].takes_flux else 1
            found[side] = unit * np.broadcast_to(datum, face).reshape(-1)[: self._faces.count]
        return found

    def _to_faces(self, values: Array, data: dict[int, Datum], batch: int | None = None) -> Array:
        """G, on all lines or on one batch."""
        lines = values.reshape(self._shape) if batch is None else values
        below, above = self._staggering.to_faces(lines, data)
        if batch is None:
            q = self._gradient.times(above - below)
        else:
            q = self._gradient.times_batch(batch, above - below)
        if (flow := self._flow) is not None:
            if batch is not None and len(flow) > 1:
                flow = flow[self.lines.batches[batch]]
            q += flow / 2 * (below + above)
        return q

    def _to_nodes(self, q: Array, data: dict[int, Datum]) -> tuple[Array, Array]:
        """diag(rows) D q, and the masses that it moves."""
        change, inflow = self._staggering.to_nodes(q, data)
        change = np.ascontiguousarray(change) if self._rows is None else self._rows * change
        moved = inflow @ self._volumes @ self._budget_lines
        if self._has_planes:  # q is minus the flux
            moved -= self._volumes @ q[:, self._plane_faces] @ self._plane_lines
        return change.reshape(self._block.shape), moved

    def _scaled_product(self, batch: int, q: Array) -> Array:
        """G diag(rows) D q, on one batch of lines."""
        assert self._rows is not None
        change = self._staggering.to_nodes(q, {})[0]
        return self._to_faces(self._rows[self.lines.batches[batch]] * change, {}, batch)

    def _dense(self, line: int) -> Array:
        below, above = self._staggering.to_faces(np.eye(len(self._unknowns)), {})
        q = (above - below) @ self._gradient.operator.dense(line).T
        if self._flow is not None:
            q += self._flow[line % len(self._flow)] / 2 * (below + above)
        change = self._staggering.to_nodes(q, {})[0]
        change = change if self._rows is None else self._rows[line] * change
        return change.T.copy()  # PETSc reads it row by row
