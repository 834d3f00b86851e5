"""Steady states: against exact ones, and against long runs."""

import math

import numpy as np
import pytest
from commands import on_ranks
from problems import changed, distance, solve, uneven
from steady_cases import CASES, CLOSED, COLUMN, STEADY, fields, line

import wsld_mpi

pytestmark = pytest.mark.filterwarnings("ignore::RuntimeWarning")


@pytest.mark.parametrize("name", CASES)
def test_it_is_the_state_that_a_long_run_reaches(name):
    found = solve(CASES[name])
    end = 24 if "species" in CASES[name] else 60  # their steps cost far more
    long = solve(
        CASES[name] | {"time": {"end": end, "steps": end, "damped_steps": end}},
        scheme__splitting="none",
    )
    assert distance(fields(found), fields(long)) < 2e-6
    assert found.t.tolist() == [0] and found.diagnostics["iterations"].shape == (1,)


@pytest.mark.parametrize("name", ["column", "ends' values", "Monod", "chain"])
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
        (line({"initial": 1}, BRUSSELATOR, cells=8, riesz=0, boundary=CLOSED), "oscillates"),
        (line({"source": "t"}), "problem.source: depends on t"),
        (line({"releases": [{"at": 0.5, "mass": 1}]}), "problem.releases"),
        (line({"storage": [{"capacity": 1, "power": 0.5}]}, boundary=CLOSED), "never fills up"),
    ],
)
def test_no_steady_state_gives_no_number(tables, message):
    with pytest.raises(wsld_mpi.Error, match=message):
        solve(tables)


def test_three_ranks_agree_with_one():
    assert "checked" in on_ranks("steady.py", 3).stdout


def test_samples_fit_a_steady_case():
    tables = line({"reaction": "-k * u"}, **COLUMN) | {"define": {"k": 1.3}}
    result = solve(tables)
    rows = np.c_[0 * result.x, result.x, result.u[0]][2::4]
    start = wsld_mpi.Case(**changed(tables, define__k=0.5))
    fitted = wsld_mpi.fit(start, None, ["k"], profiles=rows)
    assert fitted.values["k"] == pytest.approx(1.3, rel=1e-5)
