"""Read a CSV table of positions and values, in whichever dialect it was saved."""

import csv
import math
import re
from collections import Counter
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from wsld_mpi.case.text import decode
from wsld_mpi.errors import InputError
from wsld_mpi.grid import AXIS_NAMES, Array

MAX_BYTES = 64 << 20
_SAMPLED_LINES = 500
_NUMBERS = {
    mark: re.compile(rf"[-+]?(?:[0-9]+[{mark}]?[0-9]*|[{mark}][0-9]+)(?:[eEdD][-+]?[0-9]+)?")
    for mark in ".,"
}
_COMMENT = re.compile(r"\s*#(?!N/A|NV\b|[A-Z/0]+[!?]|##+[,;\t])")  # not a spreadsheet's #DIV/0!
_THOUSANDS = re.compile(r"[-+]?[1-9][0-9]{0,2},[0-9]{3}")
_TYPOGRAPHY = str.maketrans({"−": "-", "–": "-", "\u00a0": " ", "\u202f": " ", "\u200b": None})
_AS_PYTHON = str.maketrans(",dD", ".ee")
_MISSING_WORDS = ("n/a", "na", "nan", "null", "none", "#n/a", "?", "-")
_POSITION_WORDS = ("position", "pos", "distance")

Line = tuple[int, str]  # with its number in the file


@dataclass(frozen=True)
class _Dialect:
    delimiter: str
    decimal: str
    remarks: frozenset[int] = frozenset()  # columns of text, which are passed over

    def cells(self, text: str) -> list[str]:
        if self.delimiter == " ":
            text = " ".join(text.split())
        try:
            (row,) = csv.reader([text], delimiter=self.delimiter, skipinitialspace=True)
        except csv.Error:
            return [text]
        cells = [cell.strip() for place, cell in enumerate(row) if place not in self.remarks]
        while cells and not cells[-1]:
            cells.pop()
        return cells

    def is_number(self, cell: str) -> bool:
        return _NUMBERS[self.decimal].fullmatch(cell) is not None

    def is_data(self, cells: list[str]) -> bool:
        return len(cells) > 1 and all(map(self.is_number, cells))


_DIALECTS = [_Dialect(delimiter, decimal) for delimiter in ",;\t |" for decimal in ".,"]


def read_table(path: Path, dimension: int) -> tuple[list[Array], Array]:
    """The positions along x, y, z, and the values indexed [z, y, x]."""
    if path.stat().st_size > MAX_BYTES:
        raise InputError("the limit for a CSV file is 64 MiB; save larger data as .npy or HDF5")
    text = decode(path.read_bytes()).translate(_TYPOGRAPHY)
    lines = [(n, line) for n, line in enumerate(text.split("\n"), 1) if line.strip(' \t,;|"')]
    sample = lines[:_SAMPLED_LINES] + lines[-_SAMPLED_LINES:]
    found = _detect(sample, _DIALECTS) or _detect(sample, _with_remarks(sample, dimension))
    if found is None:
        where = f"; line {lines[-1][0]} reads {lines[-1][1][:60]!r}" if lines else ""
        raise InputError(f"no line holds a position and a value{where}")
    dialect, width = found
    split = [(number, dialect.cells(line)) for number, line in lines]
    # A title may hold numbers too, but not as many as a row.
    start = next(i for i, (_, c) in enumerate(split) if dialect.is_data(c) and len(c) == width)
    header = _header(lines[:start], dialect, width)
    rows = [
        (number, cells) for number, cells in split[start:] if not _COMMENT.match("".join(cells[:1]))
    ]
    for number, cells in rows:
        _require_numbers(number, cells, dialect, width)
    _refuse_thousands(rows, dialect)
    columns = _choose_columns(header, width, dimension, rows[0][0])
    table = np.array([[float(row[c].translate(_AS_PYTHON)) for c in columns] for _, row in rows])
    return _as_grid(table, [number for number, _ in rows])


def _detect(lines: list[Line], dialects: list[_Dialect]) -> tuple[_Dialect, int] | None:
    """The dialect and the row length under which most lines are numbers."""
    votes: Counter[tuple[_Dialect, int]] = Counter()
    for dialect in dialects:
        rows = (dialect.cells(line) for _, line in lines)
        votes.update((dialect, len(cells)) for cells in rows if dialect.is_data(cells))
    return votes.most_common(1)[0][0] if votes else None


def _with_remarks(lines: list[Line], dimension: int) -> list[_Dialect]:
    """Dialects that skip columns with no number, if a header names the columns that are needed."""
    dialects = []
    for dialect in _DIALECTS:
        rows = [dialect.cells(line) for _, line in lines]
        numeric = {
            place for row in rows for place, cell in enumerate(row) if dialect.is_number(cell)
        }
        for row in rows:
            kept = {_name(cell) for place, cell in enumerate(row) if place in numeric}
            if kept == {*AXIS_NAMES[:dimension], "value"}:
                dialects.append(replace(dialect, remarks=frozenset(range(len(row))) - numeric))
                break
    return dialects


def _name(cell: str) -> str:
    return re.split(r"[\W_]", cell.lower())[0]


def _header(above: list[Line], dialect: _Dialect, width: int) -> tuple[int, list[str]]:
    """The line number and the names of the header. A broken row must not pass for a title."""
    candidates: list[tuple[int, list[str]]] = []
    suspects = []
    for number, line in above:
        # A unit in brackets is no column of its own.
        cells = dialect.cells(
            re.sub(r" *(\([^()]*\)|\[[^][]*\])", "", line).lstrip(
                " #%" if _COMMENT.match(line) else " %"
            )
        )
        numeric = [any(pattern.fullmatch(cell) for pattern in _NUMBERS.values()) for cell in cells]
        if not any(numeric) and not all(cell.lower() in _MISSING_WORDS for cell in cells):
            names = [*map(_name, cells)]
            if dialect.delimiter == " " and {*names[: width - 1]} <= {*AXIS_NAMES}:
                names = names[:width]  # the value's name may be several words
            candidates.append((number, names))
        elif not _COMMENT.match(line):
            may_be_title = dialect.delimiter == " " and not candidates
            if any(numeric[:1]) or (len(cells) == width and not may_be_title):
                suspects.append((number, cells))
    # The last line with a name for each column, or else one that speaks of an axis.
    ranked = [
        (len(names) == width, bool({*names} & {*AXIS_NAMES}), n, names) for n, names in candidates
    ]
    fits, names_axis, place, names = max(ranked, default=(False, False, 0, []))
    for number, cells in suspects:
        if not fits or number > place:
            _require_numbers(number, cells, dialect, width)
    return (place, names) if fits or names_axis else (0, [])


def _require_numbers(number: int, cells: list[str], dialect: _Dialect, width: int) -> None:
    for cell in cells:
        if not dialect.is_number(cell):
            found = f"{cell[:40]!r} is not a number like the others" if cell else "a cell is empty"
            raise InputError(f"line {number}: {found}")
    if len(cells) != width:
        raise InputError(f"line {number}: has {len(cells)} value(s) where other rows have {width}")


def _refuse_thousands(rows: list[tuple[int, list[str]]], dialect: _Dialect) -> None:
    if dialect.decimal == ",":
        marked = [(number, cell) for number, cells in rows for cell in cells if "," in cell]
        if marked and all(_THOUSANDS.fullmatch(cell) for _, cell in marked):
            raise InputError(
                f"line {marked[0][0]}: the comma in {marked[0][1]!r} may mark decimals or "
                "thousands; save the file with decimal points and no thousands separator"
            )


def _choose_columns(
    header: tuple[int, list[str]], width: int, dimension: int, first_row: int
) -> list[int]:
    """The columns of x, y, z and the value: by name where the header gives names."""
    number, names = header
    axes = list(AXIS_NAMES[:dimension])
    expected = f"expected the columns {', '.join(axes)}, value"
    if dimension == 1 and "x" not in names:
        names = ["x" if name in _POSITION_WORDS else name for name in names]
    if names and len(names) != width:
        raise InputError(f"line {number}: names {len(names)} columns, but the rows have {width}")
    if all(names.count(axis) == 1 for axis in axes):
        others = [c for c, name in enumerate(names) if name and name not in axes]
        values = [c for c in others if names[c] == "value"] or others
        if len(values) == 1 and not (len(others) > 1 and {*names} & {*AXIS_NAMES[dimension:]}):
            return [*map(names.index, axes), *values]
    if width != dimension + 1:
        raise InputError(f"line {number or first_row}: has {width} columns; {expected}")
    if dimension == 1 and names[:1] == ["value"]:
        return [1, 0]
    in_order = [*axes, "value"]
    if any(name in in_order and name != due for name, due in zip(names, in_order, strict=False)):
        raise InputError(f"line {number}: the header is ambiguous; {expected}")
    return list(range(width))


def _as_grid(table: Array, numbers: list[int]) -> tuple[list[Array], Array]:
    if not np.isfinite(table).all():
        raise InputError(f"line {numbers[np.argmin(np.isfinite(table).all(1))]}: is not finite")
    found = [np.unique(column, return_inverse=True) for column in table[:, :-1].T]
    positions = [unique for unique, _ in found]
    shape = tuple(len(unique) for unique in reversed(positions))
    places = np.ravel_multi_index([index for _, index in reversed(found)], shape)
    present, first, inverse = np.unique(places, return_index=True, return_inverse=True)
    clashes = np.flatnonzero(table[:, -1] != table[first[inverse], -1])
    if clashes.size:
        earlier = numbers[first[inverse[clashes[0]]]]
        raise InputError(
            f"line {numbers[clashes[0]]}: repeats the position of line {earlier} with another value"
        )
    if len(present) < math.prod(shape):
        gap = int(np.argmax(np.append(present != np.arange(len(present)), True)))
        index = np.unravel_index(gap, shape)[::-1]
        where = ", ".join(f"{AXIS_NAMES[a]} = {positions[a][i]:g}" for a, i in enumerate(index))
        near = numbers[first[min(gap, len(first) - 1)]]
        raise InputError(f"the rows do not fill a grid: {where} is missing, next to line {near}")
    return positions, table[first, -1].reshape(shape)
