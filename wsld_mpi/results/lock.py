"""One job per output: a lock on a file beside it, which the system drops if the job dies."""

import os
import time
from pathlib import Path

from wsld_mpi.results.names import beside

if os.name == "posix":  # results are also read on Windows
    import fcntl


class Lock:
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
