import csv

import numpy as np
import pytest
from commands import launch
from problems import DIRECT, distance, error, manufactured, order, solve

import wsld_mpi

# From an independent dense implementation, in the order of the paper's columns.
DENSE_TABLE_2 = [
    [5.2247e-03, 3.4160e-04, 7.3702e-05, 2.4232e-05],
    [6.8723e-03, 4.7192e-04, 9.3632e-05, 2.9522e-05],
    [9.9569e-03, 6.4006e-04, 1.4379e-04, 4.8471e-05],
    [6.8449e-03, 4.7061e-04, 9.3404e-05, 2.9455e-05],
]
SPACE_ONLY = {"time__order": 4, "solver__rtol": 1e-12}


def test_the_papers_tables(tmp_path):
    done = launch("paper", "--output", "tables.csv", "--output", "figures.png")
    rows = list(csv.DictReader((tmp_path / "tables.csv").read_text().splitlines()))
    computed, published = ([float(row[key]) for row in rows] for key in ("computed", "published"))
    np.testing.assert_allclose(computed, [*published[:16], *np.ravel(DENSE_TABLE_2)], rtol=1e-3)
    assert "Table 1 agrees" in done.stdout and "Table 2 differs" in done.stdout
    assert (tmp_path / "figures.png").stat().st_size > 10_000


def test_thirty_steps_match_the_papers_3600():
    settings = {"define.a": 1.1, "x.cells": 120, "time.steps": 10, "time.order": 4}
    result = wsld_mpi.solve(wsld_mpi.Case.load("paper-1d").replace(settings))
    assert result.diagnostics["max_error"][-1] == pytest.approx(4.1748e-6, rel=0.1)


@pytest.mark.parametrize("expected", [1, 2, 3, 4, 5, 6])
@pytest.mark.parametrize("alpha", [1.1, 1.4])
def test_order_in_space(expected, alpha):
    cases = [manufactured([alpha], cells, 200, power=8, right="0.1") for cells in (80, 160)]
    errors = [error(case, scheme__order=expected, **SPACE_ONLY) for case in cases]
    assert expected - 0.4 < order(*errors) < expected + 0.6


def test_alpha_two_is_the_heat_equation():
    tables = {
        "x": {"range": [0, 1], "cells": 80, "alpha": 2, "left": 0.001, "right": 0.003},
        "problem": {
            "initial": "exact",
            "exact": "exact",
        },
        "define": {"exact": "exp(-(x - 0.5)**2 / (0.016 * (t + 0.3))) / sqrt(t + 0.3)"},
        "time": {"end": 0.3, "steps": 40, "order": 4},
    }
    assert 3.7 < order(error(tables), error(tables, x__cells=160)) < 4.3


def order_in_time(tables, steps, **settings):
    u = [solve(tables, time__steps=steps * k, **settings).u[-1] for k in (1, 2, 4)]
    return order(distance(u[0], u[1]), distance(u[1], u[2]))


@pytest.mark.parametrize("expected", [2, 4])
@pytest.mark.parametrize(
    "alphas, settings",
    [
        ([1.5], {}),
        ([1.5], {"time__damped_steps": 2, "problem__source": 0}),
        ([1.3, 1.7], {}),
        ([1.3, 1.7], {"scheme__splitting": "douglas"}),
        ([1.3, 1.7], {"scheme__splitting": "none"}),
        ([1.3, 1.7, 1.5], {}),
    ],
)
def test_order_in_time(alphas, settings, expected):
    tables = manufactured(alphas, 10, 1, left="0.1 + 0.1 * {0}", right="0.05")
    measured = order_in_time(tables, 16, time__order=expected, solver__rtol=1e-13, **settings)
    assert expected - 0.2 < measured < expected + 0.2


def test_the_estimate_of_the_time_error_is_that_of_the_finer_run():
    tables = manufactured([1.5], 200, 10)
    estimate = solve(tables, time__order=4).diagnostics["time_error"][-1]
    assert estimate == pytest.approx(error(tables, time__steps=20), rel=0.05)


def test_douglas_equals_peaceman_rachford():
    case = wsld_mpi.Case.load("paper-2d").replace({"x.cells": 24, "y.cells": 17, "time.steps": 12})
    douglas = wsld_mpi.solve(case.replace({"scheme.splitting": "douglas"}))
    assert distance(douglas.u[:], wsld_mpi.solve(case).u[:]) < 1e-8


FEATURES = {
    "flow": {"velocity": "4 - 3 * {0}"},
    "reaction": {"reaction": "3 * {u} * (1 - {u}) + sin(t)"},
    "moving": {"left": "(1 + {0}) * (1 + sin(5 * t))", "right": "t", "velocity": "cos(4 * t)"},
}


@pytest.mark.parametrize("feature", FEATURES)
@pytest.mark.parametrize("alphas", [[1.6], [1.6, 1.3]])
def test_features_keep_second_order_in_time(feature, alphas):
    coarse, fine = (manufactured(alphas, 128, n, **FEATURES[feature]) for n in (16, 32))
    assert 1.8 < order(error(coarse), error(fine, **DIRECT)) < 2.3


@pytest.mark.parametrize("feature", FEATURES)
def test_features_keep_fourth_order_in_space(feature):
    cases = [manufactured([1.6], cells, 100, **FEATURES[feature]) for cells in (40, 80)]
    assert 3.7 < order(*(error(case, **SPACE_ONLY) for case in cases)) < 4.5


def test_three_dimensions_have_order_four_with_the_papers_step_rule():
    sizes = (16, 12), (32, 48)
    cases = [manufactured([1.3, 1.8, 1.5], *size, velocity="1") for size in sizes]
    assert 3.6 < order(*map(error, cases)) < 4.4
