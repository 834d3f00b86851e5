"""The tests' side of ranks/serve.py: one launch that takes many commands."""

import json
import os
import socket
import subprocess
import tempfile
from contextlib import ExitStack
from pathlib import Path


class KeptRanks:
    """A crash or a time-out fails its command and ends the ranks, so that it fails no other."""

    def __init__(self, count, start, timeout):
        """`start(folder, log)` gives the context of the running process."""
        with ExitStack() as stack:
            home = Path(stack.enter_context(tempfile.TemporaryDirectory()))
            self._logs = [stack.enter_context(open(home / n, "a")) for n in ("stdout", "stderr")]
            door = stack.enter_context(socket.socket(socket.AF_UNIX))
            door.bind(str(home / "socket"))
            door.listen()
            door.settimeout(timeout)
            self._process = stack.enter_context(start(home, self._logs[1]))
            self._lines = [stack.enter_context(door.accept()[0]) for _ in range(count)]
            self._stack, self.is_running = stack.pop_all(), True

    def call(self, words, timeout):
        try:
            for line in self._lines:
                line.settimeout(timeout)
                line.sendall(f"{json.dumps([os.getcwd(), *map(str, words)])}\n".encode())
            codes = [line.recv(1) for line in self._lines]
            assert all(codes), "a rank has died"
        except BaseException:
            print(*self._printed(), sep="\n")
            self.is_running = False
            self._stack.close()
            raise
        return subprocess.CompletedProcess(words, ord(max(codes)), *self._printed())

    def end(self, timeout):
        """The ranks must leave as cleanly as after a single command."""
        if self.is_running:
            with self._stack:
                for line in self._lines:
                    line.close()
                assert self._process.wait(timeout) == 0, self._printed()

    def _printed(self):
        texts = [Path(log.name).read_text() for log in self._logs]
        for log in self._logs:
            log.truncate(0)
        return texts
