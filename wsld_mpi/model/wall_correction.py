"""`scheme.walls = "corrected"`: make an operator exact on the solution's shape at the walls."""

from dataclasses import replace

import numpy as np
from mpi4py import MPI

from wsld_mpi.case.setup import Setup
from wsld_mpi.errors import InputError
from wsld_mpi.grid import Array
from wsld_mpi.linalg.fft.packing import choose_packing
from wsld_mpi.linalg.fft.product import FFTProduct
from wsld_mpi.operators.dispersion import Dispersion
from wsld_mpi.operators.ends import nearest_unknowns
from wsld_mpi.operators.line import LineOperator, Term
from wsld_mpi.operators.shifts import Shifts
from wsld_mpi.operators.stencil import flow_stencil
from wsld_mpi.operators.walls import WALL_NODES, wall_columns, wall_profile
from wsld_mpi.parallel.faults import Faults

SAME_SKEW = 1e-9  # far above the round-off of left / (left + right)
# Beyond these limits the wall columns can be unstable, and only the diagonal is used.
_FEWEST_UNKNOWNS = 3 * WALL_NODES
LARGEST_PECLET = 4  # the columns were seen to grow a mode at about 10
_LOWEST_ALPHA = 1.05  # with tempering, or coefficients that vary along the line
_MOST_TEMPERING = 0.2  # of λh


def _line_shares(name: str, left: Array, total: Array, line_comm: MPI.Comm) -> Array:
    """Each line's left / (left + right), or NaN if it has no diffusion. Refuses one that varies.

    The arrays are (lines, rows). Every rank of `line_comm` gets the same answer.
    """
    left_sum, total_sum = (
        line_comm.allreduce(each.sum(axis=1, keepdims=True)) for each in (left, total)
    )
    # Rounded, so that the round-off of the sums does not tell the lines apart.
    shares = np.round(left_sum / np.where(total_sum > 0, total_sum, np.nan), 14)
    if line_comm.allreduce((np.abs(left - shares * total) > SAME_SKEW * total).any(), MPI.LOR):
        raise InputError(
            'scheme.walls: "corrected" needs left / (left + right) to be constant along each '
            "line, since that ratio sets the solution's shape at the walls. Along "
            f'{name} it varies; use "plain"'
        )
    return shares


class WallCorrection:
    """Columns at each closed end serve three powers; a diagonal takes what is left on w."""

    def __init__(
        self,
        name: str,
        dispersion: Dispersion,
        shifts: Shifts,
        size: int,
        varies: bool,
        open_ends: tuple[int, ...],
        comm: MPI.Comm,
        line_comm: MPI.Comm,
    ) -> None:
        """For lines of `size` unknowns, along which left or right perhaps `varies`."""
        self._name, self._dispersion, self._size = name, dispersion, size
        self._comm, self._line_comm = comm, line_comm
        self._sides, self._flow = dispersion.stencils(shifts), flow_stencil(shifts.order)
        self._closed_ends = [end for end in (0, 1) if end not in open_ends]
        self._allows_columns = (
            shifts.order > 1
            and self._size >= _FEWEST_UNKNOWNS
            and self._dispersion.tempering <= _MOST_TEMPERING
            and (dispersion.alpha >= _LOWEST_ALPHA or not (varies or dispersion.tempering))
        )
        self._prepared_for: tuple[bytes, float | None] | None = None

    @classmethod
    def of_axis(
        cls,
        setup: Setup,
        axis: int,
        open_ends: tuple[int, ...],
        comm: MPI.Comm,
        line_comm: MPI.Comm,
    ) -> "WallCorrection":
        given, size = setup.axes[axis], setup.grid.cells[axis] - 1
        varies = given.name in given.left.variables | given.right.variables
        line = given.name, setup.dispersion(axis), setup.scheme.shifts, size, varies
        return cls(*line, open_ends, comm, line_comm)

    def apply(self, operator: LineOperator, names: list[str], faults: Faults) -> LineOperator:
        """`names` say which term is left, right or flow. Collective."""
        terms = dict(zip(names, operator.terms, strict=True))
        zero = np.zeros((1, len(operator.rows)))
        left, right, flow = (
            terms[name].coefficient if name in terms else zero for name in ("left", "right", "flow")
        )
        total = left + right
        shares, common = self.shares(left, total, flow, faults)
        if self._prepared_for != (shares.tobytes(), common):
            self._prepare(operator, terms, shares, common)
            self._prepared_for = shares.tobytes(), common
        corrected = (
            replace(term, edge=np.concatenate([term.edge, self._columns[int(name == "flow")]]))
            for name, term in terms.items()
        )
        return replace(
            operator,
            terms=tuple(corrected),
            edge_nodes=operator.edge_nodes + self._nodes,
            diagonal=None if self._diagonal is None else total * self._diagonal,
        )

    def shares(
        self, left: Array, total: Array, flow: Array, faults: Faults
    ) -> tuple[Array, float | None]:
        """Each line's p; and that of all lines, if they have one and the columns are safe.

        The coefficients are in units of a cell. Collective.
        """
        shares = np.zeros((1, 1))
        with faults.deferred():
            shares = _line_shares(self._name, left, total, self._line_comm)
        known = shares[np.isfinite(shares)]
        peclet = self._dispersion.peclet_number(total, flow)
        extremes = np.array([known.max(initial=-1), -known.min(initial=2), peclet])
        self._comm.Allreduce(MPI.IN_PLACE, extremes, op=MPI.MAX)
        is_common = abs(extremes[0] + extremes[1]) <= SAME_SKEW
        if is_common and extremes[2] <= LARGEST_PECLET and self._allows_columns:
            return extremes[:1, None], float(extremes[0])
        if self._dispersion.tempering and extremes[0] >= 0:
            name = self._name
            with faults.deferred():
                raise InputError(
                    f'scheme.walls: with {name}.tempering, "corrected" is stable only with an '
                    f"order above 1, alpha from {_LOWEST_ALPHA}, "
                    f"over {_FEWEST_UNKNOWNS} cells, a cell Péclet number up to "
                    f"{LARGEST_PECLET}, tempering × cell width up to {_MOST_TEMPERING}, and one "
                    f"left / (left + right) on all lines. Take more cells, or write {name}.form = "
                    '"flux", which chooses stable walls by itself'
                )
        return np.nan_to_num(shares), None

    def _prepare(
        self, operator: LineOperator, terms: dict[str, Term], shares: Array, common: float | None
    ) -> None:
        nodes = np.arange(operator.rows.start, operator.rows.stop) + 1
        self._nodes: tuple[int, ...] = ()
        self._columns = np.zeros((2, 0, len(nodes)))
        self._diagonal: Array | None = None
        if common is not None:
            for end in self._closed_ends:
                share, distances = (1 - common, self._size + 1 - nodes) if end else (common, nodes)
                from_end = self._sides[::-1] if end else self._sides
                columns = wall_columns(from_end, self._flow, share, distances)
                columns[1] *= -1 if end else 1
                self._columns = np.concatenate([self._columns, columns], axis=1)
                self._nodes += nearest_unknowns(self._size, end, WALL_NODES)
        # A tempered derivative of w has no closed form, so there the columns act alone.
        if not self._dispersion.tempering and (common is None or len(self._closed_ends) == 2):
            self._diagonal = self._leftover(operator, terms, shares, nodes)

    def _leftover(
        self, operator: LineOperator, terms: dict[str, Term], shares: Array, nodes: Array
    ) -> Array:
        """(exact − L_h w) / w, for the profile w of a unit coefficient."""
        profile, exact = wall_profile(self._dispersion.alpha, shares, self._size + 1, nodes)
        unit_terms = tuple(
            Term(
                terms[name].stencils,
                np.broadcast_to(weight, profile.shape),
                np.concatenate([terms[name].edge, self._columns[0]]),
            )
            for name, weight in (("left", shares), ("right", 1 - shares))
            if name in terms
        )
        edge_nodes = operator.edge_nodes + self._nodes
        unit = replace(operator, lines=len(shares), terms=unit_terms, edge_nodes=edge_nodes)
        product = FFTProduct(unit, choose_packing(len(shares), self._size, self._line_comm))
        return (exact - product.times(profile)) / profile
