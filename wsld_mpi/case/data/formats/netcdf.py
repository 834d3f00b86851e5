"""NetCDF 3 and 4, through the netCDF4 library."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from wsld_mpi.case.data import conventions
from wsld_mpi.case.data.formats.cf_axes import Coordinate, find_dimensions
from wsld_mpi.case.data.names import REGRID, as_text, axis_named
from wsld_mpi.case.data.stored import Index, Request, Stored, choose_dataset, require_size
from wsld_mpi.errors import InputError
from wsld_mpi.grid import Array

_MESH_NAMES = ("x", "y", "xc", "yc", "easting", "northing", "lon", "lat", "longitude", "latitude")


def open_netcdf(path: Path, request: Request) -> Stored:
    with _opened(path) as file:
        variables = dict(_walk(file))
        name = request.dataset.lstrip("/")
        if name not in variables:
            name = choose_dataset(request.dataset, _fields_among(variables))
        variable = variables[name]
        require_size(variable.shape, "NetCDF")
        if np.any(_attributes(file).get("angrot", 0)):  # as FloPy writes it
            raise InputError(f"its grid is rotated, as angrot shows. {REGRID}")
        if file.data_model.startswith("NETCDF3"):
            _require_whole(path, name)
        if len({*variable.dimensions}) < variable.ndim:
            raise InputError(f"{name} has one dimension twice; give each axis its own")
        sizes = dict(zip(variable.dimensions, variable.shape, strict=True))
        dimensions = find_dimensions(sizes, list(_coordinates(variable)))
        attributes = {key: v for key, v in _attributes(variable).items() if key in conventions.KEYS}
        attributes.setdefault("_FillValue", _default_fill(variable))

    def read(index: Index) -> Array:
        with _opened(path) as file:
            return file[name][index]

    return Stored(tuple(dimensions), read, attributes, has_usual_order=False)


@contextmanager
def _opened(path: Path, mapped: bool = False) -> Iterator[Any]:
    """HDF5 locks a file, which fails on some network file systems, but no mapping of one."""
    from netCDF4 import Dataset  # it loads an HDF5 of its own, which most runs do without

    try:
        file = Dataset(path.absolute(), memory=np.memmap(path, mode="r").data if mapped else None)
    except OSError:
        file = Dataset(path.absolute(), memory=np.memmap(path, mode="r").data)
    with file:
        file.set_auto_maskandscale(False)
        yield file


def _require_whole(path: Path, name: str) -> None:
    """Past a classic file's end the library reads zeros, but past a buffer's it fails."""
    with _opened(path, mapped=True) as file:
        try:
            for variable in (each for each in file.variables.values() if each.size):
                variable[(-1,) * variable.ndim]
        except RuntimeError:
            raise InputError(f"is cut short: it ends before {name} or its positions do") from None


def _walk(group: Any) -> Iterator[tuple[str, Any]]:
    for name, variable in group.variables.items():
        yield f"{group.path}/{name}".lstrip("/"), variable
    for inner in group.groups.values():
        yield from _walk(inner)


def _attributes(variable: Any) -> dict[str, Any]:
    return {key: variable.getncattr(key) for key in variable.ncattrs()}


def _default_fill(variable: Any) -> Any:
    """What was never written holds it. A byte may have any value."""
    from netCDF4 import default_fillvals

    dtype = np.dtype(variable.dtype)
    return default_fillvals.get(dtype.str[1:], ()) if dtype.itemsize > 1 else ()


def _named_by(variable: Any, *keys: str) -> list[str]:
    return [name for key in keys for name in as_text(_attributes(variable).get(key, "")).split()]


def _fields_among(variables: dict[str, Any]) -> list[str]:
    helpers = {n for each in variables.values() for n in _named_by(each, "coordinates", "bounds")}
    arrays = {
        name: each
        for name, each in variables.items()
        if each.ndim and getattr(each.dtype, "kind", "O") in "fiu"
        if each.name not in (*helpers, *each.dimensions)
    }
    return [name for name, each in arrays.items() if not _may_be_position(each)] or list(arrays)


def _may_be_position(variable: Any) -> bool:
    """GMT names its values z, and a depth or an elevation is more often a value than a mesh."""
    name = variable.name.lower()
    return name in _MESH_NAMES or (variable.ndim == 1 and axis_named(name) is not None)


def _coordinates(variable: Any) -> Iterator[Coordinate]:
    group, visible = variable.group(), dict[str, Any]()
    while group is not None:
        visible, group = group.variables | visible, group.parent
    listed = (*variable.dimensions, *_named_by(variable, "coordinates"))
    for name, each in visible.items():
        is_beside = each is not variable and {*each.dimensions} <= {*variable.dimensions}
        if is_beside and each.ndim and (name in listed or _may_be_position(each)):
            found = Coordinate(name, each.dimensions, each, _attributes(each))
            edges = next((visible.get(n) for n in _named_by(each, "bounds")), None)
            if edges is not None and edges.shape == (each.size, 2):
                own = {"_FillValue": _default_fill(edges), **found.attributes, **_attributes(edges)}
                found = replace(found, bounds=Coordinate(name, (), edges, own))
            yield found
