import numpy as np
import pytest
from commands import assert_same_run, on_ranks, run, unbroken
from fourier import symbol
from periodic_cases import solve_densely, swirling
from problems import changed, discrepancy, distance, error, order, solve

import wsld_mpi

FORMS, METHODS = ("paper", "flux"), ("gmres", "direct")
pytestmark = pytest.mark.filterwarnings("ignore:the grid is too coarse")


def ring(cells=32, **axis):
    return {"range": [0, 2 * np.pi], "cells": cells, "alpha": 1.5, "boundary": "periodic", **axis}


def wave(cells, **medium):
    """cos 2x, as the medium carries it. The steps are short enough to leave the error in space."""
    rate = complex(symbol(np.array(2.0), **medium))
    exact = f"exp({rate.real!r} * t) * cos(2 * x + {rate.imag!r} * t)"
    return {
        "x": ring(cells, **medium),
        "problem": {"initial": "cos(2 * x)", "exact": exact},
        "time": {"end": 0.02, "steps": 6, "order": 4},
    }


def plume(at, form, **axis):
    return {
        "x": ring(40, range=[0, 4], left=0.2, right=0.05, velocity=1, form=form, **axis),
        "problem": {"releases": [{"at": at, "mass": 2}], "wells": [{"at": at, "rate": 1}]},
        "time": {"end": 1, "steps": 6},
        "output": {"probes": [at]},
    }


@pytest.mark.parametrize(
    "medium, scheme_order",
    [
        ({"alpha": 1.3, "left": 1, "velocity": -2}, 4),
        ({"alpha": 1.7, "left": 0.2, "right": 1, "tempering": 0.8}, 4),
        ({"alpha": 2, "left": 1, "velocity": 1}, 4),
        *(({"alpha": 1.2, "left": 1, "right": 0.3}, each) for each in (1, 2, 3, 5, 6)),
    ],
)
def test_a_wave_converges_at_the_order_of_the_scheme(medium, scheme_order):
    settings = {"scheme__order": scheme_order, "solver__rtol": 1e-13}
    coarse = error(wave(96, **medium), **settings)
    for form, method in zip(FORMS, METHODS[::-1], strict=True):
        fine = error(wave(192, **medium), x__form=form, solver__method=method, **settings)
        assert abs(order(coarse, fine) - scheme_order) < 0.3


@pytest.mark.parametrize("form, expected", [("paper", 4), ("flux", 2)])
def test_order_with_coefficients_that_vary_in_space_and_time(form, expected):
    fields = {
        "left": ("1 + sin(x + t) / 2", "cos(x + t) / 2"),
        "right": ("0.4 + cos(x) / 4", "-sin(x) / 4"),
        "velocity": ("sin(2 * x)", "2 * cos(2 * x)"),
    }
    source = "-sin(t) * cos(x)"
    for key, (field, slope) in fields.items():
        rate = complex(symbol(np.array(1.0), 1.5, tempering=0.3, **{key: 1}))
        shape = f"cos(t) * {abs(rate)!r} * {{}}(x + {float(np.angle(rate))!r})"
        source += f" - ({field}) * {shape.format('cos')}"
        source += f" - ({slope}) * {shape.format('sin')}" * (form == "flux")
    tables = {
        "x": ring(form=form, tempering=0.3, **{key: pair[0] for key, pair in fields.items()}),
        "problem": {"initial": "cos(x)", "source": source, "exact": "cos(t) * cos(x)"},
        "time": {"end": 0.1, "steps": 6, "order": 4},
    }
    assert abs(order(*(error(tables, x__cells=n) for n in (64, 128))) - expected) < 0.2


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize(
    "cells, splitting, solver",
    [
        ((3,), "douglas", {"method": "direct"}),
        ((37,), "douglas", {"matrix": "dense"}),
        ((17, 6), "peaceman-rachford", {"method": "direct"}),
        ((7, 10), "none", {}),
        ((5, 4), "none", {"matrix": "dense", "preconditioner": "chan"}),
        ((5, 2, 4), "hundsdorfer-verwer", {}),
        ((3, 4, 5), "peaceman-rachford", {"preconditioner": "strang"}),
    ],
)
@pytest.mark.filterwarnings("ignore:scheme.splitting")
def test_agrees_with_a_dense_solver(cells, splitting, solver, form):
    tables = swirling(*cells, form=form) | {"solver": solver}
    found = solve(tables, scheme__splitting=splitting).u[-1]
    assert distance(found, solve_densely(tables, splitting)) < 1e-8


@pytest.mark.parametrize("ranks", [3, 2])
@pytest.mark.usually(first=1)
def test_several_ranks(ranks):
    assert on_ranks("periodic_agreement.py", ranks).stdout.count("checked") == ranks


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("cells", [2000, 2003])
def test_long_steps_keep_the_mass_in_the_papers_form(cells, method):
    tables = changed(plume(1, "paper"), x__cells=cells, time__end=100, solver__method=method)
    result = solve(tables)
    np.testing.assert_allclose(result.diagnostics["mass"], 2 + result.t, rtol=1e-13)


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("place", [0, 4, 0.03, 3.88])
def test_points_wrap_around(place, form):
    found, middle = (solve(plume(at, form)) for at in (place, (place + 2) % 4))
    assert distance(np.roll(found.u[:, :-1], 20, axis=1), middle.u[:, :-1]) < 1e-12
    assert distance(found.probes.u, middle.probes.u) < 1e-12
    assert distance(found.diagnostics["mass"], 2 + found.t) < 1e-13
    assert (found.diagnostics["iterations"] == 1).all()


@pytest.mark.parametrize("method", METHODS)
def test_nothing_enters_through_the_seam(method):
    tables = changed(
        swirling(12, 9, form="flux"),
        y__boundary=[{"flux": "1 + x * t"}, "x"],
        problem__reaction="-30 * u * abs(u)",
    )
    result = solve(tables, solver__method=method)
    assert discrepancy(result) < 1e-13
    assert not result.diagnostics["inflow"][:, 0].any()
    assert not result.diagnostics["end_flux"][:, 0].any()
    assert (result.u[:, :, -1] == result.u[:, :, 0]).all() and not result.u[-1, -1, -1]


@pytest.mark.parametrize("form", FORMS)
def test_a_mode_along_a_periodic_axis_decays_as_by_a_reaction(form):
    walls = {"range": [0, 1], "cells": 16, "alpha": 1.7, "riesz": 0.1, "form": form}
    common = {"time": {"end": 0.5, "steps": 16, "order": 4}, "scheme": {"walls": "corrected"}}
    line = {"x": walls, "problem": {"initial": "sin(pi * x)**4", "reaction": "-u"}}
    plane = {"x": walls, "y": ring(61, riesz=1), "problem": {"initial": "sin(pi * x)**4 * cos(y)"}}
    found = solve(plane | common)
    assert distance(found.u[-1], np.outer(np.cos(found.y), solve(line | common).u[-1])) < 5e-5


@pytest.mark.parametrize("form", FORMS)
def test_data_wraps_around_and_its_last_value_does_not_count(form):
    medium = 1 + np.random.default_rng(0).random(24)

    def final(turn):
        values = np.append(np.roll(medium, turn), 50)
        tables = {"x": ring(24, riesz=values, form=form), "problem": {"initial": values}}
        return np.roll(solve(tables, time__end=0.2, time__steps=4).u[-1, :-1], -turn)

    assert distance(final(0), final(7)) < 1e-8


@pytest.mark.parametrize("form", FORMS)
def test_a_background_costs_no_digits(form):
    tables = changed(plume(0, form), x__velocity="1 + t", x__left="0.2 + x / 20")
    found = solve(tables, problem__initial=1e7).u[:]
    assert distance(found - 1e7, solve(tables).u[:]) < 5e-9


@pytest.mark.parametrize("form, method", [*zip(FORMS, METHODS, strict=True), ("flux", "gmres")])
def test_a_capacity_that_varies_keeps_the_mass_and_levels_out(form, method):
    tables = changed(plume(0, form), problem__capacity="2 + sin(pi * x / 2)", problem__wells=[])
    result = solve(
        tables, time__end=200, time__steps=40, time__damped_steps=40, solver__method=method
    )
    assert distance(result.diagnostics["mass"], 2) < 1e-8
    assert distance(result.u[-1], 2 / 8) < 1e-8


def test_a_run_resumes_on_other_ranks():
    case = unbroken(plume(4, "flux"))
    run(case, "--wall-time", "0.001s", ranks=3, code=75)
    assert "resumed from step" in run(case, "--resume").stdout
    assert_same_run("case.h5", "unbroken.h5")


@pytest.mark.parametrize("matrix", ["fft", "dense"])
def test_a_front_keeps_its_tail_across_the_seam(matrix):
    def final(start, boundary):
        x = {"range": [start, start + 200], "cells": 400, "alpha": 2, "riesz": 1}
        distance = "min(abs(x), abs(x - 200))"
        problem = {"initial": f"exp(-{distance}**2 / 4)", "reaction": "u * (1 - u)"}
        tables = {"x": x | {"boundary": boundary}, "problem": problem}
        settings = {"solver__method": "direct", "solver__matrix": matrix} if matrix != "fft" else {}
        return solve(tables, time__end=10, time__steps=20, **settings).u[-1]

    found, expected = np.roll(final(0, "periodic")[:-1], 200), final(-100, [0, 0])[:-1]
    assert 0 < expected[30] < 1e-30
    np.testing.assert_allclose(found[30:-30], expected[30:-30], rtol=1e-6)


@pytest.mark.parametrize(
    "boundary, message",
    [
        (["periodic", 0], "one end alone"),
        (["no-flux", "periodic"], "one end alone"),
        ("cyclic", "not a kind of end"),
    ],
)
def test_both_ends_must_be_periodic(boundary, message):
    with pytest.raises(wsld_mpi.InputError, match=f'x.boundary: .*{message}.*= "periodic"'):
        solve(plume(1, "flux"), x__boundary=boundary)


def test_a_fit_finds_no_flux_at_the_seam():
    case = wsld_mpi.Case(**changed(plume(1, "flux"), x__velocity="v", define__v=1))
    with pytest.raises(wsld_mpi.InputError, match="periodic axis has no ends"):
        wsld_mpi.fit(case, np.ones((5, 2)), vary=["v"], flux="x=4")
