from itertools import pairwise

import numpy as np
import pytest
from commands import launch, read, run, the_error, write_case
from problems import changed, distance, error, solve, uneven

import wsld_mpi

FROM_ZERO = {"solver__guess": "zero", "solver__rtol": 1e-8}


def one_step(cells, alpha, **axis):
    """A random right-hand side, with τ = h."""
    return {
        "define": {"a": alpha},
        "x": {"range": [0, 2], "cells": cells, "alpha": alpha, **axis},
        "problem": {"initial": np.random.default_rng(0).normal(size=cells + 1)},
        "time": {"end": 2 / cells, "steps": 1},
    }


def iterations(tables, **settings):
    return solve(tables, **FROM_ZERO | settings).diagnostics["iterations"].max()


@pytest.mark.parametrize("alpha", [1.1, 1.5, 1.9])
@pytest.mark.parametrize("left, right", [("x**a", "2 * x**a"), ("x**a", "(2 - x)**a"), (1, 2)])
def test_fifteen_iterations_on_any_grid(left, right, alpha):
    for cells in (256, 1001, 4096, 32768):
        assert 0 < iterations(one_step(cells, alpha, left=left, right=right)) <= 15


@pytest.mark.parametrize("velocity", [1, "3 * (x - 1)", 20])
@pytest.mark.filterwarnings("ignore:the grid is too coarse")
def test_flow_keeps_the_iteration_count(velocity):
    assert iterations(one_step(2048, 1.5, left="0.1 + x**a", right=0.1, velocity=velocity)) <= 15


@pytest.mark.parametrize("cells", [500, 512])
@pytest.mark.parametrize(
    "left, right", [("x**a * 100**y", "(2 - x) * y"), ("(1 + x) * 100**y", "(2 + 2 * x) * 100**y")]
)
def test_coefficients_that_vary_across_lines_are_served(left, right, cells):
    across = {"range": [0, 1], "cells": 64, "alpha": 1.5}
    noise = np.random.default_rng(0).normal(size=(65, cells + 1))
    tables = one_step(cells, 1.8, left=left, right=right) | {"y": across}
    assert iterations(tables, problem__initial=noise) <= 15


def test_each_preconditioner_is_what_it_says():
    tables = one_step(256, 1.5, left="x**a", right="2 * x**a")
    counts = {
        kind: iterations(tables, solver__preconditioner=kind) for kind in ("strang", "chan", "none")
    }
    assert counts["strang"] == pytest.approx(108, rel=0.1)  # an independent implementation's
    constant = one_step(256, 1.5, left=1, right=2)
    for kind in ("strang", "chan"):
        assert iterations(constant, solver__preconditioner=kind) < 20
    assert iterations(constant, solver__preconditioner="none") > 50


@pytest.mark.parametrize("cells", [64, 256])
def test_the_unsplit_solve_takes_forty_iterations_at_most(cells):
    settings = {"x.cells": cells, "y.cells": cells, "time.steps": 1, "time.end": 2 / cells}
    settings |= {"scheme.splitting": "none", "solver.guess": "zero"}
    result = wsld_mpi.solve(wsld_mpi.Case.load("paper-2d").replace(settings))
    assert result.diagnostics["iterations"].max() <= 40


def test_the_guess_saves_iterations_to_the_end_of_a_long_run():
    case = wsld_mpi.Case.load("paper-1d").replace({"x.cells": 120, "time.steps": 3600})
    assert wsld_mpi.solve(case).diagnostics["iterations"][-1000:].mean() < 3


@pytest.mark.parametrize("cells", [100, 129, 700, 5000])
@pytest.mark.parametrize(
    "settings",
    [
        {"x__right": "2 - x", "x__velocity": "sin(3 * x)"},
        {"x__alpha": 2},
        {"x__left": 0},
        {"scheme__order": 6, "scheme__walls": "corrected", "x__right": "3 * x**a"},
        {"x__boundary": [0, 1]},
    ],
)
def test_direct_agrees_with_gmres_in_one_iteration(cells, settings):
    tables = changed(one_step(cells, 1.6, left="x**a"), **settings)
    direct = solve(tables, solver__method="direct")
    assert distance(direct.u[-1], solve(tables, solver__rtol=1e-11).u[-1]) < 1e-8
    assert direct.diagnostics["iterations"].max() == 1


def test_direct_is_refused_without_lines():
    with pytest.raises(wsld_mpi.InputError, match="splitting"):
        solve(uneven(8, 8), solver__method="direct", scheme__splitting="none")


@pytest.mark.parametrize("scale", [0, 1e-200, 1e200])
def test_the_size_of_the_solution_does_not_matter(scale):
    tables = changed(uneven(9, 8), problem__source=0, problem__initial="x")
    scaled = solve(tables, problem__initial=f"{scale} * x").u[-1]
    np.testing.assert_allclose(scaled, scale * solve(tables).u[-1], rtol=0, atol=1e-8 * scale)


@pytest.mark.filterwarnings("ignore:the solver stopped")
@pytest.mark.parametrize("method", ["gmres", "direct"])
def test_one_huge_damped_step_gives_the_steady_state(method):
    tables = {
        "x": {"range": [-1, 1], "cells": 4096, "alpha": 1.9, "riesz": 1},
        "problem": {"source": 1, "exact": "(1 - x**2)**0.95 / gamma(2.9)"},
        "time": {"end": 1e12, "steps": 1, "damped_steps": 1},
    }
    assert error(tables, scheme__walls="corrected", solver__method=method) < 1e-7


def test_the_solver_stops_at_the_round_off_floor_and_says_so():
    tables = changed(one_step(1 << 17, 1.9, left=1, right=2), problem__initial="x**4 * (2 - x)**4")
    with pytest.warns(RuntimeWarning, match="round-off floor"):
        assert iterations(tables, solver__rtol=1e-15) < 40


@pytest.mark.parametrize(
    "ranks, options",
    [
        (1, "--set solver.matrix=dense -pc_type lu -ksp_type preonly"),
        (2, "--set solver.matrix=dense -pc_type jacobi"),
        (2, "-pc_type jacobi"),
        (2, "-ksp_type gmres"),
        (2, "-ksp_type bcgs -ksp_rtol 1e-11"),
    ],
)
@pytest.mark.usually(first=2)
def test_petsc_options_choose_the_solver(ranks, options):
    tables, words = uneven(12, 9), options.split()
    view = run(write_case(tables), *words, "-ksp_view", ranks=ranks).stdout
    for key, value in pairwise(words):
        assert not key.endswith("_type") or f"type: {value}" in view
    assert distance(read("case.h5", "u"), solve(tables).u[:]) < 1e-8


def test_views_and_monitors_are_printed_once_for_each_sweep():
    case = write_case(changed(uneven(400, 200), time__steps=1))
    out = launch(case, "--no-estimate", "-ksp_view", "-ksp_monitor", "-log_view", ranks=2).stdout
    assert out.count("  0 KSP Residual norm") == out.count("KSP Object") == 2
    assert out.count("WSLD step matrix") == out.count("interpolated circulant") == 2
    assert "WSLDProduct" in out and "WSLDPrecondition" in out


def test_the_dense_matrix_can_be_viewed():
    case = write_case(changed(uneven(4, 3), time__steps=1, solver__matrix="dense"))
    out = run(case, "-ksp_view_mat", ranks=2).stdout
    assert out.count("mpiaij") == 2 and out.count("row 5:") == 2


@pytest.mark.parametrize(
    "options, code, cause",
    [
        ("-ksp_max_it 2", 1, "did not converge"),
        ("-ksp_type preonly -pc_type jacobi", 1, "did not converge"),
        ("-pc_type lu", 2, 'solver.matrix = "dense"'),
        ("-ksp_type nonsense", 2, "nonsense"),
    ],
)
def test_a_solve_that_fails_is_never_a_result(options, code, cause, tmp_path):
    assert cause in the_error(run(write_case(uneven(30, 9)), *options.split(), ranks=2, code=code))
    if code == 2:
        assert [path.name for path in tmp_path.iterdir()] == ["case.toml"]
    else:
        assert np.isnan(read("case.h5", "t")[1:]).all()


@pytest.mark.filterwarnings("ignore:the solver stopped at the round-off floor")
def test_stiff_lines_do_not_hide_the_error_of_the_others():
    axis = {"range": [0, 1], "alpha": 2, "boundary": ["no-flux", "no-flux"]}
    tables = {
        "x": axis | {"cells": 30, "riesz": "0.1 * (1 + x)"},
        "y": axis | {"cells": 10},
        "problem": {"initial": "exp(-30 * ((x - 0.4)**2 + (y - 0.5)**2))"},
        "time": {"end": 0.1, "steps": 5, "damped_steps": 0},  # or only the stiff case is damped
    }
    beside_stiff = solve(tables, x__riesz="1e12 * (y > 0.8) + 0.1 * (1 + x)").u[-1, 5]
    assert distance(beside_stiff, solve(tables).u[-1, 5]) < 1e-4
