"""The command line's entry: what must happen before NumPy and MPI are loaded."""

import gc
import sys

from wsld_mpi.parallel.launch import limit_threads


def main() -> int:
    limit_threads()
    from wsld_mpi.cli.dispatch import dispatch

    code = dispatch(sys.argv[1:])
    gc.freeze()  # or Python would take a while to free what the exit frees anyway
    return code


if __name__ == "__main__":
    sys.exit(main())
