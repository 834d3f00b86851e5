"""Open an HDF5 file, wherever it lies and whoever else has it open."""

from pathlib import Path

import h5py


def open_unlocked(path: Path, mode: str) -> h5py.File:
    """An HDF5 that lacks the switch obeys only the variable HDF5_USE_FILE_LOCKING."""
    version = h5py.version.hdf5_version_tuple
    if version >= (1, 12, 1) or (1, 10, 7) <= version < (1, 11):
        return h5py.File(path, mode, locking=False)
    return h5py.File(path, mode)


def open_for_reading(path: Path) -> h5py.File:
    """One process cannot mix locked and unlocked opens of a file, so h5py's default comes first."""
    try:
        file = h5py.File(path, "r")
    except OSError:  # locks fail on some network file systems
        file = open_unlocked(path, "r")
    if "wsld_mpi_version" in file.attrs:
        # The opens of a file in one process share HDF5's caches, and a job may have written since.
        file.visititems(lambda _, item: item.refresh() if isinstance(item, h5py.Dataset) else None)
    return file
