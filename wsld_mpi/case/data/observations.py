"""Measured curves to fit a case to: from a logger's table, or from arrays."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from wsld_mpi.case.data import conventions, markers
from wsld_mpi.case.data.dates import Clock, Dates, as_case_times, date_order
from wsld_mpi.case.data.files import read_table
from wsld_mpi.case.data.formats import csv_columns, csv_text
from wsld_mpi.case.data.formats.csv_log import Log, find_log
from wsld_mpi.case.data.stored import Request
from wsld_mpi.case.setup import Setup
from wsld_mpi.case.table import Table, as_list, naming, show
from wsld_mpi.errors import InputError
from wsld_mpi.grid import Array
from wsld_mpi.units import range_text

KEYS = ("file", "columns", "time_column", "time_unit", "origin", "date_order", "marker")
_SAME_TIME = 1e-6  # of the run: times saved with few digits


@dataclass(frozen=True)
class Observations:
    t: Array
    u: Array  # (times, curves), with NaN in the gaps
    notes: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()


def read_observations(given: Any, setup: Setup, curves: int) -> Observations:
    """`given` is a path, a mapping of `KEYS`, or the arrays (t, u)."""
    if isinstance(given, str | Path):
        given = {"file": given}
    if not isinstance(given, Mapping):
        with naming("observed"):
            return _checked(_of_arrays(given, curves), setup)
    table = Table("", given, {})
    with naming("observed"):
        table.allow(KEYS)
        name = table.read("file", str)
    with naming(name):
        return _checked(_of_file(Path(name).expanduser(), table, setup, curves), setup)


def _of_arrays(given: Any, curves: int) -> Observations:
    try:
        if any(np.asarray(each).dtype.kind in "mMc" for each in given):
            raise TypeError
        t, u = (np.ma.filled(np.ma.asarray(each, float), np.nan) for each in given)
    except (TypeError, ValueError):
        raise InputError(f"expected a path, or (t, u) of real numbers, not {show(given)}") from None
    u = u[:, None] if u.ndim == 1 else u
    if t.ndim != 1 or u.shape != (len(t), curves):
        raise InputError(
            f"t has the shape {t.shape} and u has {u.shape}, but u needs a row for each time and "
            f"{curves} column(s), one for each curve"
        )
    return Observations(t, u)


def _of_file(path: Path, given: Table, setup: Setup, curves: int) -> Observations:
    request = Request(
        setup.grid.names,
        time_column=given.read("time_column", str, ""),
        date_order=date_order(given),
        has_time_unit="time_unit" in given,
        is_signal=True,
        curves=curves,
    )
    log = find_log(read_table(path), request)
    if log is None:
        raise InputError("holds no rows of a time and numbers")
    columns = _columns(log, given, curves)
    try:
        u, notes = np.column_stack([log.values(column) for column in columns]), []
    except InputError as error:
        hint = ". Leave a value below the detection limit empty" * ("'<" in str(error))
        raise InputError(f"{error}{hint}") from None
    found = {*markers.survey([u]).markers}
    found |= {given.read("marker", given.as_number)} if "marker" in given else set()
    for marker in sorted(found):
        u[is_marked := conventions.matches(u, marker)] = np.nan
        notes.append(f"{is_marked.sum()} value(s) of {marker:g} are taken as gaps")
    times, cells = log.times(columns[0], request)
    if isinstance(times, Dates) and (np.diff(times.seconds) < 0).any():  # as when summer time ends
        number, text = cells[1 + int(np.argmax(np.diff(times.seconds) < 0))]
        raise InputError(
            f"line {number}: the clock runs backward at {text!r}. Sort the rows, oldest first, "
            "and give the dates in UTC if summer time ended there"
        )
    known = next((data.clock for data in setup.data if data.clock), None)
    (t,), clock = as_case_times([times], given, "--time-unit s, min, h or d", known)
    if clock:
        notes.append(f't counts in "{clock.unit}" from {clock.origin}')
    is_early = t < setup.time.start - _SAME_TIME * setup.time.duration
    if isinstance(times, Dates) and is_early.any() and not is_early.all():
        notes.append(f"{is_early.sum()} row(s) from before the run's start are left out")
        t, u = t[~is_early], u[~is_early]
    return Observations(t, u, tuple(notes), tuple(_doubts(clock, setup) if clock else ()))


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


def _checked(found: Observations, setup: Setup) -> Observations:
    """Without the rows that are all gaps."""
    has_values, time = ~np.isnan(found.u).all(axis=1), setup.time
    t, u = found.t[has_values], found.u[has_values]
    if not np.nan_to_num(u).any():
        raise InputError("holds no value other than 0")
    if not np.isfinite(t).all() or np.isinf(u).any():
        raise InputError("holds a time or a value that is not finite")
    slack = _SAME_TIME * time.duration
    if t.min() < time.start - slack or t.max() > time.end + slack:
        raise InputError(
            f"its times reach from {range_text((t.min(), t.max()))}, but the run goes from "
            f"{range_text((time.start, time.end))}. Lengthen the run, or leave those rows out"
        )
    return Observations(np.clip(t, time.start, time.end), u, found.notes, found.warnings)
