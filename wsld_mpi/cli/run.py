"""`run`: solve a case into a file."""

import argparse
import time
from pathlib import Path

from mpi4py import MPI

from wsld_mpi.cli import progress, report
from wsld_mpi.cli.dispatch import STOPPED
from wsld_mpi.cli.loading import read_source, set_deadline
from wsld_mpi.planning.plan import Plan
from wsld_mpi.results.destination import Target
from wsld_mpi.results.reader import Result, open_result
from wsld_mpi.running.job import Job, Outcome, build_together
from wsld_mpi.running.schedule import Stop
from wsld_mpi.studies.estimate import estimate_error
from wsld_mpi.units import duration_text, position_text

_DIRECT_PAYS_FROM = 1000  # unknowns; with fewer, the time goes into calls that both solvers make
_DIRECT_MATCHES_RANKS = 2  # in 1D, GMRES on more ranks than this can be as fast
_LONG_RUN = 2.0  # seconds of stepping


def main(options: argparse.Namespace, comm: MPI.Comm) -> int:
    set_deadline(options)
    source = read_source(options, comm)
    source = source.override({"output.bands": True} if options.bands else {})
    setup = build_together(source, comm)
    target = Target(
        options.output or Path(f"{source.name}.h5"),
        is_default=options.output is None,
        force=options.force,
        resume=options.resume,
        single_writer=options.single_writer,
    )
    observer = progress.Warnings(speaks=comm.rank == 0)
    if comm.rank == 0 and not (options.quiet or setup.time.is_steady):
        observer = (progress.Bar if progress.is_on_terminal() else progress.Log)(setup.time)
    try:
        estimator = None if options.no_estimate else estimate_error
        job = Job(source, comm, observer, estimator, options.schedule)
        outcome = job.run_to_file(target)
    finally:
        observer.close()
    if not options.quiet and comm.rank == 0:
        _summarise(
            next(iter(job.simulation.plans.values())),
            outcome,
            comm.size,
            time.monotonic() - options.began,
        )
    return STOPPED if outcome.stop else 0


def _solver_notes(plan: Plan, result: Result, ranks: int) -> list[str]:
    setup, solver = plan.model.setup, plan.method.solver
    leaves_ranks_idle = setup.grid.dimension == 1 and ranks > 1
    if solver.is_direct:
        return ["in 1D the direct solver works on one rank only"] if leaves_ranks_idle else []
    if (
        solver.is_unsplit
        or setup.grid.periodic  # there GMRES is faster, and the direct solver slower
        or (leaves_ranks_idle and ranks > _DIRECT_MATCHES_RANKS)
        or setup.grid.unknowns.size < _DIRECT_PAYS_FROM
        or result.diagnostics["seconds"].mean() * setup.time.steps < _LONG_RUN
    ):
        return []
    return ['solver.method = "direct" would save much of the time of these steps']


def _summarise(plan: Plan, outcome: Outcome, ranks: int, seconds: float) -> None:
    assert outcome.path is not None
    setup = plan.given
    steps = setup.time.steps
    if outcome.stop:
        cause = "a signal" if outcome.stop == Stop.SIGNAL else "the wall time"
        status = f"stopped by {cause} at step {outcome.last_step} of {steps}; go on with --resume"
    elif outcome.first_step == steps:
        status = "already finished"
    elif setup.time.is_steady:
        status = "finished: found the steady state"
    else:
        status = f"finished {steps} steps to t = {position_text(setup.time.end, setup.time.start)}"
    if 0 < outcome.first_step < steps:
        status += f" (resumed from step {outcome.first_step})"
    with open_result(outcome.path) as result:
        statistics = report.statistics(result)
        notes = outcome.notes + outcome.hints + _solver_notes(plan, result, ranks)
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
