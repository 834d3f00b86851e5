"""The state between snapshots, in a file beside the result that any number of ranks can read.

The file holds each field's nodes as the result orders them, in little-endian float64; then a
JSON description; then that description's length and CRC-32, and a mark.
"""

import json
import math
import struct
import zlib
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from mpi4py import MPI

from wsld_mpi.errors import Error, InputError
from wsld_mpi.grid import Array
from wsld_mpi.parallel import files
from wsld_mpi.parallel.faults import on_root, together
from wsld_mpi.parallel.layouts import Layouts
from wsld_mpi.results.paths import beside

_FORMAT = 2
_TRAILER = struct.Struct("<QI8s")
_MARK = b"WSLDCKPT"
_SUFFIXES = "checkpoint", "checkpoint.partial"  # the next one is written under the latter
_READ_BYTES = 8 << 20


class DamagedCheckpoint(Error):
    pass


@dataclass(frozen=True)
class SavedState:
    """A run's state, by name."""

    fields: Mapping[str, Array]
    numbers: Mapping[str, Any]


Saved = Mapping[str, SavedState]  # by species
AllLayouts = Mapping[str, Layouts]


class Checkpoint:
    """`identity` ties it to its result. Every method is collective."""

    def __init__(self, output: Path, comm: MPI.Comm, identity: str, through_root: bool) -> None:
        self.path, self._partial = (beside(output, suffix) for suffix in _SUFFIXES)
        self._comm, self._identity, self._through_root = comm, identity, through_root

    def delete(self) -> None:
        on_root(self._comm, lambda: self.path.unlink(missing_ok=True))

    def save(self, saved: Saved, layouts: AllLayouts) -> None:
        try:
            self._save(saved, layouts)
        except Error:
            if self._comm.rank == 0:
                self._partial.unlink(missing_ok=True)
            raise

    def load(self, layouts: AllLayouts) -> Saved | None:
        comm = self._comm
        description = on_root(comm, self._read_description)
        if description is None:
            return None
        with together(comm):
            for offset, size, checksum in description["pieces"][comm.rank :: comm.size]:
                if self._checksum(offset, size) != checksum:
                    raise DamagedCheckpoint("its checksum is wrong")
        found = {}
        for species, own in layouts.items():
            fields, prefix = {}, _prefix(species)
            for name in (name for name in description["fields"] if name.startswith(prefix)):
                offset = description["fields"][name] + _own_offset(own)
                with together(comm):
                    values = np.fromfile(self.path, "<f8", own.slab.size, offset=offset)
                fields[name.removeprefix(prefix)] = own.from_slab(values.reshape(own.slab.shape))
            numbers = description["numbers"]
            found[species] = SavedState(fields, numbers[species] if species else numbers)
        return found

    def _save(self, saved: Saved, layouts: AllLayouts) -> None:
        comm, pieces, starts, size = self._comm, [], {}, 0
        on_root(comm, self._begin)
        for species, name in ((each, name) for each in saved for name in saved[each].fields):
            own, starts[_prefix(species) + name] = layouts[species], size
            values = own.to_slab(saved[species].fields[name]).astype("<f8", copy=False)
            offset, size = size + _own_offset(own), size + 8 * own.grid.whole.size
            files.write_together(comm, self._partial, offset, values, self._through_root)
            pieces.append((offset, values.nbytes, zlib.crc32(values.reshape(-1).data)))
        description = {
            "format_version": _FORMAT,
            "result": _owner(_FORMAT, self._identity),
            "fields": starts,
            "numbers": saved[""].numbers if "" in saved else {n: saved[n].numbers for n in saved},
            "pieces": comm.reduce(pieces),
        }
        on_root(comm, lambda: self._finish(description, size))

    def _begin(self) -> None:
        with files.writing(self._partial):
            # A new file, which no lingering rank of a killed job has open.
            self._partial.unlink(missing_ok=True)
            self._partial.touch()

    def _finish(self, description: dict[str, Any], offset: int) -> None:
        text = json.dumps(description).encode()
        tail = np.frombuffer(text + _TRAILER.pack(len(text), zlib.crc32(text), _MARK), np.uint8)
        files.write_at(self._partial, [(offset, tail)])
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
        if (version := description["format_version"]) > _FORMAT:
            raise InputError(f"{self.path}: has format {version}; upgrade wsld_mpi to resume it")
        if description["result"] != _owner(version, self._identity):
            raise DamagedCheckpoint("it belongs to another result")
        return _from_format_1(description) if version == 1 else description

    def _checksum(self, offset: int, size: int) -> int:
        checksum = 0
        with self.path.open("rb") as file:
            file.seek(offset)
            for start in range(0, size, _READ_BYTES):
                checksum = zlib.crc32(file.read(min(_READ_BYTES, size - start)), checksum)
        return checksum


def _prefix(species: str) -> str:
    return f"{species}/" if species else ""


def _owner(version: int, identity: str) -> str:
    """Release 1.1 checks only this, so it must not match there for a format that it cannot read."""
    return identity if version == 1 else f"format {version} of {identity}"


def _from_format_1(old: dict[str, Any]) -> dict[str, Any]:
    """That held u, or the two runs of order 4, one after the other."""
    names = ["u"] if old["states"] == 1 else ["coarse/u", "fine/u"]
    size = sum(length for _, length, _ in old["pieces"]) // len(names)
    totals, at_step = np.reshape(old.get("budget", []), (2, -1)).tolist()
    numbers = {"step": old["step"], "bound": old["bound"], "totals": totals, "at_step": at_step}
    fields = {name: number * size for number, name in enumerate(names)}
    return {"fields": fields, "numbers": numbers | old.get("substeps", {}), "pieces": old["pieces"]}


def _own_offset(layouts: Layouts) -> int:
    return 8 * layouts.slab.nodes[-1].start * math.prod(layouts.slab.shape[1:])


def delete_checkpoint(output: Path) -> None:
    for suffix in _SUFFIXES:
        beside(output, suffix).unlink(missing_ok=True)
