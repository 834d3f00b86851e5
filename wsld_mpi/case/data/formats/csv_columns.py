"""Which columns of a logger's table hold its times and its values."""

import re
from collections.abc import Sequence

import numpy as np

from wsld_mpi.case.data.dates import ONE_ZONE, split_stamp
from wsld_mpi.case.data.formats import csv_text
from wsld_mpi.case.data.formats.csv_text import Cells, Dialect, Row
from wsld_mpi.case.data.names import POSITION_WORDS, axis_named, axis_of, first_word, plane_axis
from wsld_mpi.case.data.stored import Request
from wsld_mpi.errors import InputError
from wsld_mpi.grid import AXIS_NAMES

_DURATIONS = (
    *("seconds", "secs", "minutes", "mins", "hours", "hrs", "days", "years", "totim", "duration"),
    *("sekunden", "minuten", "stunden", "tage", "secondes", "heures", "jours", "horas", "días"),
)
# Elsewhere these may be a part of a date, and a capital T a temperature or a transmissivity.
_ONLY_FIRST = ("second", "sec", "minute", "hour", "hr", "day", "year", "t")
_COUNTERS = ("", "record", "rec", "no", "nr", "index", "row", "id", "unnamed", "scan")
_TIMES_OF_DAY = ("time", "hour", "hhmm", "zeit", "uhrzeit", "heure", "hora", "ora", "tijd", "klo")
_ZONES = ("tz", "zone", "timezone")


def column_of(rows: Sequence[Row], place: int) -> Cells:
    return [(number, "".join(cells[place : place + 1])) for number, cells in rows]


def is_counter(name: str) -> bool:
    return first_word(name) in _COUNTERS


def names_duration(name: str) -> bool:
    return first_word(name) in (*_DURATIONS, *_ONLY_FIRST)


def _is_exported(names: Sequence[str]) -> bool:
    """`export --probes` gives each row's time twice: first as t, and last as a date."""
    has_probes = len(names) > 2 and all(" at x=" in name for name in names[1:-1])
    return has_probes and (first_word(names[0]), names[-1]) == ("t", "date")


def time_column(
    header: Row, sample: Sequence[Row], dated: int | None, dialect: Dialect, request: Request
) -> int | None:
    """None if the table is no series. `dated` is the first column of dates."""
    names, width = header[1], len(sample[0][1])
    if request.time_column:
        return csv_text.find_column(request.time_column, header)
    chosen = csv_text.columns_named(request.column, names) if request.column else []
    words = {n: first_word(name) for n, name in enumerate(names[:width]) if n not in chosen}
    words = {place: word for place, word in words.items() if word not in _COUNTERS}
    is_known = request.along == "t" or request.is_signal
    has_plane = {plane_axis(names[place]) for place in words} >= {"x", "y"}
    if not is_known and (has_plane or {*words.values()} & {*AXIS_NAMES}):
        return None
    if dated is not None:
        return 0 if _is_exported(names) and not request.has_time_unit else dated
    if request.curves and len(names) in (0, 1 + request.curves) and (0 in words or not names):
        timed = (n for n, word in words.items() if _names_time(names[n], word) and axis_named(word))
        return 0 if names and names_duration(names[0]) else next(timed, 0)
    named = [n for n, word in words.items() if _names_time(names[n], word)]
    named += [place for place, word in words.items() if word in _DURATIONS]
    named += [place for place in list(words)[:1] if words[place] in _ONLY_FIRST]
    if named and not is_known:
        before = (word for place, word in words.items() if place < named[0])
        has_position = any(axis_named(w) in AXIS_NAMES or w in POSITION_WORDS for w in before)
        # Travel times along a line, or on a plane, are values.
        is_value = named[0] == len(request.axes) == width - 1 and not chosen
        if has_position or (is_value and (width > 2 or _is_monotonic(sample, dialect))):
            return None
    if named or not is_known:
        return named[0] if named else None
    if not names or request.curves or width == 2 or len(words) + len(chosen) == 2:
        return next(iter(words), int(0 in chosen))
    raise InputError(f'line {header[0]}: choose the column of times with time_column = "…"')


def value_column(header: Row, rows: list[Row], width: int, time: int, request: Request) -> int:
    number, names = header
    if request.column:
        return csv_text.find_column(request.column, header)
    if max(width, len(names)) == 2:
        return 1 - time
    if not names:
        raise InputError(
            f"line {rows[0][0]}: has {width} columns and no header; name them, and choose one with "
            'column = "…"'
        )

    others = measured_columns(header, rows, time)
    found = [place for place in others if first_word(names[place]) == "value"] or others
    if len(found) != 1:
        listed = ", ".join(repr(names[place]) for place in found[:12] or range(len(names)))
        raise InputError(f'line {number}: choose one of {listed} with column = "…"')
    return found[0]


def measured_columns(header: Row, rows: list[Row], time: int) -> list[int]:
    """The named ones that hold neither the times, nor a count of the rows, nor remarks."""

    def is_remark(place: int) -> bool:
        cells = [cell for _, cell in column_of(rows, place)]
        is_worded = any(cell.lower() not in csv_text.MISSING_WORDS for cell in cells)
        return is_worded and not any(re.match(r"[-+<>.]? ?\d", cell) for cell in cells)

    times = (0, len(header[1]) - 1) if _is_exported(header[1]) else (time,)
    return [
        place
        for place, name in enumerate(header[1])
        if place not in times and not is_counter(name) and not is_remark(place)
    ]


def whole_dates(header: Row, rows: list[Row], time: int, value: int, request: Request) -> Cells:
    """The dates, with a time of day that stands in another column. No part of one is dropped."""
    dates, names = column_of(rows, time), header[1]
    lacks_clock = not any(":" in cell or (len(cell) > 8 and cell.isdigit()) for _, cell in dates)
    for place in (place for place in range(len(names)) if place not in (time, value)):
        word = first_word(names[place])
        if word in _ZONES and len({cell for _, cell in column_of(rows, place)}) > 1:
            raise InputError(f"line {header[0]}: the zone in {names[place]!r} changes; {ONE_ZONE}")
        if word in _TIMES_OF_DAY and lacks_clock:
            clocks = column_of(rows, place)
            if ":" in clocks[0][1] and split_stamp(clocks[0][1]):
                return [(n, f"{day} {c}") for (n, day), (_, c) in zip(dates, clocks, strict=True)]
            if not request.time_column:
                raise InputError(
                    f"line {clocks[0][0]}: {clocks[0][1]!r} under {names[place]!r} may be a time "
                    'of day. Write it as in 14:30, or choose one column with time_column = "…"'
                )
    return dates


def _names_time(name: str, word: str) -> bool:
    return axis_of(name, {}) == "t" and (word != "t" or name.startswith("t"))


def _is_monotonic(rows: Sequence[Row], dialect: Dialect) -> bool:
    steps = np.diff([dialect.number(*c) for c in column_of(rows, 0) if dialect.is_number(c[1])])
    return bool((steps >= 0).all() or (steps <= 0).all())
