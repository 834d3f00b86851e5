"""One column of a logger's table, as a series in time."""

import numpy as np

from wsld_mpi.case.data.dates import Dates
from wsld_mpi.case.data.formats import csv_columns, csv_text
from wsld_mpi.case.data.formats.csv_log import find_log
from wsld_mpi.case.data.formats.csv_text import Line
from wsld_mpi.case.data.stored import Dimension, Request, Stored
from wsld_mpi.errors import InputError
from wsld_mpi.grid import Array


def read_series(lines: list[Line], request: Request) -> Stored | None:
    """None if the table is not a series in time."""
    log = find_log(lines, request) if request.along in ("", "t") else None
    if log is None:
        return None
    column = csv_columns.value_column(log.header, log.rows, log.width, log.time, request)
    values = log.values(column)
    positions, cells = log.times(column, request)
    if isinstance(positions, Dates):
        kept = _advancing(positions.seconds, values, cells, is_dated=True)
    else:
        kept = _advancing(positions, values, cells, is_dated=False)
        positions = positions[kept]
    if len(kept) < 2:
        raise InputError(f"line {cells[0][0]} is its only row; a series needs two or more")
    rows, width = log.rows, log.width
    return Stored.in_memory(
        values[kept],
        [Dimension(len(kept), "t", "t", positions)],
        describe_gap=lambda index: csv_text.describe_cell(rows[kept[index[0]]], column, width),
    )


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
