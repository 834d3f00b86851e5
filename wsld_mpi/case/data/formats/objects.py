"""Arrays, masked arrays, xarray's DataArrays and pandas's Series, given from Python."""

import sys
from typing import Any

import numpy as np

from wsld_mpi.case.data import conventions
from wsld_mpi.case.data.dates import Dates
from wsld_mpi.case.data.formats.cf_axes import Coordinate, as_positions, find_dimensions
from wsld_mpi.case.data.names import POSITION_WORDS, axis_named, first_word
from wsld_mpi.case.data.stored import Dimension, Stored, require_real
from wsld_mpi.case.table import show
from wsld_mpi.errors import InputError

_MODULES = {"ndarray": "numpy", "DataArray": "xarray", "Series": "pandas"}


def is_data_object(raw: Any) -> bool:
    return any(_is(raw, kind) for kind in _MODULES)


def open_object(raw: Any) -> Stored:
    """It is copied, so that a later change to it does not change the case."""
    if not is_data_object(raw):
        raise InputError(f"data: expected an array, a DataArray or a Series, not {show(raw)}")
    require_real(raw.dtype)
    if _is(raw, "DataArray"):
        return _open_data_array(raw.copy())
    if _is(raw, "Series"):
        return _open_series(raw)
    values = raw.copy() if np.ma.isMaskedArray(raw) else np.array(raw)
    return Stored.in_memory(values, [*map(Dimension, values.shape)])


def _is(raw: Any, kind: str) -> bool:
    """Without importing the module: whoever made such an object has done so."""
    return isinstance(raw, getattr(sys.modules.get(_MODULES[kind]), kind, ()))


def _open_data_array(array: Any) -> Stored:
    coordinates = []
    for name, each in (pair for pair in array.coords.items() if pair[1].ndim):
        own = {"units": each.encoding.get("units", "")} | each.attrs  # for the zone of dates
        coordinates.append(Coordinate(str(name), tuple(map(str, each.dims)), each.variable, own))
    sizes = {str(name): size for name, size in array.sizes.items()}
    attributes = {key: value for key, value in array.attrs.items() if key in conventions.KEYS}
    if any(key in array.encoding for key in conventions.PACKING):
        undone = map(array.encoding.get, conventions.PACKING, (1, 0))
        attributes[conventions.UNDONE] = tuple(undone)
    dimensions = tuple(find_dimensions(sizes, coordinates))
    return Stored(dimensions, array.variable.__getitem__, attributes, has_usual_order=False)


def _open_series(series: Any) -> Stored:
    """Its index is the time, unless it is named after an axis."""
    index, name = series.index, str(series.index.name or "")
    if zone := len(index) and getattr(index, "tz", None):
        positions: Any = Dates.of_array(index.tz_convert(None).values, zone)
    else:
        positions = as_positions(name, np.array(index.values), {}) if len(index) else np.zeros(0)
    if positions is None:
        raise InputError("the Series needs an index of numbers or dates; see pandas.to_datetime")
    axis = "x" if first_word(name) in POSITION_WORDS else axis_named(name) or "t"
    values = series.to_numpy(dtype=float, na_value=np.nan, copy=True)
    return Stored.in_memory(values, [Dimension(len(values), name, axis, positions)])
