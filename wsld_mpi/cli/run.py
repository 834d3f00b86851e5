"""`run`: solve a case into a file."""

import argparse
import time
from pathlib import Path

from mpi4py import MPI

from wsld_mpi.case.duration import parse_duration
from wsld_mpi.case.model import Setup
from wsld_mpi.case.table import naming
from wsld_mpi.cli import progress, report
from wsld_mpi.cli.dispatch import STOPPED
from wsld_mpi.cli.loading import read_source
from wsld_mpi.results.destination import Target
from wsld_mpi.results.reader import open_result
from wsld_mpi.running.job import Job, Outcome, build_together
from wsld_mpi.running.planning.plan import Plan
from wsld_mpi.running.schedule import Stop
from wsld_mpi.studies.estimate import estimate_error
from wsld_mpi.units import duration_text

_DIRECT_PAYS_FROM = 100 * 100  # unknowns
_DIRECT_PAYS_ITERATIONS = 2


def main(options: argparse.Namespace, comm: MPI.Comm) -> int:
    if options.wall_time is not None:
        with naming("--wall-time"):
            options.schedule.deadline = options.began + parse_duration(options.wall_time)
    source = read_source(options, comm)
    setup = build_together(source, comm)
    target = Target(
        options.output or Path(f"{source.name}.h5"),
        is_default=options.output is None,
        force=options.force,
        resume=options.resume,
        single_writer=options.single_writer,
    )
    observer = progress.Warnings(speaks=comm.rank == 0)
    if comm.rank == 0 and not options.quiet:
        observer = (progress.Bar if progress.is_on_terminal() else progress.Log)(setup.time)
    try:
        estimator = None if options.no_estimate else estimate_error
        job = Job(source, comm, observer, estimator, options.schedule)
        outcome = job.run_to_file(target)
    finally:
        observer.close()
    if not options.quiet and comm.rank == 0:
        suits_direct = _suits_direct(job.simulation.plan)
        _summarise(setup, outcome, comm.size, time.monotonic() - options.began, suits_direct)
    return STOPPED if outcome.stop else 0


def _suits_direct(plan: Plan) -> bool:
    """Factoring must be shared by many lines and steps."""
    setup = plan.equation.setup
    return (
        setup.solver.method != "direct"
        and setup.grid.dimension > 1
        and setup.grid.unknowns.size >= _DIRECT_PAYS_FROM
        and not any(axis.depends_on_time for axis in setup.axes)
        and plan.direct_obstacle is None
    )


def _summarise(
    setup: Setup, outcome: Outcome, ranks: int, seconds: float, suits_direct: bool
) -> None:
    assert outcome.path is not None
    steps = setup.time.steps
    if outcome.stop:
        cause = "a signal" if outcome.stop == Stop.SIGNAL else "the wall time"
        status = f"stopped by {cause} at step {outcome.last_step} of {steps}; go on with --resume"
    elif outcome.first_step == steps:
        status = "already finished"
    else:
        status = f"finished {steps} steps to t = {setup.time.end:g}"
    if 0 < outcome.first_step < steps:
        status += f" (resumed from step {outcome.first_step})"
    with open_result(outcome.path) as result:
        statistics, notes = report.statistics(result), outcome.notes + outcome.hints
        if suits_direct and result.diagnostics["iterations"].mean() >= _DIRECT_PAYS_ITERATIONS:
            notes.append('solver.method = "direct" would be several times faster for this case')
    report.print_lines(
        [
            ("status", status),
            ("grid", f"{report.grid_text(setup.grid.cells)} on {ranks} rank{'s' * (ranks > 1)}"),
            *statistics,
            *report.estimate_lines(outcome.estimate),
            ("total time", duration_text(seconds)),
            *(("note", note) for note in notes),
            ("result", str(outcome.path)),
        ]
    )
