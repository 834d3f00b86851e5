"""The flux through planes, and the budget's line for each kind of term."""

import re
from pathlib import Path

import h5py
import numpy as np
import pytest
from commands import read, run, write_case, wsld
from problems import changed, solve
from scipy.integrate import trapezoid
from scipy.special import erfc
from scipy.stats import levy_stable

import wsld_mpi

COLUMN = {
    "x": {
        **{"range": [0, 4], "cells": 32, "alpha": 1.7, "left": "0.2 + 0.02 * x", "right": 0.1},
        **{"velocity": 0.5, "boundary": [{"flux": "t < 1"}, "outflow"]},
    },
    "problem": {"initial": "exp(-4 * (x - 2)**2)"},
    "time": {"end": 2, "steps": 8},
    "output": {"planes": [{"x": 1}, {"x": 3}, {"x": 0}, {"x": 4}], "snapshots": 8},
}
SIDE = {"range": [0, 1], "cells": 4, "alpha": 2, "riesz": 0.1, "boundary": ["no-flux"] * 2}
SLAB = changed(COLUMN, problem__initial="exp(-4 * (x - 1 - 2 * y)**2)") | {"y": SIDE}


def assert_balanced(result, capacity=1):
    u, fluxes = result.u[:], result.diagnostics["plane_flux"]
    for axis in reversed(result.axes[1:]):
        u = trapezoid(u, result.nodes(axis), axis=1)
    gained = capacity * np.diff(trapezoid(u[:, 8:25], dx=1 / 8)) / 0.25
    assert np.abs(gained).max() > 0.05
    np.testing.assert_allclose(fluxes[:, 0] - fluxes[:, 1], gained, atol=1e-8)


@pytest.mark.parametrize(
    ("tables", "settings"),
    [
        (COLUMN, {}),
        (COLUMN, {"solver__method": "direct"}),
        (COLUMN, {"time__order": 4}),
        (COLUMN, {"time__tolerance": 1e-3}),
        (COLUMN, {"x__boundary": ["1 + t", 0.5], "x__form": "flux", "problem__capacity": 2}),
        (COLUMN, {"x__boundary": "periodic", "x__form": "flux"}),
        (SLAB, {}),
        (SLAB, {"scheme__splitting": "douglas"}),
        (SLAB, {"scheme__splitting": "hundsdorfer-verwer"}),
        (SLAB, {"scheme__splitting": "none"}),
        (SLAB, {"scheme__splitting": "none", "x__boundary": ["no-flux"] * 2}),
        (SLAB | {"z": SIDE}, {}),
    ],
)
@pytest.mark.usually(first=10)
def test_two_planes_differ_by_what_lies_between(tables, settings):
    result = solve(tables, **settings)
    assert_balanced(result, settings.get("problem__capacity", 1))
    at_ends, found = result.diagnostics["plane_flux"][:, 2:], result.diagnostics["end_flux"][:, 0]
    is_periodic = settings.get("x__boundary") == "periodic"
    np.testing.assert_allclose(
        at_ends, at_ends[:, ::-1] if is_periodic else found * [1, -1], atol=1e-12
    )


@pytest.mark.parametrize(
    "terms",
    [
        {"problem__reaction": "-30 * u**2 * (x > 3.5)"},
        {"problem__storage": [{"capacity": "1 * (x < 0.5)", "rate": 3}]},
    ],
)
@pytest.mark.usually(first=1)
def test_they_do_so_beside_stiff_terms(terms):
    assert_balanced(solve(COLUMN, **terms))


@pytest.mark.parametrize("decay", [0, 0.3])
@pytest.mark.usually(first=1)
def test_what_passes_is_that_of_a_stable_law(decay):
    tables = {
        "x": {"range": [-10, 50], "cells": 600, "alpha": 1.5, "left": 1, "form": "flux"},
        "problem": {"releases": [{"at": [0], "mass": 1}], "reaction": f"-{decay} * u"},
        "time": {"end": 1, "steps": 40},
        "output": {"planes": [{"x": 4.03}]},
    }
    t = np.linspace(0, 1, 41)
    flux = solve(tables).diagnostics["plane_flux"][:, 0]
    beyond = levy_stable.sf(4.03, 1.5, 1, 0, np.cos(np.pi / 4) ** (2 / 3))
    assert flux @ np.exp(decay * (t[1:] + t[:-1]) / 2) / 40 == pytest.approx(beyond, rel=2e-3)


def test_the_flow_carries_a_background_through():
    plume = changed(COLUMN, x__boundary=[0, "outflow"])
    raised = changed(
        plume, x__boundary=[1e3, "outflow"], problem__initial="1e3 + exp(-4 * (x - 2)**2)"
    )
    low, high = (solve(each).diagnostics["plane_flux"] for each in (plume, raised))
    np.testing.assert_allclose(high, low + 500, atol=1e-8, rtol=0)


@pytest.mark.parametrize("tables", [COLUMN, SLAB])
@pytest.mark.usually(first=1)
def test_species_on_two_ranks_resume_and_export(tables):
    species = {"a": {}, "b": {"x": {"velocity": 0.2}}, "c": {"mobile": False}}
    name = write_case(tables | {"species": species})
    run(name, ranks=2)
    names = [f"diagnostics/{each}/plane_flux" for each in species]
    whole = [read("case.h5", each) for each in names]
    with wsld_mpi.open_result("case.h5") as result:
        assert_balanced(result.of("b"))
        assert result.to_xarray().plane_flux.sel(species="c").shape == (8, 4)
    with h5py.File("case.h5", "r+") as file:
        file["t"][3:], file["diagnostics/status"][()] = np.nan, 0
        file[names[0]][3:] = np.nan
    assert "resumed from step 2" in run(name, "--resume").stdout
    np.testing.assert_allclose([read("case.h5", each) for each in names], whole, atol=1e-8)
    wsld("export", "case.h5", "--fluxes")
    header, *rows = Path("case.csv").read_text().splitlines()
    column = header.split(",").index("flux of b at x=3")
    np.testing.assert_allclose(
        np.loadtxt(rows, delimiter=",")[:, column], whole[1][:, 1], atol=1e-8
    )


def test_a_fit_to_a_plane_finds_the_velocity():
    tables = {
        "define": {"v": 1.2},
        "x": {
            "range": [-6, 12],
            "cells": 90,
            "alpha": 2,
            "riesz": 0.25,
            "velocity": "v",
            "form": "flux",
        },
        "problem": {"initial": "exp(-x**2)"},
        "time": {"end": 5, "steps": 50},
        "output": {"planes": [{"x": 1}, {"x": 3}]},
    }
    t = np.linspace(0.5, 4.5, 20)
    passed = [np.sqrt(np.pi) / 2 * erfc((3 - s) / np.sqrt(1 + s)) for s in (t - 1e-4, t + 1e-4)]
    observed = t, (passed[1] - passed[0]) / 2e-4
    found = wsld_mpi.fit(wsld_mpi.Case(**tables), observed, ["v"], flux="x=3")
    assert found.values["v"] == pytest.approx(1, rel=2e-3)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"x__boundary": [0, 0]}, 'write x.form = "flux"'),
        ({"output__planes": [{"x": 5}]}, "lies outside the domain"),
        ({"output__planes": [{"y": 1}]}, "y: unknown key"),
        ({"output__planes": [{}]}, "across one axis"),
    ],
)
def test_a_plane_without_a_flux_is_refused(settings, message):
    with pytest.raises(wsld_mpi.InputError, match=f"output.planes: .*{message}"):
        solve(COLUMN, **settings)


def test_each_kind_of_term_has_its_own_line():
    tables = changed(
        COLUMN,
        problem__source=0.25,
        problem__wells=[{"at": [1], "rate": "3 * t"}],
        problem__releases=[{"at": [2], "mass": 5, "time": 0.6}],
        problem__reaction="-x / 16",
    )
    printed = run(write_case(tables)).stdout
    with h5py.File("case.h5", "r+") as file:
        file["t"][5:], file["diagnostics/status"][()] = np.nan, 0
    resumed = run("case.toml", "--resume").stdout
    assert "resumed from step 4" in resumed
    for kind, mass in {"sources": 2, "wells": 6, "releases": 5, "reaction": -1}.items():
        assert read("case.h5", f"diagnostics/added_by_{kind}")[-1] == pytest.approx(mass, rel=1e-3)
        for text in printed, resumed:
            assert float(re.search(rf"  {kind} +(\S+)", text)[1]) == pytest.approx(mass, rel=1e-3)
    assert read("case.h5", "diagnostics/added")[-1] == pytest.approx(12, rel=1e-3)


def test_the_estimate_judges_a_plane():
    tables = changed(COLUMN, x__boundary=[0, "outflow"], output__planes=[{"x": 3}])
    coarse = wsld_mpi.solve(wsld_mpi.Case(**changed(tables, time__steps=16)), estimate=True)
    fine = solve(tables, x__cells=128, time__steps=64).diagnostics["plane_flux"].reshape(16, 4)
    error = np.abs(coarse.diagnostics["plane_flux"][:, 0] - fine.mean(axis=1)).max() / fine.max()
    estimate = float(re.search(r"(\S+) of what passes a plane", coarse.estimate.summary)[1])
    assert error < estimate < 20 * error
