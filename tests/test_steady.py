"""Steady states: against exact ones, and against long runs."""

import math

import numpy as np
import pytest
from problems import changed, distance, solve, uneven

import wsld_mpi

pytestmark = pytest.mark.filterwarnings("ignore::RuntimeWarning")

CLOSED = ["no-flux", "no-flux"]
STEADY = {"time": {"steady": True}}


def line(problem=None, species=None, **axis):
    x = {"range": [0, 1], "cells": 32, "alpha": 1.7, "riesz": 0.1} | axis
    return {"x": x, "problem": problem or {}} | ({"species": species} if species else {}) | STEADY


def plane(problem, **both):
    y = {"range": [0, 2], "cells": 13, "alpha": 2, "riesz": 0.3} | both
    return line(problem, cells=14, **both) | {"y": y}


def fields(result):
    return np.array([each.u[-1] for each in result.members])


BUMP = "exp(-((x - 0.3) / 0.1)**2)"
COLUMN = {"velocity": 0.5, "boundary": [{"flux": 0.5}, "outflow"]}
CASES = {
    "column": line({"reaction": "-u", "capacity": 2}, **COLUMN),
    "ends' values": line({"initial": 283}, boundary=[283.5, 283], form="flux"),
    "Monod": line({"reaction": "-3 * u / (0.05 + u)"}, **COLUMN),
    "zones": line({"source": 1, "storage": [{"capacity": 1, "rate": "1 + x", "decay": 2}]}),
    "closed, with a drift and zones": line(
        {"initial": BUMP, "storage": [{"capacity": 1, "rate": 2, "initial": "x"}]},
        boundary=CLOSED,
        velocity=0.1,
    ),
    "closed, with sources that cancel": plane(
        {"initial": "x * y", "source": "cos(2 * pi * x)"}, boundary="periodic"
    ),
    "two compartments": line(
        {"initial": "x"}, alpha=2, riesz="abs(x - 0.51) > 0.02", boundary=CLOSED
    ),
    "outlets with no flow": line({"initial": BUMP}, alpha=2, boundary=["outflow", "outflow"]),
    "logistic": line({"initial": f"1e-6 * {BUMP}", "reaction": "3 * u * (1 - u)"}),
    "extinction": line({"initial": BUMP, "reaction": "0.3 * u * (1 - u)"}),
    "weak growth": line({"source": 1, "reaction": "0.3 * u"}),
    "bistable, above": line(
        {"initial": "0.4 + 0.1 * cos(pi * x)", "reaction": "5 * u * (1 - u) * (u - 0.37)"},
        boundary=CLOSED,
    ),
    "bistable, below": line(
        {"initial": "0.4 + 0.1 * cos(pi * x)", "reaction": "5 * u * (1 - u) * (u - 0.43)"},
        boundary=CLOSED,
    ),
    "lake": plane(
        {"domain": "(x - 0.5)**2 + (y - 1)**2 > 0.05", "outside": 1, "reaction": "-u**2"},
        boundary=CLOSED,
    ),
    "chain": line({}, {"a": {"reaction": "-a"}, "b": {"reaction": "a - 2 * b"}}, **COLUMN),
    "sorption": line(
        {},
        {
            "a": {"reaction": "-20 * (a / (1 + a) - s)"},
            "s": {"reaction": "20 * (a / (1 + a) - s) - s", "mobile": False},
        },
        **COLUMN,
    ),
    "conserved sums": line(
        {},
        {
            "a": {"initial": BUMP, "reaction": "c - 9 * a * b"},
            "b": {"initial": "x", "reaction": "c - 9 * a * b"},
            "c": {"reaction": "9 * a * b - c"},
        },
        alpha=2,
        boundary=CLOSED,
    ),
}


@pytest.mark.parametrize("name", CASES)
def test_it_is_the_state_that_a_long_run_reaches(name):
    found = solve(CASES[name])
    long = solve(
        CASES[name] | {"time": {"end": 60, "steps": 60, "damped_steps": 60}},
        scheme__splitting="none",
    )
    assert distance(fields(found), fields(long)) < 2e-6
    assert found.t.tolist() == [0] and found.diagnostics["iterations"].shape == (1,)


@pytest.mark.parametrize("name", ["column", "ends' values", "Monod", "sorption"])
def test_the_rates_of_its_budget_add_up(name):
    found = solve(CASES[name]).members[0].diagnostics
    assert abs(found["inflow"].sum() + found["added"][0]) < 1e-8 * np.abs(found["inflow"]).max()


def test_the_mean_exit_time_and_its_estimate():
    exact = f"(1 - x**2)**0.75 / {math.gamma(2.5)}"
    tables = line({"source": 1, "exact": exact}, range=[-1, 1], cells=256, alpha=1.5, riesz=1)
    result = wsld_mpi.solve(wsld_mpi.Case(**tables), estimate=True)
    error = result.diagnostics["max_error"][0] / result.u[0].max()
    assert error < 0.02 and 0.5 < result.estimate.error / error < 2
    assert solve(tables, scheme__walls="corrected").diagnostics["max_error"][0] < 1e-4


def test_three_axes_agree_with_a_dense_solve():
    tables = changed(uneven(7, 8, 9), problem__source="1 + x") | STEADY
    dense = solve(
        tables | {"time": {"end": 1e9, "steps": 1, "damped_steps": 1}},
        scheme__splitting="none",
        solver__matrix="dense",
    )
    assert distance(solve(tables).u[0], dense.u[-1]) < 1e-8


@pytest.mark.parametrize("tempering, decay", [(0, 2), (0.5, 2), (0.5, 0)])
def test_a_power_decays_and_holds_as_its_transform_says(tempering, decay):
    zone = {"capacity": 3, "power": 0.6, "tempering": tempering, "decay": decay}
    problem = {"initial": 1, "source": decay, "storage": [zone]}
    due = 1 / (1 + 3 * 0.6 * 0.5**-0.4)
    if decay:
        due = decay / (3 * ((decay + tempering) ** 0.6 - tempering**0.6))
    assert distance(solve(line(problem, boundary=CLOSED)).u[0], due) < 1e-9


def test_a_weak_sink_in_a_closed_box():
    found = solve(line({"source": "2e-12 * x", "reaction": "-1e-12 * u"}, alpha=2, boundary=CLOSED))
    assert distance(found.u[0], 1) < 1e-8


def test_a_start_of_zero_stays_with_a_warning():
    with pytest.warns(RuntimeWarning, match="any trace would grow"):
        assert not solve(line({"reaction": "3 * u * (1 - u)"})).u[0].any()


BRUSSELATOR = {"a": {"reaction": "1 - 4 * a + a**2 * b"}, "b": {"reaction": "3 * a - a**2 * b"}}


@pytest.mark.parametrize(
    "tables, message",
    [
        (line({"source": 1}, boundary=CLOSED), "add a mass of 1 per"),
        (line({"source": 1, "reaction": "20 * u"}), "grows at the rate"),
        (line({"reaction": "5 * exp(u)"}), "blows up"),
        (line({"source": 2, "reaction": "-u / (1 + u)"}, boundary=CLOSED), "keeps growing"),
        (line({"source": 1}, riesz=0, velocity=0), "keeps growing"),
        (
            line({"initial": 0.5, "reaction": "u * (1 - u) * (u - 0.5)"}, boundary=CLOSED),
            "unstable",
        ),
        (line({"initial": 1}, BRUSSELATOR, cells=8, boundary=CLOSED), "oscillates"),
        (line({"source": "t"}), "problem.source: depends on t"),
        (line({"releases": [{"at": 0.5, "mass": 1}]}), "problem.releases"),
        (line({"storage": [{"capacity": 1, "power": 0.5}]}, boundary=CLOSED), "never fills up"),
    ],
)
def test_no_steady_state_gives_no_number(tables, message):
    with pytest.raises(wsld_mpi.Error, match=message):
        solve(tables)
