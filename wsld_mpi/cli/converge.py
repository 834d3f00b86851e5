"""`converge`: errors and observed orders under refinement."""

import argparse
import textwrap
from pathlib import Path
from typing import Any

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
    for number, level in enumerate(study.run()):
        if comm.rank == 0:
            if not number:
                _print_header(study, level)
            _print_level(level)
    verdict = study.verdict()
    if comm.rank == 0:
        print("\n".join(textwrap.fill(line, 100) for line in verdict))
    on_root(comm, lambda: _save(outputs, study, options.refine))
    return 0


def _cells(level: Level) -> str:
    return "x".join(map(str, level.setup.grid.cells))


def _print_header(study: Refinement, first: Level) -> None:
    if not study.has_exact:
        print("With no problem.exact, the error is the difference from the level before.")
    own = f" {'of its size':>12}  species" * bool(first.species)
    print(f"{'cells':>14} {'steps':>9} {'max error':>12} {'order':>6}{own}")


def _print_level(level: Level) -> None:
    error, order, share = (
        "-" if value is None else format(value, style)
        for value, style in ((level.error, ".4e"), (level.order, ".2f"), (level.share, ".1e"))
    )
    own = f" {share:>12}  {level.species}" * bool(level.species)
    print(f"{_cells(level):>14} {level.setup.time.steps:>9} {error:>12} {order:>6}{own}")


def _row(level: Level) -> dict[str, Any]:
    time, spacing = level.setup.time, level.setup.grid.spacing[0]
    row = {"cells": _cells(level), "steps": time.steps, "h": spacing, "tau": time.tau}
    row |= {"error": level.error, "order": level.order}
    return row | ({"share": level.share, "species": level.species} if level.species else {})


def _save(paths: list[Path], study: Refinement, refine: str) -> None:
    rows = [_row(level) for levels in study.levels.values() for level in levels]
    label, column = ("time step τ", "tau") if refine == "time" else ("cell width h", "h")
    labels = next(iter(study.levels.values()))[0].setup.labels
    quantities = {"h": "x", "tau": "t", "error": "u"}
    if len({labels.of(name).unit("u") for name in study.levels}) > 1:
        del quantities["error"]
    lines: dict[str, list[tuple[float, float]]] = {name: [] for name in study.levels}
    for row in (row for row in rows if row["error"]):
        lines[row.get("species", "")].append((row[column], row.get("share", row["error"])))
    for path in paths:
        if path.suffix.lower() == ".csv":
            header = [labels.heading(name, quantities.get(name, "")) for name in rows[0]]
            save_table(path, header, ([*row.values()] for row in rows))
        else:
            drawn, error = labels.for_figures(), "maximum error at the final time"
            error = drawn.heading(error, "u") if "" in lines else f"{error}, over its species' size"
            headings = drawn.heading(label, quantities[column]), error
            save_figure(path, convergence(headings, lines, study.expected))
