"""`converge`: errors and observed orders under refinement."""

import argparse
import textwrap
from pathlib import Path

import numpy as np
from mpi4py import MPI

from wsld_mpi.cli.loading import read_source
from wsld_mpi.cli.outputs import PICTURES, choose_output, save_figure, save_table
from wsld_mpi.errors import InputError
from wsld_mpi.figures.analysis import convergence
from wsld_mpi.parallel.faults import on_root
from wsld_mpi.studies.refinement import Level, Refinement

_MOST_LEVELS = 20


def main(options: argparse.Namespace, comm: MPI.Comm) -> int:
    if options.levels is not None and not 2 <= options.levels <= _MOST_LEVELS:
        raise InputError(f"--levels: must be 2 to {_MOST_LEVELS}, not {options.levels}")
    kinds = (".csv", *PICTURES)
    outputs = on_root(
        comm, lambda: [choose_output(p, "", kinds, options.force) for p in options.output or ()]
    )
    study = Refinement(read_source(options, comm), options.levels, options.refine, comm)
    for level in study.run():
        if comm.rank == 0:
            _print_level(level, is_first=len(study.levels) == 1)
    verdict = study.verdict()
    if comm.rank == 0:
        print("\n".join(textwrap.fill(line, 100) for line in verdict))
    on_root(comm, lambda: _save(outputs, study, options.refine))
    return 0


def _cells(level: Level) -> str:
    return "x".join(map(str, level.setup.grid.cells))


def _print_level(level: Level, is_first: bool) -> None:
    if is_first:
        if level.setup.problem.exact is None:
            print("With no problem.exact, the error is the difference from the level before.")
        print(f"{'cells':>14} {'steps':>9} {'max error':>12} {'order':>6}")
    error = "-" if level.error is None else f"{level.error:.4e}"
    order = "-" if level.order is None else f"{level.order:.2f}"
    print(f"{_cells(level):>14} {level.setup.time.steps:>9} {error:>12} {order:>6}")


def _save(paths: list[Path], study: Refinement, refine: str) -> None:
    rows = []
    for level in study.levels:
        time, spacing = level.setup.time, level.setup.grid.spacing[0]
        rows.append((_cells(level), time.steps, spacing, time.tau, level.error, level.order))
    label, column = ("time step τ", 3) if refine == "time" else ("cell width h", 2)
    points = np.array([(row[column], row[4]) for row in rows if row[4]]).reshape(-1, 2)
    sizes, errors = points.T.tolist()
    for path in paths:
        if path.suffix.lower() == ".csv":
            save_table(path, ("cells", "steps", "h", "tau", "error", "order"), rows)
        else:
            save_figure(path, convergence(label, sizes, errors, study.expected))
