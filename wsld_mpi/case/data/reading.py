"""Read a case's table of data, such as { file = "k.nc", missing = 0 }, and check that it serves."""

from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from wsld_mpi.case.data import conventions
from wsld_mpi.case.data.axes import DataAxis, name_dimensions, place_in_space, sort_positions
from wsld_mpi.case.data.dataset import Data
from wsld_mpi.case.data.dates import DATE_ORDERS, SECONDS, Clock, Dates, as_origin
from wsld_mpi.case.data.files import open_file
from wsld_mpi.case.data.formats.objects import is_data_object, open_object
from wsld_mpi.case.data.stored import Dimension, Request, Stored
from wsld_mpi.case.setup import Time
from wsld_mpi.case.table import Table, naming, show
from wsld_mpi.errors import InputError
from wsld_mpi.grid import Array, Grid

_IN_TIME = ("interpolation", "time_unit", "origin", "date_order")
_OF_FILES = ("dataset", "column", "time_column", "band", "time", "snapshot")
_SAME_TIME = 1e-7  # of the run: times in single precision, or saved with few digits


def read_data(
    key: str, given: Table, folder: Path, grid: Grid, time: Time, is_signal: bool = False
) -> Data:
    """`is_signal`: the field may depend on t alone."""
    if "python" in given or isinstance(given.given.get("data"), Mapping):
        raise InputError("was a Python object when this case ran; supply it again")
    is_object = "data" in given
    given.allow(
        [
            *(["data"] if is_object else ["file", *_OF_FILES]),
            "along",
            "missing",
            "marker",
            *_IN_TIME,
        ]
    )
    request = Request(
        grid.names,
        given.read("along", lambda raw: _as_axes(raw, grid), ""),
        given.read("dataset", _as_text, ""),
        given.read("column", _as_text, ""),
        given.read("time_column", _as_text, ""),
        given.choice("date_order", DATE_ORDERS) if "date_order" in given else "",
        has_time_unit="time_unit" in given,
        is_signal=is_signal,
    )
    if is_object:
        stored = open_object(given.read("data", _as_object))
        return _matched(key, "the array", None, stored, given, request, grid, time)
    name = given.read("file", _as_text)
    path = folder / Path(name).expanduser()
    with naming(name):
        stored = open_file(path, given, request)
    return _matched(key, name, path, stored, given, request, grid, time)


def _matched(
    key: str,
    name: str,
    path: Path | None,
    stored: Stored,
    given: Table,
    request: Request,
    grid: Grid,
    time: Time,
) -> Data:
    request = replace(request, along="") if stored.is_arranged else request
    with naming(name if path else ""):
        if not all(each.size for each in stored.dimensions):
            raise InputError("holds no values")
        names, clock = name_dimensions(stored.dimensions, request), None
        if not names:
            raise InputError("holds a single value; write that number in its place")
        axes = place_in_space(stored, names, request, grid)
        interpolation = given.choice("interpolation", ("linear", "previous", "nearest"))
        if interpolation == "nearest" and not axes:
            raise given.refuse("interpolation", 'a series takes "linear" or "previous"')
        axes = [replace(axis, is_rounded=interpolation == "nearest") for axis in axes]
        for number in (number for number in names if names[number] == "t"):
            in_time, clock = _place_in_time(stored, number, given, request, time)
            axes.insert(0, replace(in_time, holds=interpolation == "previous"))
        if "t" not in (*names.values(), *request.along, *(d.axis for d in stored.dimensions)):
            for unused in (each for each in _IN_TIME if each in given):
                if unused != "interpolation" or interpolation == "previous":
                    raise given.refuse(
                        unused, 'needs a series in time; if it is one, add along = "t"'
                    )
    if "marker" in given:
        declared = {conventions.MARKER: given.read("marker", given.as_number)}
        stored = replace(stored, attributes={**stored.attributes, **declared})
    data, missing = (
        Data(key, name, path, stored, tuple(axes), None, clock),
        given.given.get("missing"),
    )
    if isinstance(missing, str) and missing == "skip" and missing not in given.definitions:
        with naming(name):
            data = _without_gaps(data, time)
    elif "missing" in given:
        data = replace(data, stand_in=given.read("missing", given.as_number))
    _require_values(data, time)
    return data


def _place_in_time(
    stored: Stored, number: int, given: Table, request: Request, time: Time
) -> tuple[DataAxis, Clock | None]:
    dimension, origin, clock = stored.dimensions[number], None, None
    times = dimension.positions
    if dimension.seconds and isinstance(times, np.ndarray) and "time_unit" in given:
        times = Dates(None, dimension.seconds * times)
    if times is None:
        raise InputError("has no times; save them beside the values, under the name t")
    if isinstance(times, Dates):
        if "time_unit" not in given:
            raise InputError(
                'its times are dates or durations, so add time_unit = "s", "min", "h" or "d": '
                "the unit of the case's t"
            )
        if "origin" in given:
            origin = given.read("origin", lambda raw: as_origin(raw, request.date_order))
        unit = given.choice("time_unit", list(SECONDS))
        if times.first is not None:
            clock = Clock(origin or times.first, unit, origin is not None)
        times = times.on_clock(unit, origin)
    else:
        for key in (key for key in _IN_TIME[1:] if key in given):
            raise given.refuse(
                key,
                f"is for dates, but the times are plain numbers such as {times[0]:.10g}, which are "
                "taken as t. If they count a spreadsheet's days, save them formatted as dates",
            )
    return _covering(number, times, time, clock), clock


def _covering(number: int, times: Array, time: Time, clock: Clock | None) -> DataAxis:
    rising, slack = sort_positions("t", times), max(_SAME_TIME * time.duration, time.instant)
    if rising[0] > time.start + slack or rising[-1] < time.end - slack:
        raise InputError(
            f"the series covers t from {rising[0]:.10g} to {rising[-1]:.10g}, but the run goes "
            f"from {time.start:.10g} to {time.end:.10g}"
            + (f"; t = 0 is {clock.origin}" if clock else "")
        )
    extent = float(rising[0]), float(rising[-1])
    return DataAxis("t", number, len(times), extent, times, rising)


def _without_gaps(data: Data, time: Time) -> Data:
    axis = data.time
    if axis is None or axis.given is None or data.space:
        raise InputError('missing: "skip" is for a series in time; a grid needs a number')
    values = data.read((slice(None),))
    times, values = axis.given[~np.isnan(values)], values[~np.isnan(values)]
    if len(times) < 2:
        raise InputError("has fewer than two values")
    stored = Stored.in_memory(values, [Dimension(len(times), "t", "t", times)])
    axis = replace(_covering(0, times, time, data.clock), holds=axis.holds)
    return replace(data, stored=stored, axes=(axis,))


def _require_values(data: Data, time: Time) -> None:
    """A file that is cut short, or a series with a gap, is refused before the run."""
    data.read(tuple(slice(size - 1, size) for size in data.shape))
    axis = data.time
    if axis is None or axis.given is None or data.space:
        return
    ends = axis.bracket(np.array([time.start + time.instant, time.end - time.instant]))
    used = np.arange(np.min(ends[:2]), np.max(ends[:2]) + 1)
    values = data.read((slice(None),))[used]
    for index, value in zip(used, values, strict=True) if not np.isfinite(values).all() else ():
        needed = f"t = {np.clip(axis.given[index], time.start, time.end):.10g}"
        if np.isnan(value):
            raise InputError(data.describe_gap((int(index),), needed))
        if np.isinf(value):
            raise InputError(f"{data.name}: is not finite at {needed}")


def _as_text(raw: Any) -> str:
    if not isinstance(raw, str | Path):
        raise InputError(f"expected a name in quotes, not {show(raw)}")
    return str(raw)


def _as_object(raw: Any) -> Any:
    if not is_data_object(raw):
        raise InputError(f"expected an array, a DataArray or a Series, not {show(raw)}")
    return raw


def _as_axes(raw: Any, grid: Grid) -> str:
    allowed = {*grid.names, "t"}
    if not (isinstance(raw, str) and {*raw} <= allowed and len({*raw}) == len(raw)):
        example = "".join(reversed(grid.names))
        raise InputError(
            f"expected some of the letters {', '.join(grid.names)}, t, slowest axis first, as in "
            f'"{example}"; not {show(raw)}'
        )
    return raw
