"""A table in text of positions and values that fill a grid."""

import math
from collections import Counter
from dataclasses import replace

import numpy as np

from wsld_mpi.case.data.formats import csv_text
from wsld_mpi.case.data.formats.csv_text import COMMENT, MISSING_WORDS, Dialect, Line, Row
from wsld_mpi.case.data.names import POSITION_WORDS, axis_named, first_word, plane_axis
from wsld_mpi.case.data.stored import Dimension, Request, Stored
from wsld_mpi.errors import InputError
from wsld_mpi.grid import AXIS_NAMES, Array
from wsld_mpi.units import text_within

_LEAST_FILL = 0.25  # of the grid that the rows span: a catchment fills more, scattered points less


def read_grid(lines: list[Line], request: Request) -> Stored:
    sample = csv_text.sample_of(lines)
    found = _detect(sample, csv_text.DIALECTS) or _detect(sample, _with_remarks(sample, request))
    if found is None:
        where = f"; line {lines[-1][0]} reads {lines[-1][1][:60]!r}" if lines else ""
        raise InputError(f"no line holds a position and a value{where}")
    dialect, width = found
    split = [(number, dialect.cells(line)) for number, line in lines]
    # A title may hold numbers too, but not as many as a row.
    start = next(i for i, (_, c) in enumerate(split) if dialect.is_data(c) and len(c) == width)
    while start and _is_row_with_gap(split[start - 1][1], dialect, width):
        start -= 1
    header = _header(lines[:start], dialect, width, request)
    rows = [row for row in split[start:] if not COMMENT.match("".join(row[1][:1]))]
    for number, cells in rows:
        # Between spaces, there is no telling which cell is the missing one.
        if len(cells) > width or (len(cells) < width and dialect.delimiter == " "):
            _require_numbers(number, cells, dialect, width)
    padded = [(number, cells + [""] * (width - len(cells))) for number, cells in rows]
    axes, value = _choose_columns(header, padded, width, request)
    csv_text.refuse_thousands([(n, cell) for n, cells in rows for cell in cells], dialect)
    positions = {
        axis: np.array([dialect.number(number, cells[column]) for number, cells in padded])
        for axis, column in axes.items()
    }
    values = np.array([dialect.value(number, cells[value]) for number, cells in padded])
    dimensions, sources = _as_grid(positions, values, [number for number, _ in rows])

    def describe_gap(index: tuple[int, ...]) -> str:
        if sources[index] >= 0:
            return csv_text.describe_cell(rows[sources[index]], value, width)
        place = np.ravel_multi_index(index, sources.shape)
        near = next((n for n in sources.flat[place:] if n >= 0), sources.max())
        where = [
            f"{d.axis} = {text_within(along[n], (along[0], along[-1]))}"
            for d, n in zip(dimensions, index, strict=True)
            for along in [np.array(d.positions)]
        ]
        return (
            f"the rows do not fill a grid: {', '.join(where[::-1])} is missing, next to line "
            f"{rows[near][0]}"
        )

    grid = np.where(sources < 0, np.nan, values[sources])
    return Stored.in_memory(grid, dimensions, describe_gap=describe_gap, is_arranged=True)


def _detect(lines: list[Line], dialects: list[Dialect]) -> tuple[Dialect, int] | None:
    """The dialect and the row length under which most lines are numbers."""
    votes: Counter[tuple[Dialect, int]] = Counter()
    for dialect in dialects:
        rows = (dialect.cells(line) for _, line in lines)
        votes.update((dialect, len(cells)) for cells in rows if dialect.is_data(cells))
    return votes.most_common(1)[0][0] if votes else None


def _with_remarks(lines: list[Line], request: Request) -> list[Dialect]:
    """Dialects that skip columns with no number, if a header names the columns that are needed."""
    dialects, axes = [], {*request.axes}
    for dialect in csv_text.DIALECTS:
        rows = [dialect.cells(line) for _, line in lines]
        numeric = {
            place for row in rows for place, cell in enumerate(row) if dialect.is_number(cell)
        }
        for row in rows:
            kept = {name for n, name in enumerate(_plain_names(row, request)) if n in numeric}
            if kept > axes and (len(kept) == len(axes) + 1 or request.column):
                dialects.append(replace(dialect, remarks=frozenset(range(len(row))) - numeric))
                break
    return dialects


def _is_row_with_gap(cells: list[str], dialect: Dialect, width: int) -> bool:
    fits = len(cells) == width or (len(cells) == width - 1 and dialect.delimiter != " ")
    is_plain = all(dialect.is_number(cell) or cell.lower() in MISSING_WORDS for cell in cells)
    return fits and is_plain and dialect.is_number(cells[0])


def _header(above: list[Line], dialect: Dialect, width: int, request: Request) -> Row:
    """A broken row must not pass for a title."""
    candidates: list[Row] = []
    suspects = []
    for place, (number, line) in enumerate(above):
        cells = dialect.names(line)
        numeric = [*map(csv_text.looks_numeric, cells)]
        if not any(numeric) and not all(cell.lower() in MISSING_WORDS for cell in cells):
            if dialect.delimiter == " " and {*map(first_word, cells[: width - 1])} <= {*AXIS_NAMES}:
                cells = [*cells[: width - 1], " ".join(cells[width - 1 :])][: len(cells)]
            candidates.append((number, cells))
        elif not COMMENT.match(line):
            is_under_header = bool(candidates) and candidates[-1][0] == above[place - 1][0]
            may_be_title = dialect.delimiter == " " and not candidates
            is_suspect = any(numeric[:1]) or (len(cells) == width and not may_be_title)
            if is_suspect and not (is_under_header and csv_text.is_units(cells)):
                suspects.append((number, cells))

    # The last line with a name for each column, or else one that speaks of an axis.
    def rank(row: Row) -> tuple[bool, bool, bool, bool, int]:
        words = {*map(first_word, row[1])}
        has_column = bool(request.column and csv_text.columns_named(request.column, row[1]))
        has_alias = any(axis_named(w) or w in (*POSITION_WORDS, "value") for w in words)
        return len(row[1]) == width, has_column, bool(words & {*AXIS_NAMES}), has_alias, row[0]

    header = max(candidates, key=rank, default=(0, []))
    fits, _, names_axis, _, _ = rank(header)
    for number, cells in suspects:
        if not fits or number > header[0]:
            _require_numbers(number, cells, dialect, width)
    return header if fits or names_axis else (0, [])


def _require_numbers(number: int, cells: list[str], dialect: Dialect, width: int) -> None:
    for cell in cells:
        dialect.number(number, cell)
    if len(cells) != width:
        raise InputError(f"line {number}: has {len(cells)} value(s) where other rows have {width}")


def _choose_columns(
    header: Row, rows: list[Row], width: int, request: Request
) -> tuple[dict[str, int], int]:
    """The columns of the axes and that of the value: by name where the header gives names."""
    number, names = header[0], _plain_names(header[1], request)
    if names and len(names) != width:
        raise InputError(f"line {number}: names {len(names)} columns, but the rows have {width}")
    chosen = [csv_text.find_column(request.column, header)] if request.column else []
    names = ["value" if place in chosen else name for place, name in enumerate(names)]
    axes = list(request.along or request.axes)
    named = [axis for axis in (*request.axes, "t") if names.count(axis) == 1]
    in_space = [axis for axis in named if axis != "t"]
    if in_space and not request.along:
        columns = [*map(names.index, in_space)]
        places = {tuple(cells[c] for c in columns) for _, cells in rows}
        is_timed = "t" in named and width > len(named) and len(places) < len(rows)
        if in_space == axes or width == len(named) + 1:
            axes = named if is_timed else in_space
    expected = f"expected the columns {', '.join(axes)}, value"
    if all(names.count(axis) == 1 for axis in axes):
        others = [c for c, name in enumerate(names) if name and name not in axes]
        values = chosen or [c for c in others if names[c] == "value"] or others
        has_more_axes = len(others) > 1 and {*names} & {*AXIS_NAMES} - {*axes} and not chosen
        if len(values) == 1 and not has_more_axes:
            return {axis: names.index(axis) for axis in axes}, values[0]
    if chosen and chosen[0] >= len(axes) and not {*names} & {*AXIS_NAMES}:
        return {axis: place for place, axis in enumerate(axes)}, chosen[0]
    if width != len(axes) + 1:
        hint = (
            '. Name the value\'s with column = "…"'
            if names and not chosen and width > len(axes) + 1
            else ""
        )
        raise InputError(f"line {number or rows[0][0]}: has {width} columns; {expected}{hint}")
    if len(axes) == 1 and names[:1] == ["value"]:
        return {axes[0]: 1}, 0
    in_order = [*axes, "value"]
    if any(name in in_order and name != due for name, due in zip(names, in_order, strict=False)):
        raise InputError(f"line {number}: the header is ambiguous; {expected}")
    return {axis: place for place, axis in enumerate(axes)}, len(axes)


def _plain_names(cells: list[str], request: Request) -> list[str]:
    """Each column's first word, with x, y, z and t for their other names."""
    names, in_plane = [*map(first_word, cells)], [*map(plane_axis, cells)]
    if len(request.axes) > 1 and in_plane.count("x") == in_plane.count("y") == 1:
        names = [axis or name for axis, name in zip(in_plane, names, strict=True)]
    for axis in (axis for axis in (*request.axes, "t") if axis not in names):
        aliases = POSITION_WORDS if request.axes == (axis,) else ()
        names = [axis if name in aliases or axis_named(name) == axis else name for name in names]
    return names


def _as_grid(
    positions: dict[str, Array], values: Array, numbers: list[int]
) -> tuple[list[Dimension], Array]:
    """The dimensions, and for each point its row, or −1."""
    axes = sorted(positions, key="tzyx".index)
    found = [np.unique(positions[axis], return_inverse=True) for axis in axes]
    shape = tuple(len(unique) for unique, _ in found)
    if len(values) < _LEAST_FILL * math.prod(shape):
        sizes = " × ".join(map(str, shape[::-1]))
        raise InputError(
            f"the rows do not fill a grid: {len(values)} points have {sizes} "
            "positions, as scattered points or a rotated or curvilinear grid do. Interpolate them "
            "to a grid along x and y first, as scipy.interpolate.griddata does"
        )
    places = np.ravel_multi_index([index for _, index in found], shape)
    present, first, inverse = np.unique(places, return_index=True, return_inverse=True)
    clashes = np.flatnonzero(~np.isclose(values, values[first[inverse]], 0, 0, equal_nan=True))
    if clashes.size:
        earlier = numbers[first[inverse[clashes[0]]]]
        raise InputError(
            f"line {numbers[clashes[0]]}: repeats the position of line {earlier} with another value"
        )
    sources = np.full(shape, -1)
    sources.flat[present] = first
    return [Dimension(len(p), a, a, p) for a, (p, _) in zip(axes, found, strict=True)], sources
