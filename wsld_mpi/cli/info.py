"""`info`: what was run, and how far it got."""

import argparse
import textwrap

from wsld_mpi.cli import report
from wsld_mpi.results.reader import open_result

_LISTED_TIMES = 24


def main(options: argparse.Namespace) -> int:
    with open_result(options.file) as result:
        steps, planned = len(result.diagnostics["iterations"]), result.planned_steps
        status = f"{result.status}, at step {steps} of {planned}"
        if result.status in ("stopped", "killed"):
            status += "; go on with --resume"
        times = [f"{t:.6g}" for t in result.t]
        if len(times) > _LISTED_TIMES:
            times[_LISTED_TIMES - 4 : -3] = ["..."]
        made_by = "wsld_mpi {wsld_mpi_version}, PETSc {petsc_version}, format {format_version}"
        probes, notes = result.probes, result.message.splitlines()
        notes += [result.estimate.warning] if result.estimate and result.estimate.warning else []
        report.print_lines(
            [
                ("result", str(options.file)),
                ("made by", made_by.format(**result.attributes)),
                ("status", status),
                ("grid", report.grid_text(n - 1 for n in reversed(result.u.shape[1:]))),
                ("snapshots", f"{len(result.t)} complete, at t = {', '.join(times) or '(none)'}"),
                *([("probes", f"{len(probes.at)}, at {len(probes.t)} times")] if probes else []),
                *report.statistics(result),
                *report.estimate_lines(result.estimate),
                *(("note", line) for line in notes),
            ]
        )
        print(f"case\n{textwrap.indent(result.case.rstrip(), '    ')}")
    return 0
