"""Ends, starts and the checks around them."""

import numpy as np
import pytest
from commands import read, write_case, wsld
from field_cases import BANDS, BESIDE_A_WALL, HEAT, LATE_FLOW, QUENCH, case, line, spill
from problems import DIRECT, changed, distance, error, order, solve

import wsld_mpi

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")
ROD = line(0, 1, 100, 2, riesz=1)


def test_zero_ends_keep_order_four_at_alpha_two():
    assert error(HEAT) < 1e-4
    errors = [error(HEAT, x__cells=cells, time__order=4) for cells in (32, 64)]
    assert 3.7 < order(*errors) < 5.1


def test_a_release_beside_a_wall_keeps_a_positive_mass():
    assert solve(BESIDE_A_WALL).diagnostics["mass"][-1] == pytest.approx(0.043, rel=0.15)


@pytest.mark.parametrize("alpha, share", [(2, 0.5), (1.5, 0.5), (1.3, 1), (1.6, 0)])
@pytest.mark.parametrize("at", [0.003, 0.013, 0.987, 0.997])
def test_what_survives_a_wall_is_within_twice_that_on_a_fine_grid(alpha, share, at):
    axis = line(0, 1, 100, alpha, left=share, right=1 - share)
    tables = changed(case(axis, 0.1, 20, releases=spill(1, at)), scheme__walls="corrected")
    coarse, fine = (solve(tables, x__cells=n).diagnostics["mass"][-1] for n in (100, 2000))
    assert fine / 2 < coarse < 2 * fine


def test_a_quench_does_not_ring():
    assert error(QUENCH) < 0.1


def is_damped(tables, **settings):
    found = solve(tables, **settings).u[-1]
    both = [distance(found, solve(tables, time__damped_steps=n, **settings).u[-1]) for n in (0, 2)]
    assert min(both) == 0 < max(both)
    return both[1] == 0


NODES = np.linspace(0, 1, 101)


@pytest.mark.parametrize(
    "initial, expected",
    [
        (1, True),
        ("abs(x - 0.5) < 0.1", True),
        ("sin(pi * x) * (1 + 0.01 * (x > 0.123))", True),
        (lambda x: np.sin(np.pi * x) * (x > 0.4), True),
        (1.0 * (np.abs(NODES - 0.5) < 0.1), True),
        ("min(x, 1 - x)", True),
        ("exp(-((x - 0.5) / 0.004)**2)", True),
        (lambda x: np.tanh(300 * np.sin(np.pi * x)), True),
        ("sin(pi * x)", False),
        ("sin(pi * x) + sin(3 * pi * x) / 2", False),
        (np.exp(-(((NODES - 0.5) / 0.15) ** 2)) * np.sin(np.pi * NODES) ** 3, False),
    ],
)
def test_a_start_is_damped_only_where_that_helps(initial, expected):
    tables = case(ROD, 0.01, 4, initial=initial)
    truth = solve(tables, time__steps=200, time__damped_steps=2, **DIRECT).u[-1]
    plain, damped = (distance(solve(tables, time__damped_steps=n).u[-1], truth) for n in (0, 2))
    assert is_damped(tables) == expected == (damped < plain)


def test_a_run_that_is_carried_on_is_not_damped_again():
    tables = case(ROD, 0.02, 8, initial="abs(x - 0.5) < 0.1")
    wsld_mpi.solve(wsld_mpi.Case(**tables), "a.h5").close()
    assert not is_damped(case(ROD, 0.01, 4, initial={"file": "a.h5"}))


@pytest.mark.parametrize("cells", [1999, 2000])
def test_a_kink_leaves_no_ringing_in_the_curvature(cells):
    nu, h, i = "-0.5 * 0.25**1.5 / cos(0.75 * pi)", 4 / cells, cells // 2
    upper = "50 * exp(2) - 50 * exp(-0.05 * t)"
    axis = line(-2, 2, cells, 1.5, left=nu, velocity=f"{nu} - 0.05", boundary=[0, upper])
    call = case(axis, 1, 50, initial="50 * max(exp(x) - 1, 0)", reaction="-0.05 * u")
    u = solve(call, **DIRECT).u[-1, i - 2 : i + 3]
    gamma = (np.diff(u, 2) / h**2 - (u[2:] - u[:-2]) / (2 * h)) / 2500
    assert gamma == pytest.approx(0.02687, rel=0.01)


def test_a_source_that_starts_at_once_settles():
    tables = changed(case(line(-1, 1, 256, 1.8, riesz=1), 20, 40, source=1), output__snapshots=40)
    assert distance(*solve(tables, scheme__walls="corrected", **DIRECT).u[-2:]) < 1e-8


@pytest.mark.parametrize("name", ["paper-1d", "paper-2d"])
@pytest.mark.parametrize("cells, steps", [(10, 5), (16, 16), (20, 25), (30, 50)])
def test_the_papers_problems_are_never_damped(name, cells, steps):
    sizes = {f"{axis}.cells": cells for axis in "xy"[: int(name[-2])]}
    short = wsld_mpi.Case.load(name).replace(
        sizes | {"time.steps": steps, "solver.method": "direct"}
    )
    assert not wsld_mpi.solve(short).choices


def swirl(**problem):
    closed = {"riesz": 0.04, "boundary": ["no-flux", "no-flux"]}
    along_x = line(0, 1, 16, 2, velocity="sin(pi * x) * cos(pi * y)", **closed)
    along_y = line(0, 1, 16, 2, velocity="-cos(pi * x) * sin(pi * y)", **closed)
    return case(along_x, 2, 4, **problem) | {"y": along_y}


@pytest.mark.parametrize("damped", ["auto", 2, 4])
def test_damped_split_steps_keep_a_constant_in_a_swirl(damped):
    assert distance(solve(swirl(initial=1), time__damped_steps=damped).u[:], 1) < 1e-4


@pytest.mark.parametrize("dimension", [2, 3])
def test_damped_split_steps_keep_a_steady_state_also_under_a_later_release(dimension):
    names = "xyz"[:dimension]
    steady = " * ".join(f"{name} * (1 - {name})" for name in names)
    source = " + ".join(f"2 * {steady} / ({name} * (1 - {name}))" for name in names)
    box = dict.fromkeys(names, line(0, 1, 10, 2, riesz=1)) | {"time": {"end": 1, "steps": 5}}
    box = changed(box, time__damped_steps=2, scheme__splitting="douglas")
    spilled = {"releases": [{"at": [0.4] * dimension, "mass": 1e-3, "time": 0.4}]}
    alone, fed, both = (
        solve(box | {"problem": problem}).u[:]
        for problem in (
            spilled,
            {"initial": steady, "source": source},
            {"initial": steady, "source": source} | spilled,
        )
    )
    assert distance(fed, fed[0]) < 1e-9
    assert distance(both, fed + alone) < 1e-9


@pytest.mark.parametrize("value, expected", [("t < 1", True), ("t < 2", False), ("1 / t", False)])
def test_a_run_carried_on_at_a_switch_is_damped(value, expected):
    rod = line(0, 1, 100, 2, riesz=0.01, boundary=[1, 0])
    wsld_mpi.solve(wsld_mpi.Case(**case(rod, 1, 10)), "a.h5").close()
    tables = case(rod | {"boundary": [value, 0]}, 1.5, 5, initial={"file": "a.h5"})
    assert is_damped(tables, time__start=1) == expected


@pytest.mark.parametrize("flux, expected", [(0, False), ("sin(t)", False), (0.1, True)])
def test_only_a_flux_that_disagrees_with_the_start_is_damped(flux, expected):
    axis = line(0, 10, 400, 2, riesz=0.1, velocity=0.2, boundary=[{"flux": flux}, "outflow"])
    assert is_damped(case(axis, 1, 5, initial="exp(-(x - 4)**2)")) == expected


@pytest.mark.parametrize("on", [0.25, 0.2537])
def test_a_boundary_value_that_switches_is_damped(on):
    tables = case(line(0, 1, 1000, 2, riesz=0.01, boundary=[f"t > {on}", 0]), 1, 20)
    assert error(tables, problem__exact=f"erfc(x / sqrt(0.04 * max(t - {on}, 0)))") < 2e-3


def test_a_boundary_pulse_within_one_step_is_not_lost():
    tables = case(line(0, 1, 200, 2, riesz=0.01, boundary=["abs(t - 0.33) < 0.01", 0]), 1, 10)
    exact = "erfc(x / sqrt(0.04 * max(t - 0.32, 0))) - erfc(x / sqrt(0.04 * max(t - 0.34, 0)))"
    result = solve(tables, problem__exact=exact)
    assert result.diagnostics["max_error"][-1] < 0.1 * result.u[-1].max()


@pytest.mark.parametrize("velocity", ["t > 1", "exp(-((t - 20.05) / 0.01)**2)"])
def test_the_peclet_warning_covers_the_whole_run(velocity):
    with pytest.warns(RuntimeWarning) as said:
        solve(LATE_FLOW, x__velocity=velocity)
    others = [str(w.message) for w in said if "steps are too long for x.v" not in str(w.message)]
    assert len(others) == 1 and "Péclet number reaches 50" in others[0]
    assert len(said) == 1 + ("exp" in velocity)


def test_more_cells_cure_the_late_flow():
    assert error(LATE_FLOW, x__cells=2500, time__steps=1020) < 0.02


@pytest.mark.parametrize("ranks", [1, 2])
def test_the_direct_solver_takes_over_where_gmres_fails(ranks):
    done = wsld(write_case(BANDS), "--no-estimate", ranks=ranks)
    assert "direct, since GMRES did not converge" in done.stdout
    assert read("case.h5", "u")[-1].max() == pytest.approx(0.959, rel=0.002)


def test_a_named_gmres_with_a_named_preconditioner_is_not_replaced():
    with pytest.raises(wsld_mpi.RunError, match="did not converge"):
        solve(BANDS, solver__method="gmres", solver__preconditioner="circulant")


@pytest.mark.parametrize("cells", [4, 5, 6])
def test_the_dense_matrix_on_the_smallest_grids(cells):
    axis = line(0, 1, cells, 2, riesz=1, boundary=[1, 0])
    tables = case(axis, 100, 20, source=2, exact="1 - x + x * (1 - x)")
    assert error(tables, time__damped_steps=20, solver__matrix="dense") < 1e-12


def test_a_result_that_is_held_open_does_not_hide_later_snapshots():
    wsld(write_case(HEAT), "--wall-time", "0s", code=75)
    with wsld_mpi.open_result("case.h5") as held:
        assert held.u[0].max() == 1
        wsld("case.toml", "--resume")
        with wsld_mpi.open_result("case.h5") as again:
            assert again.status == "finished" and distance(again.u[:], solve(HEAT).u[:]) < 1e-8
