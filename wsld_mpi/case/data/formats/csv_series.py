"""A table in text of times and values, as a logger or a spreadsheet writes it."""

import re
from collections import Counter
from typing import NamedTuple

import numpy as np

from wsld_mpi.case.data.dates import Dates, read_dates, split_stamp
from wsld_mpi.case.data.formats import csv_text
from wsld_mpi.case.data.formats.csv_text import COMMENT, Dialect, Line, Row
from wsld_mpi.case.data.names import axis_named, first_word
from wsld_mpi.case.data.stored import Dimension, Request, Stored
from wsld_mpi.errors import InputError
from wsld_mpi.grid import AXIS_NAMES, Array

_DURATIONS = re.compile(r"(second|sec|minute|min|hour|hr|day|year)s?")  # names of a first column
_COUNTERS = ("", "record", "rec", "no", "nr", "index", "row", "id", "unnamed")
_CLOCK = re.compile(r"[0-9]{1,2}:[0-9][0-9][0-9:.,+\-zZ]*(?: ?[aApP]\.?[mM]\.?)?")
_AFTER_CLOCK = re.compile(r"(?i)[ap]\.?m\.?|utc|gmt|z")
_NUMBER, _STAMP, _TEXT = "nst"


class _Layout(NamedTuple):
    dialect: Dialect
    kinds: str  # of the cells of a usual row
    joined: list[int]  # the cells that continue a date in the cell before


def read_series(lines: list[Line], request: Request) -> Stored | None:
    """None if the table is not a series in time."""
    layout = _detect(csv_text.sample_of(lines))
    if layout is None or request.along not in ("", "t"):
        return None
    dialect, width = layout.dialect, len(layout.kinds)
    start = next(n for n, (_, text) in enumerate(lines) if _kinds(text, dialect) == layout.kinds)
    header = _header(lines[:start], layout, request)
    time = _time_column(header[1], layout.kinds, request)
    if time is None:
        return None
    rows = _rows(lines, start, header, layout, time)
    value = _value_column(header, rows, width, time, request)
    times, values = ([(n, "".join(cells[c : c + 1])) for n, cells in rows] for c in (time, value))
    is_dated = layout.kinds[time] == _STAMP or bool(
        request.has_time_unit and split_stamp(times[0][1])
    )
    csv_text.refuse_thousands(values + ([] if is_dated else times), dialect)
    positions: Array | Dates
    if is_dated:
        positions = read_dates(times, request.date_order)
        clock = positions.seconds
    else:
        positions = clock = np.array([dialect.number(*each) for each in times])
    numbers = np.array([dialect.value(*each) for each in values])
    kept = _advancing(clock, numbers, times, is_dated)
    positions = positions if isinstance(positions, Dates) else clock[kept]
    if len(kept) < 2:
        raise InputError(f"line {times[0][0]} is its only row; a series needs two or more")
    return Stored.in_memory(
        numbers[kept],
        [Dimension(len(kept), "t", "t", positions)],
        describe_gap=lambda index: csv_text.describe_cell(rows[kept[index[0]]], value, width),
    )


def _split(text: str, dialect: Dialect) -> tuple[list[str], list[int]]:
    """The cells, with a date and its time of day as one; and the places of those joined so."""
    cells: list[str] = []
    joined: list[int] = []
    for place, cell in enumerate(dialect.cells(text)):
        may_continue = _CLOCK.fullmatch(cell) or _AFTER_CLOCK.fullmatch(cell)
        if cells and may_continue and split_stamp(f"{cells[-1]} {cell}"):
            cells[-1] += f" {cell}"
            joined.append(place)
        else:
            cells.append(cell)
    return cells, joined


def _kind(cell: str, dialect: Dialect) -> str:
    return _NUMBER if dialect.is_number(cell) else _STAMP if split_stamp(cell) else _TEXT


def _kinds(text: str, dialect: Dialect) -> str:
    return "".join(_kind(cell, dialect) for cell in _split(text, dialect)[0])


def _detect(lines: list[Line]) -> _Layout | None:
    """The dialect under which most lines have a time and a number, and the least else."""
    best, best_score = None, (0, 0)
    for dialect in csv_text.DIALECTS:
        if dialect.delimiter != " " and not any(dialect.delimiter in text for _, text in lines):
            continue
        found = [(_kinds(text, dialect), text) for _, text in lines if not COMMENT.match(text)]
        rows = [(k, text) for k, text in found if _NUMBER in k and len(k) - k.count(_TEXT) > 1]
        if (
            dialect.delimiter == " "
            and best
            and best.dialect.delimiter == "\t"
            and len(rows) <= best_score[0]
        ):
            continue  # a space within a cell must not split it
        score = len(rows), sum(len(kinds) - 2 * kinds.count(_TEXT) for kinds, _ in rows)
        if rows and (best is None or score > best_score):
            # On a tie the later rows count, since a title comes first.
            usual = Counter(kinds for kinds, _ in reversed(rows)).most_common(1)[0][0]
            joined = _split(dict(rows)[usual], dialect)[1]
            best, best_score = _Layout(dialect, usual, joined), score
    return best


def _header(above: list[Line], layout: _Layout, request: Request) -> Row:
    """The last line of names that has the most to say for it; a row of units has less."""
    dialect, width, ranked = layout.dialect, len(layout.kinds), []
    for number, text in above:
        names = dialect.names(text)
        if len(names) > 1 and all(_kind(name, dialect) == _TEXT for name in names):
            if len(names) >= width + len(layout.joined):
                names = [name for place, name in enumerate(names) if place not in layout.joined]
            has_column = bool(request.column and csv_text.columns_named(request.column, names))
            fits = len(names) == width or (len(names) > width and dialect.delimiter != " ")
            names_axis = any(
                first_word(n) in csv_text.POSITION_WORDS or axis_named(n) for n in names
            )
            names_duration = bool(_DURATIONS.fullmatch(first_word(names[0])))
            if fits or has_column or names_axis:
                ranked.append(((has_column, fits, names_axis, names_duration, number), names))
    rank, names = max(ranked, default=((0,), []))
    return rank[-1], names


def _time_column(names: list[str], kinds: str, request: Request) -> int | None:
    chosen = csv_text.columns_named(request.column, names) if request.column else []
    words = ["" if place in chosen else first_word(name) for place, name in enumerate(names)]
    is_known = request.along == "t" or request.is_signal
    if {*words} & {*AXIS_NAMES} and not is_known:
        return None
    if _STAMP in kinds:
        return kinds.index(_STAMP)
    for place, word in enumerate(words[: len(kinds)]):
        if axis_named(word) == "t" or (not place and _DURATIONS.fullmatch(word)):
            # After the first column, a capital T is a temperature or a transmissivity.
            if not place or word != "t" or names[place][0] == "t":
                return place
        elif (axis_named(word) or word in csv_text.POSITION_WORDS) and not is_known:
            return None
    return next((n for n in range(len(kinds)) if n not in chosen), 0) if is_known else None


def _rows(lines: list[Line], start: int, header: Row, layout: _Layout, time: int) -> list[Row]:
    """All below the header, but for units, comments, the header again, and closing words."""
    dialect, width = layout.dialect, max(len(layout.kinds), len(header[1]))

    def has_time(cells: list[str]) -> bool:
        return _kind("".join(cells[time : time + 1]), dialect) == layout.kinds[time]

    repeated = dict(lines[:start]).get(header[0])
    while not header[0] and start and has_time(_split(lines[start - 1][1], dialect)[0]):
        start -= 1
    rows = [
        (number, _split(text, dialect)[0])
        for number, text in (lines if header[0] else lines[start:])
        if number > header[0] and text != repeated and not COMMENT.match(text)
    ]
    is_data = (has_time(cells) or not csv_text.is_units(cells) for _, cells in rows)
    first = next((n for n, found in enumerate(is_data) if found), 0)
    while len(rows) > 1 and not re.search(r"\d", "".join(rows[-1][1])):
        rows.pop()
    for number, cells in rows[first:]:
        # Between spaces, there is no telling which cell is the missing one.
        is_short = dialect.delimiter == " " and 1 < len(cells) < len(layout.kinds)
        if is_short or len(cells) > (len(header[1]) or width):
            expected = (
                f"line {header[0]} names {len(header[1])}" if header[0] else f"others {width}"
            )
            raise InputError(f"line {number}: has {len(cells)} values, but {expected}")
    return rows[first:]


def _value_column(header: Row, rows: list[Row], width: int, time: int, request: Request) -> int:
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

    def is_remark(place: int) -> bool:
        cells = [cell for _, row in rows for cell in row[place : place + 1]]
        is_worded = any(cell.lower() not in csv_text.MISSING_WORDS for cell in cells)
        return is_worded and not any(re.match(r"[-+<>.]? ?\d", cell) for cell in cells)

    others = [
        place
        for place, word in enumerate(map(first_word, names))
        if place != time and word not in _COUNTERS and not is_remark(place)
    ]
    found = [place for place in others if first_word(names[place]) == "value"] or others
    if len(found) != 1:
        listed = ", ".join(repr(names[place]) for place in found[:12] or range(len(names)))
        raise InputError(f'line {number}: choose one of {listed} with column = "…"')
    return found[0]


def _advancing(clock: Array, values: Array, times: list[tuple[int, str]], is_dated: bool) -> Array:
    """The rows to keep. A repeated date may be the end of summer time, so it is never dropped."""
    steps = np.diff(clock)
    repeats = (steps == 0) & (values[1:] == values[:-1]) & (not is_dated)
    if (wrong := (steps <= 0) & ~repeats).any():
        row = int(np.argmax(wrong))
        (before, earlier), (number, later) = times[row : row + 2]
        cure = "Sort the rows, oldest first"
        if not steps[row]:
            cure = 'Keep one of the two; for a value that jumps, set interpolation = "previous"'
        if is_dated and steps[row] >= -3600:
            cure += ". If summer time ended there, give the dates in UTC or with their offset"
        raise InputError(
            f"line {number}: the clock {'runs backward' if steps[row] else 'stands still'}: "
            f"{later!r} follows {earlier!r} of line {before}. {cure}"
        )
    return np.flatnonzero(np.append(True, ~repeats))
