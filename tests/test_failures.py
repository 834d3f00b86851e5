import os
import resource
import signal
import sys
from pathlib import Path

import numpy as np
import psutil
import pytest
from commands import (
    ROOT,
    assert_same_run,
    execute,
    finish,
    launch,
    python,
    ranks_of,
    read,
    run,
    snapshots,
    started,
    the_error,
    unbroken,
    wait_until,
    write_case,
    wsld,
)
from problems import changed, long_run, solve, uneven

import wsld_mpi


@pytest.mark.parametrize(
    "words, cause",
    [
        ("case.toml --set x.alpha=3", "x.alpha"),
        ("case.toml --set y.left=2-y", "y.left: is negative"),  # on the last rank only
        ("case.toml --output nowhere/a.h5", "no folder nowhere"),
        ("case.toml --output case.toml", "exists"),
        ("case.toml --output case.toml --resume", "not an HDF5 file"),
        ("case.toml --wall-time soon", "--wall-time"),
        ("case.toml --set time.steps=1e6 --set output.snapshots=1e6 --set x.cells=1e6", "disk"),
        ("case.toml --frce", "--frce"),
        ("case.toml -output a.h5", "two dashes"),
        ("missing.toml", "no such case"),
        ("chek case.toml", "did you mean check"),
        ("check case.toml --set x.right=-1", "x.right: is negative"),
        ("info case.toml", "not an HDF5 file"),
    ],
)
def test_bad_input_gets_one_message_and_touches_nothing(words, cause):
    text = Path(write_case(uneven(8, 9))).read_text()
    assert cause in the_error(wsld(*words.split(), ranks=2, code=2))
    assert os.listdir() == ["case.toml"] and Path("case.toml").read_text() == text


@pytest.mark.parametrize("words, cause", [("--frce", "--frce"), ("--set x.alpha=3", "x.alpha")])
def test_the_message_and_the_code_get_through_mpiexec(words, cause):
    """mpiexec ends all ranks when one fails: here before MPI has started, and after."""
    assert cause in the_error(launch(write_case(uneven(8)), *words.split(), ranks=2, code=2))


def test_an_unexpected_fault_on_one_rank_ends_the_job():
    case = write_case(long_run(steps=10**6))
    with started(python(ROOT / "tests/ranks/faulty.py", case, ranks=2)) as process:
        wait_until(lambda: snapshots("case.h5") > 0)
        for rank in ranks_of(process):
            rank.send_signal(signal.SIGALRM)
        done = finish(process, code=None)
    assert done.returncode not in (0, 75) and "a fault on one rank" in done.stderr


def test_a_source_that_stops_being_finite_on_one_rank():
    case = changed(uneven(8, 9), problem__source="where((t > 0.05) * (y > 2), log(0), 1)")
    message = the_error(wsld(write_case(case), ranks=3, code=1))
    assert "step 3" in message and "problem.source: is not finite" in message
    assert snapshots("case.h5") == 3
    assert "problem.source" in wsld("info", "case.h5").stdout


def test_growth_beyond_the_bound_stops_the_run_and_its_cure_works():
    left, right = np.random.default_rng(3).uniform(size=(2, 257))
    tables = {
        "x": {"range": [0, 1], "cells": 256, "alpha": 1.05, "left": left, "right": right},
        "problem": {"initial": "sin(pi * x)"},
        "time": {"end": 2, "steps": 400},
    }
    with pytest.raises(wsld_mpi.RunError, match=r"step \d+.*unstable.*scheme\.order = 1"):
        solve(tables)
    assert np.abs(solve(tables, scheme__order=1).u[:]).max() <= 1


@pytest.mark.parametrize("option", [[], ["--single-writer"]])
@pytest.mark.usually(first=0)
def test_a_refused_write_keeps_what_was_written(option):
    """A limit on file size, set once the job runs, makes writes fail as on a full disk."""
    case = unbroken(long_run())
    with started(python("-m", "wsld_mpi", case, *option, ranks=2)) as process:
        wait_until(lambda: snapshots("case.h5") > 1)
        limit = Path("case.h5").stat().st_size * 3 // 4
        for rank in ranks_of(process):
            rank.rlimit(resource.RLIMIT_FSIZE, (limit, limit))
        assert "cannot write" in the_error(finish(process, code=1))
    assert 1 < snapshots("case.h5") < 31
    run(case, "--resume")
    assert_same_run("case.h5", "unbroken.h5")


def test_a_serial_run_inside_an_allocation_is_allowed():
    launch(write_case(uneven(8)), env={"SLURM_NTASKS": "64", "SLURM_PROCID": "0"})
    assert np.isfinite(read("case.h5", "t")).all()


def test_tasks_that_each_see_a_world_of_one_are_refused():
    done = launch(write_case(uneven(8)), env={"SLURM_STEP_NUM_TASKS": "4"}, code=2)
    assert "started 4 tasks" in the_error(done) and "--mpi=pmix" in done.stderr


@pytest.mark.parametrize("missing", ["petsc4py", "mpi4py"])
def test_a_missing_library_gets_install_advice(missing):
    hide = f"import sys; sys.modules['{missing}'] = None; from wsld_mpi.__main__ import main"
    message = the_error(execute([sys.executable, "-c", f"{hide}; sys.exit(main())"], code=2))
    assert f"needs {missing}" in message and "apt-get install" in message


@pytest.mark.parametrize("given, expected", [({}, "1"), ({"OMP_NUM_THREADS": "2"}, "None")])
def test_one_blas_thread_unless_the_user_says_otherwise(given, expected):
    program = (
        "import os, sys; del os.environ['OPENBLAS_NUM_THREADS']; import wsld_mpi.__main__ as m;"
        "assert 'numpy' not in sys.modules; m.main(); print(os.getenv('OPENBLAS_NUM_THREADS'))"
    )
    assert (
        execute([sys.executable, "-c", program, "examples"], env=given).stdout.split()[-1]
        == expected
    )


@pytest.mark.usually(first=0)
def test_memory_stays_flat_over_10000_steps():
    tables = changed(uneven(9, 8), time__steps=10_000, time__end=50, output__probes=[[1, 1]])
    process, resident = psutil.Process(), []
    for state in wsld_mpi.states(wsld_mpi.Case(**tables)):
        if state.step in (1000, 10_000):
            resident.append(process.memory_info().rss)
    assert resident[1] < 1.005 * resident[0]
