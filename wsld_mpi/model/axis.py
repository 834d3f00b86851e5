"""The discrete operator of one axis on a rank's lines, from the case's coefficients."""

import numpy as np

from wsld_mpi.case.setup import Setup
from wsld_mpi.grid import Array
from wsld_mpi.model.ends import End
from wsld_mpi.model.lines import Lines
from wsld_mpi.model.wall_correction import WallCorrection
from wsld_mpi.operators.ends import nearest_unknowns, outer_columns
from wsld_mpi.operators.line import LineOperator, Term
from wsld_mpi.operators.stencil import flow_stencil
from wsld_mpi.parallel.faults import Faults
from wsld_mpi.parallel.layouts import Layouts


class AxisOperator:
    """Builds A = factor × L_axis for any time and factor; see equations (3.7) and (3.18)."""

    def __init__(self, setup: Setup, layouts: Layouts, ends: tuple[End, ...]) -> None:
        grid, axis = setup.grid, ends[0].axis
        given = setup.axes[axis]
        self.lines = lines = Lines(setup, layouts, axis)
        self._dispersion = setup.dispersion(axis)
        spacing, stencil = grid.spacing[axis], self._dispersion.stencil(setup.scheme.shifts)
        diffusion = given.scale / spacing**given.alpha
        parts = {
            "left": (given.left, stencil, diffusion),
            "right": (given.right, stencil.mirror(), diffusion),
            "flow": (given.velocity, flow_stencil(setup.scheme.shifts.order), -1 / spacing),
        }
        # An axis with no transport keeps one zero term, so that it needs no path of its own.
        used = [name for name, (field, _, _) in parts.items() if not field.is_zero] or ["left"]
        self._parts = {name: parts[name] for name in used}
        size, rows = lines.size, lines.rows
        beyond = {e.side: e.beyond(setup.scheme.shifts.order, size) for e in ends if e.holds_value}
        self._edge_nodes = tuple(
            node
            for side, weights in beyond.items()
            for node in nearest_unknowns(size, side, len(weights) - 1)
        )
        # For each term and open end: (the end node and its neighbours, rows).
        self._end_columns = {
            name: {s: weights @ outer_columns(part, size, rows, s) for s, weights in beyond.items()}
            for name, (_, part, _) in self._parts.items()
        }
        self.peclet = 0.0  # the largest so far, on this rank
        self._depends_on_time = given.depends_on_time
        self._walls = None
        if setup.scheme.walls == "corrected" and used != ["flow"]:
            self._walls = WallCorrection(setup, axis, tuple(beyond), layouts.comm, lines.comm)

    def at(self, t: float, factor: float | Array, faults: Faults) -> LineOperator:
        """`factor` may differ from node to node. Collective; after a fault the terms are zero."""
        lines, terms = self.lines, {}
        by_row = lines.by_line(factor) if isinstance(factor, np.ndarray) else factor
        for name, (field, stencil, unit) in self._parts.items():
            coefficient = lines.zeros()
            with faults.deferred():
                coefficient = (unit * by_row) * lines.coefficient(field, t)
            columns = [each[1:] for each in self._end_columns[name].values()]
            edge = np.concatenate([lines.zeros()[:0], *columns])
            terms[name] = Term(((1.0, stencil),), coefficient, edge)
        if "flow" in terms and self._depends_on_time:
            diffusion = sum(terms[name].coefficient for name in terms if name != "flow")
            found = self._dispersion.peclet_number(diffusion, terms["flow"].coefficient)
            self.peclet = max(self.peclet, found)
        operator = LineOperator(
            lines.size, lines.count, lines.rows, tuple(terms.values()), self._edge_nodes
        )
        return self._walls.apply(operator, list(terms), faults) if self._walls else operator

    def end_response(self, operator: LineOperator, side: int, values: Array) -> Array:
        """What `operator` takes from `values` at an open end of each line."""
        block, response = self.lines.block, self.lines.zeros()
        for term, columns in zip(operator.terms, self._end_columns.values(), strict=True):
            response = response + term.coefficient * columns[side][0]
        if not block.size:
            return np.zeros(block.shape)
        return values * response.reshape(block.shape if len(response) > 1 else -1)
