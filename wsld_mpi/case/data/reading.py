"""Read a case's table of data, such as { file = "k.nc", missing = 0 }, and check that it serves."""

from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from wsld_mpi.case.data import conventions
from wsld_mpi.case.data.axes import DataAxis, name_dimensions, place_in_space, sort_positions
from wsld_mpi.case.data.dataset import Data
from wsld_mpi.case.data.dates import Dates, as_case_times, date_order
from wsld_mpi.case.data.files import ONLY_FOR, open_file
from wsld_mpi.case.data.formats.objects import open_object
from wsld_mpi.case.data.stored import Dimension, Request, Stored
from wsld_mpi.case.setup import Time
from wsld_mpi.case.table import REQUIRED, Table, as_word, naming, show
from wsld_mpi.errors import InputError
from wsld_mpi.grid import Array, Grid
from wsld_mpi.labels import Clock

_IN_TIME = ("interpolation", "time_unit", "origin", "date_order")
_SAME_TIME = 1e-7  # of the run: times in single precision, or saved with few digits


def read_data(
    key: str, given: Table, folder: Path, grid: Grid, time: Time, is_signal: bool = False
) -> Data:
    """`is_signal`: the field may depend on t alone."""
    if "python" in given or isinstance(given.given.get("data"), Mapping):
        raise InputError("was a Python object when this case ran; supply it again")
    own_keys = ["data"] if "data" in given else ["file", *ONLY_FOR]
    given.allow([*dict.fromkeys([*own_keys, "along", "missing", "marker", "outside", *_IN_TIME])])
    request = Request(
        grid.names,
        given.read("along", lambda raw: _as_axes(raw, grid), ""),
        given.text("dataset"),
        given.text("column"),
        given.text("time_column"),
        date_order(given),
        has_time_unit="time_unit" in given,
        is_signal=is_signal,
    )
    name = "the array" if "data" in given else given.text("file", REQUIRED)
    path = None if "data" in given else folder / Path(name).expanduser()
    with naming(name if path else ""):
        stored = open_file(path, given, request) if path else open_object(given.given["data"])
        axes, clock = _place(stored, given, request, grid, time)
    if "marker" in given:
        declared = {conventions.MARKER: given.read("marker", given.as_number)}
        stored = replace(stored, attributes={**stored.attributes, **declared})
    data = Data(key, name, path, stored, tuple(axes), None, clock)
    if as_word(given.given.get("missing"), ["skip"], given.definitions):
        with naming(name):
            data = _without_gaps(data)
    elif "missing" in given:
        data = replace(data, stand_in=given.read("missing", given.as_number))
    if "outside" in given:
        data = _continued(data, given, time)
    with naming(name if path else ""):
        _require_cover(data, time)
    _require_values(data, time)
    return data


def _place(
    stored: Stored, given: Table, request: Request, grid: Grid, time: Time
) -> tuple[list[DataAxis], Clock | None]:
    request = replace(request, along="") if stored.is_arranged else request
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
    holds = interpolation == "previous"
    for number in (number for number in names if names[number] == "t"):
        times, ends, clock = _times(stored.dimensions[number], given, holds, time)
        axes.insert(0, replace(_time_axis(number, times, ends), holds=holds))
    if "t" not in (*names.values(), *request.along, *(d.axis for d in stored.dimensions)):
        for unused in (key for key in _IN_TIME[0 if holds else 1 :] if key in given):
            raise given.refuse(unused, 'needs a series in time; if it is one, add along = "t"')
    return axes, clock


def _times(
    dimension: Dimension, given: Table, holds: bool, time: Time
) -> tuple[Array, Array, Clock | None]:
    """Each value's t, and the times that they cover. A value holds from its lower bound on."""
    if dimension.positions is None:
        raise InputError("has no times; save them beside the values, under the name t")
    bounds = dimension.positions if dimension.bounds is None else dimension.bounds
    found = [bounds if holds else dimension.positions, bounds]
    if dimension.seconds and "time_unit" in given:
        found = [e if isinstance(e, Dates) else Dates(None, dimension.seconds * e) for e in found]
    (times, ends), clock = as_case_times(found, given, 'time_unit = "s", "min", "h" or "d"')
    if times.ndim == 2:
        times = times.min(axis=1)
        _require_adjoining(ends, time)
    return times, ends, clock


def _require_adjoining(bounds: Array, time: Time) -> None:
    """Roughly, since the bounds of a daily mean of hourly values may stop at 23:00."""
    lower, upper = np.sort(bounds[np.argsort(bounds.min(axis=1))]).T
    is_off = np.abs(lower[1:] - upper[:-1]) > (upper - lower)[:-1] / 2
    is_off &= (upper > lower)[:-1] & (lower[1:] > time.start) & (upper[:-1] < time.end)
    for n in np.flatnonzero(is_off):
        raise InputError(
            f"its bounds in time leave a gap or overlap: one value ends at t = {upper[n]:.10g}, "
            f"and the next begins at {lower[n + 1]:.10g}. Give one value for each interval"
        )


def _time_axis(number: int, times: Array, ends: Array) -> DataAxis:
    rising = sort_positions("t", times)
    extent = float(min(rising[0], ends.min())), float(max(rising[-1], ends.max()))
    return DataAxis("t", number, len(times), extent, times, rising)


def _require_cover(data: Data, time: Time) -> None:
    first, last = data.time.extent if data.time else (time.start, time.end)
    slack = max(_SAME_TIME * time.duration, time.instant)
    if first > time.start + slack or last < time.end - slack:
        raise InputError(
            f"the series covers t from {first:.10g} to {last:.10g}, but the run goes "
            f"from {time.start:.10g} to {time.end:.10g}"
            + (f"; t = 0 is {data.clock.origin}" if data.clock else "")
            + ". If it has one value at all other times, add that as outside = …" * (not data.space)
        )


def _without_gaps(data: Data) -> Data:
    axis = data.time
    if axis is None or axis.given is None or data.space:
        raise InputError('missing: "skip" is for a series in time; a grid needs a number')
    values = data.read((slice(None),))
    is_kept = ~np.isnan(values)
    times, values = axis.given[is_kept], values[is_kept]
    if len(times) < 2:
        raise InputError("has fewer than two values")
    ends = np.append(times, np.extract(is_kept[np.argsort(axis.given)[[0, -1]]], axis.extent))
    return _with_rows(data, times, values, ends)


def _continued(data: Data, given: Table, time: Time) -> Data:
    """With a jump to the value `outside` at each of its ends."""
    outside, axis = given.read("outside", given.as_number), data.time
    if axis is None or axis.rising is None or data.space:
        raise given.refuse("outside", "is for a series in time")
    times = np.union1d(axis.rising, axis.extent)
    values = np.r_[outside, data.read((slice(None),))[axis.bracket(times).below], outside]
    times = np.r_[np.nextafter(times[0], -np.inf), times, np.nextafter(times[-1], np.inf)]
    return _with_rows(data, times, values, np.array([time.start, time.end]))


def _with_rows(data: Data, times: Array, values: Array, ends: Array) -> Data:
    stored = Stored.in_memory(values, [Dimension(len(times), "t", "t", times)])
    axis = replace(_time_axis(0, times, ends), holds=data.axes[0].holds)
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
    for n in np.flatnonzero(~np.isfinite(values)):
        needed = f"t = {np.clip(axis.given[used[n]], time.start, time.end):.10g}"
        if np.isnan(values[n]):
            raise InputError(data.describe_gap((int(used[n]),), needed))
        raise InputError(f"{data.name}: is not finite at {needed}")


def _as_axes(raw: Any, grid: Grid) -> str:
    allowed, raw = {*grid.names, "t"}, raw.strip().lower() if isinstance(raw, str) else raw
    if not (isinstance(raw, str) and {*raw} <= allowed and len({*raw}) == len(raw)):
        example = "".join(reversed(grid.names))
        raise InputError(
            f"expected some of the letters {', '.join(grid.names)}, t, slowest axis first, as in "
            f'"{example}"; not {show(raw)}'
        )
    return raw
