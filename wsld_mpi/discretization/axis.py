"""The discrete operator of one axis on a rank's lines, from the case's coefficients."""

import numpy as np
from mpi4py import MPI

from wsld_mpi.case.fields import Field, Sampler, require_valid
from wsld_mpi.case.model import Setup
from wsld_mpi.discretization.peclet import peclet_number
from wsld_mpi.discretization.wall_correction import WallCorrection
from wsld_mpi.grid import Array
from wsld_mpi.linalg.fft.packing import choose_packing
from wsld_mpi.operators.ends import extrapolation, nearest_unknowns, outer_columns
from wsld_mpi.operators.line import LineOperator, Term
from wsld_mpi.operators.stencil import flow_stencil
from wsld_mpi.parallel.faults import Faults
from wsld_mpi.parallel.layouts import Layouts


class AxisOperator:
    """Builds A = factor × L_axis for any time and factor; see equations (3.7) and (3.18)."""

    def __init__(
        self, setup: Setup, layouts: Layouts, axis: int, open_ends: tuple[int, ...]
    ) -> None:
        grid, given = setup.grid, setup.axes[axis]
        self._setup, self._open_ends = setup, open_ends
        self._block = block = layouts.blocks[axis]
        self._size = size = grid.cells[axis] - 1
        line_comm = layouts.comm if layouts.is_line_split else MPI.COMM_SELF
        self._lines, self._rows = block.size // size, range(size)
        if layouts.is_line_split:
            first = block.nodes[0].start - 1
            self._lines, self._rows = 1, range(first, first + block.size)
        spacing, stencil = grid.spacing[axis], setup.scheme.shifts.stencil(given.alpha)
        diffusion = given.scale / spacing**given.alpha
        parts = {
            "left": (given.left, stencil, diffusion),
            "right": (given.right, stencil.mirror(), diffusion),
            "flow": (given.velocity, flow_stencil(setup.scheme.shifts.order), -1 / spacing),
        }
        # An axis with no transport keeps one zero term, so that it needs no path of its own.
        used = [name for name, (field, _, _) in parts.items() if not field.is_zero] or ["left"]
        self._parts = {name: parts[name] for name in used}
        weights = extrapolation(setup.scheme.shifts.order, size)
        self._edge_nodes = tuple(
            node for end in open_ends for node in nearest_unknowns(size, end, len(weights) - 1)
        )
        # For each term: (open ends, the end node and its neighbours, rows).
        self._end_columns = {
            name: np.reshape(
                [weights @ outer_columns(part, size, self._rows, end) for end in open_ends],
                (len(open_ends), len(weights), len(self._rows)),
            )
            for name, (_, part, _) in self._parts.items()
        }
        self._alpha = given.alpha
        self.peclet = 0.0  # the largest so far, on this rank
        self._depends_on_time = given.depends_on_time
        self._samplers: dict[Field, Sampler] = {}
        self._walls = None
        if setup.scheme.walls == "corrected" and used != ["flow"]:
            self._walls = WallCorrection(setup, axis, open_ends, layouts.comm, line_comm)
        self.packing = choose_packing(self._lines, size, line_comm)

    def at(self, t: float, factor: float | Array, faults: Faults) -> LineOperator:
        """`factor` may differ from node to node. Collective; after a fault the terms are zero."""
        terms, by_row = {}, self._by_line(factor) if isinstance(factor, np.ndarray) else factor
        for name, (field, stencil, unit) in self._parts.items():
            coefficient = np.zeros((1, len(self._rows)))
            with faults.deferred():
                coefficient = (unit * by_row) * self._sample(field, t, nonnegative=name != "flow")
            edge = self._end_columns[name][:, 1:].reshape(len(self._edge_nodes), len(self._rows))
            terms[name] = Term(((1.0, stencil),), coefficient, edge)
        if "flow" in terms and self._depends_on_time:
            diffusion = sum(terms[name].coefficient for name in terms if name != "flow")
            found = peclet_number(self._alpha, diffusion, terms["flow"].coefficient)
            self.peclet = max(self.peclet, found)
        operator = LineOperator(
            self._size, self._lines, self._rows, tuple(terms.values()), self._edge_nodes
        )
        return self._walls.apply(operator, list(terms), faults) if self._walls else operator

    def end_response(self, operator: LineOperator, end: int, values: Array) -> Array:
        """What `operator` takes from `values` at an open end of each line."""
        response = np.zeros((1, len(self._rows)))
        for term, columns in zip(operator.terms, self._end_columns.values(), strict=True):
            response = response + term.coefficient * columns[self._open_ends.index(end), 0]
        if not self._block.size:
            return np.zeros(self._block.shape)
        return values * response.reshape(self._block.shape if len(response) > 1 else -1)

    def _sample(self, field: Field, t: float, nonnegative: bool) -> Array:
        grid, block = self._setup.grid, self._block
        if not block.size:
            return np.zeros((1, len(self._rows)))
        sampler = self._samplers.get(field) or field.sampler(grid, block)
        if self._depends_on_time:  # then keep what does not change
            self._samplers[field] = sampler
        values = sampler(t=t)
        require_valid(field, values, grid, block, t, nonnegative)
        return self._by_line(values)

    def _by_line(self, values: Array) -> Array:
        """As (lines, rows), or as one line if all are the same."""
        if not self._block.size:
            return np.zeros((1, len(self._rows)))
        first = values[(0,) * (values.ndim - 1)]
        if (values == first).all():
            return np.broadcast_to(first, (1, len(self._rows)))
        return np.broadcast_to(values, self._block.shape).reshape(self._lines, -1)
