"""MATLAB's files: v5 through SciPy, and v7.3, which is HDF5 with the axes reversed."""

import struct
from collections.abc import Callable, Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from io import BytesIO
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from wsld_mpi.case.data.formats.vectors import by_axis, from_mesh, with_vectors
from wsld_mpi.case.data.names import as_text
from wsld_mpi.case.data.stored import Dimension, Request, Stored, choose_dataset, require_size
from wsld_mpi.errors import InputError
from wsld_mpi.grid import Array
from wsld_mpi.hdf5 import open_for_reading

MAX_V5_VALUES = 1 << 25  # every rank holds them all
_MAX_V5_BYTES = 1 << 30
_HEADER_BYTES = 1 << 16  # ample for a variable's name and shape, also if compressed
_NUMERIC = ("double", "single", "logical", "int", "uint")

Shapes = Mapping[str, tuple[int, ...]]


def open_v5(path: Path, request: Request) -> Stored:
    from scipy.io import matlab  # slow to import

    if path.stat().st_size > _MAX_V5_BYTES:
        raise InputError("the limit for a MATLAB v5 file is 1 GiB; save it with -v7.3")

    def load(name: str) -> Array:
        require_size(shapes[name], "MATLAB v5, unlike v7.3,", MAX_V5_VALUES)
        return matlab.loadmat(path, appendmat=False, variable_names=[name])[name]

    try:
        listed = []
        for variable in _beginnings(path):
            with suppress(TypeError):  # SciPy finds no shape in a string, a datetime or a table
                listed += matlab.whosmat(variable)
        shapes = {name: shape for name, shape, kind in listed if kind.startswith(_NUMERIC)}
        shapes.pop("__function_workspace__", None)  # the contents of its objects, as bytes
        values = load(name := _choose(shapes, request))
        return Stored.in_memory(values, _dimensions(name, shapes, load, request))
    except matlab.MatReadError as error:
        raise OSError(error) from None


def _beginnings(path: Path) -> Iterator[BytesIO]:
    """Of each variable, as a file of its own."""
    with path.open("rb") as file:
        head = file.read(128)
        while tag := file.read(8):
            _, length = struct.unpack("<II" if head.endswith(b"IM") else ">II", tag)
            if (end := file.tell() + length) > path.stat().st_size:
                raise OSError("it ends within a variable")
            yield BytesIO(head + tag + file.read(min(length, _HEADER_BYTES)))
            file.seek(end)


def open_v73(path: Path, request: Request) -> Stored:
    with open_for_reading(path) as file:
        shapes = dict[str, tuple[int, ...]]()

        def note(name: str, item: Any) -> None:
            kind = as_text(item.attrs.get("MATLAB_class", "double"))
            is_array = isinstance(item, h5py.Dataset) and "MATLAB_empty" not in item.attrs
            is_internal = name.startswith("#") or "MATLAB_sparse" in item.parent.attrs
            if is_array and kind.startswith(_NUMERIC) and not is_internal:
                shapes[name] = item.shape[::-1]

        file.visititems(note)
    require_size(shapes[name := _choose(shapes, request)], "MATLAB v7.3")
    arrays = {key: _Reversed(path, key, shape) for key, shape in shapes.items()}
    dimensions = _dimensions(name, shapes, arrays.__getitem__, request)
    return Stored(tuple(dimensions), arrays[name].__getitem__)


@dataclass(frozen=True)
class _Reversed:
    path: Path
    name: str
    shape: tuple[int, ...]

    def __getitem__(self, index: tuple[Any, ...]) -> Array:
        with open_for_reading(self.path) as file:
            return file[self.name][index[::-1]].T


def _choose(shapes: Shapes, request: Request) -> str:
    if (name := request.dataset.lstrip("/")) in shapes:
        return name
    arrays = [name for name, shape in shapes.items() if np.prod(shape) > 1]
    fields = [name for name in arrays if not by_axis([name])[0]]
    # Values on a plane are often called Z.
    return choose_dataset(request.dataset, fields or [n for n in arrays if n.lower() == "z"])


def _dimensions(
    name: str, shapes: Shapes, load: Callable[[str], Any], request: Request
) -> list[Dimension]:
    """From vectors or meshgrid's arrays beside the variable."""
    shape, folder = shapes[name], name.rpartition("/")[0]
    dimensions, vectors = [*map(Dimension, shape)], dict[str, Array]()
    beside = {
        key.rpartition("/")[2]: key
        for key in shapes
        if key != name and key.rpartition("/")[0] == folder and np.prod(shapes[key]) > 1
    }
    keys, hints = by_axis(beside)
    for axis in keys.keys() & {*request.axes, "t"}:
        key = beside[keys[axis]]
        if max(shapes[key]) == np.prod(shapes[key]) <= max(shape) + 1:
            whole = (slice(None),) * len(shapes[key])
            vectors[axis] = np.array(load(key)[whole], dtype=float).ravel()
        elif shapes[key] == shape and axis != "t" and (mesh := from_mesh(key, load(key))):
            number, positions = mesh
            dimensions[number] = Dimension(shape[number], key, axis, positions, None, axis in hints)
        elif axis not in (*hints, "t"):
            raise InputError(
                f"{key}, of shape {shapes[key]}, does not fit {name}, of shape {shape}"
            )
    lengths = tuple(len(vectors.get(axis, ())) for axis in "yxz")
    if shape == lengths and not (request.along or any(each.axis for each in dimensions)):
        if shape == (lengths[2], *lengths[:2]):
            raise InputError(
                f"{name} may be {name}(z, y, x), or {name}(y, x, z) as from meshgrid; add along = "
                '"zyx" or "yxz"'
            )
        dimensions = [replace(each, axis=a) for each, a in zip(dimensions, "yxz", strict=True)]
    dimensions = with_vectors(dimensions, vectors, request, hints)
    for each in dimensions:
        if each.axis in vectors.keys() - hints and each.positions is None:
            raise InputError(
                f"{name} has {each.size} values along {each.axis}, but its vector {each.axis} has "
                f'{len(vectors[each.axis])}. If it is {name}(x, y) as from ndgrid, add along = "xy"'
            )
    return dimensions
