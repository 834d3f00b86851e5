"""The range of values that a panel shows."""

from typing import Any

import numpy as np
from matplotlib import colors, dates

from wsld_mpi.grid import Array
from wsld_mpi.labels import SECONDS, Labels

_DECADES = 8


def extremes_of(values: Array, log: bool) -> Array:
    shown = values[values > 0] if log else values[np.isfinite(values)]
    return np.array([shown.min(), shown.max()] if shown.size else [])


def scale_of(arrays: list[Array], log: bool) -> colors.Normalize:
    ends = np.concatenate([extremes_of(values, log) for values in arrays])
    if log:
        top = ends.max() if ends.size else 1.0
        return colors.LogNorm(min(max(ends.min(initial=top), top / 10**_DECADES), top / 10), top)
    ends = ends if ends.size else np.zeros(1)
    return colors.Normalize(ends.min(), ends.max() if ends.max() > ends.min() else ends.min() + 1)


def add_dates(panel: Any, labels: Labels) -> None:
    """Above a panel whose x is the time, in the zone of t = 0."""
    if not (labels.clock and all(map(labels.moment, panel.get_xlim()))):
        return
    origin, zone = dates.date2num(labels.clock.origin), labels.clock.origin.tzinfo
    days = SECONDS[labels.clock.unit] / SECONDS["d"]
    functions = (lambda t: origin + t * days), (lambda day: (day - origin) / days)
    axis, ticks = (
        panel.secondary_xaxis("top", functions=functions).xaxis,
        dates.AutoDateLocator(zone, 3, 7),
    )
    axis.set_major_locator(ticks)
    axis.set_major_formatter(dates.ConciseDateFormatter(ticks, zone))


def set_range(panel: Any, scale: Any) -> None:
    lowest, highest = scale.vmin, scale.vmax
    if isinstance(scale, colors.LogNorm):
        panel.set_yscale("log", nonpositive="mask")
        panel.set_ylim(lowest, 2 * highest)
    else:
        margin = 0.05 * (highest - lowest)
        panel.set_ylim(lowest - margin, highest + margin)
    panel.grid(alpha=0.3)
