"""The warnings about a fit. Each says what was seen, and what to do."""

from collections.abc import Iterator, Sequence

import numpy as np

from wsld_mpi.grid import Array
from wsld_mpi.studies.fitting.gauges import SAMPLES, Readings
from wsld_mpi.studies.fitting.limits import Limit
from wsld_mpi.studies.fitting.misfit import Misfit
from wsld_mpi.studies.fitting.uncertainty import Linearized
from wsld_mpi.units import position_text

POOR = 0.25  # of a curve's own variation. A missed peak leaves about 1, a wrong α under 0.2
_VAGUE = 0.25  # of an unknown's size; for a pulse's dispersion, two such errors reach zero
_CORRELATED = 0.95  # the others then inflate an error more than threefold
_OUTLYING = 10  # times what nine in ten residuals stay below; normal noise never gets there
NOISY = 0.01  # a residual from which the data count as measured
_MATTERS = 0.01  # of a size: 2 or 3% of a pulse's dispersion; field data seldom fix it better
_INACCURATE = 0.05  # of a peak: the error of which a run warns too
# Of a peak, and of the values: above what a grid leaves that is good enough for a fit to 1%.
_WAVY, _WAVY_LOG = 0.01, 0.05
_NOT_CHANCE = 3  # standard deviations: independent noise gets there about once in a thousand fits


def at_limit(name: str, limit: Limit, size: float) -> str:
    ending = f"The model ends there: beyond it, {limit.reason}"
    cure = ending if limit.reason else "Widen the bound, or fix the value"
    return (
        f"{name} is at its bound, {position_text(limit.value, limit.value - size)}, so its "
        f"standard error is only a guide. {cure}"
    )


def undetermined(names: Sequence[str], linear: Linearized, is_free: Array) -> Iterator[str]:
    listed, cure = np.array(names), "Fix one of them, or add data"
    for name in listed[is_free & ~linear.has_effect]:
        yield (
            f"the curves do not depend on {name} here, so the data cannot determine it. If it "
            "moves an edge from node to node, smooth that edge with tanh"
        )
    if linear.is_tied.any():
        yield f"the data cannot tell {_joined(listed[linear.is_tied])} apart. {cure}"
    errors = linear.errors
    is_vague = np.isfinite(errors) & (errors > _VAGUE * linear.sizes)
    is_linked = np.abs(linear.correlations[is_vague]) > _CORRELATED
    is_linked = is_linked[is_linked.sum(axis=1) > 1].any(axis=0)
    if is_linked.any():
        yield f"the data can barely tell {_joined(listed[is_linked])} apart. {cure}"


def poorly_fitted(unexplained: dict[str, float]) -> Iterator[str]:
    if labels := [label for label, share in unexplained.items() if share > POOR]:
        which = "the curve(s) " * (not labels[0].startswith(SAMPLES)) + "; ".join(labels)
        yield (
            f"the fit is poor for {which}: it misses {max(unexplained.values()):.0%} of the "
            "data's variation, so the values mean little. Check the units, the mass and the time "
            "origin, or try another start"
        )


def patterned(size: float, significance: float, is_log: bool) -> Iterator[str]:
    if size > (_WAVY_LOG if is_log else _WAVY) and significance > _NOT_CHANCE:
        unit = "the values" if is_log else "a peak"
        yield (
            f"the residuals follow a pattern, about {size:.1%} of {unit} in size, so the fit may "
            "be off by many standard errors. The model may lack something, such as tempering or "
            "decay, or the mass or the time origin may be wrong"
        )


def unfinished(names: Sequence[str], is_moving: Array, failures: list[str]) -> Iterator[str]:
    if is_moving.any():
        cause = f"Trials failed: {failures[-1]}" if failures else "Fit again from these values"
        yield (
            f"the fit did not converge: {_joined(np.array(names)[is_moving])} would still change. "
            + cause
        )


def outliers(misfit: Misfit, readings: Readings) -> Iterator[str]:
    sizes = {part: np.abs(part.faults(trace.u)) for part, trace in misfit.parts(readings)}
    shares = [part.shares(trace.u)[part.is_detected] for part, trace in misfit.parts(readings)]
    usual = np.percentile(np.abs(np.concatenate(shares)), 90)
    part = max(sizes, key=lambda each: sizes[each].max())
    series, row = part.series, sizes[part].argmax()
    if sizes[part][row] > max(_OUTLYING * usual, POOR):
        u = "<" * int(part.is_limit[row]) + position_text(part.u[row], part.baseline)
        yield (
            f"the observation {u} at {series.locate(int(row))}, lies far from the fit. If it is a "
            "fault, empty its cell or name it with --marker"
        )


def left_out(misfit: Misfit) -> Iterator[str]:
    if misfit.hidden_share > NOISY:
        yield (
            "the grid is too coarse for a fit of logarithms: the model ripples around zero, so "
            f"values below {misfit.hidden_share:.0%} of a peak barely count. Take more cells and "
            "steps"
        )
    if misfit.dropped:
        yield (
            f"{misfit.dropped} observation(s) are 0 or negative, counted from the background, so "
            "they have no logarithm and are left out"
        )


def inaccurate(of_grid: float, of_walls: float) -> Iterator[str]:
    walls = 'The solution is singular at the walls: set scheme.walls = "corrected"'
    for error, cure in (of_grid, "Take more cells and steps"), (of_walls, walls):
        if error > _INACCURATE:
            yield f"what was fitted may be wrong by {error:.0%} of a peak. {cure}, and fit again"


def coarse_grid(
    names: Sequence[str],
    sizes: Array,
    errors: Array,
    shifts: Array,
    is_noisy: bool,
    is_grids: bool,
    has_tolerance: bool,
) -> Iterator[str]:
    """`is_grids` says that much of the residuals is due to the grid.

    Then the standard errors measure the grid and not the data. On exact data they
    nearly vanish. In both cases, only the shift's share of its size counts.
    """
    is_large, is_significant = np.abs(shifts) > _MATTERS * sizes, np.abs(shifts) > 2 * errors
    matters = is_significant & (is_noisy | is_large) | is_large & is_grids
    if matters.any():
        moves = [f"{names[k]} by {shifts[k]:+.2g}" for k in np.flatnonzero(matters)]
        yield (
            f"the grid is too coarse to trust the fit: twice the cells and steps would move "
            f"{_joined(moves)}. Take more of both, and fit again"
            + ". A tolerance does not help here: curves are interpolated between the steps"
            * has_tolerance
        )


def narrow_domain(
    names: Sequence[str],
    sizes: Array,
    errors: Array,
    shifts: Array,
    is_noisy: bool,
    keys: Sequence[str],
) -> Iterator[str]:
    """`keys` widen each case. On exact data the errors vanish, so a shift must also be large."""
    matters = (np.abs(shifts) > 2 * errors) & (is_noisy | (np.abs(shifts) > _MATTERS * sizes))
    if matters.any():
        moves = [f"{names[k]} by {shifts[k]:+.2g}" for k in np.flatnonzero(matters)]
        cures = [t + f" in case {n}" * (len(keys) > 1) for n, t in enumerate(keys, 1) if t]
        yield (
            f"the domain is too narrow to trust the fit: a wider one would move {_joined(moves)}. "
            f"Take {_joined(cures)}, and fit again. If the ends are real, set far_ends = false"
        )


def _joined(words: Sequence[str] | Array) -> str:
    *first, last = words
    return f"{', '.join(first)} and {last}" if first else str(last)
