"""The flux form of one axis: L = D G, where G takes nodes to faces, and D faces to nodes.

G u = Σ coefficient × (K d + mean) is minus the flux, and D is its difference. To solve
x = b + D G x, the solvers take the face values q = G x as unknowns:

    (I − G D) q = G b,    x = b + D q.

G D is a coefficient times the usual Toeplitz stencil, plus a few columns for each end, so every
solver of the paper's form serves. And x keeps the mass of b, however loosely q is solved.
With scaled rows, diag(rows) D takes the place of D.
"""

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, replace

import numpy as np

from wsld_mpi.case.ends import End
from wsld_mpi.grid import Array
from wsld_mpi.operators.dispersion import Dispersion
from wsld_mpi.operators.ends import nearest_unknowns
from wsld_mpi.operators.faces import FaceStencil, advective_flux, dispersive_flux
from wsld_mpi.operators.line import LineOperator, Scaling, Term
from wsld_mpi.operators.shifts import Shifts, resolve_shifts
from wsld_mpi.operators.stencil import flow_stencil, grunwald_stencil


@dataclass(frozen=True)
class Closure:
    """How an axis in the flux form is discretized."""

    ends: tuple[End, ...]  # none, if the axis is periodic
    is_monotone: bool = False  # of order 1, with the flow taken upwind


class FluxStencils:
    """Everything but the coefficients, for `rows` of the `size` faces of a line."""

    def __init__(
        self, dispersion: Dispersion, shifts: Shifts, closure: Closure, size: int, rows: range
    ) -> None:
        self._size, self._rows, self._is_monotone = size, rows, closure.is_monotone
        self.shifts = resolve_shifts(1, None) if closure.is_monotone else shifts
        sides = dispersion.stencils(self.shifts)
        flow = flow_stencil(shifts.order)
        self._is_periodic = not closure.ends
        self._free_powers = tuple(end.free_powers for end in closure.ends)
        left, right = map(dispersive_flux, sides)
        self._parts = {"left": left, "right": right.mirror()}
        if closure.is_monotone:
            self._parts["forward"] = advective_flux(grunwald_stencil(1.0, 0))
            self._parts["backward"] = advective_flux(grunwald_stencil(1.0, 1))
        else:
            self._parts["flow"] = advective_flux(flow)
        self._nodes: list[tuple[int, ...]] = [(), ()]  # the edge nodes of G, and of G D
        # The edge columns of G, and those that `_mixing` makes into the ones of G D.
        self._edges = {name: [np.zeros((0, len(rows)))] * 2 for name in self._parts}
        for end in closure.ends:
            faces = np.arange(rows.start, rows.stop)
            faces = size - 1 - faces if end.side else faces
            from_end = sides[::-1] if end.side else sides
            near, far, carried = end.shape.corrections(from_end, flow, faces)
            corrections = {"left": near, "right": far, "flow": carried}
            if end.side:
                corrections = {"left": far, "right": near, "flow": -carried}
            for name, part in self._parts.items():
                own = corrections.get(name, 0 * near)
                closing = _closing_columns(part.mirror() if end.side else part, own, faces)
                pairs = zip(self._edges[name], (own, closing), strict=True)
                self._edges[name] = [np.concatenate(pair) for pair in pairs]
            self._nodes[0] += nearest_unknowns(size, end.side, len(near))
            self._nodes[1] += nearest_unknowns(size, end.side, end.shape.nodes + 1)
        self._mixing = _mixing(closure.ends)

    def of_differences(self, coefficients: Mapping[str, Array], lines: int) -> LineOperator:
        """G without the mean. The keys are left, right and flow; the last is −velocity."""
        terms = (
            Term(((1.0, part.of_differences),), values, edges[0])
            for part, values, edges in self._terms(coefficients)
        )
        return self._operator(terms, lines, self._nodes[0])

    def whole(self, coefficients: Mapping[str, Array], lines: int) -> LineOperator:
        """G D."""
        shares = self._mixing.sum(axis=(0, 1)).T
        terms = (
            Term(((1.0, part.whole),), values, shares @ edges[1])
            for part, values, edges in self._terms(coefficients)
        )
        return self._operator(terms, lines, self._nodes[1])

    def scaled(
        self, coefficients: Mapping[str, Array], lines: int, below: Array, above: Array
    ) -> LineOperator:
        """G diag(rows) D, from the rows' factors at the nodes below and above each face."""
        terms = (
            Term((part.of_nodes,), values, edges[1])
            for part, values, edges in self._terms(coefficients)
        )
        operator = self._operator(terms, lines, self._nodes[1])
        return replace(operator, scaling=Scaling(below, above, self._mixing))

    def _terms(
        self, coefficients: Mapping[str, Array]
    ) -> Iterator[tuple[FaceStencil, Array, list[Array]]]:
        split = dict(coefficients)
        if self._is_monotone and "flow" in split:
            flow = split.pop("flow")
            split |= {"forward": np.minimum(flow, 0), "backward": np.maximum(flow, 0)}
        return ((self._parts[name], values, self._edges[name]) for name, values in split.items())

    def _operator(self, terms: Iterable[Term], lines: int, nodes: tuple[int, ...]) -> LineOperator:
        return LineOperator(
            self._size,
            lines,
            self._rows,
            tuple(terms),
            nodes,
            free_powers=self._free_powers,
            is_periodic=self._is_periodic,
        )


def _closing_columns(part: FaceStencil, corrections: Array, faces: Array) -> Array:
    """What makes up G D less its Toeplitz stencil, on the faces nearest to a lower end.

    The stencil takes q as zero beyond the end. It thus changes the end node by q₀, and sees a
    difference of q₀ beyond it. In truth the end decides the first, and the second is zero.
    """
    outer, first = (part.of_differences.matrix(faces, np.array([j]))[:, 0] for j in (-1, 0))
    return np.vstack([part.mean / 2 * (faces == 0) - first, -outer, corrections])


def _mixing(ends: tuple[End, ...]) -> Array:
    """A `Scaling`'s, for the `_closing_columns` of both ends."""
    blocks = []
    for end in ends:
        flux = np.eye(end.shape.nodes + 1)
        change = np.diff(flux, prepend=0)
        scales = flux[:, None]  # 1 at one node after another
        assumed = (scales * change)[..., :1]
        end.close(change, flux, 0.0)
        change = scales * change
        end.fill(change, 0.0)
        differences = np.diff(change)[..., : end.shape.nodes * bool(end.shape.powers)]
        shares = np.concatenate([change[..., :1] - assumed, assumed, differences], axis=-1)
        blocks.append(shares.swapaxes(1, 2))
    mixing = np.zeros((2, *np.sum([(0, 0, 0), *(block.shape for block in blocks)], axis=0)))
    for side, block in enumerate(blocks):
        mixing[side][tuple(slice(-n, None) if side else slice(n) for n in block.shape)] = block
    return mixing
