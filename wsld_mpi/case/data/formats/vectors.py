"""Positions that stand beside an array under the names x, y, z and t."""

from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from wsld_mpi.case.data.axes import SAME_POSITION, name_dimensions
from wsld_mpi.case.data.names import REGRID, plane_axis
from wsld_mpi.case.data.stored import Dimension, Request
from wsld_mpi.errors import InputError
from wsld_mpi.grid import Array

_OWN_NAMES = {"x": "x", "y": "y", "z": "z", "t": "t", "time": "t"}


def by_axis(names: Iterable[str]) -> tuple[dict[str, str], set[str]]:
    """The name of each axis's positions, and the axes that have only another name for them."""
    names = list(names)
    own = {_OWN_NAMES[n.lower()]: n for n in sorted(names) if n.lower() in _OWN_NAMES}
    others = {axis: n for n in names if len(n) > 1 and (axis := plane_axis(n)) and "_" not in n}
    return others | own, others.keys() - own.keys()


def with_vectors(
    dimensions: Sequence[Dimension],
    vectors: Mapping[str, Array],
    request: Request,
    hints: Collection[str] = (),
) -> list[Dimension]:
    """Each dimension with its axis, and that axis's vector of positions or of cells' edges.

    The vectors of the axes in `hints` have other names, such as lon.
    """
    found, sizes = list(dimensions), {axis: len(each) for axis, each in vectors.items()}
    long = [number for number, each in enumerate(found) if each.size != 1]
    timed = [n for n in long if found[n].size == sizes.get("t") and found[n].positions is None]
    is_series = len(long) == 1 and sizes.get("x") != sizes.get("t")
    if len(timed) == 1 and (is_series or len(long) > len(request.axes)):
        found[timed[0]] = replace(found[timed[0]], axis="t")
    if request.curves:  # its other dimensions count the curves of a fit
        return [
            replace(e, axis="t", positions=vectors["t"]) if n in timed[:1] else e
            for n, e in enumerate(found)
        ]
    for number, axis in name_dimensions(found, request).items():
        found[number] = each = replace(found[number], axis=axis)
        if each.positions is None and sizes.get(axis) == each.size:
            found[number] = replace(each, positions=vectors[axis], is_hint=axis in hints)
        elif each.positions is None and axis != "t" and sizes.get(axis) == each.size + 1:
            edges, centres = vectors[axis], (vectors[axis][:-1] + vectors[axis][1:]) / 2
            found[number] = replace(each, positions=centres, bounds=edges, is_hint=axis in hints)
    return found


def from_mesh(name: str, mesh: Any) -> tuple[int, Array] | None:
    """The one dimension along which a coordinate array changes, and its values there.

    Only the lines through its corners and its middle are read.
    """
    shape, changing = mesh.shape, dict[int, list[Array]]()
    for number in (number for number, size in enumerate(shape) if size > 1):
        for share in (0, 0.5, 1):
            index: list[Any] = [round(share * (size - 1)) for size in shape]
            index[number] = slice(None)
            line = np.array(mesh[tuple(index)], dtype=float)
            if np.ptp(line) > 0:
                changing.setdefault(number, []).append(line)
    if not changing:
        return None
    number = max(changing, key=lambda n: np.ptp(changing[n][0]))
    first, slack = changing[number][0], SAME_POSITION * np.ptp(changing[number][0]) / shape[number]
    strays = [np.ptp(line - first * (n == number)) for n in changing for line in changing[n]]
    strays += [np.abs(line - first).max() for line in changing[number]]
    if not max(strays) <= slack:
        raise InputError(f"its grid is curvilinear or rotated, as {name!r} shows. {REGRID}")
    return number, first
