"""The discrete operator of one axis on a rank's lines, from the case's coefficients."""

from dataclasses import replace

import numpy as np
from mpi4py import MPI

from wsld_mpi.case.fields import Field, require_valid
from wsld_mpi.case.model import Axis, Setup
from wsld_mpi.errors import InputError
from wsld_mpi.grid import Array
from wsld_mpi.linalg.product import Product
from wsld_mpi.operators.ends import end_columns, end_neighbours
from wsld_mpi.operators.line import LineOperator, Term
from wsld_mpi.operators.stencil import flow_stencil
from wsld_mpi.operators.walls import wall_profile
from wsld_mpi.parallel.faults import Faults
from wsld_mpi.parallel.layouts import Layouts
from wsld_mpi.parallel.packing import choose_packing

SAME_SKEW = 1e-9


def uneven_skew(axis: Axis) -> InputError:
    return InputError(
        'scheme.walls: "corrected" needs left / (left + right) to be constant along each line, '
        f"since that ratio sets the solution's shape at the walls. Along {axis.name} it varies; "
        'use "plain"'
    )


class AxisOperator:
    """Builds A = factor × L_axis at any time t; see equations (3.7) and (3.18)."""

    def __init__(
        self, setup: Setup, layouts: Layouts, axis: int, factor: float, open_ends: tuple[int, ...]
    ) -> None:
        grid, given = setup.grid, setup.axes[axis]
        self._setup, self._given, self._open_ends = setup, given, open_ends
        self._block = block = layouts.blocks[axis]
        self._size = size = grid.cells[axis] - 1
        self.line_comm = layouts.comm if layouts.is_line_split else MPI.COMM_SELF
        self._lines, self._rows = block.size // size, range(size)
        if layouts.is_line_split:
            first = block.nodes[0].start - 1
            self._lines, self._rows = 1, range(first, first + block.size)
        spacing, stencil = grid.spacing[axis], setup.scheme.shifts.stencil(given.alpha)
        diffusion = factor * given.scale / spacing**given.alpha
        parts = {
            "left": (given.left, stencil, diffusion),
            "right": (given.right, stencil.mirror(), diffusion),
            "flow": (given.velocity, flow_stencil(setup.scheme.shifts.order), -factor / spacing),
        }
        # An axis with no transport keeps one zero term, so that it needs no path of its own.
        used = [name for name, (field, _, _) in parts.items() if not field.is_zero] or ["left"]
        self._parts = {name: parts[name] for name in used}
        self._edge_nodes = tuple(node for end in open_ends for node in end_neighbours(size, end))
        self._end_columns = {
            name: np.array([end_columns(part, size, self._rows, end) for end in open_ends]).reshape(
                len(open_ends), 3, len(self._rows)
            )
            for name, (_, part, _) in self._parts.items()
        }
        self._correction: tuple[Array, Array] | None = None
        self.packing = choose_packing(self._lines, size, self.line_comm)

    def at(self, t: float, faults: Faults) -> LineOperator:
        """Collective along the line. After a fault the coefficients are zero."""
        terms = {}
        for name, (field, stencil, factor) in self._parts.items():
            coefficient = np.zeros((1, len(self._rows)))
            with faults.deferred():
                coefficient = factor * self._sample(field, t, nonnegative=name != "flow")
            edge = self._end_columns[name][:, 1:].reshape(len(self._edge_nodes), len(self._rows))
            terms[name] = Term(((1.0, stencil),), coefficient, edge)
        operator = LineOperator(
            self._size, self._lines, self._rows, tuple(terms.values()), self._edge_nodes
        )
        terms.pop("flow", None)
        if self._setup.scheme.walls == "corrected" and terms:
            operator = replace(operator, diagonal=self._wall_diagonal(operator, terms, faults))
        return operator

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
        values = field.sampler(grid, block)(t=t)
        require_valid(field, values, grid, block, t, nonnegative)
        first = values[(0,) * (values.ndim - 1)]
        if (values == first).all():
            return np.broadcast_to(first, (1, len(self._rows)))
        return np.broadcast_to(values, block.shape).reshape(self._lines, -1)

    def _wall_diagonal(
        self, operator: LineOperator, terms: dict[str, Term], faults: Faults
    ) -> Array:
        """(exact − L_h w) / w, which makes the operator exact on the wall profile w."""
        total = sum((term.coefficient for term in terms.values()), np.zeros(1))
        left = terms["left"].coefficient if "left" in terms else np.zeros_like(total)
        left_sum, total_sum = (
            self.line_comm.allreduce(each.sum(axis=1, keepdims=True)) for each in (left, total)
        )
        share = np.clip(left_sum / np.where(total_sum > 0, total_sum, 1), 0, 1)
        with faults.deferred():
            if (np.abs(left - share * total) > SAME_SKEW * total).any():
                raise uneven_skew(self._given)
        if np.ptp(share) < 1e-14:
            share = share[:1]
        if self._correction is None or not np.array_equal(self._correction[0], share):
            self._correction = share, self._unit_correction(operator, terms, share)
        return total * self._correction[1]

    def _unit_correction(
        self, operator: LineOperator, terms: dict[str, Term], share: Array
    ) -> Array:
        nodes = np.arange(self._rows.start, self._rows.stop) + 1.0
        profile, exact = wall_profile(self._given.alpha, share, self._size + 1, nodes)
        shares = {"left": share, "right": 1 - share}
        unit_terms = tuple(
            replace(term, coefficient=np.broadcast_to(shares[name], profile.shape))
            for name, term in terms.items()
        )
        unit = replace(operator, lines=len(share), terms=unit_terms)
        product = Product(unit, choose_packing(len(share), self._size, self.line_comm))
        return (exact - product.times(profile)) / profile
