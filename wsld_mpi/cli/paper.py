"""`paper`: recompute Tables 1 and 2 with the solver, and draw Figures 1 and 2."""

import argparse
import math
import textwrap
from pathlib import Path
from typing import NamedTuple

from mpi4py import MPI

from wsld_mpi import examples
from wsld_mpi.case.source import Source, read_toml
from wsld_mpi.cli.outputs import PICTURES, choose_output, save_figure, save_table
from wsld_mpi.examples.published import COLUMNS, Column
from wsld_mpi.figures.analysis import generating_functions
from wsld_mpi.operators.shifts import Shifts
from wsld_mpi.parallel.faults import on_root, together
from wsld_mpi.studies.refinement import solve_to_end

_AGREEMENT = 1e-3
_TABLE_2 = (
    "Table 2 does not follow to the digit from the problem as the paper states it, though the "
    "order does. A dense solve of that problem gives the computed values, not the published ones."
)


class Row(NamedTuple):
    table: int
    shifts: str
    alpha: str
    inverse_h: int
    computed: float
    published: float


def main(options: argparse.Namespace, comm: MPI.Comm) -> int:
    kinds, given = (".csv", *PICTURES), options.output or [None]
    outputs = on_root(
        comm, lambda: [choose_output(p, "paper.png", kinds, options.force) for p in given]
    )
    # These grids are too small to share, so the ranks take a column each.
    rows: list[Row] = []
    for start in range(0, len(COLUMNS), comm.size):
        columns = COLUMNS[start : start + comm.size]
        with together(comm):
            own = [row for column in columns[comm.rank :][:1] for row in _compute(column)]
        for found in filter(None, comm.allgather(own)):
            rows += found
            if comm.rank == 0:
                _print_column(found)
    on_root(comm, lambda: _conclude(rows, outputs))
    return 0


def _compute(column: Column) -> list[Row]:
    source = Source(column.example, Path(), read_toml(examples.text(column.example), "example"))
    shifts, alphas = (", ".join(map(str, each)) for each in (column.shifts, column.alphas))
    rows = []
    for inverse_h, published in zip(column.inverse_spacings, column.errors, strict=True):
        solved = solve_to_end(source.override(column.settings(inverse_h)).build(), MPI.COMM_SELF)
        rows.append(Row(column.table, shifts, alphas, inverse_h, solved.error or 0.0, published))
    return rows


def _print_column(rows: list[Row]) -> None:
    print(f"Table {rows[0].table}, shifts ({rows[0].shifts}), alpha = {rows[0].alpha}")
    print(f"{'h':>6} {'computed':>12} {'order':>6} {'published':>12} {'difference':>11}")
    for before, row in zip([None, *rows], rows, strict=False):
        order = "-"
        if before is not None:
            order = (
                f"{math.log(before.computed / row.computed, row.inverse_h / before.inverse_h):.2f}"
            )
        print(
            f"{f'1/{row.inverse_h}':>6} {row.computed:>12.4e} {order:>6} {row.published:>12.4e} "
            f"{row.computed / row.published - 1:>+11.2%}"
        )
    print()


def _conclude(rows: list[Row], outputs: list[Path]) -> None:
    for table in (1, 2):
        gaps = [abs(row.computed / row.published - 1) for row in rows if row.table == table]
        verb = (
            "agrees with the paper to"
            if max(gaps) < _AGREEMENT
            else "differs from the paper by up to"
        )
        print(f"Table {table} {verb} {max(gaps):.2%}.")
    print(textwrap.fill(_TABLE_2, 100))
    for path in outputs:
        if path.suffix.lower() == ".csv":
            save_table(path, Row._fields, rows)
        else:
            save_figure(path, generating_functions([Shifts(2, (1, -2)), Shifts(2, (1, 2))], 1, 2))
