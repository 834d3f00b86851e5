"""Domains of any shape, in runs that follow the time."""

import numpy as np
import pytest
from problems import changed, distance, solve

import wsld_mpi

pytestmark = pytest.mark.filterwarnings("ignore::RuntimeWarning")


def boxes(dimension, form, alpha=2, **problem):
    """A box within a wider one whose other nodes lie outside, and the same box alone."""
    names, flux = "xyz"[:dimension], {"form": form, "alpha": alpha, "riesz": 0.3}
    common = {"time": {"end": 0.2, "steps": 16}, "scheme": {"order": 1}}
    outside = problem.pop("outside", 0)
    inside = " * ".join(f"(abs({name} - 0.5) < 0.49)" for name in names)
    wide = {name: {"range": [-0.25, 1.5], "cells": 21, **flux} for name in names}
    alone = {n: {"range": [0, 1], "cells": 12, "boundary": [outside] * 2, **flux} for n in names}
    return (
        wide | common | {"problem": problem | {"domain": inside, "outside": outside}},
        alone | common | {"problem": problem},
    )


PROBLEMS = {
    "source": {"source": "1 + x * t", "initial": "sin(pi * x)"},
    "lake": {"outside": "1 + x", "reaction": "-3 * u**2"},
    "rising": {"outside": "sin(5 * t)", "capacity": "1 + x**2"},
    "switched": {"outside": "t > 0.06"},
    "zones": {"outside": 2, "storage": [{"capacity": 2, "rate": 5, "decay": 1}]},
}


@pytest.mark.parametrize("name", PROBLEMS)
@pytest.mark.parametrize("dimension, form", [(1, "paper"), (2, "flux")])
def test_a_box_within_the_box_equals_that_box(dimension, form, name):
    wide, alone = (
        solve(each, scheme__splitting="none", time__damped_steps=2).u[-1]
        for each in boxes(dimension, form, **PROBLEMS[name])
    )
    assert distance(wide[(slice(3, 16),) * dimension], alone) < 1e-8


@pytest.mark.parametrize(
    "dimension, method, name", [(3, "gmres", "rising"), *((2, "direct", n) for n in PROBLEMS)]
)
def test_split_steps_come_close_to_it(dimension, method, name):
    wide, alone = boxes(dimension, "flux", **PROBLEMS[name])
    found, due = solve(wide, solver__method=method), solve(alone, time__steps=64)
    assert distance(found.u[-1][(slice(3, 16),) * dimension], due.u[-1]) < 5e-3


def test_the_outside_takes_what_crosses_the_edge():
    wide, alone = boxes(1, "flux", source=1, releases=[{"at": 0.5, "mass": 1, "time": 0.1}])
    found, due = solve(wide).diagnostics, solve(alone).diagnostics
    assert np.abs(found["inflow"]).max() < 1e-12
    assert found["added"][-1] == pytest.approx(1 + 0.2 * 11 / 12)
    taken = found["added"][-1] - found["mass"][-1]
    assert taken == pytest.approx(-due["inflow"][-1].sum(), rel=0.2)


def test_species_keep_to_their_domain():
    wide, alone = boxes(1, "paper", outside=1)
    species = {"a": {"reaction": "-50 * a * b"}, "b": {"reaction": "a - 50 * a * b"}}
    found, due = (solve(each | {"species": species}, time__steps=64) for each in (wide, alone))
    assert distance(found["b"][-1, 3:16], due["b"][-1]) < 1e-3
    assert (found["a"][-1, :4] == 1).all()


def test_the_estimate_sees_an_edge_that_two_grids_miss_alike():
    tables = {
        "x": {"range": [-1, 1], "cells": 64, "alpha": 2, "riesz": 1},
        "problem": {"domain": "abs(x) < 0.47", "source": 2, "exact": "0.47**2 - x**2"},
        "time": {"end": 3, "steps": 64},
        "output": {"snapshots": 1},
    }
    result = wsld_mpi.solve(wsld_mpi.Case(**tables), estimate=True)
    error = result.diagnostics["max_error"][-1] / 0.47**2
    assert 0.5 < result.estimate.error / error < 2


@pytest.mark.parametrize(
    "settings, message",
    [
        ({"problem__domain": "x > 7"}, "is 0 at every node"),
        ({"problem__domain": "x > t"}, "problem.domain"),
        ({"problem__wells": [{"at": 1.3, "rate": 1}]}, "the well at .* lies outside"),
        ({"problem__outside": "log(x)"}, "not finite"),
    ],
)
def test_wrong_domains_are_refused(settings, message):
    with pytest.raises(wsld_mpi.InputError, match=message):
        solve(changed(boxes(1, "flux")[0], **settings))
