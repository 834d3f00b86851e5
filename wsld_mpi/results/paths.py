"""Names for a job's files, and the lock that keeps other jobs off them."""

import itertools
import os
import time
from collections.abc import Iterator
from pathlib import Path

if os.name == "posix":  # results are also read on Windows
    import fcntl


class Lock:
    """On a file beside the output. The system drops it if the job dies."""

    def __init__(self, output: Path) -> None:
        self._path = beside(output, "lock")
        self._descriptor: int | None = None
        self.is_supported = True

    def acquire(self, patience: float) -> bool:
        """Wait up to `patience` seconds, since a killed job's ranks take a moment to end."""
        deadline = time.monotonic() + patience
        while True:
            descriptor = os.open(self._path, os.O_RDWR | os.O_CREAT, 0o666)
            try:
                fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
                # The last holder may have removed the file between our opening and locking it.
                is_ours = os.path.samestat(os.fstat(descriptor), self._path.stat())
            except (BlockingIOError, FileNotFoundError):
                is_ours = False
            except OSError:
                is_ours, self.is_supported = True, False
            if is_ours:
                self._descriptor = descriptor
                return True
            os.close(descriptor)
            if time.monotonic() >= deadline:
                return False
            time.sleep(0.1)

    def release(self) -> None:
        if self._descriptor is not None:
            self._path.unlink(missing_ok=True)
            os.close(self._descriptor)
            self._descriptor = None


def is_locked(output: Path) -> bool:
    try:
        with beside(output.resolve(), "lock").open("rb") as file:
            if os.name == "posix":
                fcntl.flock(file, fcntl.LOCK_SH | fcntl.LOCK_NB)
    except OSError as error:
        return isinstance(error, BlockingIOError)
    return False


def numbered(path: Path) -> Iterator[Path]:
    """The path, then the same with -2, -3, … before its extension."""
    yield path
    for number in itertools.count(2):
        yield path.with_name(f"{path.stem}-{number}{path.suffix}")


def beside(path: Path, suffix: str) -> Path:
    return path.with_name(f"{path.name}.{suffix}")
