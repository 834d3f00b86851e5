"""The files that commands other than `run` write."""

import argparse
import csv
import os
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from wsld_mpi.errors import InputError, RunError
from wsld_mpi.results.budget import with_effluents, with_fluxes
from wsld_mpi.results.paths import numbered
from wsld_mpi.results.reader import Result, members_of

PICTURES = (".png", ".pdf", ".svg")


def choose_output(given: Path | None, default: str, suffixes: Sequence[str], force: bool) -> Path:
    """Check the name before any work is done. A default name is numbered if it is taken."""
    path = given or next(p for p in numbered(Path(default)) if force or not os.path.lexists(p))
    if path.suffix.lower() not in suffixes:
        raise InputError(f"--output {path}: the name must end in {', '.join(suffixes)}")
    if not os.path.isdir(path.parent) or not os.access(path.parent, os.W_OK) or os.path.isdir(path):
        raise InputError(f"--output {path}: cannot write there; is the folder missing or closed?")
    if os.path.exists(path) and os.path.getsize(path) and not force:
        raise InputError(f"--output {path}: exists; --force replaces it")
    return path


def chosen_members(result: Result, options: argparse.Namespace) -> list[Result]:
    """The species that `plot` or `export` is to show."""
    members, are_named = members_of(result, options.species), bool(options.species)
    if options.effluent:
        return with_effluents(members, are_named)
    return with_fluxes(members, are_named) if options.fluxes else members


@contextmanager
def saving(path: Path, announces: bool = True) -> Iterator[Path]:
    """Yield a temporary name, so that a failure leaves neither half a file nor a lost one."""
    partial = path.with_name(f".partial-{os.getpid()}{path.suffix.lower()}")
    try:
        yield partial
        partial.replace(path)
    except OSError as error:
        raise RunError(f"cannot write {path}: {error.strerror or error}") from None
    finally:
        partial.unlink(missing_ok=True)
    if announces:
        print(f"wrote {path}")


def save_table(path: Path, header: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
    with saving(path) as partial, partial.open("w", newline="", encoding="utf-8") as file:
        writer = csv.writer(file, lineterminator="\n")
        writer.writerow(header)
        writer.writerows(rows)


def save_figure(path: Path, figure: Any, announces: bool = True) -> None:
    with saving(path, announces) as partial:
        figure.savefig(partial, dpi=130)
