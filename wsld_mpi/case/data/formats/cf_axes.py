"""The dimensions of a NetCDF variable or a DataArray, from the coordinates that go with it."""

import re
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from wsld_mpi.case.data import conventions
from wsld_mpi.case.data.dates import Dates, dates_since, seconds_in
from wsld_mpi.case.data.formats.vectors import from_mesh
from wsld_mpi.case.data.names import as_text, axis_of
from wsld_mpi.case.data.stored import Dimension
from wsld_mpi.errors import InputError
from wsld_mpi.grid import Array


@dataclass(frozen=True)
class Coordinate:
    name: str
    dimensions: tuple[str, ...]
    values: Any  # not yet read
    attributes: Mapping[str, Any]
    bounds: "Coordinate | None" = None  # of its cells

    def positions(self) -> Array | Dates | None:
        return as_positions(self.name, np.asarray(self.values[:]), self.attributes)


def find_dimensions(sizes: Mapping[str, int], coordinates: Sequence[Coordinate]) -> list[Dimension]:
    """A dimension's own coordinate counts first, then another that names an axis, then a mesh."""
    found = {name: Dimension(size, name, axis_of(name, {})) for name, size in sizes.items()}
    for each in sorted(coordinates, key=lambda c: (len(c.dimensions), c.name not in sizes)):
        long = [name for name in each.dimensions if sizes[name] > 1]
        axis = axis_of(each.name, each.attributes)
        if len(each.dimensions) == 1 and (long or axis):
            old = found[each.dimensions[0]]
            if each.name == old.name or (axis and old.axis in (None, axis) and _yields(old, each)):
                found[old.name] = _with_vector(old, axis, each)
        elif axis in ("x", "y", "z") and any(_yields(found[name], each) for name in long):
            is_taken = any(d.axis == axis and not _yields(d, each) for d in found.values())
            if not is_taken and (mesh := from_mesh(each.name, each.values)):
                old = found[each.dimensions[mesh[0]]]
                positions = as_positions(each.name, mesh[1], each.attributes)
                found[old.name] = replace(old, axis=axis, positions=positions)
    return list(found.values())


def as_positions(name: str, values: Array, attributes: Mapping[str, Any]) -> Array | Dates | None:
    """None for labels, which are no positions."""
    units = as_text(attributes.get("units", ""))
    if values.dtype.kind in "fiu":
        values = conventions.decode(values, attributes)
        if not np.isfinite(values).all():
            raise InputError(f"its coordinate {name!r} has a missing value")
        if " since " not in units.lower():
            return values
    elif values.dtype.kind not in "Mm":
        return None
    return dates_since(values, units, as_text(attributes.get("calendar", "standard")))


def _yields(dimension: Dimension, to: Coordinate) -> bool:
    """Whether it lacks positions, or only counts its rows. Degrees replace no such count."""
    known = dimension.positions
    if known is None or dimension.axis is None:
        return True
    counts = isinstance(known, np.ndarray) and known[0] in (0, 1) and (np.diff(known) == 1).all()
    is_degrees = re.search("(?i)lon|lat|degree", f"{to.name} {to.attributes.get('units')}")
    return bool(counts) and not is_degrees and dimension.axis in ("x", "y")


def _with_vector(dimension: Dimension, axis: str | None, vector: Coordinate) -> Dimension:
    if dimension.size == 1:
        return replace(dimension, axis=axis)
    positions = vector.positions()
    seconds, bounds = seconds_in(as_text(vector.attributes.get("units"))), None
    if vector.bounds is not None:
        with suppress(InputError):  # they were declared, but never written
            bounds = vector.bounds.positions()
    axis = "t" if isinstance(positions, Dates) else axis
    return replace(dimension, axis=axis, positions=positions, bounds=bounds, seconds=seconds)
