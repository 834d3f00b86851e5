"""Solves of the whole grid, from a short step to a steady state."""

import numpy as np
import pytest
from commands import on_ranks, run, write_case
from problems import changed, discrepancy, distance, solve, uneven
from systems import MEDIA, solved, whole_grid

from wsld_mpi.linalg.inverses import GridSolve

UNSPLIT = {"scheme__splitting": "none"}


@pytest.mark.parametrize("name", MEDIA)
def test_a_steady_solve_takes_few_iterations_on_any_grid(name):
    tables, rows = MEDIA[name]
    coarse, fine = (
        solved(whole_grid(tables, n, "auto"), 1e9, rows, kind=GridSolve) for n in (33, 130)
    )
    assert fine.iterations <= min(45, 1.25 * coarse.iterations + 3)


@pytest.mark.parametrize("name", MEDIA)
@pytest.mark.parametrize("factor", [1e-2, 1e9])
def test_it_agrees_with_a_dense_solve(name, factor):
    tables, rows = MEDIA[name]
    if name != "closed" or factor < 1:  # else LAPACK loses the mean
        found = solved(whole_grid(tables, 21), factor, rows, kind=GridSolve, with_dense=True)
        assert distance(found.x, found.dense) < 1e-8 * np.abs(found.dense).max()


def test_a_closed_box_comes_to_rest_with_its_mass():
    found = solved(whole_grid(MEDIA["closed"][0], 40), 1e9, kind=GridSolve)
    assert found.missed < 1e-14 and np.ptp(found.x) < 1e-7


@pytest.mark.parametrize("cells", [(24, 24, 24), (40, 30, 5)])
def test_three_axes_of_unequal_strength(cells):
    tables = changed(uneven(*cells), solver__preconditioner="multigrid", **UNSPLIT)
    assert solved(tables, 1e9).iterations <= 25


def test_three_ranks_take_the_same_iterations():
    assert "checked" in on_ranks("multigrid.py", 3).stdout


@pytest.mark.parametrize("preconditioner", ["multigrid", "circulant"])
@pytest.mark.parametrize("capacity", [1, "2 + sin(9 * x * y)"])
def test_an_unsplit_step_closes_its_budget_to_round_off(capacity, preconditioner):
    tables = whole_grid(MEDIA["aquifer"][0], 24, preconditioner)
    tables |= {"problem": {"capacity": capacity, "initial": "x"}, "time": {"end": 1, "steps": 8}}
    loose = solve(tables, solver__rtol=1e-7)
    assert discrepancy(loose) < 1e-13
    assert distance(loose.u[-1], solve(tables, solver__matrix="dense").u[-1]) < 1e-5


def test_a_run_on_lines_says_that_it_has_no_use_for_it():
    tables = changed(uneven(8, 8), solver__preconditioner="multigrid")
    assert "this run solves along lines" in " ".join(run(write_case(tables)).stdout.split())


@pytest.mark.parametrize("left, chosen", [(1, "circulant"), ("1e4**(x * y)", "multigrid")])
def test_the_view_shows_what_auto_chose(left, chosen):
    tables = whole_grid({"x": {"left": left}, "y": {"riesz": 1}}, 30, "auto")
    tables |= {"problem": {"source": 1}, "time": {"end": 1, "steps": 1}}
    assert f"{chosen} preconditioner" in run(write_case(tables), "-ksp_view").stdout
