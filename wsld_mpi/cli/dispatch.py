"""Hand the arguments to a command, and turn its failure into one message and an exit code."""

import argparse
import io
import os
import signal
import sys
import time
import traceback
from collections.abc import Callable
from contextlib import redirect_stdout
from typing import Any

from wsld_mpi.cli import arguments
from wsld_mpi.errors import Error, InputError
from wsld_mpi.importing import import_quickly
from wsld_mpi.parallel import launch
from wsld_mpi.running.schedule import Schedule

FAILED, BAD_INPUT, STOPPED = 1, 2, 75


def dispatch(words: list[str]) -> int:
    for stream in (sys.stdout, sys.stderr):
        stream.reconfigure(errors="backslashreplace", line_buffering=True)  # type: ignore[union-attr]
    is_first_task = launch.launcher_task()[0] == 0
    try:
        options, petsc_words = arguments.parse(words) if is_first_task else _parse_quietly(words)
        if options.command in arguments.SOLVING:
            return _solve(options, petsc_words)
        return _command(options)(options) if is_first_task else 0
    except Error as error:
        return _report(error, speaks=True)
    except BrokenPipeError:  # as after `| head`
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 0


def _parse_quietly(words: list[str]) -> tuple[argparse.Namespace, list[str]]:
    """The first task reports the mistake; a failing exit here could get it killed first."""
    try:
        with redirect_stdout(io.StringIO()):
            return arguments.parse(words)
    except InputError:
        raise SystemExit(0) from None


def _command(options: argparse.Namespace) -> Callable[..., int]:
    try:
        return import_quickly(f"wsld_mpi.cli.{options.command}").main
    except ModuleNotFoundError as error:
        raise InputError(f"{options.command} needs {error.name}: install it with pip") from None


def _solve(options: argparse.Namespace, petsc_words: list[str]) -> int:
    options.began = time.monotonic()
    if options.command in ("run", "fit"):
        options.schedule = Schedule()
        for number in (signal.SIGTERM, signal.SIGINT, signal.SIGUSR1):
            signal.signal(number, options.schedule.on_signal)
    comm = launch.start_mpi()
    try:
        launch.start_petsc(comm, petsc_words)
        code = _command(options)(options, comm)
    except Error as error:  # every rank has raised it
        code = _report(error, speaks=comm.rank == 0)
    except BaseException as error:
        code = _abort(comm, error)
    comm.Barrier()  # a launcher may kill all ranks as soon as one has exited
    return code


def _report(error: Error, speaks: bool) -> int:
    if error.__cause__ and not isinstance(error.__cause__, MemoryError):  # nobody expected it
        traceback.print_exception(error.__cause__)
    if speaks:
        print(f"error: {error}", file=sys.stderr)
    return BAD_INPUT if isinstance(error, InputError) else FAILED


def _abort(comm: Any, error: BaseException) -> int:
    """The other ranks know nothing of this failure, and would wait for ever."""
    try:
        if isinstance(error, MemoryError):
            print(f"error: rank {comm.rank} ran out of memory: {error}", file=sys.stderr)
        elif not isinstance(error, KeyboardInterrupt):
            print(f"error on rank {comm.rank}:\n{traceback.format_exc()}", file=sys.stderr)
    finally:
        if comm.size > 1:
            comm.Abort(FAILED)
    return FAILED
