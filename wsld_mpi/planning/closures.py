"""Choose for each axis in the flux form the most accurate ends that add no growing mode.

The choices form a ladder. Each *rung* is safer and less accurate than the one before: ends fitted
with the flow's power, fitted without it, plain ends, and order 1 with an upwind flow. A rung is
taken if no eigenvalue of a short model line, with the coefficients beside each end, has a positive
real part.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cache, partial
from typing import Any

import numpy as np

from wsld_mpi.case.ends import End, GivenFlux, HeldValue
from wsld_mpi.case.fields import Field
from wsld_mpi.case.setup import Axis, Setup
from wsld_mpi.case.switches import Switches
from wsld_mpi.errors import InputError
from wsld_mpi.grid import Array
from wsld_mpi.model.flux import Closure, FluxStencils
from wsld_mpi.model.lines import FaceLines
from wsld_mpi.model.wall_correction import LARGEST_PECLET, SAME_SKEW
from wsld_mpi.operators.dispersion import Dispersion
from wsld_mpi.operators.faces import WallShape
from wsld_mpi.operators.laplacian import dense_line
from wsld_mpi.parallel.faults import on_root, together
from wsld_mpi.parallel.layouts import Layouts
from wsld_mpi.planning.values import checked_times
from wsld_mpi.results.records import Choice, Choices
from wsld_mpi.units import text_within

_WITH_FLOW, _CORRECTED, _PLAIN, _MONOTONE = range(4)
_FEWEST_CELLS = 14  # the two ends' fits then share no node
_MODEL_CELLS = 64  # an end's own modes lie within a few cells of it
_SURVEYED_FACES = 12  # beside each end; a line that varies there can be unstable on its own
_ROUND_OFF = 1e-10  # of the largest eigenvalue
# Measured: the flow's power helps from this α and up to this cell Péclet number, and harms beyond.
_FLOW_ALPHA, _FLOW_PECLET = 1.5, 2
_STILL = 1e-9  # of the fastest flow at the two ends: sin(pi) is meant as zero

Kinds = tuple[type[End], ...]


@dataclass(frozen=True)
class _Wall:
    """The coefficients beside an end, on the lines and at the times at which they are extreme."""

    dispersion: Dispersion
    profiles: Array  # (lines, 3, faces from the end): left / h^α, right / h^α, velocity / h
    isotropic: float  # the least K / h^α of a fractional Laplacian

    @property
    def alpha(self) -> float:
        return self.dispersion.alpha

    @property
    def samples(self) -> Array:
        """At the first face."""
        return self.profiles[..., 0]

    @property
    def left_shares(self) -> Array:
        left, right, _ = self.samples[self.samples[:, :2].any(axis=1)].T
        return np.full(len(left), 0.5) if self.alpha == 2 else left / (left + right)

    @property
    def peclet(self) -> float:
        return self.dispersion.peclet_number(self.samples[:, :2].sum(axis=1), self.samples[:, 2])

    @property
    def obstacle(self) -> str | None:
        if np.ptp(self.left_shares) > SAME_SKEW:
            return "left / (left + right) varies on the wall"
        if self.peclet > LARGEST_PECLET:
            return f"the cell Péclet number there is {self.peclet:.3g}, above {LARGEST_PECLET}"
        return None

    def shape(self, rung: int, side: int, kind: type[End]) -> WallShape:
        if rung >= _PLAIN or not len(self.left_shares) or self.obstacle:
            return WallShape()
        with_flow = rung == _WITH_FLOW and kind.holds_value and _FLOW_ALPHA <= self.alpha < 2
        share = abs(side - self.left_shares[0])
        return WallShape.of(self.alpha, share, with_flow and 0 < self.peclet <= _FLOW_PECLET)


def choose_closures(
    setup: Setup, layouts: Layouts, switches: Mapping[Field, Switches]
) -> tuple[dict[int, Closure], Choices, list[str]]:
    """By axis; then what was chosen against the default, and warnings. Collective."""
    choices: Choices = {}
    closures, warnings = {}, []
    for number, axis in enumerate(setup.axes):
        if not axis.is_conservative:
            continue
        if axis.is_periodic:
            closures[number] = Closure(ends=())
            continue
        lines = FaceLines(setup, layouts, number)
        times = checked_times(setup.time, switches, *axis.coefficients)
        walls = [_survey(lines, layouts, side, times) for side in (0, 1)]
        warnings += _check_outflow(axis, walls)
        rung, choice = on_root(layouts.comm, partial(_choose, setup, number, walls))
        closures[number] = _closure(setup, number, rung, axis.kinds, walls)
        choices |= {f"{axis.name} ends": choice} if choice else {}
    return closures, choices, warnings


def _survey(lines: FaceLines, layouts: Layouts, side: int, times: list[float]) -> _Wall:
    given, units = lines.given, np.array(lines.per_cell)[:, None]
    faces = lines.whole[-_SURVEYED_FACES:] if side else lines.whole[:_SURVEYED_FACES]
    block = lines.block.with_nodes(lines.axis, faces)
    own, isotropic = np.zeros((0, 3, len(faces))), np.inf
    with together(layouts.comm):
        for t in times if block.size else ():
            values = [
                np.broadcast_to(lines.sample(f, t, block), block.shape) for f in given.coefficients
            ]
            found = np.stack(values, axis=-2).reshape(-1, 3, len(faces)) * units
            own = _extremes(np.concatenate([own, found[..., ::-1] if side else found]))
            isotropic = min(isotropic, lines.isotropic_rates(t, block).min())
    profiles = _extremes(np.concatenate(layouts.comm.allgather(own)))
    return _Wall(lines.dispersion, profiles, min(layouts.comm.allgather(isotropic)))


def _extremes(profiles: Array) -> Array:
    """Those with the least and the most skew, flow, Péclet number, and change along the line."""
    profiles = np.unique(profiles, axis=0)  # sorted, so that ties fall alike on any ranks
    left, right, flow = profiles.swapaxes(0, 1)
    with np.errstate(all="ignore"):
        total = left + right
        changes = (total[:, 1:] / total[:, :-1]).T[:4], (total[:, 2::3] / total[:, :1]).T
        keys = [*(each[:, 0] for each in (left / total, flow / total, flow)), *np.vstack(changes)]
    ends = [np.argsort(key, kind="stable")[: np.sum(~np.isnan(key))] for key in keys]
    return profiles[np.unique([order[k] for order in ends if len(order) for k in (0, -1)])]


def _check_outflow(axis: Axis, walls: list[_Wall]) -> list[str]:
    warnings, still = [], _STILL * max(np.abs(wall.samples[:, 2]).max() for wall in walls)
    for side in (side for side in (0, 1) if axis.kinds[side].is_outlet):
        first, second = (1 - 2 * side) * walls[side].profiles[:, 2, :2].T
        # Carried on to the wall, a flow that stops there has far less than half its speed left.
        enters = (first > still) & (1.5 * first - 0.5 * second > first / 2)
        text = f'the flow enters through the {("lower", "upper")[side]} end, which is "outflow"'
        cure = "Give that end a value or a flux"
        if enters.all() and axis.kinds[1 - side].takes_flux:
            raise InputError(
                f"{axis.name}.boundary: {text}, and cannot leave through the other, so u would "
                f"feed on itself without bound. {cure}"
            )
        if enters.any():
            warnings.append(f"{axis.name}.boundary: {text}. It brings whatever u is there. {cure}")
    return warnings


def _choose(setup: Setup, number: int, walls: list[_Wall]) -> tuple[int, Choice | None]:
    is_short = setup.grid.cells[number] < _FEWEST_CELLS
    wants_plain = setup.scheme.walls == "plain" or setup.scheme.shifts.order == 1
    first = _PLAIN if wants_plain or is_short else _WITH_FLOW
    safe = (k for k in range(first, _MONOTONE + 1) if _is_safe(setup, number, k, walls))
    rung = next(safe, None)
    if rung is None:  # then the equation itself may grow there, and the run will tell
        return _PLAIN, Choice("plain", "the coefficients vary too fast beside an end")
    if rung == _MONOTONE:
        reason = "a higher order would grow a mode there. More cells may restore it"
        return rung, Choice("order 1 along the whole axis", reason)
    diffusive = {side: wall for side, wall in enumerate(walls) if len(wall.left_shares)}
    if wants_plain or not diffusive:
        return rung, None
    if rung == _PLAIN:
        short = f"the axis has under {_FEWEST_CELLS} cells"
        return rung, Choice("plain", short if is_short else "corrected ones would grow a mode")
    blocked = {side: wall.obstacle for side, wall in diffusive.items() if wall.obstacle}
    ends = setup.grid.ranges[number]
    places = " and ".join(text_within(ends[side], ends) for side in blocked)
    return rung, Choice(f"plain at {places}", min(blocked.values())) if blocked else None


def _closure(setup: Setup, number: int, rung: int, kinds: Kinds, walls: list[_Wall]) -> Closure:
    fields = setup.axes[number].boundary
    ends = (
        kind(number, side, fields[side], walls[side].shape(rung, side, kind))
        for side, kind in enumerate(kinds)
    )
    return Closure(tuple(ends), rung == _MONOTONE)


def _is_safe(setup: Setup, number: int, rung: int, walls: list[_Wall]) -> bool:
    """By the eigenvalues of short lines that carry one end's coefficients on to the other."""
    axis, size = setup.axes[number], min(setup.grid.cells[number], _MODEL_CELLS)

    laplacian = setup.problem.laplacian
    damping = dense_line(laplacian.alpha, size) if laplacian else 0.0

    @cache
    def stencils(side: int, kinds: Kinds) -> FluxStencils:
        closure = _closure(setup, number, rung, kinds, [walls[side]] * 2)
        return FluxStencils(
            setup.dispersion(number), setup.scheme.shifts, closure, size, range(size)
        )

    for side, wall in enumerate(walls):
        for profile in wall.profiles:
            lengthened = np.pad(profile, ((0, 0), (0, size - profile.shape[1])), "edge")
            left, right, flow = (lengthened[:, ::-1] if side else lengthened)[:, None]
            kinds: Any = _harmless_far_end(axis.kinds, side, lengthened)
            operator = stencils(side, kinds).whole({"left": left, "right": right, "flow": -flow}, 1)
            eigenvalues = np.linalg.eigvals(operator.dense(0) - wall.isotropic * damping)
            if eigenvalues.real.max() > _ROUND_OFF * np.abs(eigenvalues).max():
                return False
    return True


def _harmless_far_end(kinds: Kinds, side: int, profile: Array) -> Kinds:
    """The other end has a model of its own. Here it must not meet a flow that it never sees."""
    far, toward_near = kinds[1 - side], (2 * side - 1) * profile[2, -1]
    if toward_near < 0 or np.ptp(profile, axis=1).any():
        far = HeldValue if toward_near <= 0 else GivenFlux
    elif toward_near and far.is_outlet:
        far = GivenFlux
    return (far, kinds[1]) if side else (kinds[0], far)
