from dataclasses import replace
from itertools import pairwise

import numpy as np
import pytest
from commands import run, write_case
from fourier import plume
from problems import changed, discrepancy, distance, order, pulse, solve
from scipy import integrate, linalg, special

import wsld_mpi
from wsld_mpi.operators.dispersion import Dispersion
from wsld_mpi.operators.shifts import resolve_shifts

GAUSSIAN = "exp(-x**2 / 2) / sqrt(2 * pi)"


def medium(alpha, **more):
    return {"alpha": alpha, "left": 0.8, "right": 0.2, "velocity": 0.7, "tempering": 0.6} | more


def wide(given, **axis):
    return {
        "x": {"range": [-25, 35], "cells": 300, **given, **axis},
        "problem": {"initial": GAUSSIAN},
        "time": {"end": 2, "steps": 40, "order": 4},
        "output": {"snapshots": 1},
    }


def miss(given, **settings):
    result = solve(wide(given), **settings)
    return distance(result.u[-1], plume(result.x, 2, width=1, largest_k=9, **given))


@pytest.mark.parametrize(
    "alpha, settings",
    [(1.05, {}), (1.5, {"x__form": "flux"}), (1.8, {"solver__method": "direct"}), (2, {})],
)
def test_a_plume_matches_its_fourier_integral_at_order_4(alpha, settings):
    given = medium(alpha, velocity=min(0.7, alpha - 1))
    coarse, fine = (miss(given, x__cells=n, **settings) for n in (600, 1200))
    assert fine < 1e-5 and 3.8 < order(coarse, fine) < 4.3


@pytest.mark.parametrize("method", ["gmres", "direct"])
@pytest.mark.parametrize("axis", [{}, {"x__form": "flux"}, {"x__boundary": "periodic"}])
def test_each_side_has_its_own_rate(axis, method):
    given = medium(1.5, left=0.3, right=0.6, tempering=[0.5, 1.2])
    coarse, fine = (miss(given, x__cells=n, solver__method=method, **axis) for n in (600, 1200))
    assert fine < 1e-5 and 3.7 < order(coarse, fine) < 4.4


@pytest.mark.parametrize("g, m, published", [(5, 5, 49.790905469), (2, 8, None)])
def test_the_price_of_a_call_under_cgmy(g, m, published):
    """S = K = 100, r = 0.1, T = C = 1, Y = 1.5 (Fang and Oosterlee, 2008), by way of the put."""
    y, r = 1.5, 0.1

    def exponent(s):
        return special.gamma(-y) * ((m - s) ** y - m**y + (g + s) ** y - g**y)

    def integrand(k):
        s = 0.5 + 1j * k
        return np.exp(exponent(s) + s * (r - exponent(1)) - r).real / (k**2 + 0.25)

    price = 100 - 100 / np.pi * integrate.quad(integrand, 0, 30)[0]  # Lewis's formula
    assert price == pytest.approx(published or price, abs=1e-8)
    mean = r - exponent(1) + special.gamma(-y) * y * (g ** (y - 1) - m ** (y - 1))
    axis = medium(y, left=special.gamma(-y), right=special.gamma(-y), velocity=-mean)
    axis |= {"range": [-10, 8], "cells": 1800, "boundary": ["100 * exp(-0.1 * t)", 0]}
    tables = {
        "x": axis | {"tempering": [g, m], "form": "flux"},
        "problem": {"initial": "100 * max(1 - exp(x), 0)", "reaction": "-0.1 * u"},
        "time": {"end": 1, "steps": 100},
    }
    put = solve(tables).u[-1, 1000]
    assert put + 100 - 100 * np.exp(-r) == pytest.approx(price, abs=1e-3)


@pytest.mark.parametrize("settings", [{"scheme__walls": "corrected"}, {"x__form": "flux"}])
def test_each_wall_is_corrected_for_the_rate_that_starts_there(settings):
    tables = changed(pulse(1.5, 0.7, tempering=[8, 0.5]), time__steps=20, **settings)
    u = [solve(tables, x__cells=n).u[-1] for n in (64, 128, 256)]
    coarse, fine = (distance(a, b[::2]) for a, b in pairwise(u))
    mirrored = solve(tables, x__left=0.3, x__right=0.7, x__tempering=[0.5, 8]).u[-1]
    assert order(coarse, fine) > 1.5 and distance(mirrored[::-1], u[1]) < 1e-9


@pytest.mark.parametrize("scheme", [1, 2, 3, 5, 6])
@pytest.mark.usually(first=2)
def test_the_other_orders_are_kept(scheme):
    given = medium(1.6, velocity=0)
    coarse, fine = (
        miss(given, x__cells=n, scheme__order=scheme, time__steps=120) for n in (600, 1200)
    )
    assert scheme - 0.3 < order(coarse, fine) < scheme + 0.8


@pytest.mark.parametrize("form", ["paper", "flux"])
def test_the_mean_moves_with_the_flow_and_the_variance_is_finite(form):
    result = solve(wide(medium(1.4, tempering=1), form=form))
    mass, mean, square = (0.2 * result.u[-1] @ result.x**n for n in range(3))
    assert [mass, mean] == pytest.approx([1, 0.7 * 2], abs=1e-8)
    assert square - mean**2 == pytest.approx(1 + 2 * 1.4 * 0.4, abs=1e-7)


@pytest.mark.parametrize("rate", [1e-200, 1e-9, 1e-3, 0.9])
@pytest.mark.parametrize("alpha", [1.01, 1.5, 1.9999])
def test_far_entries_keep_their_digits(alpha, rate):
    stencil = Dispersion(alpha, (rate, 0)).stencils(resolve_shifts(4, None))[0]
    starts = np.array([5, int(min(1e9, 100 / rate))])
    expected = stencil.plain.entries(starts, 300) * np.exp(-rate * np.add.outer(starts, range(300)))
    np.testing.assert_allclose(stencil.entries(starts, 300), expected, rtol=1e-10)
    sums = replace(stencil, power=alpha - 2).entries(-6, 40)
    np.testing.assert_allclose(np.diff(sums, 2), stencil.entries(-4, 38), atol=1e-13)


@pytest.mark.parametrize("alpha", [1.001, 1.1, 1.5, 1.99])
def test_order_1_stays_monotone(alpha):
    for rate in np.geomspace(1e-6, 2, 20):
        entries = Dispersion(alpha, (rate, 0)).stencils(resolve_shifts(1, None))[0].entries(-3, 50)
        assert np.delete(entries, 3).min() > -1e-14, rate


def test_zero_changes_nothing_and_neither_does_any_at_alpha_2():
    for alpha, tempering in (1.5, 0), (2, 1e6):
        tables = pulse(alpha, 0.7)
        assert (solve(tables).u[:] == solve(tables, x__tempering=tempering).u[:]).all()


def test_a_run_resumes_whether_or_not_zero_is_written():
    case = write_case(pulse(1.5, 0.7))
    run(case, "--wall-time", "0.1s", code=75)
    assert "tempering was" in run(case, "--resume", "--set", "x.tempering=1", code=2).stderr
    run(case, "--resume", "--set", "x.tempering=0")


@pytest.mark.parametrize(
    "settings",
    [
        {"solver__method": "direct"},
        {"solver__matrix": "dense"},
        {"solver__preconditioner": "chan"},
        {"scheme__splitting": "none"},
        {"x__form": "flux"},
    ],
)
def test_a_plane_is_the_product_of_its_axes_with_every_solver(settings):
    along, across = medium(1.6), medium(1.3, left=0, right=0.6, velocity=0, tempering=0.8)
    tables = {
        "x": {"range": [-9, 13], "cells": 110, **along},
        "y": {"range": [-10, 8], "cells": 108, **across},
        "problem": {"initial": "exp(-(x**2 + y**2) / 4.5) / (4.5 * pi)"},
        "time": {"end": 1, "steps": 10},
    }
    result = solve(tables, **settings)
    x, y = (plume(result.nodes(a), 1, 1.5, **m) for a, m in zip("xy", (along, across), strict=True))
    assert distance(result.u[-1], np.outer(y, x)) < 2e-3 * result.u[-1].max()


def test_the_direct_solver_keeps_the_cut_off_tail():
    """Far out, one jump carries the mass there: u ≈ t ∫ u₀(y) ν(x − y) dy."""
    tables = changed(wide(medium(1.5, velocity=0, tempering=2)), time__end=1e-5, x__cells=1200)
    result = solve(tables, solver__method="direct", time__steps=1)
    y = np.linspace(-8, 12, 2001)
    jumps = 0.8 * np.exp(-2 * (30 - y)) * (30 - y) ** -2.5 / special.gamma(-1.5)
    expected = 1e-5 * 0.01 * jumps @ np.exp(-(y**2) / 2) / np.sqrt(2 * np.pi)
    assert expected < 1e-30 and result.u[-1, 1100] == pytest.approx(expected, rel=0.01, abs=0)


def finite_volumes(alpha, share, tempering, cells=1000):
    """A column on (0, 1) with unit flow and a unit flux in, for a piecewise linear u."""
    h, r = 1 / cells, (np.arange(cells) + 0.5) / cells
    z = tempering * r
    upper = [special.gammaincc(2 - alpha, z) * special.gamma(2 - alpha)]
    for s in (1 - alpha, -alpha):
        upper.append((upper[-1] - z**s * np.exp(-z)) / s)
    kernel_integral = (special.gamma(2 - alpha) - upper[0]) / 2 + z * upper[1] - z**2 * upper[2] / 2
    kernel_integral *= tempering ** (alpha - 2) / special.gamma(-alpha)
    left = linalg.toeplitz(np.diff(kernel_integral, prepend=0), np.zeros(cells))
    nodes = np.eye(cells + 1)
    flux = (nodes[1:] + nodes[:-1]) / 2
    flux -= 0.1 * (share * left + (1 - share) * left.T) @ np.diff(nodes, axis=0) / h
    rates = np.vstack([-2 * flux[0], flux[:-1] - flux[1:]]) / h
    rates[:, -2] += rates[:, -1]  # the outlet's node equals its neighbour
    step = np.eye(cells) - 0.001 * rates[:, :-1]
    inverse, u = np.linalg.inv(step), np.zeros(cells)
    for _ in range(400):
        u = 2 * inverse @ (u + 0.002 / h * nodes[0, :-1]) - u
    return u


@pytest.mark.parametrize("alpha, share", [(1.5, 0.5), (1.7, 1)])
def test_a_column_matches_finite_volumes(alpha, share):
    given = medium(alpha, left=0.1 * share, right=0.1 * (1 - share), velocity=1, tempering=4)
    axis = {"range": [0, 1], "cells": 200, "boundary": [{"flux": 1}, "outflow"], **given}
    result = solve({"x": axis, "time": {"end": 0.8, "steps": 200}})
    assert distance(result.u[-1, 50:200:50], finite_volumes(alpha, share, 4)[250::250]) < 5e-4
    assert discrepancy(result) < 1e-12


@pytest.mark.parametrize("alpha, share", [(1.3, 0.5), (1.5, 0.8), (1.8, 1)])
def test_corrected_walls_still_gain(alpha, share):
    def differences(walls):
        tables = changed(pulse(alpha, share, tempering=3), scheme__walls=walls)
        u = [solve(tables, x__cells=n).u[-1] for n in (64, 128, 256)]
        return [distance(a, b[::2]) for a, b in pairwise(u)]

    plain, corrected = differences("plain"), differences("corrected")
    assert corrected[1] < plain[1] / 5 and order(*corrected) > order(*plain)


@pytest.mark.parametrize("settings", [{"scheme__order": 1}, {"x__velocity": 90}, {"x__cells": 20}])
def test_corrected_walls_are_refused_where_they_could_grow_a_mode(settings):
    tables = changed(pulse(1.3, 0.5, tempering=5), scheme__walls="corrected", **settings)
    with pytest.raises(wsld_mpi.InputError, match='form = "flux"'):
        solve(tables)


@pytest.mark.filterwarnings("error")
def test_the_peclet_number_counts_the_damping_that_is_lost():
    tables = wide(medium(1.2, velocity=0.8, tempering=0))
    solve(tables)
    with pytest.warns(RuntimeWarning, match=r"Péclet.* 3\.[0-9]"):
        solve(tables, x__tempering=2.5)


@pytest.mark.parametrize(
    "settings, said",
    [
        ({"x__tempering": -1}, "must be 0 or more"),
        ({"x__tempering": [1, -1]}, "must be 0 or more"),
        ({"x__tempering": [1, 2, 3]}, "a list of 2"),
        ({"x__tempering": [0, 5]}, "cannot resolve.*x.cells = 1200"),
        ({"x__tempering": "x"}, "may depend on no variable"),
        ({"x__tempering": 5}, "cannot resolve.*x.cells = 1200"),
        ({"x__tempering": 1e300}, "cannot resolve"),
        ({"x__tempering": 2.4, "scheme__order": 5}, "is unstable with it.*x.cells = 600"),
    ],
)
def test_refusals(settings, said):
    with pytest.raises(wsld_mpi.InputError, match=f"x.tempering: .*{said}"):
        wsld_mpi.Case(**changed(wide(medium(1.02)), **settings))
