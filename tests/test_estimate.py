import re
import signal

import numpy as np
import pytest
from commands import finish, kill, python, ranks_of, read, started, wait_until, write_case, wsld
from field_cases import HEAT, RIVER, STEADY, case, line, spill
from problems import DIRECT, changed, manufactured, pulse, solve, tolerating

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
        # Over 5%, so a finer run decides: 1.5 (1 − 2^−p), with p from 2 to 4.
        (manufactured([1.3, 1.7], 21, 31, reaction="-{u}**2"), 1.125, 1.41),
    ],
)
def test_the_estimate_is_near_the_error_of_a_resolved_case(tables, least, most):
    result = estimated(tables, output__snapshots=1)
    error = result.diagnostics["max_error"][-1] / np.abs(result.u[-1]).max()
    assert least < result.diagnostics["error_estimate"] / error < most


@pytest.mark.parametrize("tables", [changed(STEADY[1], time__damped_steps=0), STEADY[2], RIVER])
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
    ids=["order 6", "many steps", "with no flow"],
)
def test_the_error_at_the_first_node_of_a_plain_wall_is_seen(alpha, terms, order, steps):
    tables = case(line(0, 1, 64, alpha, **terms), 3, steps, source=1)
    with pytest.warns(RuntimeWarning, match="may be wrong.*corrected"):
        result = estimated(tables, scheme__order=order, solver__method="direct")
    finer = changed(tables, x__cells=1024, time__steps=100, scheme__walls="corrected", **DIRECT)
    expected = wsld_mpi.solve(wsld_mpi.Case(**finer)).u[-1][::16]
    error = np.abs(result.u[-1] - expected).max() / expected.max()
    assert 0.5 < result.diagnostics["error_estimate"] / error < 2


def gaussian(t, at, variance):
    """A plume of this variance at t = 0, after a drift of 1 and a dispersion of 0.02."""
    now = f"({variance} + 0.04 * {t})"
    return f"sqrt({variance} / {now}) * exp(-(x - {at} - {t})**2 / (2 * {now}))"


@pytest.mark.parametrize("steps", [120, 137], ids=["even", "snapshots at odd steps"])
def test_the_worst_snapshot_is_named_though_the_last_is_right(steps):
    axis = line(0, 20, 500, 2, riesz=0.02, velocity=1, boundary=["no-flux", "outflow"])
    tables = case(axis, 30, steps, initial=gaussian(0, 2, 0.1), exact=gaussian("t", 2, 0.1))
    with pytest.warns(RuntimeWarning, match=r"result may be wrong.* 0\.0% in the final") as said:
        result = estimated(tables, output__times=[4, 9, 14], **DIRECT)
    errors = (result.diagnostics["max_error"] / result.u[:].max(axis=1))[:-1]
    assert f"most at t = {result.t[errors.argmax()]:g}, x = " in str(said[0].message)
    assert 0.9 < result.diagnostics["error_estimate"] / errors.max() < 1.41


@pytest.mark.parametrize("steps", [10, 30], ids=["a third of a step", "a step and a half"])
def test_the_steps_between_a_release_and_a_snapshot_are_judged(steps):
    releases = [{"at": [0], "mass": 1, "time": 0.55 if steps == 30 else 0.57}]
    tables = case(line(-3, 3, 240, 2, riesz=1), 1, steps, releases=releases)
    with pytest.warns(RuntimeWarning, match="most at t = 0.6, x = 0.*steps are too long"):
        result = estimated(tables, **DIRECT)
    peak = (4 * np.pi * (0.6 - releases[0]["time"])) ** -0.5
    assert result.u[6, 120] > 1.1 * peak


@pytest.mark.parametrize(
    "ends, problem",
    [
        ([0, 0], {"releases": [{"at": [0.5], "mass": 0.1, "time": 0.49999}]}),
        (["t > 0.49999", 0], {}),
    ],
)
def test_a_snapshot_that_chances_on_a_jump_raises_no_alarm(ends, problem):
    tables = case(line(0, 1, 100, 2, riesz=0.1, boundary=ends), 1, 100, **problem)
    assert estimated(tables, **DIRECT).diagnostics["error_estimate"] < 0.05


@pytest.mark.parametrize("steps", [200, 5000])
@pytest.mark.usually(first=1)
def test_a_coarser_run_that_is_far_worse_raises_no_alarm_at_any_cost(steps):
    """On 50 cells the probe is off by 12%. On these it is off by 0.6%."""
    axis = line(0, 100, 100, 1.7, left=0.5, right=0.1)
    tables = case(axis, 10, steps, initial="exp(-(x - 50)**2 / 20)")
    summary = estimated(tables, output__probes=[[60]], **DIRECT).estimate.summary
    assert 0.006 < float(re.search(r"(\S+) of a probe's peak", summary)[1]) < 0.012


def test_a_background_hides_no_error():
    def warning(background):
        ends = [{"flux": 0.5 * background}, "outflow"]
        axis = line(0, 1000, 500, 2, riesz=1, velocity=0.5, boundary=ends)
        tables = case(axis, 1200, 30, initial=background, releases=spill(500, 100))
        with pytest.warns(RuntimeWarning, match="steps are too long") as said:
            estimated(tables, output__probes=[[500]], **DIRECT)
        return [str(each.message) for each in said]

    assert warning(500) == warning(0)


@tolerating("the grid is too coarse for the flow")
def test_the_largest_error_is_named_of_the_state_or_of_a_probe():
    axis = line(-2, 6, 800, 1.44, right=0.0022, velocity=0.025)
    tables = changed(case(axis, 200, 400, releases=spill(27, 0)), output__probes=[[3.1]], **DIRECT)
    with pytest.warns(
        RuntimeWarning, match=r"result may be wrong by .*t = 200, x = 5.9.*corrected"
    ):
        estimated(tables)
    with pytest.warns(RuntimeWarning, match=r"curve of the probe at \[0.5\]") as said:
        result = estimated(tables, time__steps=40, output__probes=[[0.5]], output__snapshots=1)
    share = int(re.search(r"(\d+)%", str(said[-1].message))[1]) / 100
    assert 0.05 < result.diagnostics["error_estimate"] < share


@pytest.mark.parametrize(
    "lower, fault", [(0.5, "understates"), (0.504, "overstates"), (0, "understates")]
)
def test_a_barrier_thinner_than_a_cell_is_named_and_the_cure_works(lower, fault):
    riesz = f"where((x > {lower}) * (x < {lower + 0.003}), 0.001, 1)"
    tables = case(line(0, 1, 100, 2, riesz=riesz, form="flux", boundary=[1, 0]), 20, 40)
    named = f"x.riesz: a layer at x = {lower + 0.0015:g} is only 0.003 wide, so the run {fault} it"
    with pytest.warns(RuntimeWarning, match=f"{named}. Set x.cells = 3300"):
        solve(tables)
    flux = solve(tables, x__cells=3300, solver__rtol=1e-8, **DIRECT).diagnostics["end_flux"][
        -1, 0, 1
    ]
    assert -flux == pytest.approx(1 / (0.997 + 0.003 / 0.001), rel=0.02)


def test_a_thin_channel_is_named():
    axis = line(0, 1, 10, 2, riesz="where((y > 0.5) * (y < 0.503), 1000, 1)", boundary=[1, 0])
    with pytest.warns(RuntimeWarning, match="x.riesz: a layer at y = 0.5015 .* width times its"):
        solve(case(axis, 1, 2) | {"y": line(0, 1, 10, 2, riesz=1)})


@pytest.mark.parametrize(
    "riesz",
    ["x**2", "(x - 0.5)**2", "where(x > 0.503, 0.001, 1)", "1 - 0.5 * (abs(x - 0.5) < 0.002)"],
)
def test_a_zero_an_edge_and_a_mild_layer_are_no_barriers(riesz):
    assert solve(case(line(0, 1, 100, 2, riesz=riesz, form="flux"), 1, 1)).status == "finished"


def test_a_plume_that_has_left_does_not_hide_a_wrong_curve():
    axis = line(0, 10, 400, 2, riesz=0.02, velocity=1)
    tables = case(axis, 60, 120, initial="exp(-((x - 1) / 0.2)**2)", reaction="-0.1 * u")
    tables = changed(tables, output__snapshots=1)
    assert estimated(tables).diagnostics["error_estimate"] < 0.05
    with pytest.warns(RuntimeWarning, match=r"curve of the probe at \[5.0\]"):
        estimated(tables, output__probes=[[5]])
    estimated(tables, output__probes=[[5]], time__steps=2000, **DIRECT)


@pytest.mark.parametrize("end", [3, 300])
def test_a_state_that_has_died_out_raises_no_alarm(end):
    tables = changed(HEAT, time__end=end, time__damped_steps=100, output__probes=[])
    assert estimated(tables, output__snapshots=2).diagnostics["error_estimate"] < 0.01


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
    with pytest.warns(RuntimeWarning, match="may be wrong[^A-Z]*The steps.*set time.tolerance"):
        estimated(tables, time__damped_steps=0)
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
    tables = changed(tables, output__snapshots=1)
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
    assert all(each.u[:].max() > 0.01 and each.u[-1].min() > -1e-4 for each in result.members)
    assert result.diagnostics["error_estimate"] < 0.05
