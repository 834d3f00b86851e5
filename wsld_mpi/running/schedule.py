"""When a run must stop or save itself: on a signal, the wall time, or the checkpoint interval."""

import enum
import math
import time
from collections.abc import Iterator
from contextlib import contextmanager
from typing import NamedTuple

_FLUSH_SECONDS = 5.0  # so that a running job's file shows its progress
_EXIT_SECONDS = 0.5  # for the summary, and for MPI to end


class Stop(enum.IntEnum):
    NO = 0
    WALL_TIME = 1
    SIGNAL = 2


class Requests(NamedTuple):
    """Each rank makes its own after a step, and the strongest wins."""

    stop: float = Stop.NO
    checkpoint: float = False
    flush: float = False  # the statistics into the file


class Schedule:
    def __init__(self) -> None:
        self.deadline = math.inf  # on the monotonic clock
        self.signalled = False
        self.begin(math.inf)

    def on_signal(self, *_: object) -> None:
        self.signalled = True

    def begin(self, checkpoint_seconds: float) -> None:
        self._checkpoint_seconds = checkpoint_seconds
        self._polled = self._checkpointed = self._flushed = time.monotonic()
        self._longest_step = self._longest_write = 0.0

    def requests(self) -> Requests:
        now = time.monotonic()
        # Remembering a slow step only for a while keeps one hiccup from costing the whole run.
        self._longest_step = max(now - self._polled, 0.9 * self._longest_step)
        self._polled = now
        # Going on means another step, perhaps a snapshot, and a checkpoint of up to two states.
        reserve = 2 * self._longest_step + 4 * self._longest_write + _EXIT_SECONDS
        late = Stop.WALL_TIME if now + reserve > self.deadline else Stop.NO
        is_flush_due = now - self._flushed > _FLUSH_SECONDS
        if is_flush_due:
            self._flushed = now
        is_checkpoint_due = now - self._checkpointed >= self._checkpoint_seconds
        return Requests(Stop.SIGNAL if self.signalled else late, is_checkpoint_due, is_flush_due)

    @contextmanager
    def writing(self, is_checkpoint: bool = False) -> Iterator[None]:
        began = time.monotonic()
        yield
        self._polled = time.monotonic()
        self._longest_write = max(self._longest_write, self._polled - began)
        if is_checkpoint:
            self._checkpointed = self._polled
