"""Several species, and the reactions between them."""

from itertools import pairwise

import numpy as np
import pytest
from commands import read, run, the_error, unbroken, write_case
from field_cases import case, line, spill
from problems import DIRECT, changed, distance, order, solve, tolerating
from scipy.integrate import solve_ivp
from scipy.linalg import expm
from scipy.optimize import brentq
from scipy.special import erf

import wsld_mpi

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")
CLOSED = ["no-flux", "no-flux"]


def system(x, end, steps, **species):
    return {"x": x, "species": species, "time": {"end": end, "steps": steps}}


def drift(result, **weights):
    """Of a sum of masses less what entered, over the largest of them."""
    found = result.diagnostics
    total = sum(
        weight * (found[f"{name}/mass"] - np.nansum(found[f"{name}/inflow"], axis=(1, 2)))
        for name, weight in weights.items()
    )
    return np.ptp(total) / max(found[f"{name}/mass"].max() for name in weights)


def test_a_single_species_gives_what_the_problem_gives():
    axis = line(0, 4, 30, 1.6, left=0.3, velocity=0.5, boundary=[{"flux": 1}, "outflow"])
    own = {"initial": "x < 1", "releases": spill(1, 2), "storage": [{"capacity": 1, "rate": 2}]}
    plain = solve(case(axis, 1, 8, reaction="-u**2", **own))
    named = solve(system(axis, 1, 8, a=own | {"reaction": lambda a: -(a**2)}))
    assert distance(named["a"][:], plain.u[:]) < 1e-6
    exact = solve(system(axis, 1, 8, a={"reaction": "-a**2"}) | {"problem": own})
    assert distance(exact["a"][:], plain.u[:]) == 0


def test_a_rotation_has_order_two():
    ring = line(0, 2 * np.pi, 256, 1.5, riesz=1, boundary="periodic")
    tables = system(ring, 1, 1, u={"initial": "cos(2 * x)", "reaction": "-v"}, v={"reaction": "u"})
    results = [solve(tables, time__steps=n) for n in (20, 40)]
    errors = [np.hypot(r["u"][-1, 0] - 0.0319350, r["v"][-1, 0] - 0.0497358) for r in results]
    assert errors[1] < 1e-4 and 1.9 < order(*errors) < 2.1


@pytest.mark.parametrize("second", [0.4, 1e5])
def test_the_decay_chain_is_a_plume_times_batemans_solution(second):
    chain = wsld_mpi.Case.load("decay-chain").replace({"define.k2": second})
    result, rates = wsld_mpi.solve(chain), np.array([0.7, second, 0.1])
    k = np.linspace(0, 2, 2001)[:, None]
    wave = np.exp(-16 * k**2 + 5 * (8 * (1j * k) ** 1.7 - 15j * k) + 1j * k * result.x)
    plume = 8 / np.sqrt(np.pi) * (wave[1:] + wave[:-1]).real.sum(axis=0) / 2 * k[1]
    shares = expm(5 * (np.diag(rates[:2], -1) - np.diag(rates)))[:, 0]
    for name, share in zip(result.species, shares, strict=True):
        assert distance(result[name][-1] / share, plume) < 5e-3 * plume.max()


def test_gray_scott_matches_a_spectral_solution():
    sizes = {"time.end": 25, "time.steps": 25}
    result = wsld_mpi.solve(wsld_mpi.Case.load("gray-scott").replace(sizes))
    k = np.abs(2 * np.pi * np.fft.fftfreq(128, 1 / 256)) ** 1.8
    symbols = -np.array([5e-5, 2.5e-5])[:, None, None] * (k + k[:, None])

    def rate(t, flat):
        a, b = both = flat.reshape(2, 128, 128)
        reactions = [0.03 * (1 - a) - a * b**2, a * b**2 - 0.085 * b]
        return (np.fft.ifft2(symbols * np.fft.fft2(both)).real + reactions).ravel()

    start, end = (np.array([result[name][n, :-1, :-1] for name in "ab"]) for n in (0, -1))
    expected = solve_ivp(rate, (0, 25), start.ravel(), rtol=1e-6, atol=1e-7).y[:, -1]
    assert distance(end.ravel(), expected) < 1e-3


def sorption(ratio, rate, isotherm="c"):
    axis = line(
        0, 10, 60, 1.7, left=0.2, velocity=1, boundary=[{"flux": f"t < {ratio}"}, "outflow"]
    )
    water = {"reaction": f"{rate} * s - {rate} * {ratio} * {isotherm}"}
    grains = {"mobile": False, "reaction": f"{rate} * ({ratio} * {isotherm} - s)"}
    return system(axis, 4 * (1 + ratio), 20, c=water, s=grains)


@pytest.mark.parametrize("ratio", [2, 100])
def test_a_fast_equilibrium_gives_the_front_of_a_capacity(ratio):
    tables = sorption(ratio, 1e6)
    retarded = case(tables["x"], **tables["time"], capacity=1 + ratio)
    result, expected = solve(tables), solve(retarded, time__damped_steps=2).u[-1]
    assert distance(result["c"][-1], expected) < 1e-4 * expected.max()
    assert distance(result["s"][-1], ratio * expected) < 1e-4 * ratio * expected.max()
    assert drift(result, c=1, s=1) < 1e-13


def test_a_fast_isotherm_gives_a_front_of_the_right_speed():
    tables = changed(sorption(8, 1e6, "c / (1 + 3 * c)"), time__end=8, x__alpha=2, x__left=0.1)
    result = solve(tables, **DIRECT)
    front = np.interp(-0.5, -result["c"][-1], result.x)
    assert front == pytest.approx(8 / (1 + 2), abs=0.1) and drift(result, c=1, s=1) < 1e-13


@pytest.mark.parametrize("ratio", [0.2, 1])
@pytest.mark.usually(first=1)
def test_an_instant_reaction_has_the_front_of_stefans_problem(ratio):
    a = {"initial": "(1 - sign(x)) / 2", "reaction": "-1e6 * a * b"}
    b = {"initial": "3 * (1 + sign(x)) / 2", "reaction": "-1e6 * a * b", "x": {"riesz": ratio}}
    axis, root = line(-5, 5, 60, 2, riesz=1, boundary=CLOSED), ratio**0.5
    result = solve(system(axis, 1, 10, a=a, b=b, c={"reaction": "1e6 * a * b"}), **DIRECT)

    def imbalance(z):
        of_b = 3 * root * np.exp(-(z**2) / ratio) / (1 - erf(z / root))
        return np.exp(-(z**2)) / (1 + erf(z)) - of_b

    expected = np.maximum(1 - (1 + erf(result.x / 2)) / (1 + erf(brentq(imbalance, -2, 0.5))), 0)
    assert distance(result["a"][-1], expected) < 5e-3
    assert max(drift(result, a=1, c=1), drift(result, a=1, b=-1)) < 1e-13


@pytest.mark.parametrize("rate", [0.3, 1e4])
def test_a_steady_state_does_not_depend_on_the_steps(rate):
    a = {"source": 1, "reaction": f"{rate} * (b - a**2)"}
    b = {"reaction": f"{rate} * (a**2 - b) - b", "x": {"riesz": 0.3, "alpha": 1.4}}
    tables = changed(system(line(0, 1, 12, 1.8, riesz=1), 12, 1, a=a, b=b), **DIRECT)
    short, long = (solve(tables, time__steps=n, time__damped_steps=n)["b"][-1] for n in (24, 8))
    assert distance(short, long) < 1e-6 * short.max()


def test_species_with_their_own_alpha_keep_their_sum_in_a_closed_box():
    a = {"initial": "x", "reaction": "3 * b - a", "capacity": "1 + x"}
    b = {"reaction": "(a - 3 * b) / 2", "x": {"alpha": 1.3, "left": 0.1}}
    result = solve(system(line(0, 1, 30, 1.8, riesz=0.1, boundary=CLOSED), 2, 10, a=a, b=b))
    assert drift(result, a=1, b=2) < 1e-13 and "walls" in result.choices


def test_species_that_do_not_move_follow_their_equations_on_every_node():
    prey = {"mobile": False, "initial": "1 + x", "reaction": lambda prey, fox: prey * (1 - fox)}
    fox = {"mobile": False, "initial": 0.5, "reaction": "fox * (prey - 1) * (t < 2)"}
    result = solve(system({"range": [0, 1], "cells": 4}, 3, 10, prey=prey, fox=fox))

    def rate(t, u):
        return u[0] * (1 - u[1]), u[1] * (u[0] - 1) * (t < 2)

    for node, x in enumerate(result.x):
        expected = solve_ivp(rate, (0, 3), [1 + x, 0.5], rtol=1e-10, atol=1e-12).y[:, -1]
        assert [result[name][-1, node] for name in result.species] == pytest.approx(expected, 1e-4)


@pytest.mark.parametrize("settings", [{}, {"time__tolerance": 1e-3}], ids=["steps", "tolerance"])
def test_units_and_the_clock_change_nothing(settings):
    def found(first, second, start):
        rate = f"(a / {first})**2 - b / {second}"
        a = {"initial": f"{first} * exp(-x**2)", "reaction": f"-20 * {first} * ({rate})"}
        tables = system(line(-5, 5, 24, 1.5, riesz=1), start + 1, 5, a=a)
        tables["species"]["b"] = {"reaction": f"10 * {second} * ({rate})", "x": {"riesz": 0.2}}
        with tolerating():
            case = wsld_mpi.Case(**changed(tables, time__start=start, **settings, **DIRECT))
            result = wsld_mpi.solve(case, estimate=not settings)
        errors = [result.of(name).diagnostics.get("error_estimate", 0) for name in "ab"]
        return np.r_[result["a"][-1] / first, result["b"][-1] / second, errors]

    assert distance(found(1, 1, 0), found(1e20, 1e-20, 1.7e9)) < 1e-5  # the nodes' own tolerance


def plane(rate):
    """With other ends for each species, and one that does not move."""
    a = {"reaction": f"-{rate} * a * b", "releases": [{"at": [0.5, 0.5], "mass": 0.1, "time": 0.5}]}
    b = {"initial": "x", "reaction": f"-{rate} * a * b", "x": {"boundary": ["no-flux", "1 + t"]}}
    c = {"mobile": False, "reaction": f"{rate} * a * b - c * x"}
    d = {"initial": "y", "reaction": "-d**2", "storage": [{"capacity": 1, "rate": 1}]}
    axis = line(0, 1, 7, 1.7, riesz=0.05, boundary=[1, "outflow"])
    tables = system(axis, 1, 4, a=a, b=b, c=c, d=d) | {
        "y": axis | {"cells": 8, "boundary": "periodic"}
    }
    return changed(tables, output__probes=[[0.4, 0.3]])


@pytest.mark.parametrize("tables", [plane(1), changed(plane(30), time__order=4, **DIRECT)])
@pytest.mark.usually(first=1)
def test_a_run_resumes_on_other_ranks(tables):
    with tolerating():
        name = unbroken(tables)
    for ranks in 3, 2:
        run(name, "--resume", "--wall-time", "0s", ranks=ranks, code=75)
    assert "resumed from step 2" in run(name, "--resume").stdout
    for species in "abcd":
        for entry in species, f"probes/{species}", f"diagnostics/{species}/added":
            assert distance(read("case.h5", entry), read("unbroken.h5", entry)) < 1e-7


def test_a_stored_case_gives_the_same_result():
    tables = sorption(2, 3) | {"problem": {"initial": "exp(-x)"}}
    tables["species"]["c"]["x"] = {"riesz": 0.3}
    with open("stored.toml", "w") as file:
        file.write((first := solve(tables)).case)
    again = wsld_mpi.Case.load("stored.toml")
    assert distance(wsld_mpi.solve(again)["s"][:], first["s"][:]) == 0
    *_, last = wsld_mpi.states(again.replace({"species.c.x.riesz": 0.4}))
    assert 1e-3 < distance(last["s"], first["s"][-1]) < 0.1


@pytest.mark.parametrize(
    "species, words",
    [
        ({"mass": {}}, "mass already has a meaning"),
        ({"a b": {}}, "a name is made of"),
        ({"prey": {"reaction": "-pray"}}, "did you mean prey"),
        ({"a": {"reaction": "-u"}}, "may depend only on x, t, a"),
        ({"a": {"source": "a"}}, "species.a.source: depends on a"),
        ({"a": {"riesz": 1}}, "write species.a.x.riesz"),
        ({"a": {"x": {"reaction": 1}}}, "write species.a.reaction"),
        ({"a": {"x": {"cells": 9}}}, "belongs under [x]"),
        ({"a": {"y": {"riesz": 1}}}, "species.a.y: unknown key"),
        ({"a": {"inital": 1}}, "did you mean initial"),
        ({"a": {"mobile": "no"}}, "must be true or false"),
        ({"a": {"x": {"boundary": "periodic"}}}, "for all species at once"),
        ({"a": {"reaction": "log(b)"}, "b": {}}, "species.a.reaction: is not finite"),
    ],
)
def test_a_wrong_name_or_key_gets_one_clear_error(species, words):
    tables = system(line(0, 1, 8, 1.5, riesz=1), 1, 2, **species)
    assert words in the_error(run(write_case(tables), code=2))


@pytest.mark.parametrize("settings", [{}, {"time__tolerance": 1e-4}], ids=["steps", "tolerance"])
def test_species_that_rise_from_zero_or_stay_there_have_a_size(settings):
    names, axis = "abcdf", line(0, 1, 8, 1.5, riesz=1, boundary="periodic")
    chain = {own: {"reaction": f"{parent} - {own}"} for parent, own in pairwise(names)}
    chain |= {"a": {"initial": 1, "reaction": "-a"}, "g": {"initial": 3, "reaction": "-g"}}
    tables = system(axis, 1, 10, **chain, noise={"reaction": "3 * a - g"})
    result = solve(tables, **settings, **DIRECT)
    expected = np.exp(-1) / np.array([1, 1, 2, 6, 24])
    assert [result[name][-1, 0] for name in names] == pytest.approx(expected, rel=2e-3)
    assert np.abs(result["noise"][:]).max() < 1e-5
