"""The flux form of one axis: L = D G, where G takes nodes to faces, and D faces to nodes.

G u = Σ coefficient × (K d + mean) is minus the flux, and D is its difference. To solve
x = b + D G x, the solvers take the face values q = G x as unknowns:

    (I − G D) q = G b,    x = b + D q.

G D is a coefficient times the usual Toeplitz stencil, plus a few columns for each end, so every
solver of the paper's form serves. And x keeps the mass of b, however loosely q is solved.
"""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from wsld_mpi.case.ends import End
from wsld_mpi.grid import Array
from wsld_mpi.operators.dispersion import Dispersion
from wsld_mpi.operators.ends import nearest_unknowns
from wsld_mpi.operators.faces import FaceStencil, advective_flux, dispersive_flux
from wsld_mpi.operators.line import LineOperator, Term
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
        stencil = dispersion.stencil(resolve_shifts(1, None) if closure.is_monotone else shifts)
        flow = flow_stencil(shifts.order)
        self._is_periodic = not closure.ends
        self._free_powers = tuple(end.free_powers for end in closure.ends)
        self._parts = {"left": dispersive_flux(stencil), "right": dispersive_flux(stencil).mirror()}
        if closure.is_monotone:
            self._parts["forward"] = advective_flux(grunwald_stencil(1.0, 0))
            self._parts["backward"] = advective_flux(grunwald_stencil(1.0, 1))
        else:
            self._parts["flow"] = advective_flux(flow)
        self._nodes: list[tuple[int, ...]] = [(), ()]  # the edge nodes of G, and of G D
        self._edges = {name: [np.zeros((0, len(rows)))] * 2 for name in self._parts}
        for end in closure.ends:
            faces = np.arange(rows.start, rows.stop)
            faces = size - 1 - faces if end.side else faces
            near, far, carried = end.shape.corrections(stencil, flow, faces)
            corrections = {"left": near, "right": far, "flow": carried}
            if end.side:
                corrections = {"left": far, "right": near, "flow": -carried}
            for name, part in self._parts.items():
                own = corrections.get(name, near[:0])
                closing = _closing_columns(end, part.mirror() if end.side else part, own, faces)
                pairs = zip(self._edges[name], (own, closing), strict=True)
                self._edges[name] = [np.concatenate(pair) for pair in pairs]
            self._nodes[0] += nearest_unknowns(size, end.side, len(near))
            self._nodes[1] += nearest_unknowns(size, end.side, end.shape.nodes + 1)

    def of_differences(self, coefficients: Mapping[str, Array], lines: int) -> LineOperator:
        """G without the mean. The keys are left, right and flow; the last is −velocity."""
        return self._operator(coefficients, lines, is_whole=False)

    def whole(self, coefficients: Mapping[str, Array], lines: int) -> LineOperator:
        """G D."""
        return self._operator(coefficients, lines, is_whole=True)

    def _operator(
        self, coefficients: Mapping[str, Array], lines: int, is_whole: bool
    ) -> LineOperator:
        split, terms = dict(coefficients), []
        if self._is_monotone and "flow" in split:
            flow = split.pop("flow")
            split |= {"forward": np.minimum(flow, 0), "backward": np.maximum(flow, 0)}
        for name, coefficient in split.items():
            part = self._parts[name]
            stencil = part.whole if is_whole else part.of_differences
            terms.append(Term(((1.0, stencil),), coefficient, self._edges[name][is_whole]))
        nodes, free = self._nodes[is_whole], self._free_powers
        return LineOperator(
            self._size,
            lines,
            self._rows,
            tuple(terms),
            nodes,
            free_powers=free,
            is_periodic=self._is_periodic,
        )


def _closing_columns(end: End, part: FaceStencil, corrections: Array, faces: Array) -> Array:
    """G D less its Toeplitz stencil, on the faces nearest to a lower end.

    The stencil takes q as zero beyond the end. It thus changes the end node by q₀, and sees a
    difference of q₀ beyond it. In truth the end decides the first, and the second is zero.
    """
    flux = np.eye(end.shape.nodes + 1)
    change = np.diff(flux, prepend=0)
    assumed = change[:, 0].copy()
    end.close(change, flux, 0.0)
    end.fill(change, 0.0)
    excess = change[:, 0] - assumed
    outer, first = (part.of_differences.matrix(faces, np.array([j]))[:, 0] for j in (-1, 0))
    return (
        np.outer(excess, part.mean / 2 * (faces == 0) - first)
        - np.outer(assumed, outer)
        + np.diff(change)[:, : len(corrections)] @ corrections
    )
