"""Measured curves and samples to fit a case to: from a logger's table, or from arrays."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, replace
from datetime import timedelta
from pathlib import Path
from typing import Any

import numpy as np

from wsld_mpi.case.data import conventions, markers
from wsld_mpi.case.data.dates import Clock, Dates, as_case_times, date_order
from wsld_mpi.case.data.files import read_table
from wsld_mpi.case.data.formats import csv_columns, csv_text
from wsld_mpi.case.data.formats.csv_log import Log, find_log
from wsld_mpi.case.data.names import POSITION_WORDS, axis_named, first_word, plane_axis
from wsld_mpi.case.data.stored import Request
from wsld_mpi.case.setup import Setup
from wsld_mpi.case.table import Table, as_list, naming, show
from wsld_mpi.errors import InputError
from wsld_mpi.grid import AXIS_NAMES, Array
from wsld_mpi.units import Ends, range_text

KEYS = ("file", "columns", "time_column", "time_unit", "origin", "date_order", "marker")
_SAME_PLACE = 1e-6  # of the run or the domain: numbers saved with few digits


@dataclass(frozen=True)
class Observations:
    t: Array
    places: Array  # (rows, axes) of samples; curves have no axes
    u: Array  # (rows, curves), with NaN in the gaps
    notes: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()
    clock: Clock | None = None

    def rows(self, index: Array) -> "Observations":
        return replace(self, t=self.t[index], places=self.places[index], u=self.u[index])

    def column(self, number: int) -> "Observations":
        """With no gaps, and in one order whatever that of the rows: oldest first."""
        alone = replace(self, u=self.u[:, number])
        order = np.lexsort([alone.u, *self.places.T, self.t])
        return alone.rows(order[~np.isnan(alone.u[order])])


def read_observations(given: Any, setup: Setup, curves: int) -> Observations:
    """`given` is a path, a mapping of `KEYS`, or the arrays (t, u)."""
    with _opened("observed", given) as table:
        if table is None:
            return _checked(_of_arrays(given, curves), setup)
        log, request = _log(table, setup, curves)
        columns = _columns(log, table, curves)
        times, cells = log.times(columns[0], request)
        if isinstance(times, Dates) and (is_back := np.diff(times.seconds) < 0).any():
            number, text = cells[1 + int(np.argmax(is_back))]
            raise InputError(
                f"line {number}: the clock runs backward at {text!r}. Sort the rows, oldest first, "
                "and give the dates in UTC if summer time ended there"
            )
        return _checked(_of_log(log, times, [], columns, table, setup, None), setup)


def read_samples(given: Any, setup: Setup, known: Clock | None = None) -> Observations:
    """`given` is a path, a mapping of `KEYS`, or rows of t, the position and the value."""
    with _opened("profiles", given) as table:
        if table is None:
            return _checked(_of_rows(given, setup.grid.names), setup)
        log, request = _log(table, setup, setup.grid.dimension + 1)
        *axes, column = _sample_columns(log, table, setup.grid.names)
        times, _ = log.times(column, request)
        if isinstance(times, Dates):  # the first row need not be the oldest
            lead = times.seconds.min()
            is_elapsed = times.first is None and lead >= 0
            first = times.first and times.first + timedelta(seconds=lead)
            times = times if is_elapsed else Dates(first, times.seconds - lead)
        return _checked(_of_log(log, times, axes, [column], table, setup, known), setup)


@contextmanager
def _opened(key: str, given: Any) -> Iterator[Table | None]:
    """None for arrays. Errors get the name of the file, or else the key."""
    given = {"file": given} if isinstance(given, str | Path) else given
    table = Table("", given, {}) if isinstance(given, Mapping) else None
    if table is not None:
        with naming(key):
            table.allow(KEYS)
            key = table.read("file", str)
    with naming(key):
        yield table


def _as_real(given: Any) -> Array:
    if np.asarray(given).dtype.kind in "mMc":
        raise TypeError
    return np.ma.filled(np.ma.asarray(given, float), np.nan)


def _of_arrays(given: Any, curves: int) -> Observations:
    try:
        t, u = map(_as_real, given)
    except (TypeError, ValueError):
        raise InputError(f"expected a path, or (t, u) of real numbers, not {show(given)}") from None
    u = u[:, None] if u.ndim == 1 else u
    if t.ndim != 1 or u.shape != (len(t), curves):
        raise InputError(
            f"t has the shape {t.shape} and u has {u.shape}, but u needs a row for each time and "
            f"{curves} column(s), one for each curve"
        )
    return Observations(t, u[:, :0], u)


def _of_rows(given: Any, axes: tuple[str, ...]) -> Observations:
    expected = f"expected a path, or rows of real numbers (t, {', '.join(axes)}, value)"
    try:
        rows = _as_real(given)
    except (TypeError, ValueError):
        raise InputError(f"{expected}, not {show(given)}") from None
    if rows.shape[1:] != (len(axes) + 2,):
        raise InputError(f"{expected}, not an array of shape {rows.shape}")
    return Observations(rows[:, 0], rows[:, 1:-1], rows[:, -1:])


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
    log = find_log(read_table(Path(given.read("file", str)).expanduser()), request)
    if log is None:
        raise InputError("holds no rows of a time and numbers")
    return log, request


def _of_log(
    log: Log,
    times: Array | Dates,
    axes: list[int],
    columns: list[int],
    given: Table,
    setup: Setup,
    known: Clock | None,
) -> Observations:
    try:
        values, notes = np.column_stack([log.values(each) for each in axes + columns]), []
    except InputError as error:
        hint = ". Leave a value below the detection limit empty" * ("'<" in str(error))
        raise InputError(f"{error}{hint}") from None
    places, u = np.hsplit(values, [len(axes)])
    for row in np.flatnonzero(np.isnan(places).any(axis=1) & ~np.isnan(u[:, 0])):
        raise InputError(f"line {log.rows[row][0]}: has a value, but lacks a coordinate")
    found = {*markers.survey([u]).markers}
    found |= {given.read("marker", given.as_number)} if "marker" in given else set()
    for marker in sorted(found):
        u[is_marked := conventions.matches(u, marker)] = np.nan
        notes.append(f"{is_marked.sum()} value(s) of {marker:g} are taken as gaps")
    known = known or next((data.clock for data in setup.data if data.clock), None)
    (t,), clock = as_case_times([times], given, "--time-unit s, min, h or d", known)
    if clock:
        notes.append(f't counts in "{clock.unit}" from {clock.origin}')
    is_early = t < setup.time.start - _SAME_PLACE * setup.time.duration
    if isinstance(times, Dates) and is_early.any() and not is_early.all():
        notes.append(f"{is_early.sum()} row(s) from before the run's start are left out")
        u[is_early] = np.nan
    doubts = tuple(_doubts(clock, setup) if clock else ())
    return Observations(t, places, u, tuple(notes), doubts, clock)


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


def _columns(log: Log, given: Table, curves: int) -> list[int]:
    """The places of the curves' columns."""
    number, names = log.header
    if "columns" in given:
        wanted = given.read("columns", lambda raw: [raw] if isinstance(raw, str) else as_list(raw))
        places = [csv_text.find_column(str(name), log.header) for name in wanted]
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
            "empty if nothing was measured; or pick them with --column"
        )
    return places


def _sample_columns(log: Log, given: Table, axes: tuple[str, ...]) -> list[int]:
    """The places of the coordinates, and of the value. With no header, they come in order."""
    number, names = log.header
    needs = f"the case needs the columns t, {', '.join(axes)} and one of values"
    if not names:
        if log.width != len(axes) + 2:
            raise InputError(f"has {log.width} columns and no header, but {needs}")
        return [place for place in range(log.width) if place != log.time]
    told = [
        "x" if first_word(name) in POSITION_WORDS else axis_named(name) or plane_axis(name)
        for name in names
    ]
    if len(axes) == 1 and "x" not in told and "y" not in told:  # a column may stand upright
        told = ["x" if axis == "z" else axis for axis in told]
    # A value may be named like an axis, as T or N is.
    told = [None if name in ("T", "N") else axis for name, axis in zip(names, told, strict=True)]
    places = [told.index(axis) for axis in axes if told.count(axis) == 1]
    if "columns" in given:
        values = _columns(log, given, 1)
    else:
        measured = csv_columns.measured_columns(log.header, log.rows, log.time)
        values = [place for place in measured if told[place] not in AXIS_NAMES]
    is_deeper = any(axis in told for axis in AXIS_NAMES[len(axes) :]) and "columns" not in given
    if len(places) < len(axes) or log.time in places or len(values) != 1 or is_deeper:
        hint = ". Pick that with --column, or remove the others" * (len(values) > 1)
        listed = ", ".join(map(repr, names[:12]))
        raise InputError(f"line {number} names {listed}, but {needs}{hint}")
    return places + values


def _checked(found: Observations, setup: Setup) -> Observations:
    """Without the rows that are all gaps."""
    found, time, grid = found.rows(~np.isnan(found.u).all(axis=1)), setup.time, setup.grid
    if not np.nan_to_num(found.u).any():
        raise InputError("holds no value other than 0")
    if (
        not (np.isfinite(found.t).all() and np.isfinite(found.places).all())
        or np.isinf(found.u).any()
    ):
        raise InputError("holds a time, a place or a value that is not finite")
    t = _within(found.t, (time.start, time.end), "its times", "run", "Lengthen")
    places = found.places.copy()
    for axis, x in enumerate(places.T):
        x[:] = _within(x, grid.ranges[axis], f"its values of {grid.names[axis]}", "domain", "Widen")
    return replace(found, t=t, places=places)


def _within(values: Array, ends: Ends, what: str, whole: str, cure: str) -> Array:
    slack = _SAME_PLACE * (ends[1] - ends[0])
    if values.min() < ends[0] - slack or values.max() > ends[1] + slack:
        raise InputError(
            f"{what} reach from {range_text((values.min(), values.max()))}, but the {whole} goes "
            f"from {range_text(ends)}. {cure} the {whole}, or leave those rows out"
        )
    return values.clip(*ends)
