"""The cache of compiled kernels, and solving without the compiler."""

import os
import shutil
import sys
from pathlib import Path

import pytest
from commands import execute, python, read, write_case
from problems import changed, distance, solve, uneven

# One small kernel, so that compiling it again and again costs little.
MODULE = """
from numba import types
from wsld_mpi.kernels.compiling import kernel

@kernel([(types.float64,), (types.float32,)])
def doubled(x):
    return 2 * x

assert doubled(2.0) == 4
"""
CACHE = Path("cache")


def compilations(ranks=None, **variables):
    """How many of the kernel's two versions the ranks compile, and how many they load."""
    variables |= {"NUMBA_CACHE_DIR": str(CACHE.absolute()), "NUMBA_DEBUG_CACHE": "1"}
    out = execute(python("module.py", ranks=ranks), env=variables).stdout
    return out.count("data saved"), out.count("data loaded")


def flip_a_bit(path):
    content = bytearray(path.read_bytes())
    content[len(content) // 4] ^= 1
    path.write_bytes(content)


DAMAGE = {
    "one bit of the code": lambda: flip_a_bit(min(CACHE.rglob("*.nbc"))),
    "the index cut short": lambda: os.truncate(min(CACHE.rglob("*.nbi")), 9),
    "the code deleted": lambda: [path.unlink() for path in CACHE.rglob("*.nbc")],
    "the folder deleted": lambda: shutil.rmtree(min(CACHE.rglob("*.nbi")).parent),
}


@pytest.mark.parametrize("name", DAMAGE)
@pytest.mark.usually(first=1)
def test_one_rank_replaces_a_damaged_cache_and_the_others_load_that(name):
    Path("module.py").write_text(MODULE)
    assert compilations() == (2, 0)
    DAMAGE[name]()
    assert compilations(ranks=3) == (2, 4)


@pytest.mark.usually(first=0)
def test_one_rank_renews_a_stale_cache():
    Path("module.py").write_text(MODULE)
    compilations()
    Path("module.py").write_text(f"{MODULE}# edited\n")
    assert compilations(ranks=3) == (2, 4)
    assert compilations(ranks=3, NUMBA_CPU_NAME="generic") == (2, 4)
    assert compilations() == (0, 2)


def solved_by(program, tables, **variables):
    """Returns what it wrote to stderr."""
    program += "; import sys, wsld_mpi.__main__ as m; sys.exit(m.main())"
    words = write_case(tables), "--no-estimate", "--force"
    done = execute([sys.executable, "-c", program, *words], env=variables)
    assert distance(read("case.h5", "u"), solve(tables).u[:]) < 1e-8
    return done.stderr


@pytest.mark.parametrize(
    "cells, method", [((6, 5), "direct"), ((40,), "direct"), ((6, 5), "gmres")]
)
@pytest.mark.usually(first=1)
def test_a_run_needs_no_compiler(cells, method):
    more = {"problem__reaction": "-u**2", "x__boundary": [{"flux": 1}, "outflow"]}
    tables = changed(uneven(*cells), solver__method=method, time__steps=2, **more)
    assert solved_by("pass", tables, NUMBA_DISABLE_JIT="1") == ""


@pytest.mark.parametrize("method", ["direct", "gmres"])
@pytest.mark.usually(first=0)
def test_a_numba_that_cannot_build_the_lanes_only_slows_the_direct_solver(method):
    program = "import sys; sys.modules['wsld_mpi.kernels.lanes'] = None"
    said = solved_by(program, changed(uneven(6, 5), solver__method=method, time__steps=2))
    assert ("the direct solver will be very slow" in said) == (method == "direct")


def test_this_numba_builds_the_lanes():
    from wsld_mpi.kernels import primitives

    assert not primitives.FAILURE
