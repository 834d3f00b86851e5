import os
from collections import Counter

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # before NumPy loads

import pytest
from commands import end_kept_ranks, execute, python
from hypothesis import settings

settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")


CORES = sorted(os.sched_getaffinity(0))


def pytest_configure():
    """Give each worker its own cores. Ranks that wait then yield to each other, not to a long test.

    That is several times faster with Open MPI. MPICH's ranks do not yield.
    """
    worker = os.environ.get("PYTEST_XDIST_WORKER")
    if worker and "open-mpi" in execute([python(ranks=1)[0], "--version"]).stdout:
        number, count = int(worker[2:]), int(os.environ["PYTEST_XDIST_WORKER_COUNT"])
        os.sched_setaffinity(0, CORES[number::count] or CORES)


@pytest.fixture(scope="session", autouse=True)
def kept_ranks_end_cleanly():
    yield
    end_kept_ranks()


@pytest.fixture
def all_cores():
    own = os.sched_getaffinity(0)
    os.sched_setaffinity(0, CORES)
    yield len(CORES)
    os.sched_setaffinity(0, own)


def pytest_collection_modifyitems(config, items):
    seen, kept, left = Counter(), [], []
    for item in items:
        mark, test = item.get_closest_marker("usually"), item.nodeid.partition("[")[0]
        seen[test] += 1
        is_due = mark is None or seen[test] <= mark.kwargs["first"]
        (kept if is_due or config.getoption("--all") else left).append(item)
    config.hook.pytest_deselected(items=left)
    items[:] = kept


def pytest_addoption(parser):
    parser.addoption(
        "--all", action="store_true", help="also the slow tests and variants, as CI does"
    )
    parser.addoption("--kills", type=int, default=3, help="kills that a run must survive")
    parser.addoption("--sweep", type=int, default=8, help="random cases to try")


@pytest.fixture(autouse=True)
def work_in_scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
