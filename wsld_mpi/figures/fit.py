"""The picture of a fit: the data beside the model, and their residuals."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from matplotlib.figure import Figure

from wsld_mpi.figures.curves import MOST_LABELS
from wsld_mpi.figures.scales import add_dates, scale_of, set_range
from wsld_mpi.grid import Array
from wsld_mpi.labels import Labels

_FEWEST_IN_A_PROFILE = 5  # samples of one time, for a line through them to show a shape


class Compared(NamedTuple):
    """A curve, or samples."""

    label: str
    quantity: str
    t: Array
    places: Array  # (observations, axes), with no axis for a curve
    u: Array
    is_limit: Array  # of detection
    residuals: Array
    model_t: Array  # for samples, the same as `t`
    model: Array


def fit_figure(series: Sequence[Compared], *, title: str, log: bool, labels: Labels) -> Figure:
    curves = [each for each in series if not each.places.shape[1]]
    kinds = dict.fromkeys(each.quantity for each in curves)
    columns = [[each for each in curves if each.quantity == kind] for kind in kinds]
    columns += [[each] for each in series if each.places.shape[1]]
    figure = Figure(figsize=(2 + 5.5 * len(columns), 6), layout="constrained")
    panels = figure.subplots(2, len(columns), sharex="col", height_ratios=(3, 1), squeeze=False)
    figure.suptitle(title)
    for shown, (above, below) in zip(columns, panels.T, strict=True):
        if shown[0].places.shape[1]:
            _draw_samples(shown[0], above, below, log, labels)
        else:
            _draw_curves(shown, above, below, labels)
        values = np.concatenate([each.u for each in shown])
        lowest = values.min() / 3 if log else values.min() - np.ptp(values)
        in_view = [each.model.clip(lowest, values.max() + np.ptp(values)) for each in shown]
        set_range(above, scale_of([values, *in_view], log))
        above.set(ylabel=shown[0].quantity)
        below.axhline(0, color="black", linewidth=0.7)
        below.set(ylabel=f"data − fit\n({'% of the value' if log else '% of the peak'})")
        below.grid(alpha=0.3)
    return figure


def _draw_curves(curves: Sequence[Compared], above: Any, below: Any, labels: Labels) -> None:
    for number, curve in enumerate(curves):
        style = {"color": f"C{number}", "markersize": 3.5, "alpha": 0.6}
        for marker, rows in ("o", ~curve.is_limit), ("v", curve.is_limit):
            above.plot(curve.t[rows], curve.u[rows], marker, **style)
        above.plot(curve.model_t, curve.model, color=f"C{number}", label=curve.label)
        below.plot(curve.t, 100 * curve.residuals, "o", **style)
    if len(curves) <= MOST_LABELS:
        above.legend(title="points: data, lines: fit")
    below.set(xlabel=labels.heading("t"))
    add_dates(above, labels)


def _draw_samples(samples: Compared, above: Any, below: Any, log: bool, labels: Labels) -> None:
    """Profiles on a line are drawn along it. Other samples are drawn against the fit."""
    times = np.unique(samples.t)
    are_profiles = len(times) <= min(MOST_LABELS, len(samples.t) / _FEWEST_IN_A_PROFILE)
    is_along = are_profiles and samples.places.shape[1] == 1
    across = samples.places[:, 0] if is_along else samples.model
    points = above.scatter(across, samples.u, 12, samples.t, alpha=0.7)
    above.plot(across[samples.is_limit], samples.u[samples.is_limit], "kv", fillstyle="none")
    below.scatter(across, 100 * samples.residuals, 12, samples.t, alpha=0.7)
    above.figure.colorbar(points, ax=[above, below], label=labels.heading("t"))
    if is_along:
        for t in times:
            is_then = samples.t == t
            above.plot(across[is_then], samples.model[is_then], color=points.to_rgba(t))
        above.set(title="points: samples, lines: fit")
        below.set(xlabel=labels.heading("x"))
    else:
        above.plot(*[[samples.u.min(), samples.u.max()]] * 2, color="black", linewidth=0.7)
        above.set(title="samples against the fit")
        below.set(xlabel=f"fitted {samples.quantity}", xscale="log" if log else "linear")
