"""Estimate what a run needs, and refuse one that cannot fit."""

import math
import os

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc

from wsld_mpi.case.setup import Setup
from wsld_mpi.errors import InputError
from wsld_mpi.linalg import options
from wsld_mpi.parallel.faults import together
from wsld_mpi.planning.memory_limit import memory_limit
from wsld_mpi.stepping.sweeps import guess_depth
from wsld_mpi.units import size_text

_INTERPRETER = 230 << 20  # bytes, measured with all libraries loaded
_LARGEST_DENSE = 2**31 - 1  # entries that PETSc's usual 32-bit indices can count


def memory_per_rank(setup: Setup, ranks: int) -> float:
    """Bytes on the busiest rank. The constants follow measured peaks."""
    grid, solver = setup.grid, setup.solver
    unknowns, is_direct = grid.unknowns.size, solver.method == "direct"
    history = 16 * guess_depth(setup)
    if grid.dimension == 1 and is_direct:
        each, ranks = 720, 1
    elif grid.dimension == 1 or setup.is_unsplit:
        each = 340 + 380 * grid.dimension + history
    else:
        each = 48 + grid.dimension * history
        for axis in setup.axes:
            if any(field.variables - {axis.name, "t"} for field in axis.coefficients):
                each += 150 if is_direct else 70
    if solver.matrix == "dense":
        each += 600 + 12 * sum(grid.cells)
    each += 64 * (setup.problem.reaction is not None) + 16 * setup.has_boundary_values
    each += 32 * (grid.dimension == 3)
    if grid.dimension == 1 and (setup.scheme.walls == "corrected" or setup.has_boundary_values):
        each += 400
    if setup.is_conservative:
        each += 1500 if grid.dimension == 1 else 48
    lines = unknowns // (max(grid.cells) - 1) if grid.dimension > 1 else unknowns
    runs = 2 if setup.time.order == 4 or setup.time.tolerance else 1
    return _INTERPRETER + runs * each * unknowns / min(ranks, lines)


def require_memory(setup: Setup, comm: MPI.Comm, planned_ranks: int | None = None) -> None:
    """Collective. For a job that is only planned, one of its ranks must fit on this node."""
    ranks, node = planned_ranks or comm.size, MPI.Get_processor_name()
    entries = setup.grid.unknowns.size * sum(setup.grid.cells)
    if setup.solver.matrix == "dense" and entries > _LARGEST_DENSE * ranks:
        raise InputError(
            f'solver.matrix: "dense" would take {size_text(12 * entries)} of memory; use "fft"'
        )
    neighbours = 1 if planned_ranks else comm.allgather(node).count(node)
    is_on_one_rank = setup.solver.method == "direct" and setup.grid.dimension == 1
    arrays = memory_per_rank(setup, ranks) - _INTERPRETER
    needed = _INTERPRETER + arrays * (1 if is_on_one_rank else neighbours)
    with together(comm):
        if needed > (limit := memory_limit()):
            cure = 'solver.method = "gmres"' if is_on_one_rank else "more nodes"
            if "SLURM_JOB_ID" in os.environ:
                cure += ", or ask SLURM for more with --mem-per-cpu"
            raise InputError(
                f"the job is too big for memory: {neighbours} rank(s) on this node need about "
                f"{size_text(needed)}, and {size_text(limit)} can be had. Use fewer cells or {cure}"
            )
    _require_countable(setup)


def _require_countable(setup: Setup) -> None:
    """One PETSc matrix may hold all unknowns, and in 1D a row of padding."""
    nodes, most = setup.grid.whole.size, np.iinfo(PETSc.IntType).max
    is_one_matrix = setup.is_unsplit or setup.solver.matrix == "dense" or options.wants_one_solve()
    if (is_one_matrix or setup.grid.dimension == 1) and nodes + 4 * math.isqrt(nodes) > most:
        raise InputError(
            f"the job is too big for this PETSc: one matrix would have {nodes:,} rows, and its "
            f"indices count to {most:,}. Use fewer cells, or a PETSc built --with-64-bit-indices"
            + (
                ", or a splitting with the default solver options"
                if setup.grid.dimension > 1
                else ""
            )
        )


def fits_in_memory(setup: Setup, comm: MPI.Comm) -> bool:
    try:
        require_memory(setup, comm)
    except InputError:
        return False
    return True
