"""Read the case and the wall time that a command names."""

import argparse

from mpi4py import MPI

from wsld_mpi.case.duration import parse_duration
from wsld_mpi.case.source import Source, load_source, parse_settings
from wsld_mpi.case.table import naming
from wsld_mpi.parallel.faults import on_root


def read_source(options: argparse.Namespace, comm: MPI.Comm, case: str | None = None) -> Source:
    """Only rank 0 reads the file, so all ranks see the same text."""
    name = options.case if case is None else case
    return on_root(comm, lambda: load_source(name).override(parse_settings(options.set)))


def set_deadline(options: argparse.Namespace) -> None:
    if options.wall_time is not None:
        with naming("--wall-time"):
            options.schedule.deadline = options.began + parse_duration(options.wall_time)
