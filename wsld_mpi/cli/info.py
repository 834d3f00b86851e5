"""`info`: what was run, and how far it got. The outcome comes last, where it stays in view."""

import argparse
import re
import textwrap

from wsld_mpi.cli import report
from wsld_mpi.results.reader import ends_of, open_result
from wsld_mpi.units import text_within

_LISTED_TIMES = 24
_WIDTH = 100


def main(options: argparse.Namespace) -> int:
    with open_result(options.file) as result:
        steps, planned = len(result.diagnostics["iterations"]), result.planned_steps
        status = f"{result.status}, at step {steps} of {planned}"
        if result.status in ("stopped", "killed"):
            status += "; go on with --resume"
        times = [text_within(t, ends_of(result, "t")) for t in result.t]
        if len(times) > _LISTED_TIMES:
            times[_LISTED_TIMES - 4 : -3] = ["..."]
        listed = result.labels.amount(", ".join(times), "t") if times else "(none)"
        made_by = "wsld_mpi {wsld_mpi_version}, PETSc {petsc_version}, format {format_version}"
        probes, notes = result.probes, result.message.splitlines()
        notes += result.estimate.warnings if result.estimate else []
        print(f"case\n{textwrap.indent(_compact(result.case), '    ')}")
        report.print_lines(
            [
                ("result", str(options.file)),
                ("made by", made_by.format(**result.attributes)),
                ("status", status),
                ("grid", report.grid_text(n - 1 for n in reversed(result.shape))),
                ("snapshots", f"{len(result.t)} complete, at t = {listed}"),
                *([("probes", f"{len(probes.at)}, at {len(probes.t)} times")] if probes else []),
                *report.statistics(result),
                *report.estimate_lines(result.estimate),
                *(("note", line) for line in notes),
            ]
        )
    return 0


def _compact(case: str) -> str:
    """Release 1.0 stored a line for each item of a list."""

    def joined(found: re.Match[str]) -> str:
        line = re.sub(r"\n *", " ", re.sub(r"(?<=\[)\n *|,\n *(?=\])", "", found[0]))
        return line if len(line) <= _WIDTH else found[0]

    return re.sub(r"^.* = \[\n(?: .*\n)*\]", joined, case, flags=re.MULTILINE)
