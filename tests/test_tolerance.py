"""time.tolerance and time.start."""

import signal

import h5py
import numpy as np
import pytest
import reference
from commands import (
    assert_same_run,
    finish,
    python,
    ranks_of,
    read,
    run,
    snapshots,
    started,
    the_error,
    wait_until,
    write_case,
    wsld,
)
from field_cases import HEAT, QUENCH, RIVER, SQUARE_DECAY, STEADY, case, line
from problems import DIRECT, changed, distance, error, solve, tolerating
from sweep import draw

import wsld_mpi

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")
ONE_MOVE = "--resume", "--wall-time", "0s"


@pytest.mark.parametrize(
    "tables, peak",
    [(STEADY[1], 0.75225), (STEADY[2], 0.07367), (STEADY[3], 0.0749), (SQUARE_DECAY, 0.1114)],
)
@pytest.mark.usually(first=2)
def test_long_steps_are_cut_until_the_answer_is_right(tables, peak):
    assert solve(tables, time__tolerance=1e-6).u[-1].max() == pytest.approx(peak, rel=1e-3)


@pytest.mark.parametrize("tables, peak", [(RIVER, 3.99), (QUENCH, 800)])
def test_against_exact_solutions(tables, peak):
    assert error(tables, time__tolerance=1e-6, **DIRECT) < 1e-3 * peak


@pytest.mark.parametrize("seed", [4, 10, 11, 14, 16, 17])
@tolerating()
@pytest.mark.usually(first=2)
def test_a_random_case_in_one_step(seed):
    drawn = draw(seed)
    expected, peak = reference.Equation(drawn.tables).solve(drawn.switches)
    found = solve(drawn.tables, time__steps=1, time__tolerance=1e-5).u[-1]
    inside = (slice(1, -1),) * expected.ndim
    assert distance(found[inside], expected) < 2e-3 * max(np.abs(expected).max(), 1e-3 * peak)


def test_a_source_that_starts_after_long_substeps_in_a_plane():
    axis = line(0, 1, 16, 2, riesz=1)
    source = "2 * pi**2 * sin(pi * x) * sin(pi * y) * (t > 5e5)"
    tables = case(axis, 1e6, 2, initial="sin(pi * x) * sin(pi * y) * 1e3", source=source)
    result = solve(tables | {"y": axis}, time__tolerance=1e-3)
    assert result.u[-1].max() == pytest.approx(1, rel=0.01)


def test_a_solution_that_starts_from_zero_and_one_that_stays_there():
    tables = changed(HEAT, problem__initial=0, time__steps=1, time__tolerance=1e-5)
    assert not solve(tables).u[:].any()
    source = "(3 * t**2 + pi**2 * t**3) * sin(pi * x)"
    assert error(tables, problem__source=source, problem__exact="t**3 * sin(pi * x)") < 1e-6


PLANE = case(
    line(0, 1, 14, 2, riesz=0.1, boundary=["t > 0.4", 0]), 2, 4, initial="x", reaction="-u**2"
) | {
    "y": line(0, 1, 11, 1.6, riesz=0.1),
    "output": {"probes": [[0.3, 0.4]], "snapshots": 2},
}


def test_a_run_resumes_between_substeps_and_from_a_snapshot():
    tables = changed(PLANE, time__tolerance=1e-3)
    with wsld_mpi.solve(wsld_mpi.Case(**tables), "unbroken.h5") as result:
        assert len(result.probes.t) == 5 and result.diagnostics["substeps"][0] > 2
    for ranks in (2, 1, 3, 1):
        assert "stopped" in run(write_case(tables), *ONE_MOVE, ranks=ranks, code=75).stdout
    run("case.toml", "--resume", ranks=2)
    assert_same_run("case.h5", "unbroken.h5")
    counts = [read(name, "diagnostics/substeps").tolist() for name in ("case.h5", "unbroken.h5")]
    assert counts[0] == counts[1]
    with h5py.File("case.h5", "r+") as file:  # as if killed before the last snapshot
        file["t"][-1], file["u"][-1] = np.nan, 0
    assert "resumed from step 2" in run("case.toml", "--resume").stdout
    assert_same_run("case.h5", "unbroken.h5")


def test_a_signal_stops_a_run_within_its_only_step():
    tables = changed(RIVER, time__steps=1, time__tolerance=1e-8)
    with started(python("-m", "wsld_mpi", write_case(tables), ranks=2)) as process:
        wait_until(lambda: snapshots("case.h5") > 0)
        assert "step 1/1" in process.stdout.readline()
        ranks_of(process)[0].send_signal(signal.SIGTERM)
        assert "stopped by a signal" in finish(process, code=75).stdout


@pytest.mark.parametrize(
    "settings, cause",
    [
        ({"time__tolerance": 1e-17}, "the linear solver's"),
        ({"time__tolerance": 1e-3, "problem__reaction": "100 * u**2"}, "may blow up"),
    ],
)
@pytest.mark.usually(first=1)
def test_a_tolerance_that_cannot_be_met_names_the_place_and_time(settings, cause):
    with pytest.raises(wsld_mpi.RunError, match=rf"cannot be met at x = .*, t = .*{cause}"):
        solve(HEAT, time__steps=1, **settings)


@pytest.mark.parametrize(
    "settings, cause",
    [
        ({"time__tolerance": 0}, "between 0 and 1"),
        ({"time__tolerance": 1e-4, "time__order": 4}, "time.order = 4"),
        ({"time__start": 0.1}, "after time.start"),
        ({"time__start": 0.05, "output__times": [0.01]}, "outside the run"),
        ({"time__start": 1e15, "time__end": 1e15 + 1}, "beyond double precision"),
    ],
)
def test_bad_times_are_refused(settings, cause):
    with pytest.raises(wsld_mpi.InputError, match=cause):
        solve(HEAT, **settings)


def test_a_finished_run_is_carried_on_as_the_refusal_says():
    source = "(t < 5) * exp(-x**2 / 8) / sqrt(8 * pi)"
    tables = case(line(-200, 200, 400, 1.9, riesz=0.5), 10, 100, source=source)
    wsld(write_case(changed(tables, output__probes=[[3]])))
    message = the_error(wsld("case.toml", "--resume", "--set", "time.end=20", code=2))
    start, initial = message.split("another output with ")[1].split(" and ")
    settings = "--set", start, "--set", initial, "--set", "time.end=20"
    wsld("case.toml", *settings, "--output", "later.h5", ranks=2)
    whole = solve(tables, time__end=20, time__steps=200)
    assert distance(read("later.h5", "u")[-1], whole.u[-1]) < 1e-8
    assert read("later.h5", "t")[[0, -1]].tolist() == [10, 20]
    assert read("later.h5", "probes/t")[[0, -1]].tolist() == [10, 20]
    assert read("later.h5", "diagnostics/mass")[-1] == pytest.approx(5, rel=1e-3)
    wsld("plot", "later.h5", "--time", "15")


@pytest.mark.parametrize("start", [-3, 1e6])
def test_every_field_runs_on_the_cases_clock(start):
    def on_clock(zero):
        s = f"(t - {zero})"
        axis = line(0, 1, 20, 2, riesz=f"1 + {s}", boundary=[f"{s} > 0.33", f"sin({s})"])
        tables = case(axis, zero + 1, 10, initial=f"x * {s}", source=s, reaction=f"-{s} * u")
        releases = [{"at": [0.5], "mass": 1, "time": zero + 0.5}]
        return solve(tables, time__start=zero, problem__releases=releases).u[:]

    assert distance(on_clock(start), on_clock(0)) < 1e-6
