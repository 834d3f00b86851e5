"""The check of the domain's width."""

import re

import h5py
import numpy as np
import pytest
import tomli
from commands import run, write_case, wsld
from problems import changed
from scipy.stats import levy_stable

import wsld_mpi

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")

PLUME = {
    "x": {"range": [-2, 2], "cells": 40, "alpha": 2, "riesz": 1},
    "problem": {"initial": "exp(-x**2)"},
    "time": {"end": 2, "steps": 20},
    "output": {"probes": [[1]], "snapshots": 1},
}


def checked(tables, **settings):
    return wsld_mpi.solve(wsld_mpi.Case(**changed(tables, **settings)), estimate=True)


def advised(text):
    lower, upper, cells = re.search(
        r"x.range = \[(.+?), (.+?)\] with x.cells = (\d+)", text
    ).groups()
    return {"x__range": [float(lower), float(upper)], "x__cells": int(cells)}


@pytest.mark.parametrize("level", [0, 1000])
@pytest.mark.usually(first=1)
def test_the_warning_has_the_true_error_and_a_range_that_does(level):
    tables = changed(PLUME, problem__initial=f"{level} + exp(-x**2)")
    if level:
        tables = changed(tables, x__boundary=[level, level], x__far_ends=True)
    with pytest.warns(RuntimeWarning, match="the domain is too narrow") as caught:
        _, t, u = checked(tables).probes
    exact = np.exp(-1 / (1 + 4 * t)) / np.sqrt(1 + 4 * t)
    text = str(caught[-1].message)
    error = np.abs(u[:, 0] - level - exact).max() / exact.max()
    assert float(re.search(r"(\d+)% of its peak", text)[1]) == pytest.approx(100 * error, abs=2)
    wide = checked(tables, **advised(text))
    assert wide.estimate.width.summary.startswith("wide enough")
    np.testing.assert_allclose(wide.probes.u[:, 0] - level, exact, rtol=0.02)


def test_a_spoilt_tail_is_named_without_a_warning():
    tables = {
        "x": {"range": [-5, 25], "cells": 120, "alpha": 1.5, "right": 0.4, "velocity": 1},
        "problem": {"releases": [{"at": [0], "mass": 1}]},
        "time": {"end": 40, "steps": 160},
        "scheme": {"walls": "corrected"},
        "output": {"probes": [[10]], "times": [20]},
    }
    narrow = checked(tables)
    assert narrow.estimate.width.summary.startswith("too narrow for the tails")
    wide = checked(tables, **advised(narrow.estimate.width.summary))
    exact = levy_stable.pdf(10, 1.5, -1, 40, (0.4 * 40 * np.cos(np.pi / 4)) ** (2 / 3))
    assert narrow.probes.u[-1, 0] < exact / 2
    assert wide.probes.u[-1, 0] == pytest.approx(exact, rel=0.03)


@pytest.mark.parametrize(
    "settings",
    [
        {"x__boundary": [0, 0]},
        {"x__far_ends": False},
        {"output__probes": []},
        {"x__riesz": "4.5 - x**2"},
        {"x__riesz": np.ones(41)},
        {"x__riesz": lambda x: np.ones(41)[np.rint(10 * np.abs(x) + 20).astype(int)]},
        {"problem__initial": "cos(pi * x / 4)"},
    ],
)
@pytest.mark.usually(first=5)
def test_real_ends_and_fields_that_stop_there_are_not_checked(settings):
    assert checked(PLUME, **settings).estimate.width == ("", "")


@pytest.mark.usually(first=0)
def test_an_inlet_stays_in_place():
    inlet = {"x__velocity": 1, "x__boundary": [{"flux": 1}, 0], "problem__initial": 0}
    with pytest.warns(RuntimeWarning, match=r"x.range = \[-2, \d+\]"):
        checked(PLUME, **inlet, x__far_ends=True, time__end=8, time__steps=40)


@pytest.mark.usually(first=0)
def test_two_ranks_check_species_with_storage_in_2d():
    tables = changed(PLUME, output__probes=[[1, 0]], x__cells=32) | {
        "y": {"range": [-3, 3], "cells": 4, "alpha": 2, "far_ends": False},
        "species": {
            "a": {"mobile": False},
            "b": {"storage": [{"capacity": 0.2, "rate": 1}]},
        },
    }
    done = wsld(write_case(tables), ranks=2)
    assert re.search(r"too narrow.* for b moves .* x.cells = \d+ would do", done.stderr)
    line = re.search("^width .*", done.stdout, re.MULTILINE)[0]
    assert "y.range" not in line and line in wsld("info", "case.h5").stdout


@pytest.mark.parametrize(
    ("settings", "is_checked"),
    [({}, True), ({"x__far_ends": False}, False), ({"x__boundary": [0, 0]}, False)],
)
@pytest.mark.usually(first=1)
def test_a_printed_case_is_checked_like_its_source(settings, is_checked):
    printed = wsld("check", write_case(changed(PLUME, **settings))).stdout
    assert ("\nwidth " in wsld(write_case(tomli.loads(printed))).stdout) == is_checked


def test_a_result_with_its_ends_filled_in_resumes():
    run(write_case(PLUME))
    with h5py.File("case.h5", "r+") as file:
        file.attrs["case"] = file.attrs["case"].replace("[x]\n", "[x]\nboundary = [0, 0]\n")
    assert "too narrow" in wsld("case.toml", "--resume").stdout


def test_a_fit_gives_the_shift_to_the_true_value():
    t = np.linspace(0.1, 2, 20)
    noise = 1 + 0.01 * np.random.default_rng(0).standard_normal(20)
    rows = np.transpose([t, noise * np.exp(-1 / (1 + 4 * t)) / np.sqrt(1 + 4 * t)])
    np.savetxt("seen.csv", rows, delimiter=",", header="t,u", comments="")
    tables = changed(PLUME, x__riesz="D", x__range=[-2.5, 2.5]) | {"define": {"D": 1.2}}
    words = "--observed", "seen.csv", "--vary", "D", "--force"
    done = wsld("fit", write_case(tables), *words)
    value, shift = re.search(r"D = (\S+) +\+/-.*wider domain: (\S+)\)", done.stdout).groups()
    assert float(shift) == pytest.approx(1 - float(value), rel=0.6)
    warning = re.search("warning: the domain is too narrow.*", done.stderr)[0]
    assert (
        "warning" not in wsld("fit", write_case(changed(tables, **advised(warning))), *words).stderr
    )
