"""Run the product as users do, on real ranks and with a time-out."""

import os
import runpy
import shutil
import subprocess
import sys
import time
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

import h5py
import numpy as np
import psutil
import pytest
import tomli_w
from kept_ranks import KeptRanks

import wsld_mpi

ROOT = Path(__file__).parents[1]
TIMEOUT = 150
_LAUNCHER = runpy.run_path(str(ROOT / "scripts/launcher.py"))
# Copied before this process starts MPI, which adds variables that would confuse mpiexec.
ENVIRONMENT = _LAUNCHER["OPEN_MPI"] | dict(os.environ) | {"PYTHONPATH": str(ROOT / "tests")}
ENVIRONMENT["OMPI_MCA_mpi_yield_when_idle"] = "1"  # several tests share the cores
# Shared memory only, or each launch spends 0.25 s on a search for networks.
ENVIRONMENT |= {"OMPI_MCA_pml": "ob1", "OMPI_MCA_btl": "self,vader"}
# After a failing exit, Open MPI would wait a second or two before it ends the other ranks.
_NO_GRACE = {"OMPI_MCA_odls_base_sigkill_timeout": "0"}
_MOST_KEPT = 3  # larger jobs are too rare to keep running
_kept = {}


def python(*words, ranks=None):
    return [*(_LAUNCHER["mpiexec"](ranks) if ranks else []), sys.executable, *map(str, words)]


@contextmanager
def started(command, env=None, **options):
    """Ends the process and its children if the test leaves them running."""
    pipes = {"stdin": subprocess.DEVNULL, "stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
    environment = ENVIRONMENT | (env or {})
    with subprocess.Popen(command, env=environment, text=True, **pipes | options) as process:
        try:
            yield process
        finally:
            if process.poll() is None:
                kill([*psutil.Process(process.pid).children(recursive=True), process])


def kill(processes):
    for process in processes:
        with suppress(psutil.NoSuchProcess):
            process.kill()


def finish(process, code=0, timeout=TIMEOUT):
    out, err = process.communicate(timeout=timeout)
    return _checked(subprocess.CompletedProcess(process.args, process.returncode, out, err), code)


def _checked(done, code):
    assert code in (None, done.returncode), f"{done.returncode}\n{done.stdout}\n{done.stderr}"
    return done


def execute(command, code=0, timeout=TIMEOUT, **options):
    with started([str(word) for word in command], **options) as process:
        return finish(process, code, timeout)


def launch(*words, ranks=None, code=0, env=None):
    """The command line in a job of its own, for what happens only at a start or at an exit."""
    command = python("-m", "wsld_mpi", *words, ranks=ranks)
    return execute(command, code, env=_NO_GRACE | (env or {}))


def wsld(*words, ranks=1, code=0):
    """The command line, on ranks that are already running: a launch takes a second a rank."""
    if ranks > _MOST_KEPT:
        return launch(*words, ranks=ranks, code=code)
    return _checked(_kept_ranks(ranks).call(["wsld-mpi", *words], TIMEOUT), code)


def _kept_ranks(ranks):
    def start(folder, log):
        command = python(ROOT / "tests/ranks/serve.py", folder, ranks=ranks)
        return started(command, cwd=folder, stderr=log)

    if ranks not in _kept or not _kept[ranks].is_running:
        _kept[ranks] = KeptRanks(ranks, start, TIMEOUT)
    return _kept[ranks]


def end_kept_ranks():
    with ExitStack() as stack:
        while _kept:
            stack.callback(_kept.popitem()[1].end, TIMEOUT)


def run(case, *words, **options):
    """Without the error estimate, which takes longer than a coarse case itself."""
    return wsld(case, "--no-estimate", *words, **options)


def on_ranks(script, ranks, *words, timeout=TIMEOUT):
    """A failed assertion on any rank aborts them all."""
    words = ROOT / "tests/ranks" / script, *words
    if ranks > _MOST_KEPT:
        return execute(python("-m", "mpi4py", *words, ranks=ranks), timeout=timeout)
    return _checked(_kept_ranks(ranks).call(words, timeout), 0)


def ranks_of(process):
    children = psutil.Process(process.pid).children(recursive=True)
    return [child for child in children if child.cmdline()[:1] == [sys.executable]]


def the_error(done):
    """The one message of a failed command."""
    lines = [line for line in done.stderr.splitlines() if line.startswith("error")]
    assert len(lines) == 1 and "Traceback" not in done.stderr, done.stderr
    return lines[0]


def write_case(tables, name="case.toml"):
    Path(name).write_text(tomli_w.dumps(tables))
    return name


def unbroken(tables):
    """Writes the case, and its result from this process as unbroken.h5."""
    wsld_mpi.solve(wsld_mpi.Case(**tables), "unbroken.h5").close()
    return write_case(tables)


def read(path, name):
    with h5py.File(path) as file:
        return file[name][()]


def snapshots(path):
    return int(np.isfinite(read(path, "t")).sum()) if Path(path).exists() else 0


def wait_until(condition, timeout=TIMEOUT, pause=0.01):
    deadline = time.monotonic() + timeout
    while not condition():
        assert time.monotonic() < deadline, "timed out"
        time.sleep(pause)


def assert_same_run(path, reference):
    for name in ("t", "u", "probes/u", "diagnostics/mass"):
        np.testing.assert_allclose(read(path, name), read(reference, name), rtol=0, atol=1e-8)
    assert (read(path, "diagnostics/iterations") >= 0).all()
    assert not list(Path(path).parent.glob(f"{Path(path).name}.*"))


def need(tool):
    """Skip a test where a tool is absent, unless CI has installed it."""
    found = shutil.which(tool, path=f"{os.environ['PATH']}:/usr/sbin")
    if found is None:
        (pytest.fail if os.environ.get("WSLD_REQUIRE_TOOLS") else pytest.skip)(f"needs {tool}")
    return found
