"""The state between snapshots, in a file beside the result that any number of ranks can read.

The file holds each state's nodes as the result orders them, in little-endian float64; then a
JSON description; then that description's length and CRC-32, and a mark.
"""

import json
import math
import struct
import zlib
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from wsld_mpi.errors import Error
from wsld_mpi.grid import Array
from wsld_mpi.parallel import files
from wsld_mpi.parallel.faults import on_root, together
from wsld_mpi.parallel.layouts import Layouts
from wsld_mpi.results.names import beside
from wsld_mpi.results.status import FORMAT_VERSION

_TRAILER = struct.Struct("<QI8s")
_MARK = b"WSLDCKPT"
_READ_BYTES = 8 << 20


class DamagedCheckpoint(Error):
    pass


@dataclass(frozen=True)
class SavedState:
    step: int
    states: list[Array]
    bound: float


class Checkpoint:
    """`identity` ties it to its result. Every method is collective."""

    def __init__(self, output: Path, layouts: Layouts, identity: str, through_root: bool) -> None:
        self.path, self._partial = checkpoint_paths(output)
        self._layouts, self._comm = layouts, layouts.comm
        self._identity, self._through_root = identity, through_root
        self._state_bytes = 8 * layouts.grid.whole.size
        self._own_offset = 8 * layouts.slab.nodes[-1].start * math.prod(layouts.slab.shape[1:])

    def save(self, saved: SavedState) -> None:
        try:
            self._save(saved)
        except Error:
            if self._comm.rank == 0:
                self._partial.unlink(missing_ok=True)
            raise

    def load(self) -> SavedState | None:
        comm, slab = self._comm, self._layouts.slab
        description = on_root(comm, self._read_description)
        if description is None:
            return None
        with together(comm):
            for offset, size, checksum in description["pieces"][comm.rank :: comm.size]:
                if self._checksum(offset, size) != checksum:
                    raise DamagedCheckpoint("its checksum is wrong")
        states = []
        for number in range(description["states"]):
            offset = number * self._state_bytes + self._own_offset
            with together(comm):
                values = np.fromfile(self.path, "<f8", slab.size, offset=offset).reshape(slab.shape)
            states.append(self._layouts.from_slab(values))
        return SavedState(description["step"], states, description["bound"])

    def _save(self, saved: SavedState) -> None:
        comm = self._comm
        on_root(comm, self._begin)
        pieces = []
        for number, state in enumerate(saved.states):
            values = self._layouts.to_slab(state).astype("<f8", copy=False)
            offset = number * self._state_bytes + self._own_offset
            files.write_together(comm, self._partial, offset, values, self._through_root)
            pieces.append((offset, values.nbytes, zlib.crc32(values.reshape(-1).data)))
        description = {
            "format_version": FORMAT_VERSION,
            "result": self._identity,
            "step": saved.step,
            "bound": saved.bound,
            "states": len(saved.states),
            "pieces": comm.reduce(pieces),
        }
        on_root(comm, lambda: self._finish(description))

    def _begin(self) -> None:
        with files.writing(self._partial):
            # A new file, which no lingering rank of a killed job has open.
            self._partial.unlink(missing_ok=True)
            self._partial.touch()

    def _finish(self, description: dict[str, Any]) -> None:
        text = json.dumps(description).encode()
        tail = np.frombuffer(text + _TRAILER.pack(len(text), zlib.crc32(text), _MARK), np.uint8)
        files.write_at(self._partial, [(description["states"] * self._state_bytes, tail)])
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


def checkpoint_paths(output: Path) -> tuple[Path, Path]:
    """The checkpoint, and the name under which the next one is written."""
    return beside(output, "checkpoint"), beside(output, "checkpoint.partial")


def delete_checkpoint(output: Path) -> None:
    for path in checkpoint_paths(output):
        path.unlink(missing_ok=True)
