"""Pictures of a result. Each reads no more points than it can show."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import cycle
from typing import Any

import numpy as np
from matplotlib import cm, colormaps, colors
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from PIL import Image

from wsld_mpi.errors import InputError
from wsld_mpi.figures.curves import MOST_LABELS, curves_of
from wsld_mpi.figures.scales import extremes_of, scale_of, set_range
from wsld_mpi.figures.sheets import new_sheet
from wsld_mpi.grid import Array
from wsld_mpi.results.reader import Result, ends_of, place_text, within_domain
from wsld_mpi.units import range_text

_MOST_POINTS = {1: 4000, 2: 1000, 3: 96}  # per axis, by the number of axes read
_MOST_PROFILES = 12
_MOST_FRAMES = 120
_PANEL = 5.6, 4.4  # inches
_WIDE, _SLIVER = 1.7, 10  # ratios of a map's sides: it gets a row of its own; it is stretched
_SHADES = colors.ListedColormap(colormaps["viridis"](np.linspace(0, 0.88, 128)))  # no pale yellow
_CONTOUR = "orangered"  # it shows on all of the maps' shades
_CONTOUR_STYLES = "solid", "dashed", "dotted", "dashdot"
_BAR = 0.035  # the width of a square map's colour bar, as a share of the map
_MARGINS = 1.9, 0.8  # inches around a map, for its labels and its colour bar


@dataclass(frozen=True)
class View:
    """A line or a plane through the grid: the node at which each other axis is held."""

    result: Result
    held: dict[str, int]
    levels: Sequence[float] = ()  # of a plane's contours

    @property
    def axes(self) -> list[str]:
        return [axis for axis in self.result.axes if axis not in self.held]

    def nodes(self, axis: str) -> Array:
        return self.result.nodes(axis, self._index(axis))

    def read(self, snapshot: int) -> Array:
        """NaN outside the domain, which leaves it blank."""
        index = [*map(self._index, reversed(self.result.axes))]
        return within_domain(self.result, snapshot, index, np.nan)

    @property
    def headings(self) -> list[str]:
        """Of its axes, and then of its values."""
        labels = self.result.labels
        return [*map(labels.heading, self.axes), labels.heading(self.result.quantity, "u")]

    def title(self, snapshot: int) -> str:
        held = {axis: float(self.result.nodes(axis, node)) for axis, node in self.held.items()}
        return place_text(self.result, {"t": self.result.t[snapshot], **held}, digits=4)

    def stride(self, axis: str) -> int:
        count = self.result.u.shape[-1 - self.result.axes.index(axis)]
        return math.ceil((count - 1) / _MOST_POINTS[len(self.axes)])

    @property
    def proportion(self) -> float:
        """Width over height of a plane; 1 for a line."""
        lengths = [np.ptp(self.nodes(axis)) for axis in self.axes]
        return float(lengths[0] / lengths[-1])

    def _index(self, axis: str) -> int | slice:
        return self.held.get(axis, slice(None, None, self.stride(axis)))


def choose_views(result: Result, snapshot: int, plane: tuple[str, float] | None) -> list[View]:
    whole = View(result, {})
    if plane is not None:
        axis, position = plane
        if axis not in result.axes or len(result.axes) == 1:
            raise InputError(f"--slice: this result cannot be cut at {axis} = {position:.15g}")
        nodes = result.nodes(axis)
        if not nodes[0] <= position <= nodes[-1]:
            raise InputError(f"--slice: {axis} reaches from {range_text(ends_of(result, axis))}")
        return [View(result, {axis: int(np.argmin(np.abs(nodes - position)))})]
    if len(result.axes) < 3:
        return [whole]
    sample = np.nan_to_num(np.abs(whole.read(snapshot)), nan=-1)
    peak = zip("zyx", np.unravel_index(np.argmax(sample), sample.shape), strict=True)
    return [View(result, {axis: int(index) * whole.stride(axis)}) for axis, index in peak]


def field_figure(shown: list[list[View]], snapshot: int, log: bool, history: bool) -> Figure:
    """Of each species' views. With `history`, earlier profiles and any curves are drawn too."""
    all_curves = [curves_of(views[0].result) if history else [] for views in shown]
    figure, all_panels = _new_figure(shown, [*map(len, all_curves)])
    for views, curves, panels in zip(shown, all_curves, all_panels, strict=True):
        if len(views[0].axes) == 1 and history and not views[0].result.is_steady:
            _draw_profiles(panels[0], views[0], _spread(snapshot + 1, _MOST_PROFILES), log)
        else:
            scale = scale_of([view.read(snapshot) for view in views], log)
            _draw_state(panels[: len(views)], views, snapshot, scale)
        for panel, draw in zip(panels[len(views) :], curves, strict=True):
            draw(panel, views[0].result, log)
    return figure


def frames(shown: list[list[View]], log: bool) -> Iterator[Figure]:
    """Each species keeps one scale, which a tall initial spike must not flatten."""
    snapshots = _spread(len(shown[0][0].result.t), _MOST_FRAMES)
    extremes = [
        [extremes_of(view.read(each), log) for each in snapshots[1:] or snapshots for view in views]
        for views in shown
    ]
    for snapshot in snapshots:
        figure, all_panels = _new_figure(shown, [0] * len(shown))
        for views, panels, own in zip(shown, all_panels, extremes, strict=True):
            _draw_state(panels, views, snapshot, scale_of(own, log))
        yield figure


def as_image(figure: Figure) -> Image.Image:
    canvas = FigureCanvasAgg(figure)
    canvas.draw()
    return Image.fromarray(np.asarray(canvas.buffer_rgba())).convert("RGB")


def _new_figure(shown: list[list[View]], curves: list[int]) -> tuple[Figure, list[list[Any]]]:
    """For each species a panel for each view, and then one for each set of its curves."""
    sizes, mosaics, heights = zip(*map(_layout, shown, curves), strict=True)
    figure, parts = new_sheet(sizes)
    panels = [
        part.subplot_mosaic(mosaic, height_ratios=ratios)
        for part, mosaic, ratios in zip(parts, mosaics, heights, strict=True)
    ]
    return figure, [[each[number] for number in sorted(each)] for each in panels]


def _layout(views: list[View], curves: int) -> tuple[tuple[float, float], Any, list[float]]:
    """The size, the rows of the panels' numbers, and the rows' heights."""
    count, (width, height) = len(views) + curves, _PANEL
    if len(views) == 1 and views[0].proportion > _WIDE:
        width = max(8, width * curves)
        tall = (width - _MARGINS[0]) / min(views[0].proportion, _SLIVER / 2) + _MARGINS[1]
        heights = [tall, height - 1][: 1 + bool(curves)]
        rows: Any = [[0] * max(curves, 1), [*range(1, count)]][: len(heights)]
        return (width, sum(heights)), rows, heights
    columns = 2 if count == 4 else min(count, 3)
    cells = [*range(count), *"." * (-count % columns)]
    rows = [cells[start : start + columns] for start in range(0, count, columns)]
    return (max(7, width * columns), height * len(rows)), rows, [height] * len(rows)


def _spread(count: int, most: int) -> list[int]:
    return sorted({round(index) for index in np.linspace(0, count - 1, min(count, most))})


def _draw_state(panels: list[Any], views: list[View], snapshot: int, scale: Any) -> None:
    for panel, view in zip(panels, views, strict=True):
        nodes = [view.nodes(axis) for axis in view.axes]
        labels = view.headings
        panel.set(title=view.title(snapshot), xlabel=labels[0], ylabel=labels[1])
        if len(nodes) == 1:
            panel.plot(nodes[0], view.read(snapshot))
            set_range(panel, scale)
            continue
        extent = [end for n in nodes for end in (1.5 * n[0] - n[1] / 2, 1.5 * n[-1] - n[-2] / 2)]
        values = view.read(snapshot)
        image = panel.imshow(
            np.maximum(values, scale.vmin),
            norm=scale,
            origin="lower",
            extent=extent,
            aspect="equal" if 1 / _SLIVER <= view.proportion <= _SLIVER else "auto",
        )
        # Beside the map itself, which may fill only a part of its place.
        width = _BAR / max(min(view.proportion, _SLIVER), 1 / _SLIVER) ** 0.5
        panel.figure.colorbar(image, panel.inset_axes([1 + width, 0, width, 1]), label=labels[2])
        _draw_contours(panel, view, nodes, values)
        probes = view.result.probes if not view.held else None
        for number, point in enumerate(probes.at[:MOST_LABELS] if probes else ()):
            panel.plot(*point, "o", color=f"C{number}", markeredgecolor="white", clip_on=False)


def _draw_contours(panel: Any, view: View, nodes: list[Array], values: Array) -> None:
    """A legend names them, since a small plume has no room for numbers on its lines."""
    known = values[np.isfinite(values)]
    for level, style in zip(view.levels, cycle(_CONTOUR_STYLES)):
        label = view.result.labels.amount(f"{level:.12g}", "u")
        if known.min(initial=level) < level < known.max(initial=level):
            panel.contour(*nodes, values, [level], colors=_CONTOUR, linestyles=[style])
        else:
            label += ": not crossed"
        panel.plot([], [], color=_CONTOUR, linestyle=style, label=label)
    if view.levels:
        panel.legend(fontsize="small", loc="upper right")


def _draw_profiles(panel: Any, view: View, snapshots: list[int], log: bool) -> None:
    times = view.result.t
    shades = cm.ScalarMappable(colors.Normalize(times[0], times[snapshots[-1]]), _SHADES)
    profiles = [view.read(snapshot) for snapshot in snapshots]
    for snapshot, profile in zip(snapshots, profiles, strict=True):
        panel.plot(view.nodes(view.axes[0]), profile, color=shades.to_rgba(times[snapshot]))
    # A point release starts far taller than all that follows.
    tops = [np.fmax.reduce(each) for each in profiles]
    is_spike = len(profiles) > 1 and tops[0] > 4 * max(tops[1:])
    set_range(panel, scale_of(profiles[1:] if is_spike else profiles, log))
    title = f"up to {view.title(snapshots[-1])}"
    panel.set(xlabel=view.headings[0], ylabel=view.headings[1], title=title)
    panel.figure.colorbar(shades, ax=panel, label=view.result.labels.heading("t"))
