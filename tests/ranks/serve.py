"""One rank that runs commands and scripts as they arrive on a socket, and answers with their code.

It waits on the socket and not in MPI, where waiting would keep a core busy.
"""

import json
import os
import re
import runpy
import socket
import sys
import traceback
import warnings
from contextlib import contextmanager
from itertools import pairwise
from pathlib import Path

from wsld_mpi.__main__ import main


@contextmanager
def petsc_options(words):
    """PETSc reads a command line only when it starts, and would keep it for the next command."""
    given = {
        word: None if after.startswith("-") else after
        for word, after in pairwise([*words, "-"])
        if re.match("-[a-z]", word)
    }
    if given and has_started_petsc():
        for name, value in given.items():
            sys.modules["petsc4py.PETSc"].Options().setValue(name, value)
    yield
    if given and has_started_petsc():
        for name in given:
            sys.modules["petsc4py.PETSc"].Options().delValue(name)


def has_started_petsc():
    return "petsc4py.PETSc" in sys.modules and sys.modules["petsc4py.PETSc"].Sys.isInitialized()


def exit_code():
    try:
        if sys.argv[0].endswith(".py"):
            runpy.run_path(sys.argv[0], run_name="__main__")
            return 0
        return main()
    except SystemExit as stop:
        return stop.code
    except BaseException:
        traceback.print_exc()
        os._exit(1)  # MPI's own ending would wait for the other ranks


home = Path(sys.argv[1])
for descriptor, name in enumerate(("stdout", "stderr"), 1):  # mpiexec would pass them on too late
    os.dup2(os.open(home / name, os.O_WRONLY | os.O_APPEND), descriptor)

with socket.socket(socket.AF_UNIX) as line:
    line.connect(str(home / "socket"))
    for request in line.makefile():
        folder, *sys.argv = json.loads(request)
        os.chdir(folder)
        # Python shows a warning only once, unless the filters change in between.
        with warnings.catch_warnings(), petsc_options(sys.argv):
            code = exit_code()
        sys.stdout.flush()
        line.sendall(bytes([code]))
