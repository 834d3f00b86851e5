"""Data as they come. The fits here are linear, so that least squares has a closed form."""

from pathlib import Path

import numpy as np
import pytest
import tomli
import xarray
from commands import the_error, write_case, wsld
from scipy.io import savemat

import wsld_mpi
from wsld_mpi.studies.fitting.measurements import Measurements

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")
T = np.linspace(1, 10, 12)
BASIS = np.c_[np.ones(len(T)), T]
NOISE = 0.004 * (1 + T)
U = 1 + 2 * T + NOISE * np.random.default_rng(3).normal(size=len(T))
# A closed box with a uniform source, so that u = a + b t after the first step.
LINE = {
    "define": {"a": 1.2, "b": 1.7},
    "x": {"range": [0, 1], "cells": 8, "alpha": 2, "riesz": 1, "boundary": ["no-flux"] * 2},
    "problem": {"source": "where(t < 0.5, 2 * a + b, b)"},
    "time": {"start": 0, "end": 10, "steps": 20},
    "solver": {"method": "direct"},
    "output": {"probes": [[0.5]]},
}


def fit(observed=(T, U), **options):
    found = wsld_mpi.fit(wsld_mpi.Case(**LINE), observed, ["a", "b"], **options)
    return found, np.array([*found.values.values()])


def least_squares(weights, u=U):
    return np.linalg.lstsq(BASIS * weights[:, None], u * weights, rcond=None)[0]


def save(name, *columns):
    np.savetxt(name, np.column_stack(columns), delimiter=",")
    return name


def test_the_noise_sets_the_weights_and_the_least_covariance():
    u, noise = U.copy(), 5 * NOISE
    u[4], noise[4] = 18, 10  # far off, and said to be so
    found, values = fit(save("u.csv", T, u), sigma=save("sigma.csv", T, noise))
    assert values == pytest.approx(least_squares(1 / noise, u), rel=1e-5)
    scaled = BASIS / noise[:, None]
    assert found.covariance == pytest.approx(np.linalg.inv(scaled.T @ scaled), rel=1e-3)
    assert np.diag(found.covariance) == pytest.approx(np.square([*found.errors.values()]))


def test_a_power_divides_each_difference():
    assert fit(power=0.5)[1] == pytest.approx(least_squares(U**-0.5), rel=1e-5)


def test_a_window_leaves_out_what_lies_beyond_it_and_beyond_the_run():
    observed = np.append(T, 99), np.append(np.where(T < 3, 50, U), 1)
    assert fit(observed, window=(3, 10))[1] == pytest.approx(least_squares(1.0 * (T > 3)), rel=1e-5)


def test_a_limit_of_detection_counts_only_where_the_model_lies_above_it():
    cells = ["<8", "< 4.6", *map(str, U[2:])]
    Path("u.csv").write_text("".join(f"{t},{u}\n" for t, u in zip(T, cells, strict=True)))
    expected = least_squares(1.0 * (T > 1), np.r_[0, 4.6, U[2:]])
    assert expected @ BASIS[1] > 4.6 and fit("u.csv")[1] == pytest.approx(expected, rel=1e-5)


def test_the_command_takes_these_options_and_shows_correlations():
    words = "fit", write_case(LINE), "--observed", save("u.csv", T, U), "--vary", "a", "b"
    said = wsld(*words, "--sigma", save("s.csv", T, NOISE), "--window", "4:").stdout
    assert "8 observations" in said and "a and b: -0.9" in said and "times the noise" in said
    assert "--window -4" in the_error(wsld(*words, "--window", "-4", code=2))


def read(given, **options):
    setup = wsld_mpi.Case(**LINE | {"output": {"probes": [[0.5], [0.7]]}})._setup
    return Measurements(given, **options).read(setup)[1][0]


@pytest.mark.parametrize(
    "variables, options",
    [
        ({"t": T, "c": np.c_[U, 2 * U]}, {}),
        ({"t": T[:, None], "c": np.c_[U, 2 * U].T}, {}),
        ({"table": np.c_[T, U, 2 * U]}, {}),
        ({"time": T, "far": 2 * U, "near": U}, {"columns": ["near", "far"]}),
        ({"hours": T, "a": U, "b": 2 * U}, {"columns": ["a", "b"], "time_column": "hours"}),
    ],
)
def test_curves_in_a_matlab_file(variables, options):
    savemat("u.mat", variables)
    found = read({"file": "u.mat", **options})
    assert np.array_equal(np.c_[found.t, found.u], np.c_[T, U, 2 * U])


def test_curves_in_numpy_and_netcdf_files():
    np.save("u.npy", table := np.c_[T, U, 2 * U])
    xarray.Dataset({"c": (("station", "time"), table.T[1:])}, {"time": T}).to_netcdf("u.nc")
    for found in read("u.npy"), read("u.nc"):
        assert np.array_equal(np.c_[found.t, found.u], table)
    savemat("u.mat", {"t": T, "a": U, "b": U})
    with pytest.raises(wsld_mpi.InputError, match=r"u\.mat: needs --column NAME; it holds a, b"):
        read("u.mat")


@pytest.mark.parametrize(
    "options, said",
    [
        ({"sigma": (T[1:], NOISE[1:])}, "sigma: needs the rows of the observations"),
        ({"sigma": NOISE * (T < 9)}, "sigma: at t = 9.18182, expected a noise above 0"),
        ({"sigma": 1, "power": 1}, "leave out power and weights"),
        ({"sigma": 1, "profiles": [[1, 0, 1]]}, "sigma: give two"),
        ({"power": -1}, "power: expected a number from 0 to 1"),
        ({"power": 0.5, "log": True}, "give one of them"),
        ({"window": (20, None)}, "none lies in the window"),
        ({"window": (5, 2)}, "window: the lower bound"),
    ],
)
def test_refusals(options, said):
    with pytest.raises(wsld_mpi.InputError, match=said):
        fit(**options)


def test_the_bands_are_those_of_linear_regression():
    found, _ = fit(sigma=5 * NOISE)
    result = wsld_mpi.solve(found.case.replace({"output.bands": True}))
    ahead, scaled = np.c_[np.ones(20), result.probes.t[1:]], BASIS / (5 * NOISE[:, None])
    variances = np.diag(ahead @ np.linalg.inv(scaled.T @ scaled) @ ahead.T)
    assert result.bands[1:, 0] == pytest.approx(np.sqrt(variances), rel=1e-3)


def test_the_bands_of_a_fitted_file_are_stored_drawn_and_exported():
    wsld("fit", write_case(LINE), "--observed", save("u.csv", T, U), "--vary", "a", "b")
    table = tomli.loads(Path("case-fitted.toml").read_text())["fitted"]
    assert table["names"] == ["a", "b"] and table["observed"] == "u.csv"
    wsld("run", "case-fitted.toml", "--bands", "--no-estimate", ranks=2)
    wsld("plot", "case-fitted.h5", "--probes", "--output", "bands.png")
    wsld("export", "case-fitted.h5", "--probes", "--output", "bands.csv")
    t, _, sigma = np.loadtxt("bands.csv", delimiter=",", skiprows=1)[-1]
    assert sigma == pytest.approx(np.sqrt([1, t] @ np.array(table["covariance"]) @ [1, t]))
    assert "needs the table [fitted]" in the_error(wsld("run", "case.toml", "--bands", code=2))


@pytest.mark.parametrize(
    "names, covariance, said",
    [
        (["a"], [[1, 0]], "fitted.covariance: expected 1 rows"),
        (["c"], [[1]], "'c' is no plain number"),
        (["a"], [[np.inf]], "did not determine a"),
        (["a", "b"], [[1, 2], [2, 1]], "not positive definite"),
    ],
)
def test_bands_that_cannot_be_had(names, covariance, said):
    tables = LINE | {"fitted": {"names": names, "covariance": covariance}}
    with pytest.raises(wsld_mpi.InputError, match=said):
        wsld_mpi.solve(wsld_mpi.Case(**tables).replace({"output.bands": True}))


def steeper():
    """It shares a, and has a slope of its own."""
    tables = LINE | {"define": {"a": 0.5, "c": 3.5}, "time": {"end": 10, "steps": 40}}
    return tables | {"problem": {"source": "where(t < 0.5, 2 * a + c, c)"}}


def test_two_experiments_share_the_names_that_both_define():
    cases, other = [wsld_mpi.Case(**each) for each in (LINE, steeper())], 1.02 + 3 * T
    rows = np.c_[T, 0 * T + 0.3, other]
    found = wsld_mpi.fit(
        cases, [(T, U), None], ["a", "b", "c"], profiles=[None, rows], sigma=[1, 1]
    )
    basis = np.r_[np.c_[BASIS, 0 * T], np.c_[BASIS[:, 0], 0 * T, T]]
    a, b, c = np.linalg.lstsq(basis, np.r_[U, other], rcond=None)[0]
    assert found.values == pytest.approx({"a": a, "b": b, "c": c}, rel=1e-5)
    second = tomli.loads(found.cases[1].to_toml())
    assert second["define"] == {name: found.values[name] for name in "ac"}
    assert second["fitted"]["covariance"] == found.covariance[::2, ::2].tolist()


def test_the_command_fits_two_cases_and_needs_a_file_for_each():
    Path(write_case(steeper())).rename("steep.toml")
    cases, observed = ("fit", write_case(LINE), "steep.toml"), ("--observed", save("u.csv", T, U))
    more = "--observed", save("steep.csv", T, U + T), "--vary", "a", "b", "c"
    assert not wsld(*cases, *observed, *more, "--output", "1.toml", "--output", "2.toml").stderr
    first, second = (tomli.loads(Path(f"{n}.toml").read_text())["define"] for n in "12")
    assert first["a"] == second["a"] and second["c"] == pytest.approx(first["b"] + 1, abs=0.01)
    assert Path("1.png").exists() and Path("2.png").exists()
    assert "--observed: is given once" in the_error(wsld(*cases, *more, code=2))
    assert "--observed: is given twice" in the_error(wsld(*cases[:2], *observed, *more, code=2))
