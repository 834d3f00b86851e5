"""Choose and claim a run's output, and learn what an earlier run left there. For rank 0."""

import hashlib
import json
import math
import os
import shutil
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import h5py
import numpy as np
import tomli

from wsld_mpi.case.schema import stored_time
from wsld_mpi.case.setup import Setup
from wsld_mpi.case.table import show
from wsld_mpi.errors import InputError, RunError
from wsld_mpi.parallel import files
from wsld_mpi.results.checkpoint import delete_checkpoint
from wsld_mpi.results.format import CONTROLLER, file_bytes
from wsld_mpi.results.paths import Lock, beside, numbered
from wsld_mpi.results.reader import open_file, open_result
from wsld_mpi.results.records import ADDED, Choices, entry_of
from wsld_mpi.results.stores import lay_out
from wsld_mpi.units import size_text

_LOCK_PATIENCE = 2.0
_ONCE_FIXED = (("time", "damped_steps"), ("scheme", "splitting"), ("scheme", "walls"))


@dataclass(frozen=True)
class Target:
    """Where the user asked for the result."""

    path: Path
    is_default: bool = False  # then a taken name is numbered
    force: bool = False
    resume: bool = False
    single_writer: bool = False


@dataclass(frozen=True)
class Progress:
    """What a result file holds so far."""

    snapshots: int
    identity: str
    numbers: dict[
        str, dict[str, Any]
    ]  # of each species at the last of them, as a checkpoint names them


def claim(target: Target, setup: Setup) -> tuple[Path, Lock]:
    """Lock an output that this run may write."""
    if target.force and target.resume:
        raise InputError("--force starts again and --resume goes on; give only one of them")
    is_numbered = target.is_default and not (target.force or target.resume)
    for path in numbered(target.path) if is_numbered else [target.path]:
        if is_numbered and os.path.lexists(path):
            continue
        check_writable(path, setup)
        lock = Lock(path.resolve())
        try:
            is_free = lock.acquire(0 if is_numbered else _LOCK_PATIENCE)
        except OSError as error:
            raise InputError(f"{path}: cannot write the output: {error.strerror}") from None
        if is_free and (target.force or target.resume or not path.exists()):
            return path, lock
        lock.release()
        if is_free and not is_numbered:
            raise InputError(f"{path}: exists; --resume continues it and --force replaces it")
    raise InputError(
        f"{target.path}: is in use by another job; wait for it or choose another output"
    )


def check_writable(path: Path, setup: Setup) -> None:
    try:
        real = path.resolve()
        if not real.parent.is_dir():
            raise InputError(f"{path}: cannot write the output: there is no folder {path.parent}")
        if real.exists() and not real.is_file():
            raise InputError(f"{path}: cannot write the output: it is a folder or a device")
        if not os.access(real.parent, os.W_OK) or (real.exists() and not os.access(real, os.W_OK)):
            raise InputError(f"{path}: cannot write the output: permission denied")
    except (OSError, RuntimeError) as error:
        raise InputError(f"{path}: cannot write the output: {error}") from None
    for data in setup.data:
        if data.path and data.path.resolve() == real:
            raise InputError(f"{path}: is the input of {data.key}; choose another output")


def require_space(path: Path, setup: Setup) -> None:
    """The blocks of a file that is already there are reused or freed."""
    needed, free = file_bytes(setup), shutil.disk_usage(path.resolve().parent).free
    if needed > free + (512 * path.stat().st_blocks if path.exists() else 0):
        raise InputError(
            f"{path}: the job is too big for the disk: the result needs {size_text(needed)}, and "
            f"{size_text(free)} is free. Lower output.snapshots or choose another --output"
        )


def create(path: Path, setup: Setup, petsc_version: str) -> None:
    """The file appears under its name only once it is laid out."""
    partial = beside(path, "partial")
    try:
        lay_out(partial, setup, petsc_version)
        delete_checkpoint(path)
        files.publish(partial, path)
    except (OSError, RuntimeError) as error:
        partial.unlink(missing_ok=True)
        raise RunError(f"cannot write {path}; is the disk full? {error}") from None


def as_started(path: Path, setup: Setup) -> tuple[dict[str, Any], Choices]:
    """The stored values of keys that are now left to "auto", and what the run then chose."""
    with open_result(path) as result:
        stored, choices = tomli.loads(result.case), result.choices
    now = setup.document
    kept = {f"{t}.{k}": stored[t].get(k, "auto") for t, k in _ONCE_FIXED if now[t].get(k) == "auto"}
    return kept, choices


def inspect(path: Path, setup: Setup | None = None) -> Progress:
    """With `setup`, refuse a result that another case made."""
    with open_file(path) as file:
        case, fingerprints = file.attrs["case"], file.attrs["fingerprints"]
        count = int(np.isfinite(file["t"][:]).sum())
        numbers = {name: _numbers(file, name, count) for name in file.attrs.get("species", [""])}
    if setup is not None:
        changes = _differences(tomli.loads(case), setup.document)
        before = json.loads(fingerprints)
        changes = changes or [
            f"the data of {key} changed"
            for key, digest in setup.fingerprints().items()
            if before.get(key) != digest
        ]
        if changes:
            raise InputError(
                f"{path}: cannot resume, since {'; '.join(changes[:5])}. Only solver.* and "
                f"output.checkpoint_every may change{_how_to_extend(path, case, setup)}"
            )
    identity = hashlib.sha256((case + fingerprints).encode()).hexdigest()
    return Progress(count, identity, numbers)


def _numbers(file: h5py.File, species: str, snapshots: int) -> dict[str, Any]:
    names = ["bound", "inflow", "added", *ADDED, *(f"controller_{name}" for name in CONTROLLER)]
    found = {name: file.get(entry_of(species, f"diagnostics/{name}")) for name in names}
    last = {name: each[snapshots - 1] for name, each in found.items() if snapshots and each}
    if ADDED[0] in last:
        del last["added"]
    lines = [line for name in ("inflow", "added", *ADDED) for line in np.ravel(last.pop(name, []))]
    numbers = {name.removeprefix("controller_"): float(value) for name, value in last.items()}
    return numbers | {"totals": np.nan_to_num(lines).tolist()}


def _how_to_extend(path: Path, case: str, setup: Setup) -> str:
    time = stored_time(tomli.loads(case))
    end = math.inf if time.is_steady or setup.time.is_steady else time.end
    if not setup.time.end > end or any(each.has_memory for each in setup.members.values()):
        return ""
    name = json.dumps(str(path.absolute()), ensure_ascii=False)
    return (
        f". To carry the finished run on, write to another output with time.start = {end!r} and "
        f"problem.initial = {{ file = {name} }}"
    )


def _unsaid(key: str) -> Any:
    table, _, name = key.partition(".")
    defaults = {"form": "paper", "tempering": 0, "capacity": 1, "alpha": 1, "boundary": [0, 0]}
    return None if table == "define" else defaults.get(name)


def _essence(value: Any) -> Any:
    """A file may have come to need `along`. If that changes its data, the digest tells."""
    if isinstance(value, Mapping):
        return {key: _essence(item) for key, item in value.items() if key != "along"}
    return [*map(_essence, value)] if isinstance(value, list) else value


def _by_key(document: Mapping[str, Any]) -> dict[str, Any]:
    tables = {name: document[name] for name in document if name != "species"}
    tables |= {f"species.{name}": own for name, own in document.get("species", {}).items()}
    return {
        f"{name}.{key}": value for name, table in tables.items() for key, value in table.items()
    }


def _differences(old: Mapping[str, Any], new: Mapping[str, Any]) -> list[str]:
    before, after = _by_key(old), _by_key(new)
    return [
        f"{key} was {show(before[key]) if key in before else 'not set'} and is now "
        f"{show(after[key]) if key in after else 'not set'}"
        for key in before | after
        if _essence(before.get(key, _unsaid(key))) != _essence(after.get(key, _unsaid(key)))
        and not key.startswith("solver.")
        and key not in ("output.checkpoint_every", "x.far_ends", "y.far_ends", "z.far_ends")
    ]
