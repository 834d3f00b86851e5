"""Random ordinary cases against a dense matrix and a stiff ODE solver. More: --all --sweep 1000."""

import warnings

import numpy as np
import pytest
import reference
from problems import changed, solve
from sweep import draw

import wsld_mpi

CONVERGED = 1e-3
MOST_OVERSHOOT = 1.5  # of the reference's peak: where the solver itself suspects an instability


def pytest_generate_tests(metafunc):
    metafunc.parametrize("seed", range(metafunc.config.getoption("--sweep")))


def heard(tables, estimate=False):
    """The result, or None after an error, and the text of the warnings or of that error."""
    with warnings.catch_warnings(record=True) as said:
        warnings.simplefilter("always")
        try:
            result = wsld_mpi.solve(wsld_mpi.Case(**tables), estimate=estimate)
        except wsld_mpi.RunError as error:
            return None, str(error)
    return result, "\n".join(str(each.message) for each in said)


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

    def error_of(result):
        found = np.inf if result is None else result.u[-1][inside]
        return np.abs(found - expected).max() / max(np.abs(expected).max(), 1e-3 * peak)

    # The reference has the same grid, so all that differs is the fault of the steps. Most of
    # these grids earn a warning of their own, which therefore excuses no overshoot.
    result, said = heard(case.tables, estimate=True)
    if result is None:
        assert "steps" in said
    else:
        overshoot = np.abs(result.u[(slice(None), *inside)]).max() / peak
        assert overshoot < MOST_OVERSHOOT or "steps are too long" in said
        # The estimate covers the steps' error, at least as far as the 5% at which it warns.
        estimate = result.diagnostics["error_estimate"]
        assert min(error_of(result), 0.05) < max(estimate, CONVERGED), said
        assert error_of(result) < 0.05 or "may be wrong" in said

    errors = []
    for steps in (100, 400, 1600, 6400):
        if steps != case.tables["time"]["steps"] or errors:
            result, _ = heard(changed(case.tables, time__steps=steps))
        errors.append(error_of(result))
        if errors[-1] < CONVERGED:
            break
    assert errors[-1] < CONVERGED, errors


def test_a_random_case_injects_its_mass(seed):
    case = draw(seed)
    still = {
        name: {key: table[key] for key in ("range", "cells", "alpha")} if name in "xyz" else table
        for name, table in case.tables.items()
    }
    mass = solve(changed(still, problem__initial=0, problem__source=0, problem__reaction=0))
    assert mass.diagnostics["mass"][-1] == pytest.approx(case.injected, rel=1e-6)
