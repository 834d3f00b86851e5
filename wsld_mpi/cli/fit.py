"""`fit`: vary numbers of a case until its curves match measured ones."""

import argparse
import math
import os
import time
from dataclasses import replace
from pathlib import Path
from typing import Any

from mpi4py import MPI

from wsld_mpi.case.data.observed_files import KEYS
from wsld_mpi.cli import progress
from wsld_mpi.cli.dispatch import STOPPED
from wsld_mpi.cli.fit_output import UNFINISHED, Writer
from wsld_mpi.cli.loading import read_source, set_deadline
from wsld_mpi.cli.outputs import choose_output
from wsld_mpi.errors import InputError, Interrupted
from wsld_mpi.parallel.faults import on_root
from wsld_mpi.results.paths import numbered
from wsld_mpi.studies.fitting.measurements import Measurements
from wsld_mpi.studies.fitting.study import Fitting


def main(options: argparse.Namespace, comm: MPI.Comm) -> int:
    set_deadline(options)
    source = read_source(options, comm)
    source = replace(source, text=source.text.replace(UNFINISHED, ""))
    output = on_root(comm, lambda: _choose_output(options, source.name))
    fitting = Fitting(
        source, _measurements(options), _read_vary(options.vary), comm, options.schedule
    )
    writer = Writer(fitting, output, options.quiet)
    try:
        fitted = fitting.run(writer)
    except Interrupted:
        progress.Warnings(comm.rank == 0).warn(
            "the fit was interrupted in its first solve, so no file was written"
        )
        return STOPPED
    if not fitted.is_finished:
        fitted.warnings.append(
            f"the fit was interrupted. {output} holds its best values so far. To go on, fit that "
            "with the same options and another --output"
        )
    on_root(comm, lambda: writer.conclude(fitted, time.monotonic() - options.began))
    return 0 if fitted.is_finished else STOPPED


def _measurements(options: argparse.Namespace) -> Measurements:
    keys = {key: value for key in KEYS if (value := getattr(options, key)) is not None}
    # Of two files, the names of columns are for the curves.
    shared = {k: v for k, v in keys.items() if options.file is None or "column" not in k}
    sigma = options.sigma
    if len(sigma) > 1 and None in (options.file, options.profiles):
        raise InputError("--sigma: is given twice, for one file of observations; give only one")
    return Measurements(
        None if options.file is None else keys,
        None if options.profiles is None else shared | {"file": options.profiles},
        flux=options.flux,
        log=options.log,
        weights=options.weights and _words(options.weights),
        sigma=sigma if len(sigma) > 1 else next(iter(sigma), None),
        power=options.power,
        window=options.window and _read_window(options.window),
    )


def _choose_output(options: argparse.Namespace, name: str) -> Path:
    def is_free(path: Path) -> bool:
        return options.force or not any(map(os.path.lexists, (path, path.with_suffix(".png"))))

    output = options.output or next(filter(is_free, numbered(Path(f"{name}-fitted.toml"))))
    choose_output(output, "", (".toml",), options.force)
    choose_output(output.with_suffix(".png"), "", (".png",), options.force)
    return output


def _words(given: list[str]) -> list[str]:
    return " ".join(given).replace(",", " ").split()


def _read_range(text: str) -> tuple[float, float]:
    low, high = text.split(":")
    return float(low or -math.inf), float(high or math.inf)


def _read_window(text: str) -> tuple[float, float]:
    try:
        return _read_range(text)
    except ValueError:
        raise InputError(
            f"--window {text}: expected two of the case's times, as in 5:30 or 5:"
        ) from None


def _read_vary(given: list[str]) -> dict[str, Any]:
    vary: dict[str, Any] = {}
    for word in _words(given):
        name, has_bounds, bounds = word.partition("=")
        try:
            found = _read_range(bounds if has_bounds else ":")
            if name[:1].isdigit():
                raise ValueError
        except ValueError:
            raise InputError(
                f"--vary {word}: expected NAME or NAME=LOW:HIGH, as in D=0.1:2. The starting value "
                "is that of [define]"
            ) from None
        if name in vary:
            raise InputError(f"--vary {name}: is named twice")
        vary[name] = found
    return vary
