"""Failures that every rank learns of, so that none is left waiting."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import TypeVar

from mpi4py import MPI

from wsld_mpi.errors import Error, RunError

T = TypeVar("T")


class Faults:
    """Holds a rank's first failure while the rank keeps up with the collective calls."""

    def __init__(self, comm: MPI.Comm) -> None:
        self.comm = comm
        self.first: Exception | None = None

    @contextmanager
    def deferred(self, kind: type[Exception] = Exception) -> Iterator[None]:
        """If the body makes collective calls, `kind` must be one that all their ranks raise."""
        try:
            yield
        except kind as error:
            self.first = self.first or error

    def agree(self) -> None:
        """Raise the failure of the lowest failed rank on every rank. Collective."""
        rank, size = self.comm.rank, self.comm.size
        failed = self.comm.allreduce(rank if self.first else size, op=MPI.MIN)
        if failed == size:
            return
        own, self.first = self.first, None
        shared = own if isinstance(own, Error) else RunError(f"rank {rank} failed: {own!r}")
        shared = self.comm.bcast(shared, root=failed)
        raise shared from (own if rank == failed and not isinstance(own, Error) else None)


@contextmanager
def together(comm: MPI.Comm) -> Iterator[None]:
    """Run local work, and fail on every rank if it fails on any."""
    faults = Faults(comm)
    with faults.deferred():
        yield
    faults.agree()


def on_root(comm: MPI.Comm, work: Callable[[], T]) -> T:
    """Do `work` on rank 0, and give every rank its result or its failure."""
    result = None
    with together(comm):
        if comm.rank == 0:
            result = work()
    return comm.bcast(result)
