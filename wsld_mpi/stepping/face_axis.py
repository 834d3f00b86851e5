"""One axis's part of a step in the flux form. `discretization/flux.py` has the formulas."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from wsld_mpi.case.setup import Setup
from wsld_mpi.grid import Array
from wsld_mpi.linalg.methods import line_product
from wsld_mpi.linalg.product import LineProduct
from wsld_mpi.model.boundary import Boundary
from wsld_mpi.model.ends import Datum, EndData
from wsld_mpi.model.flux import FluxStencils
from wsld_mpi.model.lines import FaceLines
from wsld_mpi.model.staggering import Staggering
from wsld_mpi.operators.line import LineOperator
from wsld_mpi.parallel.faults import Faults
from wsld_mpi.parallel.layouts import Layouts
from wsld_mpi.stepping.axes import SweptAxis
from wsld_mpi.stepping.tally import Tally


@dataclass(frozen=True, eq=False)
class _OnNodes(LineOperator):
    """Its terms only resemble A, which suffices for a preconditioner. Its entries are exact."""

    exact: Callable[[int], Array] | None = None

    def dense(self, line: int) -> Array:
        return self.exact(line) if self.exact else super().dense(line)


class FaceAxis(SweptAxis):
    """A = diag(rows) D G, with the factor in G's coefficients."""

    def __init__(
        self,
        setup: Setup,
        layouts: Layouts,
        boundary: Boundary,
        axis: int,
        faults: Faults,
        tally: Tally,
    ) -> None:
        self._axis, self._faults, self._tally, self._settings = axis, faults, tally, setup.solver
        self._block, self._ends = layouts.blocks[axis], boundary.ends[axis]
        self._lines = lines = FaceLines(setup, layouts, axis)
        self._spacing, self._unknowns = setup.grid.spacing[axis], setup.grid.unknowns.nodes[axis]
        self._shape = lines.count, self._block.size if lines.count == 1 else len(self._unknowns)
        self._stencils = FluxStencils(
            lines.dispersion, setup.scheme.shifts, boundary.closures[axis], lines.size, lines.rows
        )
        self._staggering = Staggering(layouts, self._ends)
        self._volumes = boundary.mass_rule.across(self._block)[: lines.count]
        self._peclet, self._is_built = 0.0, False
        self._on_nodes: LineOperator | None = None

    @property
    def operator(self) -> LineOperator:
        if self._on_nodes is None:
            whole, unknowns, terms = self.product.operator, self._unknowns, []
            for term in whole.terms:
                padded = np.pad(term.coefficient, ((0, 0), (1, 1)), "edge")
                means = (padded[:, :-1] + padded[:, 1:])[:, unknowns.start : unknowns.stop] / 2
                terms.append(replace(term, coefficient=means, edge=np.zeros((0, len(unknowns)))))
            size = len(unknowns)
            self._on_nodes = _OnNodes(
                size, whole.lines, range(size), tuple(terms), exact=self._dense
            )
        return self._on_nodes

    @property
    def peclet(self) -> float:
        return self._peclet

    def update(self, t: float, factor: float, rows: Array | None) -> None:
        lines, coefficients = self._lines, self._coefficients(t, factor)
        self._factor, self._flow = factor, coefficients.get("flow")
        self._rows = None if rows is None else rows.reshape(self._shape)
        self._on_nodes = None
        of_differences = self._stencils.of_differences(coefficients, lines.count)
        if self._rows is not None:  # G diag(rows) D is not Toeplitz; this one preconditions it
            means = self._staggering.face_means(self._rows)
            means = lines.by_line(means.reshape(lines.block.shape))
            coefficients = {name: means * values for name, values in coefficients.items()}
        whole = self._stencils.whole(coefficients, lines.count)
        if self._is_built:
            self.product.update(whole)
            self._gradient.update(of_differences)
        else:
            self.product, self._is_built = self._product_of(whole), True
            self._gradient: LineProduct = self._product_of(of_differences)

    def scaled_product(self, batch: int, q: Array) -> Array:
        """G diag(rows) D q, on one batch of lines."""
        own = self.product.batches[batch]
        change = self._staggering.to_nodes(q, {})[0]
        change = change if self._rows is None else self._rows[own] * change
        return self._faces(change, {}, batch)

    def times(self, values: Array, data: EndData | None = None) -> Array:
        by_line = self._by_line(data or {})
        return self._change(self._faces(values.reshape(self._shape), by_line), by_line)

    def add_data(self, values: Array, data: EndData) -> None:
        if data:
            values += self.times(np.zeros_like(values), data)

    def solve(self, invert: Callable[[Array], Array], rhs: Array, data: EndData) -> Array:
        by_line = self._by_line(data)
        if any(self._ends[side].takes_flux for side in data):
            rhs += self._change(np.zeros((self._lines.count, len(self._lines.rows))), by_line)
        return rhs + self._change(invert(self._faces(rhs.reshape(self._shape), by_line)), {})

    def _product_of(self, operator: LineOperator) -> LineProduct:
        return line_product(self._settings, operator, lambda: self._lines.packing)

    def _coefficients(self, t: float, factor: float) -> dict[str, Array]:
        lines, given = self._lines, self._lines.given
        diffusion = given.scale / self._spacing**given.alpha
        parts = {
            "left": (given.left, diffusion),
            "right": (given.right, diffusion),
            "flow": (given.velocity, -1 / self._spacing),
        }
        used = [name for name, (field, _) in parts.items() if not field.is_zero] or ["left"]
        found = dict.fromkeys(used, lines.zeros())
        for name in used:
            with self._faults.deferred():
                found[name] = factor * parts[name][1] * lines.coefficient(parts[name][0], t)
        if "flow" in found and given.depends_on_time:
            total = sum(values for name, values in found.items() if name != "flow")
            self._peclet = max(self._peclet, lines.dispersion.peclet_number(total, found["flow"]))
        return found

    def _by_line(self, data: EndData) -> dict[int, Datum]:
        """A flux becomes the change that it makes to one cell."""
        face, found = (*self._block.shape[:-1], 1), {}
        for side, datum in data.items():
            unit = self._factor / self._spacing if self._ends[side].takes_flux else 1
            found[side] = unit * np.broadcast_to(datum, face).reshape(-1)[: self._lines.count]
        return found

    def _faces(self, lines: Array, data: dict[int, Datum], batch: int | None = None) -> Array:
        """G, on all lines or on one batch."""
        below, above = self._staggering.to_faces(lines, data)
        if batch is None:
            q = self._gradient.times(above - below)
        else:
            q = self._gradient.times_batch(batch, above - below)
        if (flow := self._flow) is not None:
            if batch is not None and len(flow) > 1:
                flow = flow[self.product.batches[batch]]
            q += flow / 2 * (below + above)
        return q

    def _change(self, q: Array, data: dict[int, Datum]) -> Array:
        """diag(rows) D."""
        change, inflow = self._staggering.to_nodes(q, data)
        self._tally.cross(self._axis, inflow @ self._volumes)
        change = np.ascontiguousarray(change) if self._rows is None else self._rows * change
        return change.reshape(self._block.shape)

    def _dense(self, line: int) -> Array:
        below, above = self._staggering.to_faces(np.eye(len(self._unknowns)), {})
        q = (above - below) @ self._gradient.operator.dense(line).T
        if self._flow is not None:
            q += self._flow[line % len(self._flow)] / 2 * (below + above)
        change = self._staggering.to_nodes(q, {})[0]
        change = change if self._rows is None else self._rows[line] * change
        return change.T.copy()  # PETSc reads it row by row
