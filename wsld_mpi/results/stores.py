"""Where a run's numbers go: into an HDF5 file, or into memory."""

import json
import math
from abc import ABC, abstractmethod
from pathlib import Path
from typing import Any

import h5py
import numpy as np
from mpi4py import MPI

from wsld_mpi.case.setup import Setup
from wsld_mpi.grid import Array, Block
from wsld_mpi.hdf5 import open_for_reading, open_unlocked
from wsld_mpi.parallel import files
from wsld_mpi.parallel.faults import on_root, together
from wsld_mpi.results.format import Entry, entries
from wsld_mpi.results.reader import Result, open_result
from wsld_mpi.results.records import FORMATS
from wsld_mpi.version import __version__

_ROWS_AT_ONCE = 1 << 16
_VALUES_IN_A_MESSAGE = 1 << 16  # far below the 2 GiB of MPI-3, yet enough to hide the latency

# Entry name → the first row to write, and the rows.
Rows = dict[str, tuple[int, Any]]


class Store(ABC):
    """All is collective. The first two return once the data is safe."""

    @abstractmethod
    def put(self, rows: Rows) -> None:
        """Store small data, which rank 0 must hold."""

    @abstractmethod
    def put_snapshot(self, name: str, index: int, slab: Block, values: Array) -> None: ...

    @abstractmethod
    def result(self) -> Result: ...


def attributes(setup: Setup, petsc_version: str) -> dict[str, Any]:
    species = {"species": [each.name for each in setup.species]} if setup.species else {}
    return {
        **species,
        **setup.labels.as_attributes(),
        "format_version": FORMATS[bool(species)],
        "case": setup.to_toml(),
        "wsld_mpi_version": __version__,
        "petsc_version": petsc_version,
    }


def lay_out(path: Path, setup: Setup, petsc_version: str) -> None:
    """Make the whole file, so that HDF5's own metadata never changes and a kill cannot hurt it."""
    with open_unlocked(path, "w") as file:
        file.attrs.update(attributes(setup, petsc_version))
        file.attrs["fingerprints"] = json.dumps(setup.fingerprints())
        for name, entry in entries(setup).items():
            dataset = _allocate(file, name, entry)
            _fill(dataset, entry)
            dataset.attrs.update({"units": entry.unit} if entry.unit else {})
            for dimension, scale in zip(dataset.dims, entry.scales, strict=False):
                file[scale].make_scale(scale.rpartition("/")[2])
                dimension.attach_scale(file[scale])
    files.write_at(path, [])


def _allocate(file: h5py.File, name: str, entry: Entry) -> h5py.Dataset:
    creation = h5py.h5p.create(h5py.h5p.DATASET_CREATE)
    creation.set_alloc_time(h5py.h5d.ALLOC_TIME_EARLY)
    creation.set_fill_time(h5py.h5d.FILL_TIME_NEVER)
    creation.set_obj_track_times(False)
    group, _, leaf = name.rpartition("/")
    parent = file.require_group(group) if group else file
    kind = h5py.h5t.py_create(np.dtype(entry.dtype))
    h5py.h5d.create(parent.id, leaf.encode(), kind, h5py.h5s.create_simple(entry.shape), creation)
    return file[name]


def _fill(dataset: h5py.Dataset, entry: Entry) -> None:
    if not entry.shape:
        dataset[()] = entry.first_values()
    elif entry.fill is not None:
        for start in range(0, entry.shape[0], _ROWS_AT_ONCE):
            rows = range(entry.shape[0])[start : start + _ROWS_AT_ONCE]
            dataset[rows.start : rows.stop] = entry.first_values(rows)


class FileStore(Store):
    """Writes raw bytes at the datasets' offsets, so it needs no parallel HDF5."""

    def __init__(self, path: Path, comm: MPI.Comm, through_root: bool) -> None:
        self._path, self._comm, self._through_root = path, comm, through_root
        self._places = on_root(comm, self._find_places)

    def put(self, rows: Rows) -> None:
        with together(self._comm):
            if self._comm.rank == 0:
                pieces = []
                for name, (row, values) in rows.items():
                    if name not in self._places:  # an earlier release laid the file out
                        continue
                    offset, shape, dtype = self._places[name]
                    offset += row * math.prod(shape[1:]) * dtype.itemsize
                    pieces.append((offset, np.array(values, dtype)))
                files.write_at(self._path, pieces)

    def put_snapshot(self, name: str, index: int, slab: Block, values: Array) -> None:
        offset, shape, dtype = self._places[name]
        plane = index * shape[1] + slab.nodes[-1].start
        offset += plane * math.prod(shape[2:]) * dtype.itemsize
        own = values.astype(dtype, copy=False)
        files.write_together(self._comm, self._path, offset, own, self._through_root)

    def result(self) -> Result:
        with together(self._comm):
            result = open_result(self._path)
        return result

    def _find_places(self) -> dict[str, tuple[int, tuple[int, ...], np.dtype[Any]]]:
        places = {}

        def note(name: str, item: h5py.HLObject) -> None:
            if isinstance(item, h5py.Dataset):
                places[name] = item.id.get_offset(), item.shape, np.dtype(item.dtype.str)

        with open_for_reading(self._path) as file:
            file.visititems(note)
        return places


class MemoryStore(Store):
    """Gives every rank the whole result."""

    def __init__(self, setup: Setup, comm: MPI.Comm, petsc_version: str) -> None:
        self._comm = comm
        self._attributes = attributes(setup, petsc_version)
        with together(comm):
            self._arrays = {name: entry.first_values() for name, entry in entries(setup).items()}

    def put(self, rows: Rows) -> None:
        for name, (row, values) in self._comm.bcast(rows).items():
            array = self._arrays[name]
            array[slice(row, row + len(values)) if array.ndim else ()] = values

    def put_snapshot(self, name: str, index: int, slab: Block, values: Array) -> None:
        whole, own = self._arrays[name][index], slab.nodes[-1]
        whole[own.start : own.stop] = values
        for rank, planes in enumerate(self._comm.allgather(own)):
            part = whole[planes.start : planes.stop].reshape(-1)
            for start in range(0, part.size, _VALUES_IN_A_MESSAGE):
                self._comm.Bcast(part[start : start + _VALUES_IN_A_MESSAGE], rank)

    def result(self) -> Result:
        return Result(self._arrays, self._attributes, None)
