"""Estimate what a run needs, and refuse one that cannot fit."""

import math
import os

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc

from wsld_mpi.case.setup import Setup
from wsld_mpi.errors import InputError
from wsld_mpi.linalg import options
from wsld_mpi.linalg.options import SolverSettings
from wsld_mpi.model.storage import zone_count
from wsld_mpi.parallel.faults import together
from wsld_mpi.planning.memory_limit import memory_limit
from wsld_mpi.units import size_text

_INTERPRETER = 230 << 20  # bytes, measured with all libraries loaded
_LARGEST_DENSE = 2**31 - 1  # entries that PETSc's usual 32-bit indices can count
_SMALL_GRID = 1 << 21  # unknowns, on which 8 solutions take 270 MB for each axis


def solver_settings(setup: Setup, splitting: str = "", method: str = "") -> SolverSettings:
    """The case's, or with another splitting or method. Until it fails, "auto" is GMRES on lines."""
    grid, solver = setup.grid, setup.solver
    is_steady = setup.time.is_steady
    is_direct = (method or solver.method) == "direct" and not is_steady
    is_unsplit = (splitting or setup.scheme.splitting) == "none" and grid.dimension > 1
    has_laplacian = setup.problem.laplacian is not None
    history = int(solver.guess == "previous")
    if solver.guess == "auto" and not is_direct:
        history = 8 if grid.unknowns.size <= _SMALL_GRID else 4 if grid.dimension == 3 else 6
    is_assembled, is_named = solver.matrix == "dense", solver.method != "auto"
    return SolverSettings(
        is_direct,
        is_unsplit or has_laplacian or is_steady,
        is_assembled,
        solver.preconditioner,
        solver.rtol,
        0 if is_steady else history,
        is_named,
        has_laplacian,
        is_steady,
    )


def memory_per_rank(setup: Setup, solver: SolverSettings, ranks: int) -> float:
    """Bytes on the busiest rank."""
    return _INTERPRETER + sum(_arrays(each, solver, ranks) for each in setup.members.values())


def _arrays(setup: Setup, solver: SolverSettings, ranks: int) -> float:
    """Of one species. The constants follow measured peaks."""
    grid, is_direct, history = setup.grid, solver.is_direct, 16 * solver.history
    unknowns, problem = grid.unknowns.size, setup.problem
    of_medium = [problem.capacity, *(f for z in problem.storage for f in (z.capacity, z.rate))]
    lines_differ = any(field and field.variables for field in of_medium)
    if grid.dimension == 1 and is_direct:
        each, ranks = 1600 if grid.periodic else 720, 1
    elif grid.dimension == 1 or solver.is_unsplit or problem.laplacian:
        each = 340 + 380 * grid.dimension + history + 160 * (problem.laplacian is not None)
    else:
        each = 48 + grid.dimension * history
        for axis in setup.axes:
            if lines_differ or any(f.variables - {axis.name, "t"} for f in axis.coefficients):
                each += (450 if axis.is_periodic else 150) if is_direct else 70
    if solver.is_unsplit and solver.preconditioner in ("auto", "multigrid"):
        each += 100 * grid.dimension + 200 * setup.is_conservative
    elif setup.is_conservative and setup.problem.capacity and not is_direct:
        each += 150 * grid.dimension  # a rough capacity makes GMRES borrow LU factors
    if solver.is_assembled:
        each += 600 + 12 * sum(grid.cells)
    each += 64 * (problem.reaction is not None) + 16 * setup.has_boundary_values
    each += 280 * (problem.coupling is not None)  # a stiff step keeps its last iterates
    each += 32 * (grid.dimension == 3) + 96 * lines_differ
    # Before and after a step; or with two runs, their shares of up to four states more.
    each += 24 * setup.has_memory + (16 + 8 * (setup.time.order == 4)) * zone_count(setup)
    if grid.dimension == 1 and (setup.scheme.walls == "corrected" or setup.has_boundary_values):
        each += 400
    if setup.is_conservative:
        each += 1500 if grid.dimension == 1 else 48
    lines = unknowns // (max(grid.cells) - 1) if grid.dimension > 1 else unknowns
    runs = 2 if setup.time.order == 4 or setup.time.tolerance else 1
    return runs * each * unknowns / min(ranks, lines)


def require_memory(
    setup: Setup,
    comm: MPI.Comm,
    planned_ranks: int | None = None,
    solver: SolverSettings | None = None,
    kept: int = 0,
) -> None:
    """Collective. For a job that is only planned, one of its ranks must fit on this node.

    `kept` is the bytes of a result that every rank holds.
    """
    ranks, node = planned_ranks or comm.size, MPI.Get_processor_name()
    solver = solver or solver_settings(setup)
    entries = setup.grid.unknowns.size * sum(setup.grid.cells)
    if solver.is_assembled and entries > _LARGEST_DENSE * ranks:
        raise InputError(
            f'solver.matrix: "dense" would take {size_text(12 * entries)} of memory; use "fft"'
        )
    neighbours = 1 if planned_ranks else comm.allgather(node).count(node)
    is_on_one_rank = solver.is_direct and setup.grid.dimension == 1
    arrays = memory_per_rank(setup, solver, ranks) - _INTERPRETER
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
        if (needed := needed + kept * neighbours) > limit:
            raise InputError(
                f"the result is too big for memory: with all snapshots, {neighbours} rank(s) on "
                f"this node need about {size_text(needed)}, and {size_text(limit)} can be had. "
                "Give solve an output file, or take fewer output.snapshots"
            )
    _require_countable(setup, solver)


def _require_countable(setup: Setup, solver: SolverSettings) -> None:
    """One PETSc matrix may hold all unknowns, and in 1D a row of padding."""
    nodes, most = setup.grid.whole.size, np.iinfo(PETSc.IntType).max
    is_one_matrix = solver.is_unsplit or solver.is_assembled or options.wants_one_solve()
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


def fits_in_memory(setup: Setup, solver: SolverSettings, comm: MPI.Comm) -> bool:
    try:
        require_memory(setup, comm, solver=solver)
    except InputError:
        return False
    return True
