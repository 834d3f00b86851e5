"""The command line, with a fault that nobody expects on rank 1 alone, when that gets SIGALRM."""

import signal
import sys

from mpi4py import MPI

from wsld_mpi.__main__ import main


def fail(*_):
    raise SystemExit("a fault on one rank")


signal.signal(signal.SIGALRM, fail if MPI.COMM_WORLD.rank == 1 else signal.SIG_IGN)
sys.exit(main())
