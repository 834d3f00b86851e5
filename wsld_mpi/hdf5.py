"""Open an HDF5 file for reading, wherever it lies and whoever else has it open."""

from pathlib import Path

import h5py


def open_for_reading(path: Path) -> h5py.File:
    """One process cannot mix locked and unlocked opens of a file, so h5py's default comes first."""
    try:
        return h5py.File(path, "r")
    except OSError:  # locks fail on some network file systems
        return h5py.File(path, "r", locking=False)
