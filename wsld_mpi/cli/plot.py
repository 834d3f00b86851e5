"""`plot`: draw a result."""

import argparse
import math
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

from wsld_mpi.cli.outputs import PICTURES, choose_output, chosen_members, save_figure, saving
from wsld_mpi.errors import InputError
from wsld_mpi.figures import curves, fields
from wsld_mpi.results.reader import open_result, snapshot_at

_FRAME_MILLISECONDS = 150
_OVER_TIME = {
    "probes": curves.draw_probes,
    "fluxes": curves.draw_fluxes,
    "effluent": curves.draw_effluents,
}
_NO_MAP = "--contour: only a map has contours, and this figure has none"


def main(options: argparse.Namespace) -> int:
    is_gif = options.animate or (options.output and options.output.suffix.lower() == ".gif")
    kind = next((name for name in _OVER_TIME if getattr(options, name)), None)
    if is_gif and kind:
        raise InputError(f"--{kind} draws curves over all times, so there is nothing to animate")
    levels = sorted({*options.contour})
    if not all(map(math.isfinite, levels)):
        raise InputError("--contour: expected a finite number")
    if levels and kind:
        raise InputError(_NO_MAP)
    suffixes = (".gif",) if is_gif else PICTURES
    with open_result(options.file) as result:
        default = options.file.stem + suffixes[0]
        output = choose_output(options.output, default, suffixes, options.force)
        result.labels = result.labels.for_figures()
        members = chosen_members(result, options)
        if kind:
            save_figure(output, curves.figure_of(_OVER_TIME[kind], members, options.log))
            return 0
        snapshot, plane = snapshot_at(result, options.time), _read_plane(options.slice)
        shown = [fields.choose_views(each, snapshot, plane) for each in members]
        if levels and len(shown[0][0].axes) < 2:
            raise InputError(_NO_MAP)
        shown = [[replace(view, levels=levels) for view in views] for views in shown]
        if is_gif:
            _save_animation(output, fields.frames(shown, options.log))
        else:
            history = options.time is None
            save_figure(output, fields.field_figure(shown, snapshot, options.log, history))
    return 0


def _read_plane(text: str | None) -> tuple[str, float] | None:
    if text is None:
        return None
    axis, _, position = text.partition("=")
    try:
        return axis.strip().lower(), float(position)
    except ValueError:
        raise InputError(f"--slice {text}: expected an axis and a position, as in z=0.5") from None


def _save_animation(path: Path, frames: Iterator[Any]) -> None:
    first, *rest = map(fields.as_image, frames)
    with saving(path) as partial:
        first.save(partial, save_all=True, append_images=rest, duration=_FRAME_MILLISECONDS, loop=0)
