"""Reactions with a kink: a floor, a ceiling, an obstacle. No stiffness is too much."""

import numpy as np
import pytest
import reference
from field_cases import case, line
from problems import DIRECT, distance, solve, tolerating

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")
CLOSED = line(0, 1, 16, 1.5, riesz=1, boundary=["no-flux", "no-flux"])


@pytest.mark.parametrize("sign", [1, -1], ids=["floor", "ceiling"])
@pytest.mark.parametrize("stiffness", [1e6, 1e2, 1e4, 1e9, 1e12])
def test_a_state_that_starts_at_a_kink_settles_just_beyond_it(stiffness, sign):
    reaction = f"-0.05 * u + {sign * stiffness} * max(50 - {sign} * u, 0)"
    u = sign * solve(case(CLOSED, 1, 25, initial=sign * 50, reaction=reaction)).u[:]
    sag = 50 * 0.05 / (stiffness + 0.05)  # where the two terms balance
    assert u.max() <= 50 + 1e-12 and distance(u[-1], 50 - sag) < 1e-3 * sag + 1e-12


@pytest.mark.parametrize("penalty", [1e8, 1e4, 1e6, 1e7])
@pytest.mark.usually(first=2)
def test_an_american_put_keeps_between_its_payoff_and_its_strike(penalty):
    """4.613 is its price under the finite-moment log-stable model."""
    nu, payoff = -0.5 * 0.25**1.5 / np.cos(0.75 * np.pi), "50 * max(1 - exp(x), 0)"
    axis = line(-8, 3, 440, 1.5, left=nu, velocity=nu - 0.05, form="flux", boundary=[payoff, 0])
    reaction = f"-0.05 * u + {penalty} * max({payoff} - u, 0)"
    u = solve(case(axis, 1, 25, initial=payoff, reaction=reaction)).u[:]
    assert u.max() <= 50 and (u - u[0]).min() > -0.01
    assert u[-1, 320] == pytest.approx(4.613, rel=0.002)


@pytest.mark.parametrize("reaction", ["-1e3 * u * abs(u)", "-1e3 * max(u, 0)**2"])
def test_a_smooth_sink_that_is_written_with_a_branch_is_as_accurate_as_without(reaction):
    """On a grid whose transport is stiffer than the sink."""
    tables = case(line(0, 1, 200, 1.8, riesz=1), 0.5, 50, initial="sin(pi * x)**2", source="3 * x")
    found = solve(tables, problem__reaction=reaction).u[-1]
    expected = solve(tables, problem__reaction="-1e3 * u**2", time__tolerance=1e-4, **DIRECT).u[-1]
    assert distance(found, expected) < 1e-3 * expected.max()


@pytest.mark.parametrize(
    "push", ["1e6 * max(1 + t - u, 0)", "1e12 * max(1 + t - u, 0)", "1e5 * (u < 1 + t)"]
)
@tolerating("the steps are too long")
def test_a_floor_that_rises_pushes_the_state_along(push):
    u = solve(case(CLOSED, 0.25, 1, initial=1, reaction=f"0.05 + {push}")).u[-1]
    assert distance(u, 1.25) < 2e-6


def test_an_obstacle_under_stiff_transport_against_an_ode_solver():
    obstacle = "1e3 * max(0.6 * sin(pi * x)**4 - u, 0) - 1"
    axis = line(0, 1, 100, 1.8, left=0.5, right=0.5)
    tables = case(axis, 0.5, 100, initial="sin(pi * x)**2", source="3 * x", reaction=obstacle)
    expected, _ = reference.Equation(tables).solve()
    assert reference.error(solve(tables, **DIRECT), expected) < 1e-4


@pytest.mark.parametrize(
    "reaction",
    [
        "-{} * max(u - 0.2 - 0.1 * sin(9 * t), 0)",
        "{} * max(0.4 * sin(pi * x)**2 * sin(9 * t) - u, 0) - 1.5",
    ],
)
@pytest.mark.usually(first=1)
def test_a_kink_that_moves_under_stiff_transport(reaction):
    axis = line(0, 1, 20, 1.8, left=0.5, right=0.5)
    tables = case(axis, 0.5, 25, initial=0.1, source="3 * x", reaction=reaction.format(1e4))
    expected, peak = reference.Equation(tables).solve()
    for stiffness in 1e4, 1e8:
        u = solve(tables, problem__reaction=reaction.format(stiffness), **DIRECT).u[:]
        assert distance(u[-1, 1:-1], expected) < 0.01 * peak and u.max() < 1.01 * peak
