"""The state between snapshots, in a file beside the result that any number of ranks can read.

The file holds each state's nodes as the result orders them, in little-endian float64; then a
JSON description; then that description's length and CRC-32, and a mark.
"""

import json
import math
import struct
import zlib
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from mpi4py import MPI

from wsld_mpi.errors import Error
from wsld_mpi.grid import Array
from wsld_mpi.parallel import files
from wsld_mpi.parallel.faults import on_root, together
from wsld_mpi.parallel.layouts import Layouts
from wsld_mpi.results.paths import beside
from wsld_mpi.results.position import Position
from wsld_mpi.results.records import FORMAT_VERSION

_TRAILER = struct.Struct("<QI8s")
_MARK = b"WSLDCKPT"
_READ_BYTES = 8 << 20


class DamagedCheckpoint(Error):
    pass


@dataclass(frozen=True)
class SavedState:
    position: Position
    states: list[Array]
    bound: float
    budget: Sequence[float] = ()  # none at the start


class Checkpoint:
    """`identity` ties it to its result. Every method is collective."""

    def __init__(self, output: Path, comm: MPI.Comm, identity: str, through_root: bool) -> None:
        self.path, self._partial = checkpoint_paths(output)
        self._comm, self._identity, self._through_root = comm, identity, through_root

    def delete(self) -> None:
        on_root(self._comm, lambda: self.path.unlink(missing_ok=True))

    def save(self, saved: SavedState, layouts: Layouts) -> None:
        try:
            self._save(saved, layouts)
        except Error:
            if self._comm.rank == 0:
                self._partial.unlink(missing_ok=True)
            raise

    def load(self, layouts: Layouts) -> SavedState | None:
        comm, slab = self._comm, layouts.slab
        description = on_root(comm, self._read_description)
        if description is None:
            return None
        with together(comm):
            for offset, size, checksum in description["pieces"][comm.rank :: comm.size]:
                if self._checksum(offset, size) != checksum:
                    raise DamagedCheckpoint("its checksum is wrong")
        states = []
        for number in range(description["states"]):
            offset = _own_offset(layouts, number)
            with together(comm):
                values = np.fromfile(self.path, "<f8", slab.size, offset=offset).reshape(slab.shape)
            states.append(layouts.from_slab(values))
        position = Position(description["step"], **description.get("substeps", {}))
        return SavedState(position, states, description["bound"], description.get("budget", ()))

    def _save(self, saved: SavedState, layouts: Layouts) -> None:
        comm = self._comm
        on_root(comm, self._begin)
        pieces = []
        for number, state in enumerate(saved.states):
            values = layouts.to_slab(state).astype("<f8", copy=False)
            offset = _own_offset(layouts, number)
            files.write_together(comm, self._partial, offset, values, self._through_root)
            pieces.append((offset, values.nbytes, zlib.crc32(values.reshape(-1).data)))
        description = {
            "format_version": FORMAT_VERSION,
            "result": self._identity,
            "step": saved.position.step,
            "bound": saved.bound,
            "budget": saved.budget,
            "states": len(saved.states),
            "pieces": comm.reduce(pieces),
        }
        if saved.position != Position(saved.position.step):
            description["substeps"] = {n: getattr(saved.position, n) for n in Position._fields[1:]}
        on_root(comm, lambda: self._finish(description, 8 * layouts.grid.whole.size))

    def _begin(self) -> None:
        with files.writing(self._partial):
            # A new file, which no lingering rank of a killed job has open.
            self._partial.unlink(missing_ok=True)
            self._partial.touch()

    def _finish(self, description: dict[str, Any], state_bytes: int) -> None:
        text = json.dumps(description).encode()
        tail = np.frombuffer(text + _TRAILER.pack(len(text), zlib.crc32(text), _MARK), np.uint8)
        files.write_at(self._partial, [(description["states"] * state_bytes, tail)])
        with files.writing(self.path):
            files.publish(self._partial, self.path)

    def _read_description(self) -> dict[str, Any] | None:
        try:
            with self.path.open("rb") as file:
                end = file.seek(-_TRAILER.size, 2)
                length, checksum, mark = _TRAILER.unpack(file.read())
                if mark != _MARK or length > end:
                    raise DamagedCheckpoint("its end is missing")
                file.seek(end - length)
                text = file.read(length)
        except FileNotFoundError:
            return None
        except OSError as error:
            raise DamagedCheckpoint(f"it is cut short or unreadable ({error.strerror})") from None
        if zlib.crc32(text) != checksum:
            raise DamagedCheckpoint("its checksum is wrong")
        description = json.loads(text)
        if description["result"] != self._identity:
            raise DamagedCheckpoint("it belongs to another result")
        return description

    def _checksum(self, offset: int, size: int) -> int:
        checksum = 0
        with self.path.open("rb") as file:
            file.seek(offset)
            for start in range(0, size, _READ_BYTES):
                checksum = zlib.crc32(file.read(min(_READ_BYTES, size - start)), checksum)
        return checksum


def _own_offset(layouts: Layouts, state: int) -> int:
    slab = layouts.slab
    return 8 * (state * layouts.grid.whole.size + slab.nodes[-1].start * math.prod(slab.shape[1:]))


def checkpoint_paths(output: Path) -> tuple[Path, Path]:
    """The checkpoint, and the name under which the next one is written."""
    return beside(output, "checkpoint"), beside(output, "checkpoint.partial")


def delete_checkpoint(output: Path) -> None:
    for path in checkpoint_paths(output):
        path.unlink(missing_ok=True)
