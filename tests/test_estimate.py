import re
import signal

import numpy as np
import pytest
from commands import finish, kill, python, ranks_of, read, started, wait_until, write_case, wsld
from field_cases import HEAT, RIVER, STEADY, case, line, spill
from problems import DIRECT, changed, manufactured, pulse

import wsld_mpi
from wsld_mpi import examples

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")


def estimated(tables, **settings):
    return wsld_mpi.solve(wsld_mpi.Case(**changed(tables, **settings)), estimate=True)


# An error of order p differs from that of half the cells and steps by 2^p − 1 times itself.
@pytest.mark.parametrize(
    "tables, least, most",
    [
        # 15 at order 4, and 63 / 4 at order 6, give or take a tenth for the next order.
        (changed(manufactured([1.5], 80, 40), time__order=4), 13.5, 16.5),
        (changed(manufactured([1.4], 80, 100, power=8), time__order=4, scheme__order=6), 14, 17.5),
        # The grid's 15, raised by a quarter since the steps' error cancels a sixth of the grid's.
        (HEAT, 17, 20),
        # The steps' 3, raised by a grid that has under a sixth of the error, or under a half.
        (manufactured([1.5], 81, 27), 3, 5),
        (manufactured([1.3, 1.7, 1.5], 32, 32), 3, 5),
        (changed(manufactured([1.5], 200, 2), time__tolerance=1e-6), 3, 9),
        # Over 1%, so a finer run decides: 1.5 (1 − 2^−p), with p from 2 to 4.
        (manufactured([1.3, 1.7], 45, 31, reaction="-{u}**2"), 1.125, 1.41),
    ],
)
def test_the_estimate_is_near_the_error_of_a_resolved_case(tables, least, most):
    result = estimated(tables)
    error = result.diagnostics["max_error"][-1] / np.abs(result.u[-1]).max()
    assert least < result.diagnostics["error_estimate"] / error < most


@pytest.mark.parametrize("tables", [STEADY[1], STEADY[2], RIVER])
def test_long_steps_are_named(tables):
    with pytest.warns(RuntimeWarning, match=r"steps are too long: set time.tolerance = 1e-05"):
        estimated(tables)


@pytest.mark.parametrize(
    "tables, cure",
    [
        (
            case(line(0, 1, 20, 2, riesz=1e-4), 1, 50, initial="exp(-((x - 0.5) / 0.03)**2)"),
            {"x__cells": 80},
        ),
        (changed(pulse(1.2, 1), time__end=0.4), {"scheme__walls": "corrected"}),
    ],
)
def test_the_grid_and_the_walls_are_named_and_the_cure_works(tables, cure):
    ((key, value),) = cure.items()
    with pytest.warns(RuntimeWarning, match=f'{key.replace("__", ".")} = "?{value}') as said:
        estimated(tables)
    assert "steps" not in str(said[0].message)
    assert estimated(tables, **cure).diagnostics["error_estimate"] < 0.02


@pytest.mark.parametrize(
    "alpha, terms, order, steps",
    [
        (1.8, {"left": 0.1, "velocity": 2}, 6, 60),
        (1.9, {"left": 0.05, "right": 0.05, "velocity": 2.9}, 4, 2400),
        (1.3, {"left": 0.1}, 3, 2400),
    ],
    ids=["order 6", "too large for a finer run", "with no flow"],
)
def test_the_error_at_the_first_node_of_a_plain_wall_is_seen(alpha, terms, order, steps):
    tables = case(line(0, 1, 64, alpha, **terms), 3, steps, source=1)
    with pytest.warns(RuntimeWarning, match="may be wrong.*corrected"):
        result = estimated(tables, scheme__order=order, solver__method="direct")
    finer = changed(tables, x__cells=1024, time__steps=100, scheme__walls="corrected", **DIRECT)
    expected = wsld_mpi.solve(wsld_mpi.Case(**finer)).u[-1][::16]
    error = np.abs(result.u[-1] - expected).max() / expected.max()
    assert 0.5 < result.diagnostics["error_estimate"] / error < 2


def test_a_plume_that_has_left_does_not_hide_a_wrong_curve():
    axis = line(0, 10, 400, 2, riesz=0.02, velocity=1)
    tables = case(axis, 60, 120, initial="exp(-((x - 1) / 0.2)**2)", reaction="-0.1 * u")
    assert estimated(tables).diagnostics["error_estimate"] < 0.05
    with pytest.warns(RuntimeWarning, match=r"curve of the probe at \[5.0\]"):
        estimated(tables, output__probes=[[5]])
    estimated(tables, output__probes=[[5]], time__steps=2000, **DIRECT)


@pytest.mark.parametrize("end", [3, 300])
def test_a_state_that_has_died_out_raises_no_alarm(end):
    tables = changed(HEAT, time__end=end, time__damped_steps=100, output__probes=[])
    assert estimated(tables).diagnostics["error_estimate"] < 0.01


def test_points_do_not_alarm_for_the_nodes_beside_them():
    axis = line(-8, 8, 192, 2, riesz=0.5)
    tables = case(axis, 1, 80, wells=[{"at": [2, 0], "rate": 1}], releases=spill(1, -2, 0))
    probes = [[-2, 0], [2, 0], [0, 0], [7, 7]]
    assert estimated(tables | {"y": axis}, output__probes=probes).estimate.warning == ""


@pytest.mark.parametrize("dimension", [1, 2])
@pytest.mark.parametrize("steps", [20, 21])
def test_a_smooth_start_that_long_steps_never_damp(dimension, steps):
    """Crank-Nicolson multiplies a stiff wave by −1, and a splitting in 2D by +1."""
    closed = line(0, 1, 24, 2, riesz=1, boundary=["no-flux", "no-flux"])
    tables = case(closed, 1e5, steps, initial="1 + cos(pi * x)", exact=1)
    if dimension == 2:
        tables = changed(tables | {"y": closed}, problem__initial="1 + cos(pi * x) * cos(pi * y)")
    with pytest.warns(RuntimeWarning, match="may be wrong.*set time.tolerance"):
        estimated(tables)
    assert estimated(tables, time__tolerance=1e-3).diagnostics["max_error"][-1] < 1e-3


def test_the_flux_through_an_end_is_judged_too():
    """Decay keeps u within 0.007 of the inlet, and draws √(rate × D) through it."""
    tables = case(line(0, 1, 40, 2, riesz=0.05, boundary=[1, "no-flux"]), 1, 200)
    tables = changed(tables, problem__reaction="-1e5 * u")
    with pytest.warns(RuntimeWarning, match="flux through the end at x = 0 .*x.cells"):
        estimated(tables)
    found = estimated(tables, x__cells=12000, **DIRECT).diagnostics["end_flux"][-1, 0, 0]
    assert found == pytest.approx(np.sqrt(1e5 * 0.05), rel=0.01)


def test_an_outlets_curve_is_judged_without_a_probe():
    axis = line(0, 10, 400, 2, riesz=0.02, velocity=1, boundary=["no-flux", "outflow"])
    tables = case(axis, 60, 240, initial="exp(-((x - 2) / 0.4)**2)", reaction="-0.1 * u")
    with pytest.warns(RuntimeWarning, match="flux through the end at x = 10 .*steps"):
        estimated(tables)
    estimated(tables, time__steps=2000, **DIRECT)


@pytest.mark.usually(first=0)
def test_a_case_that_fails_on_other_grids_warns():
    axis = line(0, 200, 400, 2, riesz=1, boundary=[{"flux": "0.1 * (t < 1)"}, "outflow"])
    with pytest.warns(RuntimeWarning, match="the result may be wrong"):
        estimated(case(axis, 60, 300, reaction="u * (1 - u)"))


def test_the_file_the_summary_and_info_agree_on_any_ranks_and_after_a_resume():
    x, y = np.meshgrid(np.linspace(0, 1, 36), np.linspace(0, 1, 34))
    np.save("k.npy", 1 + x * y)
    tables = changed(manufactured([1.5, 1.7], 35, 15), y__cells=33, x__left={"file": "k.npy"})
    expected = estimated(tables).diagnostics["error_estimate"]
    wsld(write_case(tables), "--wall-time", "0s", ranks=2, code=75)
    assert np.isnan(read("case.h5", "diagnostics/error_estimate"))
    summary = wsld("case.toml", "--resume", ranks=3).stdout
    assert read("case.h5", "diagnostics/error_estimate") == pytest.approx(expected, rel=1e-5)
    for text in (summary, wsld("info", "case.h5").stdout):
        assert re.search(rf"estimate +an error of about {expected:.1e}", text)


def test_it_can_be_skipped_and_made_later():
    summary = wsld(write_case(pulse(1.8, 0.5)), "--no-estimate").stdout
    assert "estimate" not in summary and "reaches the wall" in summary
    assert np.isnan(read("case.h5", "diagnostics/error_estimate"))
    summary = wsld("case.toml", "--resume").stdout
    assert "estimate" in summary and "reaches the wall" not in summary
    assert 0 < read("case.h5", "diagnostics/error_estimate") < 0.05


def test_where_none_can_be_made_the_summary_says_why():
    done = wsld(write_case(changed(HEAT, x__cells=33, x__riesz="1 / (abs(17 * x - 1) > 1e-9)")))
    assert re.search(r"estimate +none, since .*x.riesz: is not finite", done.stdout)
    assert np.isnan(read("case.h5", "diagnostics/error_estimate"))


@pytest.mark.parametrize("number", [signal.SIGTERM, signal.SIGKILL])
@pytest.mark.usually(first=1)
def test_a_stop_during_the_estimate_costs_only_the_estimate(number):
    """The grid is so coarse that the estimate needs further runs, and outlasts the run."""
    tables = changed(HEAT, x__cells=8, time__steps=600, x__left="1 + t", problem__initial=1)
    tables = changed(tables, **DIRECT)
    del tables["x"]["riesz"]
    with started(python("-m", "wsld_mpi", write_case(tables), ranks=2)) as process:
        wait_until(lambda: _is_finished("case.h5"))
        if number == signal.SIGKILL:
            kill(ranks_of(process))
            finish(process, code=None)
        else:
            ranks_of(process)[-1].send_signal(number)
            assert "a signal or the wall time" in finish(process).stdout
    with wsld_mpi.open_result("case.h5") as result:
        assert result.status == "finished" and len(result.t) == 11
    assert np.isnan(read("case.h5", "diagnostics/error_estimate"))


def _is_finished(path):
    try:
        return read(path, "diagnostics/status") == 1
    except FileNotFoundError:
        return False


@pytest.mark.parametrize("name", examples.names())
def test_each_example_runs_without_a_warning(name):
    result = wsld_mpi.solve(wsld_mpi.Case.load(name), estimate=True)
    assert result.status == "finished" and result.message == ""
    assert result.u[:].max() > 0.01 and result.u[-1].min() > -1e-4
    assert result.diagnostics["error_estimate"] < 0.05
