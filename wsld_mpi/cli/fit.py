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
    given = _measurements(options)
    sources = [read_source(options, comm, case) for case in (options.case, *options.others)]
    sources = [replace(each, text=each.text.replace(UNFINISHED, "")) for each in sources]
    outputs = on_root(comm, lambda: _choose_outputs(options, [each.name for each in sources]))
    fitting = Fitting(sources, given, _read_vary(options.vary), comm, options.schedule)
    writer = Writer(fitting, outputs, options.quiet)
    try:
        fitted = fitting.run(writer)
    except Interrupted:
        progress.Warnings(comm.rank == 0).warn(
            "the fit was interrupted in its first solve, so no file was written"
        )
        return STOPPED
    if not fitted.is_finished:
        listed = " and ".join(map(str, outputs))
        fitted.warnings.append(
            f"the fit was interrupted. The best values so far are in {listed}. To go on, fit that "
            "with the same options and another --output"
        )
    on_root(comm, lambda: writer.conclude(fitted, time.monotonic() - options.began))
    return 0 if fitted.is_finished else STOPPED


def _for_each_case(options: argparse.Namespace, option: str, each: int = 1) -> list[Any]:
    """The values of an option that is given `each` times for each case, or else never."""
    values, count = getattr(options, option) or [], each * (1 + len(options.others))
    values = [*dict.fromkeys(values)] if count == 1 else values
    if values and len(values) != count:
        times = {1: "once", 2: "twice"}.get(len(values), f"{len(values)} times")
        whole = "file of observations" if option == "sigma" else "case"
        raise InputError(
            f"--{option}: is given {times}, as {' and as '.join(map(str, values))}; give one for "
            f"each {whole}, {count} in all"
        )
    return values or [None] * count


def _measurements(options: argparse.Namespace) -> list[Measurements]:
    keys = {key: value for key in KEYS if (value := getattr(options, key, None)) is not None}
    # Of two files, the names of columns are for the curves.
    shared = {k: v for k, v in keys.items() if not options.observed or "column" not in k}
    has_both = bool(options.observed and options.profiles)
    sigmas = _for_each_case(options, "sigma", 1 + has_both)
    if has_both and options.sigma:
        sigmas = [*zip(sigmas[::2], sigmas[1::2], strict=True)]
    files = _for_each_case(options, "observed"), _for_each_case(options, "profiles")
    return [
        Measurements(
            None if observed is None else keys | {"file": observed},
            None if profiles is None else shared | {"file": profiles},
            flux=options.flux,
            effluent=options.effluent,
            species=options.species,
            log=options.log,
            weights=options.weights and _words(options.weights),
            sigma=sigma,
            power=options.power,
            window=options.window and _read_window(options.window),
        )
        for observed, profiles, sigma in zip(*files, sigmas, strict=False)
    ]


def _choose_outputs(options: argparse.Namespace, names: list[str]) -> list[Path]:
    chosen: list[Path] = []

    def is_new(path: Path) -> bool:
        return path.resolve() not in map(Path.resolve, chosen)

    def is_free(path: Path) -> bool:
        exists = any(map(os.path.lexists, (path, path.with_suffix(".png"))))
        return is_new(path) and (options.force or not exists)

    for name, given in zip(names, _for_each_case(options, "output"), strict=True):
        output = given or next(filter(is_free, numbered(Path(f"{name}-fitted.toml"))))
        if not is_new(output):
            raise InputError(f"--output {output}: each case needs a file of its own")
        choose_output(output, "", (".toml",), options.force)
        choose_output(output.with_suffix(".png"), "", (".png",), options.force)
        chosen.append(output)
    return chosen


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
