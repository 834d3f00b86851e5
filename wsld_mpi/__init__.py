"""Space-fractional diffusion with WSLD operators, on PETSc and MPI."""

from wsld_mpi.version import __version__

__all__ = ["__version__"]
