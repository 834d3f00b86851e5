"""`check`: make a run's checks without solving. What it prints is itself a case."""

import argparse
from pathlib import Path

from mpi4py import MPI

from wsld_mpi.case.fitted import deviations
from wsld_mpi.cli.loading import read_source
from wsld_mpi.cli.progress import Warnings
from wsld_mpi.cli.report import grid_text
from wsld_mpi.errors import InputError
from wsld_mpi.model.storage import zone_count
from wsld_mpi.parallel.faults import on_root
from wsld_mpi.planning.plan import choices_of, make_plans, of_all
from wsld_mpi.planning.sizing import memory_per_rank, require_memory
from wsld_mpi.results import destination
from wsld_mpi.results.format import file_bytes
from wsld_mpi.running.findings import Findings
from wsld_mpi.running.job import build_together
from wsld_mpi.units import size_text


def main(options: argparse.Namespace, comm: MPI.Comm) -> int:
    if options.ranks is not None and options.ranks < 1:
        raise InputError(f"--ranks: must be 1 or more, not {options.ranks}")
    source = read_source(options, comm)
    setup = build_together(source, comm)
    if setup.output.has_bands:
        deviations(setup.document)
    ranks = options.ranks or comm.size
    require_memory(setup, comm, options.ranks)
    output = options.output or Path(f"{source.name}.h5")
    on_root(comm, lambda: destination.check_writable(output, setup))
    on_root(comm, lambda: destination.require_space(output, setup))
    plans = make_plans(setup, comm, measures=setup.is_small)
    warnings = of_all({name: Findings(plan).news(plan) for name, plan in plans.items()})
    notes = of_all({name: plan.notes + plan.hints for name, plan in plans.items()})
    described = on_root(comm, lambda: [data.describe() for data in setup.data])
    if comm.rank == 0:
        fields = sum(1 + zone_count(plan.given) for plan in plans.values())
        fields *= 3 if setup.time.order == 4 else 1
        checkpoint = size_text(8 * setup.grid.whole.size * fields)
        memory = size_text(
            max(memory_per_rank(setup, p.method.solver, ranks) for p in plans.values())
        )
        steps = "steady" if setup.time.is_steady else f"{setup.time.steps} steps"
        comments = [
            *(
                f"Data of {d.key}, {d.name!r}: {t}"
                for d, t in zip(setup.data, described, strict=True)
            ),
            *(f"{label.capitalize()}: {choice}" for label, choice in choices_of(plans).items()),
            *(f"Note: {note}" for note in notes),
            f"Memory per rank: about {memory} on {ranks} rank(s)",
            f"File size: {size_text(file_bytes(setup))}; a checkpoint: {checkpoint}",
            f"The case is valid: {grid_text(setup.grid.cells)}, {steps}",
        ]
        print(setup.to_toml(), *(f"# {each}." for each in comments), sep="\n", flush=True)
    for warning in warnings:  # last, or the case would scroll them out of view
        Warnings(speaks=comm.rank == 0).warn(warning)
    return 0
