"""A fit depends neither on units, nor on a background, nor on where the clock's zero lies."""

import warnings

import numpy as np
import pytest
from fit_cases import ogata_banks
from fourier import plume
from problems import DIRECT, changed

import wsld_mpi

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")
TRUTH = {"D": 1.2e-8, "v": 3e-6}
TIMES = np.linspace(2e3, 1e5, 50)


def column(define, inlet="t < 15000", **settings):
    axis = {"range": [0, 0.3], "cells": 60, "alpha": 2, "riesz": "D", "velocity": "v"}
    tables = {
        "define": {"D": 1e-8, "v": 2.5e-6} | define,
        "x": axis | {"boundary": [inlet, "outflow"]},
        "time": {"end": 1e5, "steps": 100},
        "output": {"probes": [[0.1]]},
    }
    return wsld_mpi.Case(**changed(tables, **DIRECT | settings))


def pulse(x=0.1, opens=0, seed=0, noise=0.004):
    on, off = (ogata_banks(x, TIMES - t, **TRUTH) for t in (opens, opens + 15000))
    return on - off + noise * np.random.default_rng(seed).normal(size=on.shape)


def fit_and_warnings(*arguments, **options):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        found = wsld_mpi.fit(*arguments, **options)
    return found, [str(each.message) for each in caught]


@pytest.mark.parametrize("height, start, bounds", [(0.5, {"D": 0}, (0, 1e12)), (-0.5, {}, None)])
@pytest.mark.usually(first=1)
def test_a_small_pulse_on_a_background_in_si_units(height, start, bounds):
    case = column(start, f"283.15 + {height} * (t < 15000)", problem__initial=283.15)
    found = wsld_mpi.fit(case, (TIMES, 283.15 + height * pulse()), dict.fromkeys(TRUTH, bounds))
    assert found.values == pytest.approx(TRUTH, rel=0.03, abs=0)
    assert 1e-9 < found.errors["v"] < 1e-8


def test_a_small_rate_is_not_at_its_bound():
    case = column({"k": 0, **TRUTH}, problem__reaction="-k * u")
    u = pulse(noise=0.001) * np.exp(-3e-7 * TIMES)
    assert 2e-7 < wsld_mpi.fit(case, (TIMES, u), {"k": (0, None)}).values["k"] < 5e-7


def test_a_bound_at_the_edge_of_the_model_is_not_to_be_widened():
    case = column({"p": 0.9, **TRUTH}, x__riesz="1.5e-8 + 1e-8 * sqrt(1 - p)**2", time__steps=25)
    found, said = fit_and_warnings(case, (TIMES, pulse()), {"p": (0, 1)})
    assert found.values["p"] == 1 and "The model ends there" in said[0]


def test_only_the_fitted_curves_are_judged():
    """The plume piles up at the far wall, which no probe sees."""
    axis = {"range": [-2, 6], "cells": 800, "alpha": 1.44, "right": "D", "velocity": 0.025}
    tables = {
        "define": {"D": 0.0022},
        "x": axis,
        "problem": {"releases": [{"at": [0], "mass": 27}]},
        "time": {"end": 200, "steps": 400},
        "output": {"probes": [[3.1]]},
    }
    t = np.linspace(80, 190, 40)
    u = 27 * plume(3.1, t, alpha=1.44, right=0.0022, velocity=0.025)
    u += 0.02 * u.max() * np.random.default_rng(0).normal(size=u.shape)
    found, said = fit_and_warnings(wsld_mpi.Case(**changed(tables, **DIRECT)), (t, u), ["D"])
    assert all("Péclet" in text for text in said)
    assert found.values["D"] == pytest.approx(0.0022, rel=0.03)


@pytest.mark.parametrize("seed", range(2))
@pytest.mark.usually(first=1)
def test_units_a_background_and_the_clock_change_nothing(seed):
    random, log = np.random.default_rng(seed), seed == 1
    u = np.column_stack([pulse(x, 1e4, seed, noise=0) for x in (0.06, 0.12)])
    u = np.where(u > 1e-3, u * random.normal(1, 0.02, u.shape), np.nan)
    u[20, 0] += 0.5 * (seed == 0)  # for a warning

    def fitted(unit, level, zero):
        case = column(
            {"t0": zero + 12000, "v": 3e-6},
            f"{level} + {unit} * (t > t0) * (t < t0 + 15000)",
            problem__initial=level,
            time__start=zero,
            time__end=zero + 1e5,
            time__steps=40,
            output__probes=[[0.06], [0.12]],
        )
        observed = zero + TIMES, level + unit * u
        found, said = fit_and_warnings(case, observed, ["D", "t0"], log=log)
        values = np.subtract([*found.values.values()], [0, zero])
        return values, np.array([*found.errors.values()]), [text[:15] for text in said]

    values, errors, said = fitted(1, 0, 0)
    assert said or seed
    unit = 1e20 if seed % 2 else 1e-20
    other = fitted(unit, unit * random.uniform(100, 1000), 1.7e9)
    assert (np.abs(other[0] - values) < 0.05 * errors).all()
    assert other[1] == pytest.approx(errors, rel=0.03, abs=0) and other[2] == said
