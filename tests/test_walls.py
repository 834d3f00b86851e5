import math
from itertools import pairwise

import numpy as np
import pytest
from problems import changed, distance, error, order, pulse, solve, uneven

import wsld_mpi

CORRECTED = {"scheme__walls": "corrected"}


def refinement(tables, cells=(64, 128, 256), **settings):
    """The last difference between grids, and its order."""
    u = [solve(tables, x__cells=n, **settings).u[-1] for n in cells]
    coarse, fine = (distance(a, b[..., ::2]) for a, b in pairwise(u))
    return fine, order(coarse, fine)


@pytest.mark.parametrize("method", ["gmres", "direct"])
@pytest.mark.parametrize("alpha, scheme", [(1.2, 4), (1.5, 1), (1.5, 2), (1.8, 6), (2, 4)])
def test_the_steady_state_of_a_uniform_source(alpha, scheme, method):
    tables = {
        "x": {"range": [-1, 1], "cells": 50, "alpha": alpha, "riesz": 1},
        "problem": {"source": 1, "exact": f"(1 - x**2)**({alpha} / 2) / gamma(1 + {alpha})"},
        "time": {"end": 40, "steps": 60, "damped_steps": 60},
        "scheme": {"order": scheme},
        "solver": {"method": method},
    }
    assert error(tables, **CORRECTED) < 1e-8 and error(tables, scheme__walls="plain") > 1e-3


# The plain figures come from an independent implementation, as do those of a diagonal correction.
@pytest.mark.parametrize(
    "alpha, p, plain, diagonal",
    [
        (1.2, 0.5, 1.7e-3, 5.9e-5),
        (1.2, 1, 2.8e-2, 4.0e-3),
        (1.5, 0.5, 1.8e-3, 3.5e-5),
        (1.5, 0.8, 5.3e-3, 6.2e-5),
        (1.8, 0.5, 6.0e-4, 8.6e-6),
        (1.8, 1, 1.4e-3, 2.4e-5),
        (1.8, 0, 1.4e-3, 2.4e-5),
    ],
)
def test_transients_plain_beside_corrected(alpha, p, plain, diagonal):
    difference, measured = refinement(pulse(alpha, p))
    assert difference == pytest.approx(plain, rel=0.05) and 0.1 < measured < 1
    difference, measured = refinement(pulse(alpha, p), **CORRECTED)
    assert difference < diagonal / 10 and 2.5 < measured < 4.5


@pytest.mark.parametrize(
    "settings",
    [
        {"x__velocity": 1},
        {"x__left": "0.8 + 0.8 * x", "x__right": "0.2 + 0.2 * x"},
        {"x__left": "0.8 + 3 * t"},
    ],
)
def test_the_correction_helps_beside_other_features(settings):
    tables = changed(pulse(1.5, 0.8), **settings)
    assert refinement(tables, **CORRECTED)[0] < refinement(tables)[0] / 50


@pytest.mark.parametrize("left", ["0.8", "0.2 + y"])
def test_each_line_of_a_plane_is_corrected_as_it_would_be_alone(left):
    tables = changed(pulse(1.5, 0.8), x__left=left, **CORRECTED)
    plane = solve(tables | {"y": {"range": [0, 1], "cells": 5, "alpha": 1.5}})
    line = solve(tables, x__left=0.8)
    assert distance(plane.u[-1, 3], line.u[-1]) < (1e-8 if left == "0.8" else 2e-4)


@pytest.mark.parametrize("scheme", [4, 2, 3, 5, 6])
@pytest.mark.usually(first=1)
def test_corrected_walls_are_stable(scheme):
    noise = np.random.default_rng(0).normal(size=25)
    for alpha in (1.01, 1.1, 1.4, 1.7, 2):
        for p in (0, 0.3, 0.5, 0.9, 1):
            tables = changed(pulse(alpha, p, cells=24), scheme__order=scheme, **CORRECTED)
            result = solve(
                tables,
                problem__initial=noise,
                time__end=400,
                time__steps=30,
                time__damped_steps=0,
                solver__method="direct",
            )
            long = solve(
                tables,
                problem__initial=noise,
                time__end=1000,
                time__steps=200,
                time__damped_steps=200,
                solver__method="direct",
            )
            assert np.abs(result.u[-1]).max() < 2 * np.abs(noise).max()
            assert np.abs(long.u[-1]).max() < 1e-3, (alpha, p)


def test_a_skew_that_varies_along_a_line_is_refused():
    with pytest.raises(wsld_mpi.InputError, match=r"scheme.walls.*Along x it varies"):
        solve(uneven(20), **CORRECTED)


def test_a_plain_run_that_reaches_a_wall_says_so():
    assert "scheme.walls" in solve(pulse(1.5, 0.5)).message
    assert solve(pulse(1.5, 0.5), **CORRECTED).message == ""
    for cells in (20, 40, 120):
        for alpha in (1.1, 1.9):
            case = wsld_mpi.Case.load("paper-1d").replace({"x.cells": cells, "define.a": alpha})
            assert wsld_mpi.solve(case).message == ""


@pytest.mark.parametrize("cells", [256, 1001])
@pytest.mark.parametrize("alpha", [1.2, 1.8, 2])
def test_neither_feature_adds_more_than_three_iterations(alpha, cells):
    tables = changed(pulse(alpha, 1, cells=cells), time__steps=10, solver__guess="zero")
    plain, *others = (
        solve(tables, **settings).diagnostics["iterations"].max()
        for settings in ({}, CORRECTED, {"x__boundary": [0, 1]})
    )
    assert max(others) <= plain + 3


CUBIC = {
    "x": {
        "range": [0, 1],
        "cells": 10,
        "alpha": 1.8,
        "left": "gamma(2.2) * x**2.8 / 6",
        "boundary": [0, "exp(-t)"],
    },
    "problem": {
        "initial": "x**3",
        "source": "-(1 + x) * exp(-t) * x**3",
        "exact": "exp(-t) * x**3",
    },
    "time": {"end": 1, "steps": 400},
}


def test_a_value_at_the_far_end():
    # An independent implementation that extrapolates by a parabola has these errors.
    for cells, parabola in {10: 7.1e-4, 20: 1.0e-4, 40: 1.4e-5, 80: 1.8e-6}.items():
        assert error(CUBIC, x__cells=cells) < parabola
    errors = [error(CUBIC, x__cells=cells, scheme__order=2, time__order=4) for cells in (320, 640)]
    assert 1.7 < order(*errors) < 2.3
    result = solve(CUBIC, output__probes=[[1], [0.97]])
    assert distance(result.u[:, -1], np.exp(-result.t)) < 1e-15
    assert distance(result.probes.u, np.outer(np.exp(-result.probes.t), [1, 0.97**3])) < 1e-3


def powers(dimension, reaction="0"):
    """u = cos(4t) x⁵ (1 − y)⁵ cos(z): one open end on x, the other on y, and both on z."""
    factors = {"x": "x**5", "y": "(1 - y)**5", "z": "cos(z)"}
    axes = {
        "x": ({"alpha": 1.8, "left": "x**1.8", "velocity": "x"}, 120 / math.gamma(4.2) - 5),
        "y": ({"alpha": 1.4, "right": "(1 - y)**1.4"}, 120 / math.gamma(4.6)),
        "z": ({"alpha": 2, "left": 0.3, "right": 0.7}, -1),
    }
    names = "xyz"[:dimension]
    rate = sum(axes[name][1] for name in names)
    common = {"range": [0, 1], "cells": 8, "boundary": ["known", "known"]}
    return {
        "define": {"shape": " * ".join(map(factors.get, names)), "known": "cos(4 * t) * shape"},
        **{name: common | axes[name][0] for name in names},
        "problem": {
            "initial": "known",
            "exact": "known",
            "reaction": reaction.format(u="u"),
            "source": f"-4 * sin(4 * t) * shape - {rate} * known - ({reaction.format(u='known')})",
        },
        "time": {"end": 0.5, "steps": 1},
    }


def on_grid(tables, cells, **settings):
    return changed(
        tables, **{f"{name}__cells": cells for name in "xyz" if name in tables}, **settings
    )


@pytest.mark.parametrize("dimension, cells", [(2, 80), (3, 32)])
@pytest.mark.usually(first=1)
def test_boundary_values_have_order_four_in_space(dimension, cells):
    settings = {"time__steps": 160 // dimension, "time__order": 4, "solver__method": "direct"}
    cases = [on_grid(powers(dimension), k * cells, **settings) for k in (1, 2)]
    assert 3.5 < order(*map(error, cases)) < 4.4


@pytest.mark.parametrize(
    "tables, settings",
    [
        (powers(2), {}),
        (powers(2), {"scheme__splitting": "douglas"}),
        (powers(2), {"solver__method": "direct"}),
        (powers(2, reaction="-{u}**2"), {}),
        (powers(3), {"solver__method": "direct"}),
    ],
)
@pytest.mark.usually(first=2)
def test_boundary_values_keep_order_two_in_time(tables, settings):
    cells, steps = (80, 16) if "z" in tables else (128, 32)
    cases = [on_grid(tables, cells, time__steps=k * steps, **settings) for k in (1, 2)]
    assert 1.8 < order(*map(error, cases)) < 2.5


def test_a_value_where_a_derivative_starts_is_refused():
    with pytest.raises(wsld_mpi.InputError, match=r"x.boundary.*lower end.*infinite"):
        solve(CUBIC, x__boundary=["t", 0])
    with pytest.raises(wsld_mpi.InputError, match=r"upper end.*x.right is zero everywhere"):
        solve(CUBIC, x__right="1 - x")
    assert error(CUBIC, x__right="0 * x") == pytest.approx(error(CUBIC))


def test_zero_boundary_values_keep_the_papers_scheme():
    assert distance(solve(pulse(2, 1), x__boundary=[0, 0]).u[:], solve(pulse(2, 1)).u[:]) == 0
