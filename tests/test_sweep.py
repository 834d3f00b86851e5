"""Random ordinary cases against a dense matrix and a stiff ODE solver. More: --all --sweep 1000."""

import warnings

import numpy as np
import pytest
import reference
from problems import changed, solve
from sweep import draw

import wsld_mpi


def pytest_generate_tests(metafunc):
    metafunc.parametrize("seed", range(metafunc.config.getoption("--sweep")))


def heard(tables, estimate=False):
    """The result, or None after an error, and whether the run spoke up."""
    with warnings.catch_warnings(record=True) as said:
        warnings.simplefilter("always")
        try:
            return wsld_mpi.solve(wsld_mpi.Case(**tables), estimate=estimate), bool(said)
        except wsld_mpi.RunError:
            return None, True


@pytest.mark.usually(first=2)
def test_a_random_case_stays_bounded_and_converges(seed):
    case = draw(seed)
    equation = reference.Equation(case.tables)
    if np.linalg.eigvals(equation.matrix).real.max() > 0:
        pytest.skip("the operator in space has a growing mode")
    try:
        expected, peak = equation.solve(case.switches)
    except OverflowError:  # a growing reaction has fed on the grid's negative ripples
        assert heard(case.tables)[1]
        return
    inside = (slice(1, -1),) * expected.ndim
    result, spoke = heard(case.tables)
    is_bounded = spoke or np.abs(result.u[(slice(None), *inside)]).max() < 3 * peak
    assert is_bounded or heard(case.tables, estimate=True)[1]

    errors = []
    for steps in (100, 400, 1600, 6400):
        result, _ = heard(changed(case.tables, time__steps=steps))
        found = np.inf if result is None else result.u[-1][inside]
        errors.append(np.abs(found - expected).max() / max(np.abs(expected).max(), 1e-3 * peak))
        if errors[-1] < 1e-3:
            break
    assert errors[-1] < 1e-3, errors


def test_a_random_case_injects_its_mass(seed):
    case = draw(seed)
    still = {
        name: {key: table[key] for key in ("range", "cells", "alpha")} if name in "xyz" else table
        for name, table in case.tables.items()
    }
    mass = solve(changed(still, problem__initial=0, problem__source=0, problem__reaction=0))
    assert mass.diagnostics["mass"][-1] == pytest.approx(case.injected, rel=1e-6)
