"""The picture of a fit: the data and the fitted curves, and their residuals."""

from collections.abc import Sequence

import numpy as np
from matplotlib.figure import Figure

from wsld_mpi.figures.curves import MOST_LABELS
from wsld_mpi.figures.scales import scale_of, set_range
from wsld_mpi.grid import Array

Series = tuple[Array, Array]  # times, and values as (times, curves)


def fit_figure(
    observed: Series,
    model: Series,
    residuals: Array,
    labels: Sequence[str],
    *,
    title: str,
    quantity: str,
    log: bool,
) -> Figure:
    figure = Figure(figsize=(7.5, 6), layout="constrained")
    above, below = figure.subplots(2, sharex=True, height_ratios=(3, 1))
    shown = [number for number in range(len(labels)) if np.isfinite(observed[1][:, number]).any()]
    for number in shown:
        style = {"color": f"C{number}", "markersize": 3.5, "alpha": 0.6}
        above.plot(observed[0], observed[1][:, number], "o", **style)
        above.plot(model[0], model[1][:, number], color=f"C{number}", label=labels[number])
        below.plot(observed[0], 100 * residuals[:, number], "o", **style)
    values = observed[1][np.isfinite(observed[1])]
    lowest = values.min() / 3 if log else values.min() - np.ptp(values)
    in_view = np.clip(model[1][:, shown], lowest, values.max() + np.ptp(values))
    set_range(above, scale_of([values, in_view], log))
    above.set(ylabel=quantity, title=title)
    if len(shown) <= MOST_LABELS:
        above.legend(title="points: data, lines: fit")
    below.axhline(0, color="black", linewidth=0.7)
    below.set(xlabel="t", ylabel=f"data − fit\n({'% of the value' if log else '% of the peak'})")
    below.grid(alpha=0.3)
    return figure
