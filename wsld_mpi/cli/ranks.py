"""Print how many ranks a command line can keep busy, for `scripts/run`. Starts no MPI."""

import io
import math
import sys
from contextlib import redirect_stdout
from pathlib import Path

from wsld_mpi.cli import arguments
from wsld_mpi.errors import Error

# Cells a rank. Two ranks with half as many each were no faster than one.
_SHARE = 1 << 11
_SHARE_OF_A_LINE = 1 << 13
_SHARE_WHEN_DIRECT = 1 << 14


def useful_ranks(words: list[str]) -> int:
    with redirect_stdout(io.StringIO()):
        options, _ = arguments.parse(words)
    if options.command == "paper":
        return 2  # its finest grids have 80² cells
    if options.command not in arguments.SOLVING:
        return 1
    if (case := Path(options.case)).exists() and not (case.is_file() or case.is_dir()):
        return 1  # a pipe can be read only once
    from wsld_mpi.case.source import load_source, parse_settings

    setup = load_source(options.case).override(parse_settings(options.set)).build()
    cells, is_line = math.prod(setup.grid.cells), setup.grid.dimension == 1
    if options.command == "fit" and setup.is_small:
        return 1 + len(options.vary)  # a trial and its differences, at once
    if options.command == "converge" and options.refine != "time":
        cells *= 2**setup.grid.dimension  # the second level; the later ones take longer still
    if setup.solver.method == "direct":
        return 1 if is_line else max(1, cells // _SHARE_WHEN_DIRECT)
    return max(1, cells // (_SHARE_OF_A_LINE if is_line else _SHARE))


if __name__ == "__main__":
    try:
        print(useful_ranks(sys.argv[1:]))
    except (Error, SystemExit):  # the command itself will explain
        print(1)
