"""The command line's entry: what must happen before NumPy and MPI are loaded."""

import sys

from wsld_mpi.parallel.launch import limit_threads


def main() -> int:
    limit_threads()
    from wsld_mpi.cli.dispatch import dispatch

    return dispatch(sys.argv[1:])


if __name__ == "__main__":
    sys.exit(main())
