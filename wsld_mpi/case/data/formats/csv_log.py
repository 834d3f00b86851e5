"""The header, the rows and the series in time of a table that a logger or a spreadsheet wrote."""

import re
from collections import Counter
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from wsld_mpi.case.data.dates import Dates, read_dates, split_stamp
from wsld_mpi.case.data.formats import csv_columns, csv_text
from wsld_mpi.case.data.formats.csv_text import COMMENT, Cells, Dialect, Line, Row
from wsld_mpi.case.data.names import POSITION_WORDS, axis_named, first_word
from wsld_mpi.case.data.stored import Dimension, Request, Stored
from wsld_mpi.errors import InputError
from wsld_mpi.grid import Array

_CONTINUES = re.compile(r"(?i)\d\d?:\d\d[-+0-9:.,z]*(?: ?[ap]\.?m\.?)?|[ap]\.?m\.?|utc|gmt|z")
_ZONE = re.compile(r"[ECMP][SD]T|[CE]ES?T|MES?Z|[BIJ]ST")  # between spaces; others may be remarks
_NUMBER, _STAMP, _TEXT = "nst"


class _Layout(NamedTuple):
    dialect: Dialect
    kinds: str  # of the cells of a usual row
    joined: list[int]  # the cells that continue a date in the cell before


@dataclass(frozen=True)
class Log:
    """Columns are named by their places."""

    header: Row
    rows: list[Row]
    time: int
    width: int
    dialect: Dialect
    has_stamps: bool  # dates or times of day, in its column of times

    def values(self, column: int) -> Array:
        """NaN in the gaps."""
        dialect, (number, names) = self.dialect, self.header
        if column >= self.width and dialect.delimiter == " ":
            raise InputError(
                f"line {number}: names {len(names)} columns, but the rows have {self.width}; a "
                "name with spaces needs quotes"
            )
        cells = csv_columns.column_of(self.rows, column)
        times = [] if self.has_stamps else csv_columns.column_of(self.rows, self.time)
        csv_text.refuse_thousands(cells + times, dialect, self._doubts_points(cells))
        return np.array([dialect.value(*each) for each in cells])

    def times(self, beside: int, request: Request) -> tuple[Array | Dates, Cells]:
        """With their text. The column `beside` holds values, whatever its name."""
        cells = csv_columns.column_of(self.rows, self.time)
        is_compact = request.has_time_unit and split_stamp(cells[0][1]) is not None
        if not (self.has_stamps or is_compact):
            return np.array([self.dialect.number(*each) for each in cells]), cells
        cells = csv_columns.whole_dates(self.header, self.rows, self.time, beside, request)
        name = "".join(self.header[1][self.time : self.time + 1])
        is_elapsed = bool(re.search("(?i)elapsed|duration", name))
        return read_dates(cells, request.date_order, is_elapsed), cells

    def _doubts_points(self, values: Cells) -> bool:
        """Where semicolons separate the cells, 1.050 beside 950 or 3,25 may be a thousand."""
        if self.dialect.delimiter == "," or not any("." in cell for _, cell in values):
            return False
        has_hundreds = any(cell.lstrip("-").isdigit() and len(cell) > 2 for _, cell in values)
        return (has_hundreds and self.dialect.delimiter == ";") or any(
            "," in cell and csv_text.looks_numeric(cell) for _, row in self.rows for cell in row
        )


def read_series(lines: list[Line], request: Request) -> Stored | None:
    """None if the table is not a series in time."""
    log = find_log(lines, request) if request.along in ("", "t") else None
    if log is None:
        return None
    column = csv_columns.value_column(log.header, log.rows, log.width, log.time, request)
    values = log.values(column)
    positions, cells = log.times(column, request)
    kept = _advancing(positions, values, cells)
    positions = positions if isinstance(positions, Dates) else positions[kept]
    if len(kept) < 2:
        raise InputError(f"line {cells[0][0]} is its only row; a series needs two or more")
    rows, width = log.rows, log.width
    return Stored.in_memory(
        values[kept],
        [Dimension(len(kept), "t", "t", positions)],
        describe_gap=lambda index: csv_text.describe_cell(rows[kept[index[0]]], column, width),
    )


def find_log(lines: list[Line], request: Request) -> Log | None:
    """None if the table has no column of times."""
    layout = _detect(csv_text.sample_of(lines))
    if layout is None:
        return None
    dialect, kinds = layout.dialect, layout.kinds
    start = next(n for n, (_, text) in enumerate(lines) if _kinds(text, dialect) == kinds)
    header = _header(lines[:start], layout, request)
    sample = [(n, _split(text, dialect)[0]) for n, text in csv_text.sample_of(lines[start:])]
    dated = kinds.index(_STAMP) if _STAMP in kinds else None
    time = csv_columns.time_column(header, sample, dated, dialect, request)
    if time is None:
        return None
    if time >= len(kinds) or kinds[time] == _TEXT:
        number, cell = csv_columns.column_of(sample, time)[0]
        raise InputError(f"line {number}: {cell[:40]!r} is neither a number nor a date")
    width = len(kinds)
    if request.curves and dialect.delimiter != " ":
        # Where most rows end in gaps, the usual row does not show all columns.
        written = 1 + lines[start][1].count(dialect.delimiter) - len(layout.joined)
        width = max(width, min(written, 1 + request.curves))
    rows = _rows(lines, start, header, layout, time, width)
    return Log(header, rows, time, width, dialect, kinds[time] == _STAMP)


def _advancing(clock: Array | Dates, values: Array, times: Cells) -> Array:
    """The rows to keep. A repeated date may be the end of summer time, so it is never dropped."""
    is_dated = isinstance(clock, Dates)
    steps = np.diff(clock.seconds if isinstance(clock, Dates) else clock)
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


def _split(text: str, dialect: Dialect) -> tuple[list[str], list[int]]:
    """The cells, with a date and its time of day as one; and the places of those joined so."""
    cells: list[str] = []
    joined: list[int] = []
    for place, cell in enumerate(dialect.cells(text)):
        is_zone = dialect.delimiter == " " and _ZONE.fullmatch(cell)
        if cells and (is_zone or _CONTINUES.fullmatch(cell)) and split_stamp(f"{cells[-1]} {cell}"):
            cells[-1] += f" {cell}"
            joined.append(place)
        else:
            cells.append(cell)
    return cells, joined


def _kind(cell: str, dialect: Dialect) -> str:
    is_number = dialect.is_number(cell.lstrip("< "))  # or a limit of detection
    return _NUMBER if is_number else _STAMP if split_stamp(cell) else _TEXT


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
        if dialect.delimiter == " " and best and best.dialect.delimiter == "\t":
            # A space within a cell must not split it, nor make a row of names such as "well 1".
            numeric = [kinds for kinds, _ in rows if 2 * kinds.count(_TEXT) < len(kinds)]
            if len(numeric) <= best_score[0]:
                continue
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
            names_axis = any(first_word(n) in POSITION_WORDS or axis_named(n) for n in names)
            names_duration = csv_columns.names_duration(names[0])
            if fits or has_column or names_axis:
                ranked.append(((has_column, fits, names_axis, names_duration, number), names))
    rank, names = max(ranked, default=((0,), []))
    return rank[-1], names


def _rows(
    lines: list[Line], start: int, header: Row, layout: _Layout, time: int, width: int
) -> list[Row]:
    """All below the header, but for units, comments, the header again, and closing words."""
    dialect = layout.dialect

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
            usual = len(layout.kinds)
            expected = f"other rows have {usual}"
            if header[0] and not is_short:
                expected = f"line {header[0]} names {len(header[1])}"
            raise InputError(f"line {number}: has {len(cells)} values, but {expected}")
    return rows[first:]
