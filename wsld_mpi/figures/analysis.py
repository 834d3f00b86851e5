"""Pictures of the method: generating functions and convergence."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib import cm, colors
from matplotlib.figure import Figure

from wsld_mpi.errors import InputError
from wsld_mpi.operators.dispersion import Dispersion
from wsld_mpi.operators.shifts import Shifts

_CURVES = 11


def generating_functions(
    all_shifts: Sequence[Shifts], lowest: float, highest: float, tempering: float = 0.0
) -> Figure:
    """f(α, x), the real part of the symbol, as in the paper's Figures 1 and 2."""
    figure = Figure(figsize=(5.8 * len(all_shifts), 4.4), layout="constrained")
    alphas = np.unique(np.linspace(lowest, highest, _CURVES))
    shades = cm.ScalarMappable(colors.Normalize(1, 2), "viridis")
    angles = np.linspace(0, np.pi, 400)
    panels = figure.subplots(1, len(all_shifts), squeeze=False)[0]
    for panel, shifts in zip(panels, all_shifts, strict=True):
        for alpha in alphas:
            try:
                values = Dispersion(alpha, (tempering, 0)).stencils(shifts)[0].symbol(angles).real
            except InputError:  # degenerate at this α alone
                continue
            panel.plot(angles, values, color=shades.to_rgba(alpha))
        panel.axhline(0, color="black", linewidth=0.8)
        panel.set(xlabel="x", ylabel="f(α, x), stable where ≤ 0", xlim=(0, np.pi), title=shifts)
    figure.colorbar(shades, ax=list(panels), label="α")
    return figure


def convergence(
    headings: tuple[str, str], lines: Mapping[str, Sequence[tuple[float, float]]], order: int
) -> Figure:
    """`lines` are each species' steps, each with its error."""
    figure = Figure(figsize=(5.8, 4.4), layout="constrained")
    panel: Any = figure.subplots()
    for name, points in lines.items():
        panel.loglog(*np.reshape(points, (-1, 2)).T, "o-", label=name or "measured")
    steps, errors = np.reshape(max(lines.values(), key=len), (-1, 2)).T
    if len(steps):
        slope = errors[0] / 2 * (steps / steps[0]) ** order
        panel.loglog(steps, slope, "--", color="grey", label=f"order {order}")
    panel.set_xticks(steps, [f"{step:.3g}" for step in steps])
    panel.set_xticks([], minor=True)
    panel.set(xlabel=headings[0], ylabel=headings[1])
    panel.grid(alpha=0.3)
    panel.legend()
    return figure
