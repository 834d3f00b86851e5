"""Run mpiexec so that Ctrl-C and SIGTERM end in a checkpoint.

Open MPI's mpiexec kills its ranks two seconds after either signal, but passes SIGUSR1 on.
"""

import ctypes
import os
import re
import shutil
import signal
import subprocess
import sys

# Variables, unlike flags, mean nothing to another MPI.
OPEN_MPI = {
    "OMPI_ALLOW_RUN_AS_ROOT": "1",
    "OMPI_ALLOW_RUN_AS_ROOT_CONFIRM": "1",
    "OMPI_MCA_rmaps_base_oversubscribe": "1",
    "PRTE_MCA_rmaps_default_mapping_policy": ":oversubscribe",
    "OMPI_MCA_hwloc_base_binding_policy": "none",  # or jobs side by side share the first cores
    "OMPI_MCA_orte_execute_quiet": "1",  # no banner about the exit codes that we explain
}
_OF_A_JOB = re.compile(
    r"PMIX_(?!MCA_|INSTALL_PREFIX)|ORTE_|OMPI_(APP_CTX|COMM_WORLD|UNIVERSE)"
    r"|OMPI_MCA_(ess|pmix$|orte_(ess|launch$|precondition|hnp|local_daemon))"
)
_PR_SET_PDEATHSIG = 1


def mpiexec(ranks: int) -> list[str]:
    """The launcher of this environment's MPI."""
    path = os.pathsep.join([os.path.dirname(sys.executable), os.environ.get("PATH", "")])
    found = shutil.which("mpiexec", path=path)
    if found is None:
        sys.exit("error: mpiexec is not on the PATH; load your MPI module, or use srun")
    return [found, "-n", str(ranks)]


def _own_environment() -> dict[str, str]:
    """Without what Open MPI left in a parent that has solved a case, as a notebook may have.

    mpiexec would take itself for a rank of that process's job, and exit without a word.
    """
    if "PMIX_NAMESPACE" not in os.environ and "OMPI_MCA_ess" not in os.environ:
        return dict(os.environ)
    return {name: value for name, value in os.environ.items() if not _OF_A_JOB.match(name)}


def _die_with_parent() -> None:
    if sys.platform == "linux":
        ctypes.CDLL(None).prctl(_PR_SET_PDEATHSIG, signal.SIGKILL)


def _default_ranks(words: list[str]) -> int:
    """As many as the case can keep busy, up to one a core."""
    cores = len(os.sched_getaffinity(0)) if sys.platform == "linux" else os.cpu_count() or 1
    if cores == 1:
        return 1
    asked = subprocess.run(
        [sys.executable, "-m", "wsld_mpi.cli.ranks", *words],
        env=dict(os.environ) | {"OPENBLAS_NUM_THREADS": "1"},
        stdin=subprocess.DEVNULL,
        capture_output=True,
        check=False,
    )
    return min(cores, int(asked.stdout)) if asked.stdout.strip().isdigit() else 1


def main(words: list[str]) -> int:
    if words[:1] == ["-n"]:
        if len(words) < 2 or not words[1].isdecimal() or int(words[1]) < 1:
            print("error: -n needs a number of ranks, 1 or more", file=sys.stderr)
            return 2
        ranks, words = int(words[1]), words[2:]
    else:
        ranks = _default_ranks(words)
    job = subprocess.Popen(
        [*mpiexec(ranks), sys.executable, "-m", "wsld_mpi", *words],
        env=OPEN_MPI | _own_environment(),
        stdin=subprocess.DEVNULL,
        start_new_session=True,  # or the terminal would send Ctrl-C straight to mpiexec
        preexec_fn=_die_with_parent,
    )
    interrupts = []

    def pass_on(number: int, _: object) -> None:
        interrupts.append(number == signal.SIGINT)
        job.send_signal(signal.SIGTERM if sum(interrupts) > 2 else signal.SIGUSR1)

    for number in (signal.SIGINT, signal.SIGTERM, signal.SIGUSR1, signal.SIGHUP):
        if number != signal.SIGHUP or signal.getsignal(number) != signal.SIG_IGN:  # mind nohup
            signal.signal(number, pass_on)
    code = job.wait()
    return code if code >= 0 else 128 - code


if __name__ == "__main__":
    signal.signal(signal.SIGINT, signal.SIG_DFL)  # until the job starts, there is nothing to save
    sys.exit(main(sys.argv[1:]))
