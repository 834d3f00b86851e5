"""Numbers that programs write for missing data without declaring them."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from wsld_mpi.grid import Array

_NINES = (-999, -9999, -99999, -999999)
# MODFLOW's, Surfer's, NetCDF's default, and the largest single, which ArcGIS writes.
_HUGE = (1e30, 1.70141e38, 9.96921e36, 3.40282e38)
_SIX_DIGITS = 1e-5
# A marker counts as data where other values reach this share of it.
_NEAR_NINES, _NEAR_HUGE = 0.5, 1e-6


@dataclass(frozen=True)
class Survey:
    """Of a whole array."""

    lowest: float
    highest: float
    gaps: int
    markers: tuple[float, ...]  # those that stand far apart from all other values


def find_suspects(values: Array) -> Array:
    found = np.abs(values) > min(_HUGE) * (1 - _SIX_DIGITS)
    sizes = np.abs(values[found])
    found[found] = np.isclose(sizes[:, None], _HUGE, rtol=_SIX_DIGITS).any(axis=1)
    return found | np.isin(values, _NINES) if (values <= max(_NINES)).any() else found


def survey(parts: Iterable[Array], may_have_markers: bool) -> Survey:
    lowest, highest, gaps, counts = np.inf, -np.inf, 0, dict[float, int]()
    for values in parts:
        is_gap, is_suspect = np.isnan(values), find_suspects(values) & may_have_markers
        others = values[~(is_gap | is_suspect)]
        lowest, highest = others.min(initial=lowest), others.max(initial=highest)
        gaps += int(is_gap.sum())
        for value, count in zip(*np.unique(values[is_suspect], return_counts=True), strict=True):
            counts[value] = counts.get(value, 0) + int(count)
    markers = tuple(
        value
        for value in counts
        if (
            lowest > _NEAR_NINES * value
            if value in _NINES
            else max(highest, -lowest) < _NEAR_HUGE * abs(value)
        )
    )
    kept = [value for value in counts if value not in markers]
    gaps += sum(counts[value] for value in markers)
    return Survey(min([lowest, *kept]), max([highest, *kept]), gaps, markers)
