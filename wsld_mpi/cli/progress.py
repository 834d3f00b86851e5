"""A progress bar on a terminal, and plain timed lines in a log."""

import os
import sys
import time
from typing import Any

import psutil
from tqdm import tqdm

from wsld_mpi.case.model import Time
from wsld_mpi.running.job import Observer
from wsld_mpi.running.simulation import Step
from wsld_mpi.units import duration_text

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


class Bar(Warnings):
    def __init__(self, span: Time) -> None:
        super().__init__(speaks=True)
        self._steps = span.steps
        self._bar: Any = None

    def started(self, step: int) -> None:
        self._bar = tqdm(total=self._steps, initial=step, unit="step", ncols=79, leave=False)

    def stepped(self, number: int, step: Step) -> None:
        self._bar.set_postfix_str(f"{step.iterations} iterations", refresh=False)
        self._bar.update()

    def close(self) -> None:
        if self._bar is not None:
            self._bar.close()


class Log(Warnings):
    """A line after the first step, at each tenth of the run, and at least once a minute."""

    def __init__(self, span: Time) -> None:
        super().__init__(speaks=True)
        self._span = span

    def started(self, step: int) -> None:
        self._first = step
        self._began = self._spoke = time.monotonic()

    def stepped(self, number: int, step: Step) -> None:
        now, steps = time.monotonic(), self._span.steps
        is_milestone = number == self._first + 1 or 10 * number % steps < 10
        if is_milestone or now - self._spoke > _LONGEST_SILENCE:
            self._spoke, spent = now, now - self._began
            left = spent / (number - self._first) * (steps - number)
            print(
                f"[{time.strftime('%H:%M:%S')}] step {number}/{steps}, "
                f"t = {self._span.at(number):.6g}, {step.iterations} iterations, "
                f"{duration_text(spent)} spent, {duration_text(left)} left"
            )
