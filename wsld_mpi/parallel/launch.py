"""Start MPI and PETSc, and refuse a launch that would give a wrong answer."""

import os
import sys
import threading
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from wsld_mpi.errors import InputError
from wsld_mpi.parallel.petsc_path import find_petsc4py

_THREAD_VARIABLES = (
    "OMP_NUM_THREADS",
    "OPENBLAS_NUM_THREADS",
    "MKL_NUM_THREADS",
    "BLIS_NUM_THREADS",
    "VECLIB_MAXIMUM_THREADS",
)
# The innermost launcher comes first: mpiexec may run inside a SLURM step.
_LAUNCHERS = (
    ("OMPI_COMM_WORLD_RANK", "OMPI_COMM_WORLD_SIZE"),
    ("PMI_RANK", "PMI_SIZE"),
    ("MV2_COMM_WORLD_RANK", "MV2_COMM_WORLD_SIZE"),
    ("SLURM_PROCID", "SLURM_STEP_NUM_TASKS"),  # set by srun, but not in a batch script itself
)
TURN = threading.RLock()
_INSTALL = (
    "On Debian or Ubuntu: apt-get install python3-petsc4py-real python3-petsc4py python3-mpi4py "
    "openmpi-bin, and use the system's Python. In a checkout, scripts/run installs everything; "
    "docs/cluster.md covers other machines"
)


def limit_threads() -> None:
    """One BLAS thread per rank, unless the user says otherwise. Must precede NumPy's import."""
    if not any(name in os.environ for name in _THREAD_VARIABLES):
        os.environ.update(dict.fromkeys(_THREAD_VARIABLES, "1"))


def launcher_task() -> tuple[int, int]:
    """This task's number and the count of tasks, as the launcher tells them without MPI."""
    for rank_name, size_name in _LAUNCHERS:
        rank, size = os.environ.get(rank_name, "0"), os.environ.get(size_name, "")
        is_shell = size_name.startswith("SLURM") and "SLURM_PTY_PORT" in os.environ
        if rank.isdigit() and size.isdigit() and not is_shell:
            return int(rank), int(size)
    return 0, 1


@contextmanager
def turn_on(comm: Any) -> Iterator[Any]:
    """For library calls: get ready to solve on `comm`, or on the world if that is None.

    Threads take turns, since PETSc is not safe for several at once.
    """
    with TURN:
        comm = comm.tompi4py() if hasattr(comm, "tompi4py") else comm
        comm = start_mpi() if comm is None else comm
        start_petsc(comm)
        yield comm


def start_mpi() -> Any:
    """The world communicator."""
    try:
        import mpi4py

        # With the default, "multiple", Open MPI gives up UCX where that lacks thread support.
        if "thread_level" not in vars(mpi4py.rc):
            mpi4py.rc.thread_level = "serialized"
        from mpi4py import MPI
    except (ImportError, RuntimeError) as error:
        raise InputError(
            f"solving needs mpi4py, which did not load ({error}). {_INSTALL}"
        ) from None
    tasks = launcher_task()[1]
    if tasks > 1 and MPI.COMM_WORLD.size == 1:
        raise InputError(
            f"the launcher started {tasks} tasks, but each sees an MPI world of one, so all would "
            f"do the same work. Use the mpiexec that belongs to mpi4py's {MPI.get_vendor()[0]}, "
            "or srun --mpi=pmix (Open MPI) or srun --mpi=pmi2 (MPICH)"
        )
    return MPI.COMM_WORLD


def start_petsc(comm: Any, arguments: Sequence[str] = ()) -> None:
    """Collective on `comm`, which need not be the world. Later calls only check."""
    from mpi4py import MPI

    find_petsc4py()
    try:
        import petsc4py.lib

        PETSc = petsc4py.lib.ImportPETSc()
    except (ImportError, ValueError) as error:  # the latter if NumPy was replaced under it
        raise InputError(
            f"solving needs petsc4py, which did not load ({error}). {_INSTALL}"
        ) from None
    scalar = PETSc.ScalarType.__name__
    if scalar != "float64":
        raise InputError(
            f"this PETSc has {scalar} scalars, but real double precision is needed. Point "
            "PETSC_DIR at a build with --with-scalar-type=real --with-precision=double"
        )
    if _lacks_mpi(petsc4py.get_config()):
        raise InputError(
            "this PETSc was built without MPI. Rebuild petsc and petsc4py with mpicc on the PATH; "
            "see docs/cluster.md"
        )
    if not PETSc.Sys.isInitialized():
        is_world = comm.size == MPI.COMM_WORLD.size
        words = [sys.argv[0], *arguments, "-no_signal_handler"]
        try:
            petsc4py.init(words, comm=None if is_world else comm.Dup())
        except PETSc.Error as error:
            raise InputError(f"PETSc refused its options: {error}") from None


def _lacks_mpi(config: dict[str, str]) -> bool:
    header = Path(config["PETSC_DIR"], config.get("PETSC_ARCH") or "", "include", "petscconf.h")
    return header.is_file() and "#define PETSC_HAVE_MPIUNI" in header.read_text()
