"""Numbers that programs write for missing data without declaring them."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from wsld_mpi.grid import Array

_NINES = np.array([-999, -999.25, -999.9, -999.99, -9999, -9999.9, -9999.99, -99999, -999999])
# Those of MODFLOW's dry cells and Campbell's loggers, and the ends of the integers.
_NEGATIVE = np.append(_NINES, [-888, -888.88, -6999, -7999, -32767, -32768, -2147483648])
_POWERS = (1e30, 2e30, 3e30, 1e34, 1e35, 1e36, 1e38)  # MODFLOW's, among others
# Surfer's, NetCDF's default, and the largest single and double, as in a GIS.
_HUGE = (*_POWERS, 1.70141e38, 9.96921e36, 3.4e38, 3.40282e38, 1.79769e308)
_MASKED = 1e20  # NumPy's. It is also a usual density, so a block of it on an even ground is data
_SINGLE, _SIX_DIGITS = 1e-7, 1e-5
# A marker counts as data where other values reach this share of it.
_NEAR_NEGATIVE, _NEAR_HUGE = 0.5, 1e-6


@dataclass(frozen=True)
class Survey:
    """Of a whole array."""

    lowest: float
    highest: float
    gaps: int
    markers: tuple[float, ...]  # those that stand far apart from all other values


def may_hold_one(part: Array) -> bool:
    """A number that other values come near in a part is no marker in the whole array either."""
    found = survey([part])
    return bool(found.markers) or found.highest > _MASKED / 2


def _find_suspects(values: Array) -> Array:
    found = (values < _NEGATIVE.max() * (1 - _SINGLE)) | (np.abs(values) > _MASKED * (1 - _SINGLE))
    candidates = values[found]
    is_marker = np.zeros(candidates.shape, bool)
    for marker in (*_NEGATIVE, _MASKED):
        is_marker |= np.abs(candidates / marker - 1) < _SINGLE
    for marker in _HUGE:
        is_marker |= np.abs(np.abs(candidates) / marker - 1) < _SIX_DIGITS
    found[found] = is_marker
    return found


def survey(parts: Iterable[Array], may_have_markers: bool = True) -> Survey:
    lowest, highest, gaps, counts = np.inf, -np.inf, 0, dict[float, int]()
    for values in parts:
        is_gap, is_suspect = np.isnan(values), _find_suspects(values) & may_have_markers
        others = values[~(is_gap | is_suspect)]
        lowest, highest = others.min(initial=lowest), others.max(initial=highest)
        gaps += int(is_gap.sum())
        for value, count in zip(*np.unique(values[is_suspect], return_counts=True), strict=True):
            counts[value] = counts.get(value, 0) + int(count)
    markers = tuple(value for value in counts if _stands_apart(value, lowest, highest))
    kept = [value for value in counts if value not in markers]
    gaps += sum(counts[value] for value in markers)
    return Survey(min([lowest, *kept]), max([highest, *kept]), gaps, markers)


def _stands_apart(value: float, lowest: float, highest: float) -> bool:
    """From other values in that range."""
    if abs(value) < _MASKED / 2:
        return lowest > _NEAR_NEGATIVE * value
    is_block = abs(value) < 2 * _MASKED and not lowest < highest
    return max(highest, -lowest) < _NEAR_HUGE * abs(value) and not is_block
