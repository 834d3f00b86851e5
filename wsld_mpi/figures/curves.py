"""Curves over time: the probes, the fluxes and the effluents."""

from collections.abc import Callable
from typing import Any

from matplotlib.figure import Figure

from wsld_mpi.figures.scales import add_dates, scale_of, set_range
from wsld_mpi.figures.sheets import new_sheet
from wsld_mpi.results.budget import effluents, end_fluxes, has_fluxes, plane_fluxes
from wsld_mpi.results.reader import Result, place_text, probes_of

MOST_LABELS = 12

Draw = Callable[[Any, Result, bool], None]  # on a panel, with a log scale or not


def curves_of(result: Result) -> list[Draw]:
    """Those that the result has."""
    if result.is_steady:
        return []
    return [draw_probes] * (result.probes is not None) + [draw_fluxes] * has_fluxes(result)


def figure_of(draw: Draw, members: list[Result], log: bool) -> Figure:
    figure, parts = new_sheet([(7, 4.4)] * len(members))
    for part, member in zip(parts, members, strict=True):
        draw(part.subplots(), member, log)
    return figure


def _name(panel: Any, result: Result, heading: str, title: str) -> None:
    panel.set(xlabel=result.labels.heading("t"), ylabel=heading, title=title)
    add_dates(panel, result.labels)
    for line in (line for line in panel.lines if len(line.get_xdata()) == 1):  # a steady state
        line.set_marker("o")


def draw_fluxes(panel: Any, result: Result, log: bool) -> None:
    """Each end in the direction in which it mostly passes mass, so that outlets peak upward."""
    edges, by_end = end_fluxes(result)
    shown = {
        f"{'in' if flux.sum() >= 0 else 'out'} at {end}": flux if flux.sum() >= 0 else -flux
        for end, flux in by_end.items()
        if flux.any() or not has_fluxes(result)
    }
    for at, flux in plane_fluxes(result).items():
        shown |= {f"through {at}": flux} if flux.sum() >= 0 else {f"back through {at}": -flux}
    for label, flux in shown.items():
        panel.plot((edges[:-1] + edges[1:]) / 2, flux, label=label)
    set_range(panel, scale_of([*shown.values()], log))
    title = f"flux{f' of {result.name}' * bool(result.name)} through the ends"
    title += " and planes" * bool(result.planes)
    _name(panel, result, result.labels.heading("mass per time", "end_flux"), title)
    panel.legend(fontsize="small")


def draw_effluents(panel: Any, result: Result, log: bool) -> None:
    (edges, _), shown = end_fluxes(result), effluents(result)
    for at, curve in shown.items():
        panel.plot((edges[:-1] + edges[1:]) / 2, curve, label=f"at {at}")
    set_range(panel, scale_of([*shown.values()], log))
    _name(panel, result, result.labels.heading(result.quantity, "u"), "effluent")
    panel.legend(fontsize="small")


def draw_probes(panel: Any, result: Result, log: bool) -> None:
    probes, bands = probes_of(result), result.bands
    for number, (point, curve) in enumerate(zip(probes.at, probes.u.T, strict=True)):
        label = place_text(result, dict(zip(result.axes, point, strict=True)))
        (line,) = panel.plot(probes.t, curve, label=label)
        if bands is not None:
            edges = curve - bands[:, number], curve + bands[:, number]
            panel.fill_between(probes.t, *edges, color=line.get_color(), alpha=0.3, linewidth=0)
    set_range(panel, scale_of([probes.u] + ([] if bands is None else [probes.u + bands]), log))
    title = "probes" + " ± one standard error" * (bands is not None)
    _name(panel, result, result.labels.heading(result.quantity, "u"), title)
    if len(probes.at) <= MOST_LABELS:
        panel.legend(fontsize="small")
