"""Open the .npy, HDF5 and CSV files that a case names."""

from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from wsld_mpi.case.data.csv_table import read_table
from wsld_mpi.case.data.field import Data
from wsld_mpi.case.table import Table, naming, show
from wsld_mpi.errors import InputError
from wsld_mpi.grid import AXIS_NAMES, Array
from wsld_mpi.hdf5 import open_for_reading

_KEYS = ("file", "dataset", "time", "snapshot")
_TEXT_SUFFIXES = (".csv", ".tsv", ".txt", ".dat")


def array_data(values: Array) -> Data:
    _require_real(values)
    copy = np.array(values)
    return Data(copy.shape, lambda: nullcontext(copy))


def open_data(given: Table, folder: Path, dimension: int) -> Data:
    """`given` is a table such as { file = "k.h5", dataset = "/k" }."""
    if "python" in given:
        raise InputError("was a Python object when this case ran; supply it again")
    given.allow(_KEYS)
    name = given.read("file", _as_text)
    path = folder / Path(name).expanduser()
    with naming(name):
        try:
            with path.open("rb") as file:
                is_numpy = file.read(6) == b"\x93NUMPY"
            if not is_numpy and h5py.is_hdf5(path):
                return _open_hdf5(path, given, dimension)
            given.allow(["file"])
            if is_numpy:
                return _open_numpy(path)
            if path.suffix.lower() not in _TEXT_SUFFIXES:
                raise InputError("is not a .npy, HDF5 or CSV file")
            positions, values = read_table(path, dimension)
            return Data(values.shape, lambda: nullcontext(values), positions, path=path)
        except InputError:
            raise
        except (OSError, ValueError) as error:
            reason = getattr(error, "strerror", None) or error
            raise InputError(f"cannot read {path}: {reason}") from None


def _as_text(raw: Any) -> str:
    if not isinstance(raw, str | Path):
        raise InputError(f"expected a name in quotes, not {show(raw)}")
    return str(raw)


def _require_real(array: Any) -> None:
    if array.dtype.kind not in "fiub":
        raise InputError(f"the array must hold real numbers, not {array.dtype}")


def _open_numpy(path: Path) -> Data:
    def mapped() -> Array:
        return np.load(path, mmap_mode="r", allow_pickle=False)

    _require_real(mapped())
    return Data(mapped().shape, lambda: nullcontext(mapped()), path=path)


def _open_hdf5(path: Path, given: Table, dimension: int) -> Data:
    with open_for_reading(path) as file:
        is_result = "format_version" in file.attrs and "t" in file
        name = given.read("dataset", _as_text, "/u" if is_result else "")
        dataset = file.get(name) if name else None
        if not isinstance(dataset, h5py.Dataset) or dataset.shape is None:
            found: list[str] = []
            file.visititems(
                lambda n, item: found.append(f"/{n}") if hasattr(item, "dims") else None
            )
            problem = f"has no dataset {name!r}" if name else 'needs dataset = "…"'
            raise InputError(f"{problem}; it holds {', '.join(found[:10]) or 'none'}")
        _require_real(dataset)
        leading: tuple[int, ...] = ()
        if is_result and dataset.name == "/u":
            leading = (_choose_snapshot(file["t"][:], given),)
        else:
            given.allow(["file", "dataset"])
        shape = dataset.shape[len(leading) :]
        positions = _positions(dataset, len(leading)) if len(shape) == dimension else None

    @contextmanager
    def opened() -> Iterator[h5py.Dataset]:
        with open_for_reading(path) as file:
            yield file[name]

    return Data(shape, opened, positions, leading, path)


def _choose_snapshot(times: Array, given: Table) -> int:
    complete = np.flatnonzero(np.isfinite(times))
    if not complete.size:
        raise InputError("holds no complete snapshot")
    if "time" in given:
        if "snapshot" in given:
            raise InputError("give time or snapshot, not both")
        wanted = given.read("time", given.as_number)
        nearest = int(np.nanargmin(np.abs(times - wanted)))
        if not np.isclose(times[nearest], wanted, rtol=1e-5, atol=0):
            raise InputError(
                f"has no snapshot at t = {wanted:g}; the nearest is {times[nearest]:g}"
            )
        return nearest
    if "snapshot" in given:
        return int(complete[given.whole("snapshot", -len(complete), len(complete) - 1)])
    if len(complete) < len(times):
        raise InputError(
            f"its run stopped early; to start from its last snapshot, add snapshot = -1 "
            f"(t = {times[complete[-1]]:g})"
        )
    return len(times) - 1


def _positions(dataset: h5py.Dataset, skipped: int) -> list[Array] | None:
    """From dimension scales, or else from datasets named x, y, z beside this one."""
    positions = []
    for name, index in zip(AXIS_NAMES, range(dataset.ndim - 1, skipped - 1, -1), strict=False):
        scales = dataset.dims[index]
        scale = scales[0] if len(scales) else dataset.parent.get(name)
        if not isinstance(scale, h5py.Dataset) or scale.shape != (dataset.shape[index],):
            return None
        if b"not a netCDF variable" in np.bytes_(scale.attrs.get("NAME", b"")):
            return None
        found = scale.name.rpartition("/")[2].lower()
        if found in AXIS_NAMES and found != name:
            raise InputError(f"has {found} where {name} belongs: arrays are indexed [z, y, x]")
        positions.append(np.array(scale, dtype=float))
    return positions
