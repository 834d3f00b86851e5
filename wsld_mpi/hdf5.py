"""Open an HDF5 file for reading, wherever it lies and whoever else has it open."""

from pathlib import Path

import h5py


def open_for_reading(path: Path) -> h5py.File:
    """One process cannot mix locked and unlocked opens of a file, so h5py's default comes first."""
    try:
        file = h5py.File(path, "r")
    except OSError:  # locks fail on some network file systems
        file = h5py.File(path, "r", locking=False)
    if "wsld_mpi_version" in file.attrs:
        # The opens of a file in one process share HDF5's caches, and a job may have written since.
        file.visititems(lambda _, item: item.refresh() if isinstance(item, h5py.Dataset) else None)
    return file
