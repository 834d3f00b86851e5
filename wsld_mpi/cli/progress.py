"""A progress bar on a terminal, and plain timed lines in a log."""

import math
import os
import sys
import time
from typing import Any

import psutil
from tqdm import tqdm

from wsld_mpi.case.setup import Time
from wsld_mpi.running.job import Observer
from wsld_mpi.running.simulation import Step
from wsld_mpi.units import duration_text, position_text

_LAUNCHERS = ("mpiexec", "mpirun", "orterun", "prterun")
_LONGEST_SILENCE = 60.0


def is_on_terminal() -> bool:
    """A launcher hands its ranks pipes or terminals of its own, so look at the launcher's."""
    try:
        for parent in psutil.Process().parents():
            if parent.name().startswith(_LAUNCHERS):
                return os.readlink(f"/proc/{parent.pid}/fd/2").startswith(("/dev/pts", "/dev/tty"))
    except (psutil.Error, OSError):
        return False
    return sys.stderr.isatty()


class Warnings(Observer):
    def __init__(self, speaks: bool) -> None:
        super().__init__()
        self._speaks = speaks

    def warn(self, message: str) -> None:
        if self._speaks:
            tqdm.write(f"warning: {message}", file=sys.stderr)

    def close(self) -> None:
        pass


class _Progress(Warnings):
    def __init__(self, span: Time) -> None:
        super().__init__(speaks=True)
        self._span = span

    def _steps_until(self, t: float) -> float:
        done = (t - self._span.start) / self._span.tau
        return round(done) if abs(t - self._span.at(round(done))) <= self._span.instant else done


class Bar(_Progress):
    _bar: Any = None

    def started(self, t: float) -> None:
        self.close()
        done, total = self._steps_until(t), self._span.steps
        self._bar = tqdm(total=total, initial=done, unit="step", ncols=79, leave=False, miniters=0)

    def stepped(self, t: float, step: Step) -> None:
        when = f"t = {position_text(t, self._span.start, 4)}, " if self._span.tolerance else ""
        self._bar.set_postfix_str(f"{when}{step.iterations} iterations", refresh=False)
        done = round(self._steps_until(t), 2)
        self._bar.n = int(done) if done % 1 == 0 else done
        self._bar.update(0)

    def close(self) -> None:
        if self._bar is not None:
            self._bar.close()


class Log(_Progress):
    """A line after the first move, at each tenth of the run, and at least once a minute."""

    def started(self, t: float) -> None:
        self._first, self._tenths = self._steps_until(t), -1
        self._began = self._spoke = time.monotonic()

    def stepped(self, t: float, step: Step) -> None:
        now, steps, done = time.monotonic(), self._span.steps, self._steps_until(t)
        tenths = int(10 * done // steps)
        if tenths > self._tenths or now - self._spoke > _LONGEST_SILENCE:
            self._spoke, self._tenths, spent = now, tenths, now - self._began
            times = f"{duration_text(spent)} spent"
            if not self._span.tolerance:  # or the steps' cost is far from even
                times += f", {duration_text(spent / (done - self._first) * (steps - done))} left"
            print(
                f"[{time.strftime('%H:%M:%S')}] step {math.ceil(done)}/{steps}, "
                f"t = {position_text(t, self._span.start)}, {step.iterations} iterations, {times}"
            )
