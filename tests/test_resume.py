import signal
from pathlib import Path

import h5py
import numpy as np
import pytest
from commands import (
    ROOT,
    assert_same_run,
    finish,
    kill,
    python,
    ranks_of,
    run,
    snapshots,
    started,
    the_error,
    unbroken,
    wait_until,
    write_case,
    wsld,
)
from problems import changed, long_run, uneven

SHORT = changed(uneven(14, 15), output__probes=[[0.7, 1.1]], output__snapshots=2, time__steps=6)
ONE_STEP = "--resume", "--wall-time", "0s"


def job(*words, ranks=2):
    return started(python("-m", "wsld_mpi", "case.toml", *words, ranks=ranks))


@pytest.mark.parametrize(
    "tables",
    [
        SHORT,
        changed(SHORT, scheme__splitting="douglas", time__order=4, time__damped_steps=3),
        changed(SHORT, scheme__splitting="none", problem__reaction="-u**2", x__velocity="t"),
        changed(uneven(30), output__probes=[1], x__right=0, x__boundary=[0, "t"], time__order=4),
        changed(uneven(5, 6, 4), output__probes=[[1, 1, 1]], output__snapshots=1),
    ],
)
@pytest.mark.usually(first=1)
def test_a_run_resumes_on_other_rank_counts(tables):
    case = unbroken(tables)
    run(case, *ONE_STEP, ranks=2, code=75)
    run(case, *ONE_STEP, "--single-writer", "--set", "solver.guess=zero", ranks=3, code=75)
    assert "resumed from step 2" in run(case, "--resume").stdout
    assert_same_run("case.h5", "unbroken.h5")


def test_resuming_a_finished_run_changes_nothing():
    run(write_case(SHORT))
    before = Path("case.h5").read_bytes()
    assert "already finished" in run("case.toml", "--resume", ranks=2).stdout
    assert Path("case.h5").read_bytes() == before


def test_a_changed_case_or_data_file_is_refused():
    np.save("k.npy", np.ones((16, 15)))
    case = write_case(changed(SHORT, x__left={"file": "k.npy"}))
    run(case, *ONE_STEP, code=75)
    before = Path("case.h5").read_bytes()
    done = run(case, "--resume", "--set", "y.alpha=1.7", ranks=2, code=2)
    assert "y.alpha was 1.8 and is now 1.7" in the_error(done)
    np.save("k.npy", np.full((16, 15), 2.0))
    assert "the data of x.left changed" in the_error(run(case, "--resume", code=2))
    assert Path("case.h5").read_bytes() == before


def flip_a_bit(data):
    return data[:900] + bytes([data[900] ^ 1]) + data[901:]


@pytest.mark.parametrize(
    "damage, time_order", [(flip_a_bit, 2), (lambda data: data[:-9], 4), (lambda _: b"", 2)]
)
@pytest.mark.usually(first=1)
def test_a_damaged_checkpoint_is_reported_and_passed_over(damage, time_order):
    case = unbroken(changed(SHORT, time__order=time_order, output__snapshots=6))
    for _ in range(2):
        run(case, *ONE_STEP, code=75)
    checkpoint = Path("case.h5.checkpoint")
    checkpoint.write_bytes(damage(checkpoint.read_bytes()))
    done = run(case, "--resume", ranks=3)
    assert done.stderr.count("is damaged") == 1
    assert ("resumed from step 2" in done.stdout) == (time_order == 2)
    assert_same_run("case.h5", "unbroken.h5")


@pytest.mark.usually(first=0)
def test_a_signal_to_one_rank_stops_all_with_a_checkpoint():
    unbroken(long_run())
    for number in (signal.SIGTERM, signal.SIGUSR1, signal.SIGINT):
        before = snapshots("case.h5")
        with job("--resume") as process:
            wait_until(lambda before=before: snapshots("case.h5") > before + 1)
            ranks_of(process)[-1].send_signal(number)
            assert "stopped by a signal" in finish(process, code=75).stdout
        assert Path("case.h5.checkpoint").exists()
    run("case.toml", "--resume")
    assert_same_run("case.h5", "unbroken.h5")


@pytest.mark.parametrize("number", [signal.SIGTERM, signal.SIGINT])
@pytest.mark.usually(first=1)
def test_the_run_script_turns_a_signal_into_a_checkpoint(number):
    with started([ROOT / "scripts/run", "-n", "2", write_case(long_run(steps=10**5))]) as process:
        wait_until(lambda: snapshots("case.h5") > 0)
        process.send_signal(number)
        finish(process, code=75)
    assert Path("case.h5.checkpoint").exists()


def test_a_running_job_can_be_read_and_cannot_be_joined():
    write_case(long_run(steps=10**5))
    with job() as process:
        wait_until(lambda: snapshots("case.h5") > 0)
        with h5py.File("case.h5") as held_open:
            assert held_open["u"][0].max() > 0.5 and np.isnan(held_open["t"][-1])
            assert "running" in wsld("info", "case.h5").stdout
            for option in ("--resume", "--force"):
                assert "in use" in the_error(run("case.toml", option, code=2))
        kill(ranks_of(process))
        finish(process, code=None)
    assert "killed" in wsld("info", "case.h5").stdout
    wsld("plot", "case.h5")
    wsld("export", "case.h5")
