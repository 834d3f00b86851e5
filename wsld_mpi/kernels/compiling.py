"""Compile each kernel once for all runs and ranks, even where the package cannot be written to."""

import fcntl
import hashlib
import os
import tempfile
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from functools import cache
from pathlib import Path
from typing import Any

import numba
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
        options = _OPTIONS | {"no_cfunc_wrapper": True}
        if (folder := _cache_folder()) is not None:
            # A full disk or a damaged file may raise anything; neither should cost the run.
            with suppress(Exception), _first_alone(folder, function.__name__), _caching_in(folder):
                return numba.njit(list(signatures), cache=True, **options)(function)
        return numba.njit(list(signatures), **options)(function)

    return compile_or_load


@cache
def _cache_folder() -> Path | None:
    """Numba would miss a change in a helper's file, so the folder is named after all of them."""
    sources = b"".join(path.read_bytes() for path in sorted(_PACKAGE.glob("*.py")))
    machine = numba.__version__, binding.get_host_cpu_name(), str(_PACKAGE)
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
def _first_alone(folder: Path, name: str) -> Iterator[None]:
    """One process compiles while the others wait, and then all of those load side by side."""
    done, deadline = folder / f"{name}.done", time.monotonic() + _PATIENCE
    with ExitStack() as held:
        while not done.exists() and time.monotonic() < deadline:
            try:
                with ExitStack() as trial:
                    lock = trial.enter_context((folder / f"{name}.lock").open("a"))
                    fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
                    held.push(trial.pop_all())
            except BlockingIOError:
                time.sleep(0.05)
                continue
            except OSError:  # no locks on this file system; Numba's own writes are atomic
                pass
            break
        yield
        if not done.exists():
            done.touch()
