"""Reactions. tests/reaction_references.py computes the masses and peaks by another method."""

import numpy as np
import pytest
import reference
from commands import read, write_case, wsld
from field_cases import (
    DECAY_INLET,
    DECAY_SOURCE,
    FISHER_FRONT,
    FISHER_INLET,
    GOMPERTZ,
    MONOD,
    SQUARE_DECAY,
    STRIP,
    case,
    in_a_stream,
    line,
    spill,
)
from problems import changed, distance, error, solve, tolerating
from scipy.integrate import quad

import wsld_mpi

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")
COLUMN = line(0, 1, 60, 2, left=0.1, right=0.1, boundary=[1, 0])


def mass(result):
    return result.diagnostics["mass"][-1]


def test_a_front_from_an_inlet():
    result = solve(FISHER_INLET)
    assert mass(result) == pytest.approx(12.81, rel=0.02) and abs(result.u[-1, 200]) < 1e-9


@pytest.mark.parametrize("signal", ["1", "(t > 2.5) * (t < 15)", "sin(t / 4)**2"])
def test_a_boundary_value_does_not_act_far_from_its_wall(signal):
    result = solve(STRIP, x__boundary=[f"(abs(y) < 5) * {signal}", 0])
    assert np.abs(result.u[:, :, 60:]).max() < 1e-6 and result.u[:, :, 1].max() > 0.4


def test_stiff_decay_balances_the_transport():
    assert error(DECAY_INLET) < 1e-4
    # The steady peak on an unbounded line: the source's Fourier transform over rate + |k|^α.
    peak = quad(lambda k: 0.1 * np.exp(-((0.05 * k) ** 2)) / (100 + k**1.6), 0, np.inf)[0]
    assert solve(DECAY_SOURCE).u[-1].max() == pytest.approx(peak / np.sqrt(np.pi), rel=0.002)


@pytest.mark.parametrize("dimension", [1, 2])
@pytest.mark.parametrize(
    "reaction", ["-50 * u", "-400 * u * (abs(x - 0.3) < 0.1)", "-200 * u**2", "-5 * u / (u + 0.1)"]
)
@pytest.mark.usually(first=5)
def test_a_steady_state_does_not_depend_on_the_step(reaction, dimension):
    tables = case(COLUMN | {"cells": 20}, 12, 1, reaction=reaction, source="x")
    if dimension == 2:
        tables["y"] = line(0, 1, 10, 1.6, left=0.05, right=0.05)
    expected, _ = reference.Equation(tables).solve()
    for steps in (200, 500):
        assert reference.error(solve(tables, time__steps=steps), expected) < 1e-6


def test_monod_uptake_leaves_a_trace():
    assert 0 < solve(MONOD).u[-1].min() < 1e-3


@pytest.mark.parametrize(
    "reaction, exact",
    [
        ("-2 * (u > 0)", "max(1 - x * sqrt(5), 0)**2"),
        ("-10 * sqrt(max(u, 0))", "max(1 - x * sqrt(10 / 2.4), 0)**4"),
    ],
)
def test_a_sink_that_runs_dry_leaves_its_dead_core(reaction, exact):
    result = solve(case(COLUMN, 4, 400, reaction=reaction, exact=exact))
    assert result.diagnostics["max_error"][-1] < 1e-3 and result.u[:].min() > -1e-3


def test_a_root_sink_beside_a_source():
    tables = in_a_stream(source="exp(-x**2)", reaction="-sqrt(max(u, 0))")
    assert distance(solve(tables).u[-1], solve(tables, time__steps=400).u[-1]) < 1e-3


@pytest.mark.parametrize("reaction", ["-200 * u", "-200 * u - u**3", lambda u: -200 * u])
def test_underflow_is_no_error(reaction):
    assert np.abs(solve(in_a_stream(initial="exp(-x**2)", reaction=reaction)).u[-1]).max() < 1e-12


def test_uniform_decay_only_scales_the_solution():
    tables = in_a_stream(initial="exp(-x**2)")
    decayed = solve(tables, problem__reaction="-10 * u").u[-1]
    assert distance(decayed * np.exp(50), solve(tables).u[-1]) < 1e-8


@pytest.mark.parametrize("reaction", ["5 * u", "5 * u * (1 - u)"])
def test_growth_that_the_walls_outweigh_dies_out(reaction):
    tables = case(line(0, 1, 200, 2, riesz=1), 10, 200, initial="x * (1 - x)", reaction=reaction)
    assert np.abs(solve(tables).u[-1]).max() < 1e-4


@pytest.mark.parametrize("ranks", [1, 3])
@pytest.mark.usually(first=1)
def test_a_front_is_not_pulled_by_the_solvers_noise(ranks):
    done = wsld(write_case(FISHER_FRONT), ranks=ranks)
    assert "direct, since growth" in done.stdout and "warning" not in done.stderr
    assert read("case.h5", "diagnostics/mass")[-1] == pytest.approx(106.9, rel=0.02)
    assert read("case.h5", "u").min() > -1e-9


@pytest.mark.parametrize("riesz", [1, "1 + 1e-12 * y"])
def test_a_long_front_in_a_plane_keeps_its_tails(riesz):
    along = line(0, 200, 400, 2, riesz=1)
    tables = case(along, 60, 300, initial="exp(-(x - 10)**2)", reaction="u * (1 - u)")
    plane = solve(tables | {"y": line(0, 1e6, 4, 2, riesz=1)}, time__damped_steps=0, x__riesz=riesz)
    assert distance(plane.u[-1, 2], solve(tables).u[-1]) < 1e-3
    assert plane.u[-1, 2, 200] > 0.99 and abs(plane.u[-1, 2, 350]) < 1e-12


@pytest.mark.parametrize(
    "settings, cure",
    [
        ({"solver__method": "gmres"}, 'solver.method = "direct"'),
        ({"scheme__splitting": "none"}, "along lines"),
    ],
)
@tolerating("u fell")
def test_a_solver_that_loses_the_tails_warns(settings, cure):
    tables = changed(
        FISHER_FRONT, x__range=[-75, 75], x__cells=600, time__end=20, time__steps=100
    ) | {"y": line(0, 1, 3, 2)}
    with pytest.warns(RuntimeWarning, match=f"far tails.*{cure}"):
        solve(tables, **settings)


def test_gompertz_growth_from_a_release():
    result = solve(GOMPERTZ)
    assert (result.u[-1].max(), mass(result)) == pytest.approx((0.9873, 54.88), rel=0.02)


def test_a_release_that_reacts_while_it_is_a_spike():
    assert solve(SQUARE_DECAY).u[-1].max() == pytest.approx(0.1096, rel=0.02)


def test_amplified_ripples_get_a_warning_whose_cure_works():
    tables = case(line(0, 40, 20, 2, riesz=0.05), 4, 100, releases=spill(0.2, 21))
    with pytest.warns(RuntimeWarning, match=r"negative ripples.*max\(u, 0\)"):
        solve(tables, problem__reaction="u * (1 - u)", time__end=3)
    assert solve(tables, problem__reaction="max(u, 0) * (1 - u)").u[-1].min() > -0.03


@tolerating("the scheme is unstable")
def test_the_guard_does_not_credit_an_instability_to_the_reaction():
    """The unstable wave grows more slowly than the reaction does, so it is easy to overlook."""
    left, right = np.random.default_rng(3).uniform(high=0.05, size=(2, 257))
    axis = line(0, 1, 256, 1.05, left=left, right=right)
    with pytest.raises(wsld_mpi.RunError, match="unstable"):
        solve(case(axis, 3, 200, initial="sin(pi * x)", reaction="10 * u"))


STILL = {
    "x": {"range": [0, 1], "cells": 20, "alpha": 1.5},
    "problem": {"initial": "sin(pi * x)**4"},
    "time": {"end": 1, "steps": 10},
}


@pytest.mark.filterwarnings("error::FutureWarning")
def test_a_brief_reaction_between_the_half_steps_acts_in_full():
    u = solve(STILL, problem__reaction="-50 * u * max(0, 1 - abs(t - 0.325) / 0.02)").u
    assert distance(u[-1], u[0] / np.e) < 1e-5


def test_a_rate_in_step_with_the_steps_acts_in_full_and_warns():
    with pytest.warns(RuntimeWarning, match="steps are too long for problem.reaction"):
        u = solve(STILL, problem__reaction="-u * (1 - cos(40 * pi * t))").u
    assert distance(u[-1], u[0] / np.e) < 1e-4


def test_a_brief_rise_of_a_coefficient_is_taken_or_warned_of():
    case = changed(STILL, x__alpha=2, problem__initial="sin(pi * x)")
    u = solve(case, x__left="max(0, 1 - abs(t - 0.325) / 0.02)").u
    assert distance(u[-1], u[0] * np.exp(-0.02 * np.pi**2)) < 1e-3
    with pytest.warns(RuntimeWarning, match="steps are too long for x.left"):
        solve(case, x__left="exp(-((t - 0.325) / 0.005)**2)")
