"""Write each rank's piece of an array at its place in an existing file."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import psutil
from mpi4py import MPI

from wsld_mpi.errors import RunError
from wsld_mpi.grid import Array
from wsld_mpi.parallel.faults import Faults, together

_RELAYED_BYTES = 8 << 20  # large enough to hide the latency, and small beside a field
_RELAY_TAG = 7425


@contextmanager
def writing(path: Path) -> Iterator[None]:
    """Explain a failure to write `path`."""
    try:
        yield
    except OSError as error:
        raise RunError(
            f"cannot write {path}: {error.strerror or error}. What was written before is intact; "
            "mend the cause (a full disk needs space), then use --resume"
        ) from None


def write_at(path: Path, pieces: list[tuple[int, Array]], sync: bool = True) -> None:
    """Write arrays at byte offsets, and wait until they are on the disk."""
    with writing(path):
        descriptor = os.open(path, os.O_WRONLY)
        try:
            for offset, values in pieces:
                data, done = _as_bytes(values), 0
                while done < len(data):
                    done += os.pwrite(descriptor, data[done:].data, offset + done)
            if sync:
                os.fsync(descriptor)
        finally:
            os.close(descriptor)


def write_together(comm: MPI.Comm, path: Path, offset: int, own: Array, through_root: bool) -> None:
    """Collective. When it returns, every rank's piece is on the disk."""
    if not through_root:
        with together(comm):
            if own.size:
                write_at(path, [(offset, own)])
        return
    data, faults = _as_bytes(own), Faults(comm)
    places = comm.gather((offset, len(data)))
    if comm.rank:
        for start in range(0, len(data), _RELAYED_BYTES):
            comm.Ssend(data[start : start + _RELAYED_BYTES], 0, _RELAY_TAG)
    else:
        for rank, (place, size) in enumerate(places[1:], 1):
            for start in range(0, size, _RELAYED_BYTES):
                piece = np.empty(min(_RELAYED_BYTES, size - start), np.uint8)
                comm.Recv(piece, rank, _RELAY_TAG)
                with faults.deferred():
                    write_at(path, [(place + start, piece)], sync=False)
        with faults.deferred():
            write_at(path, [(offset, own)])
    faults.agree()


def publish(temporary: Path, path: Path) -> None:
    """Replace `path` in one step that outlasts a power cut."""
    temporary.replace(path)
    try:
        folder = os.open(path.parent, os.O_RDONLY)
        try:
            os.fsync(folder)
        finally:
            os.close(folder)
    except OSError:
        return  # some file systems cannot sync a folder


def is_on_nfs(path: Path) -> bool:
    mounts = [(each.mountpoint, each.fstype) for each in psutil.disk_partitions(all=True)]
    return file_system_of(path, mounts).startswith("nfs")


def file_system_of(path: Path, mounts: list[tuple[str, str]]) -> str:
    """Of the mounts on one folder the last counts: an automounter's own entry comes first."""
    above = {folder: kind for folder, kind in mounts if path.is_relative_to(folder)}
    return above[max(above, key=len)] if above else ""


def _as_bytes(values: Array) -> Array:
    return np.ascontiguousarray(values).reshape(-1).view(np.uint8)
