"""The ends of the flux form: how they are written, that they are stable, and their cost."""

import numpy as np
import pytest
import tomli
from commands import write_case, wsld
from field_cases import case, line
from mpi4py import MPI
from problems import changed, solve

import wsld_mpi
from wsld_mpi.model.flux import FluxStencils
from wsld_mpi.planning.plan import make_plans

LINE = case(line(0, 1, 32, 1.5, left=1, right=0.5), 0.1, 4, initial="sin(pi * x)")
PLANE = LINE | {"y": dict(LINE["x"])}
KINDS = [0, "no-flux", "outflow"]


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.usually(first=1)
def test_no_end_adds_a_growing_mode(seed):
    """Long lines too, though the choice is made on one of 64 cells."""
    chance = np.random.default_rng(seed)
    for _ in range(100):
        alpha, share = min(chance.uniform(1.01, 2.1), 2), np.clip(chance.uniform(-0.3, 1.3), 0, 1)
        peclet = chance.choice([0, 1, 1, 1]) * 10 ** chance.uniform(-1.5, 2.5)
        cells, order = int(chance.choice([5, 14, 40, 150])), int(chance.choice([1, 2, 4, 4, 4, 6]))
        # No flow enters through an outflow end: then the equation itself may grow.
        ends = [KINDS[chance.integers(2 if peclet else 3)], KINDS[chance.integers(3)]]
        flow = peclet * abs(np.cos(np.pi * alpha / 2))
        if chance.random() < 0.5:
            ends, flow = ends[::-1], -flow
        given = {"left": share, "right": 1 - share}
        axis = line(0, cells, cells, alpha, velocity=flow, boundary=ends, form="flux", **given)
        axis["tempering"] = chance.choice([0, 0.25 if order > 4 else 0.5]) * chance.random() ** 3
        setup = wsld_mpi.Case(**changed(case(axis, 1, 1), scheme__order=order))._source.build()
        closure = make_plans(setup, MPI.COMM_SELF, measures=False)[""].model.boundary.closures[0]
        stencils = FluxStencils(
            setup.dispersion(0), setup.scheme.shifts, closure, cells, range(cells)
        )
        coefficients = {k: np.full((1, cells), c) for k, c in (given | {"flow": -flow}).items()}
        eigenvalues = np.linalg.eigvals(stencils.whole(coefficients, 1).dense(0))
        assert eigenvalues.real.max() < 1e-9 * np.abs(eigenvalues).max(), (axis, order)


@pytest.mark.filterwarnings("ignore:the grid is too coarse")
@pytest.mark.parametrize(
    ("axis", "said"),
    [
        ({"boundary": [1, "outflow"], "velocity": 60}, "plain at 0 and 1, since the cell Péclet"),
        ({"boundary": [1, "no-flux"], "velocity": 3000}, "order 1 along the whole axis"),
        ({"boundary": [1, "outflow"], "cells": 8}, "plain, since the axis has under 14 cells"),
    ],
)
def test_a_fallback_is_named(axis, said):
    assert said in str(solve(LINE | {"x": LINE["x"] | axis}, time__end=1e-3).choices["x ends"])


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
@pytest.mark.parametrize(("ends", "seed"), [(["no-flux", "no-flux"], 3), ([1, "outflow"], 0)])
@pytest.mark.parametrize("settings", [{}, {"time__tolerance": 1e-3, "time__steps": 1}])
def test_the_guard_stops_a_growing_mode(ends, seed, settings):
    left = np.exp(np.random.default_rng(seed).normal(0, 1.5, 65))
    tables = case(line(0, 1, 64, 1.2, left=left, boundary=ends), 10, 500, initial="sin(pi * x)")
    with pytest.raises(wsld_mpi.RunError, match=r"unstable.*the equation itself can grow"):
        solve(tables, **settings)


@pytest.mark.parametrize("medium", ["1", "1 + 9 * (x > 0.5)", "exp(sin(9 * x + 7 * y))"])
@pytest.mark.parametrize(("alpha", "tau"), [(1.4, 0.3), (1.8, 0.02), (2, 0.1)])
def test_gmres_takes_about_as_many_iterations_as_in_the_papers_form(medium, alpha, tau):
    axis = line(0, 1, 48, alpha, left=medium, right=f"0.3 * ({medium})")
    tables = case(axis | {"velocity": 0.5}, tau, 1, initial="exp(-99 * ((x - 0.5)**2 + y**2))")
    tables = changed(tables | {"y": axis}, time__damped_steps=0)
    paper = solve(tables).diagnostics["iterations"][0]
    for ends in [0, 0], ["no-flux"] * 2, [0, "outflow"], ["no-flux", "outflow"]:
        found = solve(tables, x__form="flux", x__boundary=ends).diagnostics["iterations"][0]
        assert found <= paper + 5, ends


@pytest.mark.parametrize(
    ("settings", "forms"),
    [
        ({}, [None, None]),
        ({"y__form": "flux"}, ["flux", "flux"]),
        ({"x__boundary": [0, "outflow"]}, ["flux", "flux"]),
        ({"x__boundary": [{"flux": 1}, 0], "y__form": "paper"}, ["flux", "paper"]),
        ({"x__boundary": [0, "outflow"], "define__outflow": 0}, [None, None]),
        ({"x__boundary": ["no-flux", "closed"], "define__closed": 1}, ["flux", "flux"]),
    ],
)
def test_one_axis_sets_the_default_form_of_all(settings, forms):
    printed = tomli.loads(wsld_mpi.Case(**changed(PLANE, **settings)).to_toml())
    assert [printed[name].get("form") for name in "xy"] == forms
    assert tomli.loads(wsld_mpi.Case(**printed).to_toml()) == printed


@pytest.mark.parametrize(
    ("settings", "said"),
    [
        ({"x__boundary": [1, 0]}, 'Write x.form = "flux"'),
        ({"x__boundary": ["neumann", 0]}, '"no-flux" for a closed wall, { flux = 1 }'),
        ({"x__boundary": [0, "Reflecting"]}, 'write "no-flux"'),
        ({"x__boundary": [0, "no_flux"]}, 'write "no-flux"'),
        ({"x__boundary": ["dirichlet", 0]}, "write the value itself"),
        ({"x__boundary": [{"value": 1}, 0]}, "not a table of value"),
        ({"x__boundary": [{"flux": 1, "rate": 2}, 0]}, "rate: unknown key"),
        ({"x__boundary": [{"flux": "1 / x"}, 0]}, "is not finite"),
        ({"x__boundary": ["no-flux", 0], "x__form": "paper"}, 'set x.form = "flux"'),
        ({"x__boundary": ["outflow", "no-flux"], "x__velocity": 1}, "feed on itself"),
        ({"x__form": "conservative"}, 'must be one of "paper", "flux"'),
        ({"x__form": "flux", "x__cells": 3}, "needs at least 4"),
    ],
)
def test_a_refusal_names_what_to_write(settings, said):
    with pytest.raises(wsld_mpi.InputError) as refusal:
        solve(LINE, **settings)
    assert said in str(refusal.value)


def test_a_flow_that_enters_through_an_outflow_end_warns():
    with pytest.warns(RuntimeWarning, match="the flow enters through the upper end"):
        solve(LINE, x__boundary=[0, "outflow"], x__velocity="cos(50 * t)")


@pytest.mark.filterwarnings("error::RuntimeWarning")
def test_a_flow_that_stops_at_an_outflow_end_does_not_enter():
    tables = changed(LINE, x__boundary=["no-flux", "outflow"], x__velocity="sin(2 * pi * x)")
    assert solve(tables).status == "finished"


@pytest.mark.filterwarnings("error::RuntimeWarning")
def test_a_flow_that_piles_up_at_a_closed_wall_does_not_overshoot():
    axis = line(0, 1, 64, 2, riesz=0.005, velocity=0.6, boundary=["no-flux", "no-flux"])
    result = solve(case(axis, 20, 200, initial=1), scheme__order=1)
    assert result.u[-1, -1] > 30 and result.diagnostics["mass"][-1] == pytest.approx(1)


@pytest.mark.filterwarnings("error::RuntimeWarning")
def test_a_release_beside_an_outflow_end_warns_and_the_cure_works():
    """With no flow, such an end is closed at α = 2."""
    axis = line(0, 1, 64, 2, riesz=0.1, boundary=["no-flux", "outflow"])
    tables = case(axis, 1, 20, releases=[{"at": [0.99], "mass": 1}])
    with pytest.warns(RuntimeWarning, match=r"outflow end at x = 1.*x.cells = 1000$"):
        solve(tables)
    assert solve(tables, x__cells=1000).diagnostics["mass"][-1] == pytest.approx(1, rel=0.02)


@pytest.mark.filterwarnings("error::RuntimeWarning")
@pytest.mark.parametrize("strip", ["abs(y - 0.515) < 0.01", {"flux": "abs(y - 0.515) < 0.01"}])
def test_an_inlet_between_two_nodes_warns(strip):
    tables = changed(PLANE, x__boundary=[strip, "outflow"])
    with pytest.warns(RuntimeWarning, match=r"wall at x = 0 is 0.0(2|199|201), but 0 at"):
        solve(tables)
    solve(tables, y__cells=1000)


@pytest.mark.parametrize("end, seen", [("outflow", "0"), ("no-flux", "0.0156")])
def test_a_source_in_the_half_cell_at_an_end_warns(end, seen):
    with pytest.warns(RuntimeWarning, match=rf"a mass of 0.00(5|49|50)\d* per .* but {seen} at"):
        solve(LINE, x__boundary=[0, end], problem__source="x > 0.995")


def test_a_value_or_a_flux_may_be_data_or_a_function():
    y = np.linspace(0, 1, 33)[:, None] * np.ones(33)
    expected = solve(PLANE, x__boundary=["y", {"flux": "y"}]).u[-1]
    for datum in (y, lambda y: y):
        assert solve(PLANE, x__boundary=[datum, {"flux": datum}]).u[-1] == pytest.approx(expected)


def test_two_materials_lead_to_the_flux_form():
    axis = line(-60, 60, 600, 2, riesz="0.55 + 0.45 * tanh(x)")
    name = write_case(case(axis, 30, 100, initial="exp(-(x - 1)**2) / sqrt(pi)"))
    summary = " ".join(wsld(name).stdout.split())
    assert "mass is not conserved" in summary and 'x.form = "flux" conserves it' in summary
    summary = wsld(name, "--set", "x.form=flux").stdout
    assert "not conserved" not in summary and "1 at first, 1 at t = 30" in summary


def test_layers_along_the_flow_get_no_note():
    name = write_case(changed(PLANE, x__left="1 + y", x__velocity="y"))
    assert "not conserved" not in wsld("check", name).stdout
    assert "not conserved" in wsld("check", name, "--set", "x.left=1 + x").stdout
