"""Read observations: from a logger's table, from a file of arrays, or from arrays."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from datetime import timedelta
from pathlib import Path
from typing import Any

import numpy as np

from wsld_mpi.case.data import conventions, markers
from wsld_mpi.case.data.dates import Dates, as_case_times, date_order
from wsld_mpi.case.data.files import holds_arrays, open_file, read_table
from wsld_mpi.case.data.formats import csv_columns, csv_text
from wsld_mpi.case.data.formats.csv_log import Log, find_log
from wsld_mpi.case.data.names import POSITION_WORDS, axis_named, first_word, plane_axis
from wsld_mpi.case.data.observations import SAME_PLACE, Observations
from wsld_mpi.case.data.stored import Request, require_size
from wsld_mpi.case.labels import require_same_unit
from wsld_mpi.case.setup import Setup
from wsld_mpi.case.table import Table, as_list, show
from wsld_mpi.errors import InputError
from wsld_mpi.grid import AXIS_NAMES, Array
from wsld_mpi.labels import Clock

KEYS = ("file", "columns", "time_column", "time_unit", "origin", "date_order", "marker")
_MOST_VALUES = 1 << 24  # every rank holds them


def curves_in(given: Any, setup: Setup, curves: int, species: Sequence[str]) -> Observations:
    """`given` is a mapping of `KEYS`, or the arrays (t, u)."""
    if not isinstance(given, Mapping):
        return _of_arrays(given, curves)
    table = Table("", given, {})
    if holds_arrays(_path(table)):
        times, u = _stored_curves(table, setup, curves)
        return _on_clock(times, _of_arrays((np.zeros(len(u)), u), curves), table, setup, None)
    log, request = _log(table, setup, curves)
    columns = _columns(log, table, curves, species)
    times, cells = log.times(columns[0], request)
    if isinstance(times, Dates) and (is_back := np.diff(times.seconds) < 0).any():
        number, text = cells[1 + int(np.argmax(is_back))]
        raise InputError(
            f"line {number}: the clock runs backward at {text!r}. Sort the rows, oldest first, "
            "and give the dates in UTC if summer time ended there"
        )
    return _on_clock(times, _of_log(log, [], columns), table, setup, None)


def samples_in(
    given: Any, setup: Setup, known: Clock | None, species: Sequence[str]
) -> Observations:
    """`given` is a mapping of `KEYS`, or rows of t, the position and a value for each species."""
    if not isinstance(given, Mapping):
        return _of_rows(given, setup.grid.names, species)
    table = Table("", given, {})
    log, request = _log(table, setup, setup.grid.dimension + len(species))
    axes, columns = _sample_columns(log, table, setup.grid.names, species)
    times, _ = log.times(columns[0], request)
    if isinstance(times, Dates) and (lead := times.seconds.min()) < 0:  # count from the oldest
        times = Dates(times.first and times.first + timedelta(seconds=lead), times.seconds - lead)
    return _on_clock(times, _of_log(log, axes, columns), table, setup, known)


def as_real(given: Any) -> Array:
    if np.asarray(given).dtype.kind in "mMc":
        raise TypeError
    return np.ma.filled(np.ma.asarray(given, float), np.nan)


def _of_arrays(given: Any, curves: int) -> Observations:
    try:
        t, u = map(as_real, given)
    except (TypeError, ValueError):
        raise InputError(f"expected a path, or (t, u) of real numbers, not {show(given)}") from None
    u = u[:, None] if u.ndim == 1 else u
    if t.ndim != 1 or u.shape != (len(t), curves):
        raise InputError(
            f"t has the shape {t.shape} and u has {u.shape}, but u needs a row for each time and "
            f"{curves} column(s), one for each curve"
        )
    return Observations(t, u[:, :0], u, np.zeros(u.shape, bool))


def _of_rows(given: Any, axes: tuple[str, ...], species: Sequence[str]) -> Observations:
    names = ["t", *axes, *(name or "value" for name in species)]
    expected = f"expected a path, or rows of real numbers ({', '.join(names)})"
    try:
        rows = as_real(given)
    except (TypeError, ValueError):
        raise InputError(f"{expected}, not {show(given)}") from None
    if rows.shape[1:] != (len(names),):
        raise InputError(f"{expected}, not an array of shape {rows.shape}")
    places, u = np.hsplit(rows[:, 1:], [len(axes)])
    return Observations(rows[:, 0], places, u, np.zeros(u.shape, bool))


def _log(given: Table, setup: Setup, width: int) -> tuple[Log, Request]:
    """With `width` columns beside its times."""
    request = Request(
        setup.grid.names,
        time_column=given.read("time_column", str, ""),
        date_order=date_order(given),
        has_time_unit="time_unit" in given,
        is_signal=True,
        curves=width,
    )
    log = find_log(read_table(_path(given)), request)
    if log is None:
        raise InputError("holds no rows of a time and numbers")
    return log, request


def _path(given: Table) -> Path:
    return Path(given.read("file", str)).expanduser()


def _wanted(given: Table) -> list[str]:
    names = given.read("columns", lambda raw: [raw] if isinstance(raw, str) else as_list(raw), [])
    return [*map(str, names)]


def _stored_curves(given: Table, setup: Setup, curves: int) -> tuple[Array | Dates, Array]:
    """A variable for each curve or one for all, beside their times or with those in column 1."""

    def read(name: str) -> tuple[Any, Array]:
        request = Request(("x",), dataset=name, is_signal=True, curves=curves)
        stored = open_file(_path(given), Table("", {}, {}), request)
        require_size([each.size for each in stored.dimensions], "observations", _MOST_VALUES)
        u = np.asarray(stored.read((slice(None),) * len(stored.dimensions)))
        u = conventions.decode(u, stored.attributes)
        for number, each in enumerate(stored.dimensions):
            if each.axis == "t" and (times := each.positions) is not None:
                if each.seconds and "time_unit" in given and not isinstance(times, Dates):
                    times = Dates(None, each.seconds * times)
                return times, np.moveaxis(u, number, 0).reshape(each.size, -1)
        return None, u.reshape(-1, 1) if u.squeeze().ndim < 2 else u.reshape(len(u), -1)

    try:
        clocks, columns = zip(*map(read, _wanted(given) or [""]), strict=True)
    except InputError as error:
        raise InputError(str(error).replace('dataset = "…"', "--column NAME")) from None
    times = read(given.text("time_column"))[1].ravel() if "time_column" in given else clocks[0]
    if not all(np.array_equal(*(getattr(e, "seconds", e) for e in (c, clocks[0]))) for c in clocks):
        raise InputError("its variables have different times; save them on one, with NaN in gaps")
    u = np.hstack(columns) if len({*map(len, columns)}) == 1 else np.zeros((0, 0))
    if times is None and u.shape[1] == curves + 1:
        times, u = u[:, 0], u[:, 1:]
    if times is None or u.shape != (len(getattr(times, "seconds", times)), curves):
        raise InputError(
            f"holds no {curves} curve(s) beside as many times. Name the variable of each with "
            "--column, and that of the times with --time-column unless it is t"
        )
    return times, u


def _of_log(log: Log, axes: list[int], columns: list[int]) -> Observations:
    """With no times yet."""
    is_limit = [
        [cell[:1] == "<" for _, cell in csv_columns.column_of(log.rows, n)] for n in columns
    ]
    rows = [
        (number, [cell.lstrip("< ") if n in columns else cell for n, cell in enumerate(cells)])
        for number, cells in log.rows
    ]
    values = np.column_stack([*map(replace(log, rows=rows).values, axes + columns)])
    places, u = np.hsplit(values, [len(axes)])
    for row in np.flatnonzero(np.isnan(places).any(axis=1) & ~np.isnan(u).all(axis=1)):
        raise InputError(f"line {rows[row][0]}: has a value, but lacks a coordinate")
    return Observations(np.zeros(len(u)), places, u, np.transpose(is_limit))


def _on_clock(
    times: Array | Dates, found: Observations, given: Table, setup: Setup, known: Clock | None
) -> Observations:
    """With gaps for its markers, and for dates before the run."""
    u, notes = found.u.copy(), []
    marks = {*markers.survey([u]).markers}
    marks |= {given.read("marker", given.as_number)} if "marker" in given else set()
    for marker in sorted(marks):
        u[is_marked := conventions.matches(u, marker)] = np.nan
        notes.append(f"{is_marked.sum()} value(s) of {marker:g} are taken as gaps")
    known = known or next((data.clock for data in setup.data if data.clock), None)
    (t,), clock = as_case_times([times], given, "--time-unit s, min, h or d", known)
    if clock:
        require_same_unit(setup.document.get("units", {}), clock)
        notes.append(f't counts in "{clock.unit}" from {clock.origin}')
    is_early = t < setup.time.start - SAME_PLACE * setup.time.duration
    if isinstance(times, Dates) and is_early.any() and not is_early.all():
        notes.append(f"{is_early.sum()} row(s) from before the run's start are left out")
        u[is_early] = np.nan
    doubts = tuple(_doubts(clock, setup) if clock else ())
    return replace(found, t=t, u=u, notes=tuple(notes), warnings=doubts, clock=clock)


def _doubts(clock: Clock, setup: Setup) -> Iterator[str]:
    """A wrong origin shifts the curves, and the fit makes up for that with wrong values."""
    if not clock.is_given:
        yield (
            f"t = 0 is taken to be the first row of the observations, {clock.origin}. If the test "
            "began at another time, the values are wrong: give that time with --origin"
        )
    for data in setup.data:
        if data.clock and data.clock.differs_by_chance(clock):
            yield (
                f"t = 0 is {clock.origin} for the observations, but {data.clock.origin} for "
                f"{data.key}. If both are of one test, the values are wrong: give both one origin"
            )


def _columns(log: Log, given: Table, curves: int, species: Sequence[str]) -> list[int]:
    """The places of the curves' columns."""
    number, names = log.header
    if "columns" in given:
        places = [csv_text.find_column(name, log.header) for name in _wanted(given)]
    elif len(species) == curves and _are_named(species, names):
        places = [*map(_bare(names).index, species)]
    else:
        places = [place for place in range(max(log.width, len(names))) if place != log.time]
        if len(places) != curves or any(csv_columns.is_counter(name) for name in names if name):
            places = csv_columns.measured_columns(log.header, log.rows, log.time) or places
    if len(places) != curves or log.time in places:
        listed = ", ".join(repr(names[place]) for place in places[:12] if place < len(names))
        raise InputError(
            f"has {len(places)} column(s) of values beside its times"
            + (f" (line {number}: {listed})" if listed else "")
            + f", but the case has {curves} curve(s) to match. Give a column for each, in order, "
            "empty if nothing was measured; or pick them with --column" + _each_species(species)
        )
    return places


def _are_named(species: Sequence[str], header: Sequence[str]) -> bool:
    return all(name and _bare(header).count(name) == 1 for name in species)


def _bare(header: Sequence[str]) -> list[str]:
    return [csv_text.without_units(name).strip() for name in header]


def _each_species(species: Sequence[str]) -> str:
    hint = f". They are for {', then '.join(species)}; --species picks some of those"
    return hint * (len(species) > 1)


def _sample_columns(
    log: Log, given: Table, axes: tuple[str, ...], species: Sequence[str]
) -> tuple[list[int], list[int]]:
    """The places of the coordinates, and of the values. With no header, they come in order."""
    (number, names), count = log.header, len(species)
    needs = f"the case needs the columns t, {', '.join(axes)} and "
    needs += f"{'one' if count == 1 else count} of values{_each_species(species)}"
    if not names:
        if log.width != 1 + len(axes) + count:
            raise InputError(f"has {log.width} columns and no header, but {needs}")
        places = [place for place in range(log.width) if place != log.time]
        return places[:-count], places[-count:]
    told = [
        "x" if first_word(name) in POSITION_WORDS else axis_named(name) or plane_axis(name)
        for name in names
    ]
    if len(axes) == 1 and "x" not in told and "y" not in told:  # a column may stand upright
        told = ["x" if axis == "z" else axis for axis in told]
    # A value may be named like an axis, as T or N is.
    for place, (name, bare) in enumerate(zip(names, _bare(names), strict=True)):
        told[place] = None if name in ("T", "N") or bare in species else told[place]
    places = [told.index(axis) for axis in axes if told.count(axis) == 1]
    if "columns" in given or _are_named(species, names):
        values = _columns(log, given, count, species)
    else:
        measured = csv_columns.measured_columns(log.header, log.rows, log.time)
        values = [place for place in measured if told[place] not in AXIS_NAMES]
    is_deeper = any(axis in told for axis in AXIS_NAMES[len(axes) :]) and "columns" not in given
    if len(places) < len(axes) or log.time in places or len(values) != count or is_deeper:
        hint = ". Pick that with --column, or remove the others" * (len(values) > count)
        listed = ", ".join(map(repr, names[:12]))
        raise InputError(f"line {number} names {listed}, but {needs}{hint}")
    return places, values
