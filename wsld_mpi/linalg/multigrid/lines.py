"""An axis discretised anew on a level's nodes: with plain ends."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from wsld_mpi.case.ends import End
from wsld_mpi.grid import Array
from wsld_mpi.linalg.operator import Outline
from wsld_mpi.operators.line import LineOperator, Term
from wsld_mpi.operators.stencil import Stencil, flow_stencil, grunwald_stencil

_BACKWARD = grunwald_stencil(1.0, 0)  # x_i − x_(i−1)
_CENTRAL = 1  # the cell Péclet number up to which the flow stays central; 0 costs a fifth more
_ANGLES = np.pi * np.array([0.25, 0.5, 0.75, 1])  # WSLD's symbol peaks near 3π/4


def on_nodes(axis: Outline, rows: Array) -> LineOperator:
    """diag(rows) × L, where `rows` is (lines, nodes). At order 1 the flow damps itself."""
    stencils = dict(zip(("left", "right"), axis.dispersion.stencils(axis.shifts), strict=True))
    if axis.shifts.order > 1:
        stencils["flow"] = flow_stencil(axis.shifts.order)
    parts, diagonal = [], None
    for name in sorted(axis.rates.keys() & stencils.keys()):
        is_right, rate, stencil = name == "right", axis.rates[name], stencils[name]
        own = [(rate, stencil)]
        if axis.is_conservative:  # the fluxes through a node's two faces
            behind, ahead = _beside_nodes(axis, rate)[:: -1 if is_right else 1]
            summed = replace(stencil, power=stencil.power - 1)
            own = [(ahead, summed), (-behind, replace(summed, first=summed.first + 1))]
        parts += [(values, part.mirror() if is_right else part) for values, part in own]
    if "flow" in axis.rates.keys() - stencils.keys():
        half, added = axis.rates["flow"] / 2, _added_diffusion(axis)
        parts.append((_beside_nodes(axis, half - added)[0], _BACKWARD))
        parts.append((-_beside_nodes(axis, half + added)[1], _BACKWARD.mirror()))
        if axis.is_conservative:
            below, above = _beside_nodes(axis, axis.rates["flow"])
            diagonal = rows * (above - below)
    lines, size = rows.shape
    sides = [side for side, end in enumerate(axis.ends) if end.takes_flux or end.is_outlet]
    terms = (Term(((1.0, part),), rows * c, _flat_ends(part, size, sides)) for c, part in parts)
    edge_nodes = tuple(side * (size - 1) for side in sides)
    return LineOperator(
        size, lines, range(size), tuple(terms), edge_nodes, diagonal, is_periodic=not axis.ends
    )


def strength(axis: Outline) -> Array:
    """At each node, the least diagonal with which Jacobi's method amplifies no short wave.

    That is the largest |λ|² / (2 Re λ) over the symbol −λ. For diffusion it is L's own diagonal.
    """
    flow, added = axis.rates.get("flow", 0.0), _added_diffusion(axis)
    found = np.zeros(next(iter(axis.rates.values())).shape)
    for angle in _ANGLES:
        damping, turning = _dispersed(axis, angle)
        damping, turning = (
            damping + 2 * (1 - math.cos(angle)) * added,
            turning + math.sin(angle) * flow,
        )
        needed = damping + turning * (turning / np.maximum(damping, np.finfo(float).tiny))
        np.maximum(found, needed / 2, out=found)
    return np.add(*_beside_nodes(axis, found)) / 2


def _added_diffusion(axis: Outline) -> Array | float:
    """Where dispersion does not damp the flow, this makes its central difference upwind."""
    if "flow" not in axis.rates:
        return 0.0
    damping = _dispersed(axis, math.pi / 2)[0]
    return np.maximum(np.abs(axis.rates["flow"]) - _CENTRAL * damping, 0) / 2


def _dispersed(axis: Outline, angle: float) -> tuple[Array, Array]:
    """The rates at which the fractional derivatives damp that wave, and turn its phase."""
    on_left, on_right = (s.symbol(np.array([angle])) for s in axis.dispersion.stencils(axis.shifts))
    left, right = (axis.rates.get(name, 0.0) for name in ("left", "right"))
    damping = abs(on_left.real) * left + abs(on_right.real) * right
    return damping, on_left.imag * left - on_right.imag * right


def _beside_nodes(axis: Outline, values: Array) -> tuple[Array, Array]:
    """From the points of the rates to the faces below and above each node, per cell of its own."""
    if not axis.is_conservative:
        return values, values
    if not axis.ends:
        return np.roll(values, 1, axis=1), values
    lower, upper = (int(end.takes_flux) for end in axis.ends)
    padded = np.pad(values, ((0, 0), (lower, upper)))
    lengths = node_lengths(axis.ends, padded.shape[1] - 1)
    return padded[:, :-1] / lengths, padded[:, 1:] / lengths


def node_lengths(ends: Sequence[End], size: int) -> Array:
    """In cells. A closed line must keep the very mass that the true operator keeps."""
    lengths = np.ones(size)
    for end in (end for end in ends if end.takes_flux):
        (lengths[::-1] if end.side else lengths)[: len(end.extra_mass)] += end.extra_mass
    return lengths


def _flat_ends(stencil: Stencil, size: int, sides: list[int]) -> Array:
    """The columns that carry the outermost unknowns' values on beyond those ends."""
    if stencil.mirrored:
        return _flat_ends(stencil.mirror(), size, [1 - side for side in sides])[:, ::-1]
    sums = replace(stencil, power=stencil.power - 1).entries(-size, 2 * size)
    total = 0.0 if stencil.power else sums[-1]  # only the flow's flux has one
    return np.array([total - sums[size:], sums[:size]])[sides]
