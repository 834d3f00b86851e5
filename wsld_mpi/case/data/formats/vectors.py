"""Positions that stand beside an array under the names x, y, z and t."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from wsld_mpi.case.data.axes import SAME_POSITION, name_dimensions
from wsld_mpi.case.data.names import REGRID
from wsld_mpi.case.data.stored import Dimension, Request
from wsld_mpi.errors import InputError
from wsld_mpi.grid import Array


def with_vectors(
    dimensions: Sequence[Dimension], vectors: Mapping[str, Array], request: Request
) -> list[Dimension]:
    """Each dimension with its axis, and with that axis's vector if it is as long."""
    found, sizes = list(dimensions), {axis: len(each) for axis, each in vectors.items()}
    long = [number for number, each in enumerate(found) if each.size != 1]
    timed = [n for n in long if found[n].size == sizes.get("t") and found[n].positions is None]
    is_series = len(long) == 1 and sizes.get("x") != sizes.get("t")
    if len(timed) == 1 and (is_series or len(long) > len(request.axes)):
        found[timed[0]] = replace(found[timed[0]], axis="t")
    for number, axis in name_dimensions(found, request).items():
        found[number] = each = replace(found[number], axis=axis)
        if each.positions is None and sizes.get(axis) == each.size:
            found[number] = replace(each, positions=vectors[axis])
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
