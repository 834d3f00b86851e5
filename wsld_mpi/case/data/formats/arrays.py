"""NumPy's files, plain HDF5, and earlier results."""

from dataclasses import replace
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from wsld_mpi.case.data import conventions
from wsld_mpi.case.data.formats.cf_axes import as_positions
from wsld_mpi.case.data.formats.vectors import by_axis, with_vectors
from wsld_mpi.case.data.names import axis_of
from wsld_mpi.case.data.stored import Dimension, Index, Request, Stored, choose_dataset
from wsld_mpi.case.table import Table
from wsld_mpi.errors import InputError
from wsld_mpi.grid import Array
from wsld_mpi.hdf5 import open_for_reading
from wsld_mpi.units import text_within

_NETCDF_MARKS = ("_Netcdf4Dimid", "_Netcdf4Coordinates")


def open_numpy(path: Path) -> Stored:
    def mapped() -> Array:
        return np.asarray(np.load(path, mmap_mode="r", allow_pickle=False))

    return Stored(tuple(map(Dimension, mapped().shape)), lambda index: mapped()[index])


def kind_of(path: Path, request: Request) -> str:
    """Of an HDF5 file: "result" for a snapshot of one, "netcdf" or "plain"."""
    with open_for_reading(path) as file:
        if "format_version" in file.attrs and "t" in file:
            fields = "", *file.attrs.get("species", ["u"])
            return "result" if request.dataset.lstrip("/") in fields else "plain"
        is_marked = file.visititems(
            lambda _, item: any(mark in item.attrs for mark in _NETCDF_MARKS) or None
        )
        return "netcdf" if is_marked or "_NCProperties" in file.attrs else "plain"


def open_snapshot(path: Path, given: Table, request: Request) -> Stored:
    with open_for_reading(path) as file:
        snapshot = _choose_snapshot(file["t"][:], given)
        first, *others = file.attrs.get("species", ["u"])
    if others and not request.dataset:
        raise InputError(f'holds several species; name one, as in dataset = "{first}"')
    return open_hdf5(path, replace(request, dataset=request.dataset or f"/{first}"), (snapshot,))


def open_hdf5(path: Path, request: Request, leading: tuple[int, ...] = ()) -> Stored:
    """`leading` is the number of a result's snapshot."""
    with open_for_reading(path) as file:
        dataset = file.get(request.dataset) if request.dataset else None
        if not isinstance(dataset, h5py.Dataset) or dataset.shape is None:
            dataset = file[choose_dataset(request.dataset, _fields_in(file))]
        name, beside = dataset.name, dataset.parent
        dimensions = [_dimension(dataset, n) for n in range(len(leading), dataset.ndim)]
        keys, hints = by_axis(key for key in beside if _is_vector(beside.get(key), dataset))
        hints |= {axis for axis, key in keys.items() if key != axis and axis != "t"}
        vectors = {
            a: np.array(beside[k], float) for a, k in keys.items() if not (leading and a == "t")
        }
        attributes = {key: dataset.attrs[key] for key in conventions.KEYS if key in dataset.attrs}
    dimensions = with_vectors(dimensions, vectors, request, hints)
    in_space = [each for each in dimensions if each.size > 1 and each.axis != "t"]
    # Where only some axes have positions, they may be meant for another array.
    if any(each.positions is None or each.is_hint or each.bounds is not None for each in in_space):
        dimensions = [replace(each, is_hint=True) for each in dimensions]

    def read(index: Index) -> Array:
        with open_for_reading(path) as file:
            return file[name][(*leading, *index)]

    return Stored(tuple(dimensions), read, attributes, is_result=bool(leading))


def _is_vector(item: Any, dataset: h5py.Dataset) -> bool:
    if not isinstance(item, h5py.Dataset) or item == dataset or item.ndim != 1:
        return False
    return item.dtype.kind in "fiu" and bool({len(item), len(item) - 1} & {*dataset.shape})


def _dimension(dataset: h5py.Dataset, number: int) -> Dimension:
    size, scales = dataset.shape[number], dataset.dims[number]
    if not (len(scales) and scales[0].shape == (size,)):
        return Dimension(size, scales.label, axis_of(scales.label, {}))
    name, attributes = scales[0].name.rpartition("/")[2], scales[0].attrs
    axis = axis_of(name, attributes) or axis_of(scales.label, {})
    return Dimension(size, name, axis, as_positions(name, scales[0][:], attributes))


def _fields_in(file: h5py.File) -> list[str]:
    found: list[str] = []

    def note(name: str, item: Any) -> None:
        is_array = isinstance(item, h5py.Dataset) and item.shape
        if is_array and not item.is_scale and not by_axis([name.rpartition("/")[2]])[0]:
            found.append(f"/{name}")

    file.visititems(note)
    return found


def _choose_snapshot(times: Array, given: Table) -> int:
    complete = np.flatnonzero(np.isfinite(times))
    if not complete.size:
        raise InputError("holds no complete snapshot")
    run = times[complete[0]], times[complete[-1]]
    if "time" in given:
        if "snapshot" in given:
            raise InputError("give time or snapshot, not both")
        wanted = given.read("time", given.as_number)
        nearest = int(np.nanargmin(np.abs(times - wanted)))
        # Six printed digits name a time, but on a Unix clock they would name them all.
        slack = min(1e-5 * abs(wanted), 0.01 * np.diff(times[complete]).min(initial=np.inf))
        if abs(times[nearest] - wanted) > slack:
            raise InputError(
                f"has no snapshot at t = {text_within(wanted, run)}; the nearest is "
                f"{text_within(times[nearest], run)}"
            )
        return nearest
    if "snapshot" in given:
        return int(complete[given.whole("snapshot", -len(complete), len(complete) - 1)])
    if len(complete) < len(times):
        raise InputError(
            f"its run stopped early; to start from its last snapshot, add snapshot = -1 "
            f"(t = {text_within(run[1], run)})"
        )
    return len(times) - 1
