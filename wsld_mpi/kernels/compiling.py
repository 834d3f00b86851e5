"""Compile each kernel once for all runs and ranks, even where the package cannot be written to."""

import fcntl
import hashlib
import os
import shutil
import sys
import tempfile
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from functools import cache, wraps
from pathlib import Path
from typing import Any

import numba
import numpy as np
from llvmlite import binding

_PACKAGE = Path(__file__).parent
_PATIENCE = 120  # seconds; a compilation takes a few, so whoever holds the lock longer is stuck
# Kernels allocate nothing, so they need no reference counts. Sums may be reordered to vectorise.
_OPTIONS = {"_nrt": False, "error_model": "numpy", "fastmath": {"contract", "reassoc"}}

inlined = numba.njit(forceinline=True, no_cpython_wrapper=True, no_cfunc_wrapper=True, **_OPTIONS)


def given(array: Any) -> Any:
    """The type of an argument that is only read, and so may be read-only."""
    return array.copy(readonly=True)


def kernel(signatures: Sequence[Any]) -> Callable[[Callable[..., Any]], Callable[..., Any]]:
    def compile_or_load(function: Callable[..., Any]) -> Callable[..., Any]:
        if numba.config.DISABLE_JIT:
            return interpreted(function)
        options = _OPTIONS | {"no_cfunc_wrapper": True}
        if (parent := _cache_folder()) is not None:
            folder, source = parent / function.__name__, Path(function.__code__.co_filename)
            # A full disk may raise anything, and should not cost the run.
            with suppress(Exception), _first_alone(folder, source), _caching_in(folder):
                return numba.njit(list(signatures), cache=True, **options)(function)
            shutil.rmtree(folder, ignore_errors=True)  # in case the fault lies there
        return numba.njit(list(signatures), **options)(function)

    return compile_or_load


def interpreted(function: Callable[..., Any]) -> Callable[..., Any]:
    """Like compiled code, it overflows and divides by zero without a warning."""

    @wraps(function)
    def run(*arguments: Any) -> Any:
        with np.errstate(all="ignore"):
            return function(*arguments)

    return run


@cache
def _cache_folder() -> Path | None:
    """Named after all that Numba's cache depends on, and the helpers' files, which it misses."""
    sources = b"".join(path.read_bytes() for path in sorted(_PACKAGE.glob("*.py")))
    machine = [numba.__version__, sys.version, str(_PACKAGE), binding.get_host_cpu_name()]
    machine += [numba.config.CPU_NAME, numba.config.CPU_FEATURES, numba.config.ENABLE_AVX]
    with suppress(RuntimeError):  # LLVM cannot tell them on every system
        machine.append(binding.get_host_cpu_features().flatten())
    name = "kernels-" + hashlib.sha256(sources + repr(machine).encode()).hexdigest()[:16]
    home = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")
    for parent in numba.config.CACHE_DIR, _PACKAGE / "__pycache__", Path(home, "wsld-mpi"), None:
        with suppress(OSError):
            if parent is None:
                parent = _private_temporary_folder()
            if parent and Path(parent).is_absolute():
                folder = Path(parent, name)
                folder.mkdir(parents=True, exist_ok=True)
                tempfile.TemporaryFile(dir=folder).close()
                return folder
    return None


def _private_temporary_folder() -> Path:
    """What is cached gets run, so nobody else may write there."""
    folder = Path(tempfile.gettempdir(), f"wsld-mpi-{os.getuid()}")
    folder.mkdir(mode=0o700, exist_ok=True)
    status = folder.lstat()
    if status.st_uid != os.getuid() or status.st_mode & 0o077:
        raise PermissionError(folder)
    return folder


@contextmanager
def _caching_in(folder: Path) -> Iterator[None]:
    """Only for a while, since the program around us may use Numba too."""
    before, numba.config.CACHE_DIR = numba.config.CACHE_DIR, str(folder)
    try:
        yield
    finally:
        numba.config.CACHE_DIR = before


@contextmanager
def _first_alone(folder: Path, source: Path) -> Iterator[None]:
    """One process compiles while the others wait, and then all of those load side by side.

    It leaves a marker with the folder's checksum, since Numba would run damaged code, and with the
    time of the source file, since older Numbas compile again when that changes.
    """
    marker, stamp = folder.with_suffix(".done"), str(source.stat().st_mtime_ns)
    deadline = time.monotonic() + _PATIENCE
    with ExitStack() as held:
        while _words_of(marker) != [_checksum(folder), stamp]:
            try:
                is_alone = _lock(folder.with_suffix(".lock"), held)
            except BlockingIOError:
                if time.monotonic() < deadline:
                    time.sleep(0.05)
                    continue
                is_alone = False
            break
        else:
            yield
            return
        # Without the lock, files that have no marker yet may be another process's work.
        if _words_of(marker)[:1] != [_checksum(folder)] and (is_alone or marker.exists()):
            marker.unlink(missing_ok=True)
            shutil.rmtree(folder, ignore_errors=True)
        yield
        marker.write_text(f"{_checksum(folder)} {stamp}")


def _lock(path: Path, held: ExitStack) -> bool:
    """False if this file system has no locks. Raises BlockingIOError if another process has it."""
    with ExitStack() as trial:
        try:
            fcntl.flock(trial.enter_context(path.open("a")), fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            raise
        except OSError:
            return False
        held.push(trial.pop_all())
    return True


def _words_of(marker: Path) -> list[str]:
    try:
        return marker.read_text(errors="replace").split()
    except OSError:
        return []


def _checksum(folder: Path) -> str:
    """Of Numba's index and code files. Another process may be replacing them."""
    digest = hashlib.sha256()
    with suppress(OSError):
        for path in sorted(folder.rglob("*.nb[ci]")):
            digest.update(path.name.encode() + path.read_bytes())
    return digest.hexdigest()
