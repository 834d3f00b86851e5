"""The command line, with a fault that nobody expects on rank 1 alone."""

import signal
import sys

from mpi4py import MPI

from wsld_mpi.__main__ import main


def fail(*_):
    raise SystemExit("a fault on one rank")


if MPI.COMM_WORLD.rank == 1:
    signal.signal(signal.SIGALRM, fail)
    signal.alarm(4)
sys.exit(main())
