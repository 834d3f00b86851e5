import math

import numpy as np
import pytest
from problems import changed, distance, error, manufactured, order, solve, uneven
from scipy.stats import levy_stable

import wsld_mpi


def box(dimension, cells, **axis):
    return {
        name: {"range": [0, 1], "cells": cells, "alpha": 1.5, **axis} for name in "xyz"[:dimension]
    }


@pytest.mark.parametrize("alpha, p, drift", [(1.8, 0.5, 0), (1.5, 0.9, 1), (1.3, 0.2, -0.7)])
def test_a_release_spreads_into_a_stable_density(alpha, p, drift):
    start, probe = 0.0137, 1.2345
    axis = {"range": [-40, 40], "cells": 1600, "alpha": alpha, "velocity": drift}
    result = solve(
        {"x": axis | {"left": p, "right": 1 - p}, "time": {"end": 1, "steps": 100}},
        problem__releases=[{"at": [start], "mass": 1}],
        output__probes=[[probe]],
    )

    def density(x, t):
        scale = (t * abs(math.cos(math.pi * alpha / 2))) ** (1 / alpha)
        return levy_stable.pdf(x, alpha, 2 * p - 1, loc=start + drift * t, scale=scale)

    near = slice(700, 901, 4)
    expected = density(result.x[near], 1)
    assert distance(result.u[-1, near], expected) < 1e-3 * expected.max()
    curve = np.array([density(probe, t) for t in result.probes.t[50::10]])
    assert distance(result.probes.u[50::10, 0], curve) < 1e-3 * expected.max()


@pytest.mark.parametrize("at", [(0.4321, 0.77), (0.01, 0.995)])
def test_a_release_keeps_its_mass_and_moments(at):
    tables = box(2, 20) | {"time": {"end": 1, "steps": 1}}
    result = solve(tables, problem__releases=[{"at": at, "mass": 3}])
    masses = result.u[0] / 400
    assert result.diagnostics["mass"][0] == pytest.approx(3)
    for power in (1, 2, 3):
        assert masses.sum(0) @ result.x**power == pytest.approx(3 * at[0] ** power)
        assert masses.sum(1) @ result.y**power == pytest.approx(3 * at[1] ** power)
    assert "damped_steps = 2" in result.case


def test_probes_interpolate_at_every_step():
    shape = "x * (1 - x) * y**2 * (1 - y) * z * (1 - z)"
    points = np.array([[0.33, 0.51, 0.02], [1, 0.5, 0.5], [0.99, 0.97, 0.4]])
    tables = box(3, 9) | {"time": {"end": 2, "steps": 4}}
    probes = solve(tables, problem__source=shape, output__probes=points).probes
    x, y, z = points.T
    expected = np.outer([0, 0.5, 1, 1.5, 2], x * (1 - x) * y**2 * (1 - y) * z * (1 - z))
    assert distance(probes.u, expected) < 1e-12 and distance(probes.at, points) == 0


def test_riesz_stands_for_equal_left_and_right():
    rest = {"problem": {"initial": "sin(3 * x)"}, "time": {"end": 0.1, "steps": 4}}
    each = "-(1 + x) / (2 * cos(pi * 0.75))"
    both = solve(box(1, 30, left=each, right=each) | rest)
    assert distance(solve(box(1, 30, riesz="1 + x") | rest).u[:], both.u[:]) < 1e-9


@pytest.mark.parametrize(
    "reaction, exact",
    [
        ("5 * u * (1 - u)", "x / (x + (1 - x) * exp(-5 * t))"),
        ("-1e7 * u**2", "x / (1 + 1e7 * x * t)"),
        ("-1e9 * (u - 2)", "where(t > 0, 2, x)"),
        ("-u * cos(t)", "x * exp(-sin(t))"),
    ],
)
def test_a_reaction_alone_follows_its_equation_in_two_steps(reaction, exact):
    tables = box(1, 10) | {"problem": {"initial": "x"}, "time": {"end": 1, "steps": 2}}
    result = solve(tables, problem__reaction=reaction, problem__exact=exact)
    assert result.diagnostics["max_error"][-1] < 1e-4 * result.u[-1].max()


@pytest.mark.parametrize("rate", [1e2, 1e4, 1e8])
def test_stiff_decay_against_a_source_needs_no_small_step(rate):
    assert (
        error(
            manufactured([1.6, 1.4], 32, 20, left="0.1", right="0.1", reaction=f"-{rate} * {{u}}")
        )
        < 5e-3
    )


def test_a_source_at_the_walls_keeps_its_accuracy_beside_a_reaction():
    time = {"end": 1, "steps": 64, "damped_steps": 0}  # a reaction changes how a step is damped
    tables = box(2, 64, riesz=1) | {"problem": {"source": 1}, "time": time}
    assert distance(solve(tables, problem__reaction="1e-12 * u").u[-1], solve(tables).u[-1]) < 1e-8


def test_a_reaction_that_blows_up_stops_the_run():
    with pytest.raises(wsld_mpi.RunError, match=r"step \d.*reaction"):
        solve(uneven(10), problem__reaction="1000 * u**2")


@pytest.mark.parametrize("axis", [{"alpha": 1.1, "left": 1}, {"left": 1e-3, "velocity": 1}])
@pytest.mark.filterwarnings("ignore::RuntimeWarning")
def test_three_dimensions_are_stable_with_long_steps(axis):
    initial = "exp(-((x - 0.5)**2 + (y - 0.5)**2 + (z - 0.5)**2) / 0.02)"
    tables = box(3, 24, **axis) | {"time": {"end": 200 * 4 / 24, "steps": 200}}
    norms = np.linalg.norm(solve(tables, problem__initial=initial).u[:].reshape(11, -1), axis=1)
    assert (np.diff(norms) < 0).all()


def test_a_grid_too_coarse_for_the_flow_gets_a_warning():
    with pytest.warns(RuntimeWarning, match="too coarse for the flow along y"):
        solve(uneven(8, 8), y__velocity=100, time__end=1e-3)


def test_damped_steps_remove_the_ringing_and_keep_second_order():
    tables = box(1, 200, riesz=1) | {"time": {"end": 0.1, "steps": 8}}
    tables = changed(tables, problem__initial="abs(x - 0.5) < 0.1")
    u = [solve(tables, time__damped_steps=2, time__steps=n).u[-1] for n in (8, 16, 32)]
    assert 1.8 < order(distance(u[0], u[1]), distance(u[1], u[2])) < 2.3
    assert distance(solve(tables, time__damped_steps=0).u[-1], u[2]) > 20 * distance(u[0], u[2])
