"""Choose for each axis in the flux form the most accurate ends that add no growing mode."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial

import numpy as np

from wsld_mpi.case.fields import Field
from wsld_mpi.case.model import Axis, Setup
from wsld_mpi.case.switches import Switches
from wsld_mpi.discretization.ends import FLUX_FORM_ENDS
from wsld_mpi.discretization.flux import Closure, FluxStencils
from wsld_mpi.discretization.lines import FaceLines
from wsld_mpi.discretization.peclet import peclet_number
from wsld_mpi.discretization.wall_correction import LARGEST_PECLET, SAME_SKEW
from wsld_mpi.errors import InputError
from wsld_mpi.grid import Array
from wsld_mpi.operators.faces import WallShape
from wsld_mpi.parallel.faults import on_root, together
from wsld_mpi.parallel.layouts import Layouts
from wsld_mpi.results.choices import Choice, Choices
from wsld_mpi.running.planning.values import checked_times

_WITH_FLOW, _CORRECTED, _PLAIN, _MONOTONE = range(4)  # ever safer, and less accurate
_FEWEST_CELLS = 14  # the two ends' fits then share no node
_MODEL_CELLS = 64  # an end's own modes lie within a few cells of it
_ROUND_OFF = 1e-10  # of the largest eigenvalue
# Measured: the flow's power helps from this α and up to this cell Péclet number, and harms beyond.
_FLOW_ALPHA, _FLOW_PECLET = 1.5, 2
_STILL = 1e-9  # of the fastest flow at the two ends: sin(pi) is meant as zero


@dataclass(frozen=True)
class _Wall:
    """The extremes of an end's coefficients, over its lines and the checked times."""

    alpha: float
    samples: Array  # (left / h^α, right / h^α, velocity / h) in rows

    @property
    def left_shares(self) -> Array:
        left, right, _ = self.samples[self.samples[:, :2].any(axis=1)].T
        return np.full(len(left), 0.5) if self.alpha == 2 else left / (left + right)

    @property
    def peclet(self) -> float:
        return peclet_number(self.alpha, self.samples[:, :2].sum(axis=1), self.samples[:, 2])

    @property
    def obstacle(self) -> str | None:
        if np.ptp(self.left_shares) > SAME_SKEW:
            return "left / (left + right) varies on the wall"
        if self.peclet > LARGEST_PECLET:
            return f"the cell Péclet number there is {self.peclet:.3g}, above {LARGEST_PECLET}"
        return None

    def shape(self, level: int, side: int, condition: str) -> WallShape:
        if level >= _PLAIN or not len(self.left_shares) or self.obstacle:
            return WallShape()
        with_flow = level == _WITH_FLOW and condition == "value" and _FLOW_ALPHA <= self.alpha < 2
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
        lines = FaceLines(setup, layouts, number)
        times = checked_times(setup.time, switches, *axis.coefficients)
        walls = [_survey(lines, layouts, side, times) for side in (0, 1)]
        warnings += _check_outflow(axis, walls)
        level, choice = on_root(layouts.comm, partial(_choose, setup, number, walls))
        closures[number] = _closure(setup, number, level, axis.conditions, walls)
        choices |= {f"{axis.name} ends": choice} if choice else {}
    return closures, choices, warnings


def _survey(lines: FaceLines, layouts: Layouts, side: int, times: list[float]) -> _Wall:
    given, face, spacing = lines.given, lines.whole[-side], lines.grid.spacing[lines.axis]
    plane = lines.block.with_nodes(lines.axis, range(face, face + 1)).overlap(lines.block)
    units = [given.scale / spacing**given.alpha] * 2 + [1 / spacing]
    own = np.zeros((0, 3))
    with together(layouts.comm):
        for t in times if plane.size else ():
            values = np.broadcast_arrays(*(lines.sample(f, t, plane) for f in given.coefficients))
            own = _extremes(np.vstack([own, np.reshape(values, (3, -1)).T * units]))
    return _Wall(given.alpha, _extremes(np.vstack(layouts.comm.allgather(own))))


def _extremes(samples: Array) -> Array:
    """Those with the least and the most skew, flow, and flow against diffusion."""
    left, right, flow = samples.T
    with np.errstate(all="ignore"):
        keys = left / (left + right), flow / (left + right), flow
    ends = [np.argsort(key)[: np.sum(~np.isnan(key))] for key in keys]
    return np.unique(samples[[order[k] for order in ends if len(order) for k in (0, -1)]], axis=0)


def _check_outflow(axis: Axis, walls: list[_Wall]) -> list[str]:
    warnings, still = [], _STILL * max(np.abs(wall.samples[:, 2]).max() for wall in walls)
    for side in (side for side in (0, 1) if axis.conditions[side] == "outflow"):
        enters = (1 - 2 * side) * walls[side].samples[:, 2] > still
        text = f'the flow enters through the {("lower", "upper")[side]} end, which is "outflow"'
        cure = "Give that end a value or a flux"
        if enters.all() and axis.conditions[1 - side] == "flux":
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
    safe = (level for level in range(first, _MONOTONE) if _is_safe(setup, number, level, walls))
    level = next(safe, _MONOTONE)
    if level == _MONOTONE:
        reason = "a higher order would grow a mode there. More cells may restore it"
        return level, Choice("order 1 along the whole axis", reason)
    diffusive = {side: wall for side, wall in enumerate(walls) if len(wall.left_shares)}
    if wants_plain or not diffusive:
        return level, None
    if level == _PLAIN:
        short = f"the axis has under {_FEWEST_CELLS} cells"
        return level, Choice("plain", short if is_short else "corrected ones would grow a mode")
    blocked = {side: wall.obstacle for side, wall in diffusive.items() if wall.obstacle}
    places = " and ".join(f"{setup.grid.ranges[number][side]:g}" for side in blocked)
    return level, Choice(f"plain at {places}", min(blocked.values())) if blocked else None


def _closure(
    setup: Setup, number: int, level: int, conditions: tuple[str, ...], walls: list[_Wall]
) -> Closure:
    fields = setup.axes[number].boundary
    ends = (
        FLUX_FORM_ENDS[kind](number, side, fields[side], walls[side].shape(level, side, kind))
        for side, kind in enumerate(conditions)
    )
    return Closure(tuple(ends), level == _MONOTONE)


def _is_safe(setup: Setup, number: int, level: int, walls: list[_Wall]) -> bool:
    """By the eigenvalues of a short line that has one end's coefficients throughout."""
    axis, size = setup.axes[number], min(setup.grid.cells[number], _MODEL_CELLS)
    for side, wall in enumerate(walls):
        for left, right, flow in wall.samples:
            # The other end's own model has its own flow. Here it must only be harmless.
            conditions = list(axis.conditions)
            if (2 * side - 1) * flow < 0:
                conditions[1 - side] = "value"
            elif flow and conditions[1 - side] == "outflow":
                conditions[1 - side] = "flux"
            closure = _closure(setup, number, level, tuple(conditions), [wall, wall])
            stencils = FluxStencils(axis.alpha, setup.scheme.shifts, closure, size, range(size))
            given = {"left": left, "right": right, "flow": -flow}
            operator = stencils.whole({k: np.full((1, size), c) for k, c in given.items()}, 1)
            eigenvalues = np.linalg.eigvals(operator.dense(0))
            if eigenvalues.real.max() > _ROUND_OFF * np.abs(eigenvalues).max():
                return False
    return True
