"""The manual's pumping well takes water as it finds it, so a uniform 1 stays 1."""

import re

import numpy as np
import pytest
import tomli
from commands import ROOT
from problems import changed, distance, order, solve, tolerating

PAGE = (ROOT / "docs/flux-form.md").read_text()


def plume():
    return tomli.loads(re.search(r"```toml\n(.*?)```", PAGE, re.DOTALL)[1])


def column():
    velocity, screen = (re.search(f'`{key} = "(.*?)"`', PAGE)[1] for key in ("velocity", "screen"))
    tables = changed(plume(), x__velocity=velocity, define__screen=screen)
    del tables["y"], tables["define"]["below"]
    return tables


@pytest.mark.parametrize("recipe", [column, plume])
def test_a_uniform_concentration_stays(recipe):
    tables = changed(recipe(), problem__initial=1, x__boundary=[{"flux": 1}, "outflow"])
    halved = {f"{axis}__cells": tables[axis]["cells"] // 2 for axis in "xy" if axis in tables}
    fine = distance(solve(tables).u[:], 1)
    with tolerating("the grid is too coarse for the flow"):
        coarse = distance(solve(tables, **halved).u[:], 1)
    assert fine < 1.1e-3 and 1.8 < order(coarse, fine) < 2.2


def test_closed_ends_are_not_the_spectral_neumann_laplacian():
    """The rate that docs/method.md gives. It is the same to five digits on 128 to 512 cells."""
    x = {"range": [0, 1], "cells": 128, "alpha": 1.5, "riesz": 1, "boundary": ["no-flux"] * 2}
    time = {"end": 1, "steps": 200}
    result = solve({"x": x, "problem": {"initial": "cos(pi * x)"}, "time": time})
    rate = np.log(result.u[-2, 32] / result.u[-1, 32]) / (result.t[-1] - result.t[-2])
    assert rate == pytest.approx(8.20, abs=0.005)
