"""kill -9 at random moments. The long form: scripts/test --all tests/test_kills.py --kills 75."""

import random
import shutil
import time
from pathlib import Path

import numpy as np
import psutil
import pytest
from commands import (
    assert_same_run,
    finish,
    kill,
    launch,
    python,
    ranks_of,
    read,
    run,
    snapshots,
    started,
    unbroken,
    wait_until,
    wsld,
)
from problems import changed, distance, long_run, uneven

import wsld_mpi


@pytest.fixture
def kills(request):
    return request.config.getoption("--kills")


def job(chance, *words, **options):
    command = python("-m", "wsld_mpi", "case.toml", "--resume", *words, ranks=chance.randint(1, 4))
    return started(command, **options)


def kill_some(process, ranks, chance):
    kill(ranks if chance.random() < 0.5 else [chance.choice(ranks)])
    done = finish(process, code=None)
    assert done.returncode != 0 and "damaged" not in done.stderr
    wait_until(lambda: all(map(has_ended, ranks)))


def has_ended(rank):
    """A zombie holds no file, and the system may take seconds to clear an orphaned one away."""
    try:
        return rank.status() == psutil.STATUS_ZOMBIE and rank.num_threads() == 1
    except psutil.NoSuchProcess:
        return True


def stepping(kills, has_substeps):
    tables = changed(long_run(steps=60 * kills), output__snapshots=30 * kills)
    if has_substeps:
        ends = [{"flux": "1 + sin(40 * t)"}, "outflow"]
        tables = changed(tables, x__boundary=ends, x__velocity=1, x__tempering=1, x__cells=20)
        tables["time"] = {"end": 0.15 * kills, "steps": 6 * kills, "tolerance": 1e-3}
    return tables


@pytest.mark.parametrize("has_substeps", [True, False], ids=["flux form, substeps", "paper"])
@pytest.mark.usually(first=1)
def test_while_stepping(kills, has_substeps):
    """The job writes a snapshot or a checkpoint most of the time."""
    unbroken(stepping(kills, has_substeps))
    chance, expected, complete = random.Random(2013), read("unbroken.h5", "u"), 0
    for number in range(kills):
        with job(chance, "--set", "output.checkpoint_every=0s") as process:
            wait_until(lambda complete=complete: snapshots("case.h5") > complete)
            ranks = ranks_of(process)
            time.sleep(chance.uniform(0, 0.03))
            if number % 2:
                wait_until(Path("case.h5.checkpoint.partial").exists, pause=1e-4)
            kill_some(process, ranks, chance)
        assert snapshots("case.h5") > complete
        complete = snapshots("case.h5")
        assert distance(read("case.h5", "u")[:complete], expected[:complete]) < 1e-8
    run("case.toml", "--resume", "--set", "output.checkpoint_every=10m", ranks=2)
    assert_same_run("case.h5", "unbroken.h5")
    for name in ("diagnostics/inflow", "diagnostics/added"):
        np.testing.assert_allclose(read("case.h5", name), read("unbroken.h5", name), atol=1e-8)


@pytest.mark.usually(first=0)
def test_during_the_error_estimate(kills):
    unbroken(long_run(steps=2000))
    chance, expected = random.Random(2014), read("unbroken.h5", "u")
    shutil.copy("unbroken.h5", "case.h5")
    for _ in range(kills):
        with job(chance) as process:
            wait_until(Path("case.h5.lock").exists)
            time.sleep(chance.uniform(0, 1))
            assert process.poll() is None
            kill_some(process, ranks_of(process), chance)
        Path("case.h5.lock").unlink()  # so that the next one shows
        with wsld_mpi.open_result("case.h5") as result:
            assert result.status == "finished" and distance(result.u[:], expected) == 0
    wsld("case.toml", "--resume")
    assert read("case.h5", "diagnostics/error_estimate") > 0


@pytest.mark.usually(first=0)
def test_while_the_kernels_compile(kills):
    """Each kill meets what the last one left in the cache, until a run gets through."""
    chance, cache = random.Random(2015), Path("cache").absolute()
    tables = changed(uneven(9, 8), output__probes=[[1, 1]], solver__method="direct")
    unbroken(tables)
    while kills:
        with job(chance, "--no-estimate", env={"NUMBA_CACHE_DIR": str(cache)}) as process:
            wait_until(cache.exists)
            deadline = time.monotonic() + chance.uniform(0, 6)
            wait_until(lambda end=deadline: time.monotonic() > end or Path("case.h5").exists())
            if not Path("case.h5").exists() and (ranks := ranks_of(process)):
                kill_some(process, ranks, chance)
                kills -= 1
                if kills:
                    continue
            else:
                finish(process)
        launch("case.toml", "--resume", "--no-estimate", env={"NUMBA_CACHE_DIR": str(cache)})
        assert_same_run("case.h5", "unbroken.h5")
        Path("case.h5").unlink()
        shutil.rmtree(cache)
