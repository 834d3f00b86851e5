"""The direct solver, its fits and its compiled kernels."""

import os
import shutil
import sys
import warnings
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from commands import ROOT, execute, launch, on_ranks, python, read, the_error, write_case, wsld
from problems import changed, distance, in_pairs, solve, uneven

from wsld_mpi.operators.exponentials import fit_stencil
from wsld_mpi.operators.shifts import resolve_shifts


@pytest.mark.parametrize(
    "alpha, scheme, size",
    in_pairs(
        [1 + 1e-6, 1.05, 1.5, 1.9, 2 - 1e-9, 2],
        [(1, None), (4, None), (6, None), (2, (1, -16))],
        [3, 100, 10**6],
    ),
)
def test_the_exponentials_match_the_stencil_near_and_far(alpha, scheme, size):
    summed = replace(resolve_shifts(*scheme).stencil(alpha), power=alpha - 2)
    fit = fit_stencil(summed, size, 1e-10)
    offsets = np.unique(np.geomspace(1, size + 8, 200).astype(int)) - 8
    errors = np.array([fit.entry(d) - summed.entries(d, 1)[0] for d in offsets])
    assert np.abs(errors * np.maximum(offsets, 1) ** (alpha - 1)).max() < 2e-10
    assert len(fit.head) + len(fit.decays) < 70


def rough_plane(form, ends, cells=(50, 37)):
    """A log-normal medium of variance 4, independent at each node."""
    chance = np.random.default_rng(1)
    medium = np.exp(2 * chance.normal(size=(cells[1] + 1, cells[0] + 1)))
    np.save("medium.npy", medium)
    data = {"file": "medium.npy"}
    axis = {"range": [0, 1], "alpha": 1.8, "left": data, "right": data, "form": form}
    return {
        "x": axis | {"cells": cells[0], "boundary": ends, "velocity": 0.1},
        "y": axis | {"cells": cells[1]},
        "problem": {"initial": "sin(pi * x) * sin(pi * y)", "source": "x * cos(t)"},
        "time": {"end": 1e-3, "steps": 2},
    }


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
@pytest.mark.parametrize("end", [1e-3, 100])
@pytest.mark.parametrize(
    "form, ends", [("paper", [0, 0]), ("flux", [1, "outflow"]), ("flux", [{"flux": 1}, "no-flux"])]
)
@pytest.mark.usually(first=4)
def test_rough_lines_agree_with_dense_factors(form, ends, end):
    tables = changed(rough_plane(form, ends), time__end=end, time__steps=1, time__damped_steps=1)
    dense = "--set solver.matrix=dense -pc_type lu -ksp_type preonly --no-estimate"
    wsld(write_case(tables), *dense.split())
    direct, expected = solve(tables, solver__method="direct"), read("case.h5", "u")[-1]
    assert distance(direct.u[-1], expected) < 1e-7 * np.abs(expected).max()
    assert direct.diagnostics["iterations"].max() <= 6


@pytest.mark.parametrize("cells", [(4, 2), (7, 17), (33, 18), (40, 200), (6, 7, 8)])
@pytest.mark.parametrize(
    "settings",
    [
        {},
        {"x__left": "(1 + x * y) * (1 + 9 * (t > 0.04)) + t"},
        {"x__left": "1 + x + y * (t > 0.04)", "x__right": 0, "x__velocity": 0},
        {"x__left": 1, "x__right": 2, "x__velocity": 0, "scheme__walls": "corrected"},
        {"problem__reaction": "-1e4 * u * abs(u) * (x > 0.5)"},
        {"problem__reaction": "-3 * u", "time__order": 4},
        {"scheme__order": 6, "time__tolerance": 1e-3},
    ],
    ids=range(7),
)
def test_direct_agrees_with_gmres(cells, settings):
    tables = changed(uneven(*cells), **settings)
    if "scheme__walls" in settings:
        tables |= {name: tables[name] | {"left": 1, "right": 0} for name in "yz" if name in tables}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # of grids this coarse
        direct, expected = solve(tables, solver__method="direct"), solve(tables, solver__rtol=1e-12)
    assert distance(direct.u[-1], expected.u[-1]) < 1e-8 * np.abs(expected.u[-1]).max()


@pytest.mark.parametrize("ranks", [1, 3])
@pytest.mark.usually(first=0)
def test_direct_agrees_with_gmres_on_random_cases(ranks, request):
    count = request.config.getoption("--sweep") // (2 * ranks)
    print(on_ranks("direct_agreement.py", ranks, count, timeout=150 + 20 * count).stdout)


@pytest.mark.parametrize(
    "options, method",
    [("", "richardson"), ("-ksp_type gmres", "gmres"), ("-ksp_type preonly", "preonly")],
)
def test_it_is_a_preconditioner_within_a_ksp(options, method):
    tables = changed(uneven(40, 30), time__steps=1)
    words = "--set", "solver.method=direct", "-ksp_view", "-log_view", *options.split()
    out = launch(write_case(tables), "--no-estimate", *words).stdout
    assert f"type: {method}" in out and "WSLD direct solve" in out and "WSLDProduct" in out
    assert distance(read("case.h5", "u"), solve(tables).u[:]) < 1e-8


def test_its_residual_is_checked():
    case = write_case(changed(uneven(30, 9), solver__method="direct"))
    done = launch(case, "-ksp_type", "preonly", "-pc_type", "none", code=1)
    assert "did not converge" in the_error(done)


@pytest.mark.usually(first=0)
def test_ranks_on_a_cold_cache_compile_once_even_if_the_install_is_read_only():
    """Root may write anywhere, so a file stands where each cache folder would go."""
    shutil.copytree(
        ROOT / "wsld_mpi", "site/wsld_mpi", ignore=shutil.ignore_patterns("__pycache__")
    )
    for blocked in ("site/wsld_mpi/kernels/__pycache__", "home"):
        Path(blocked).touch()
    os.mkdir("scratch")
    places = {"PYTHONPATH": "site", "XDG_CACHE_HOME": "home", "TMPDIR": "scratch"}
    settings = {name: os.path.abspath(place) for name, place in places.items()}
    settings |= {"NUMBA_DEBUG_CACHE": "1", "OMPI_MCA_orte_tmpdir_base": "/tmp"}
    case = write_case(changed(uneven(9, 8), time__steps=1))
    first, second = (launch(case, ranks=ranks, env=settings).stdout for ranks in (4, 1))
    compiled = list(Path("scratch").rglob("*.nbc"))
    assert first.count("data saved") == len(compiled) > 0 and "data saved" not in second
    assert distance(read("case-2.h5", "u"), read("case.h5", "u")) < 1e-8


def test_commands_that_solve_nothing_do_not_load_the_compiler():
    wsld("column", "--set", "time.steps=3", "--no-estimate", "--set", "time.end=0.1")
    for words in (
        "check valley --set time.damped_steps=0",  # else it solves, to see if a small case rings
        "check aquifer --set x.cells=300",
        "info column.h5",
        "export column.h5",
        "examples",
    ):
        done = execute([*python()[:1], "-X", "importtime", "-m", "wsld_mpi", *words.split()])
        assert "wsld_mpi.cli" in done.stderr and "numba" not in done.stderr, words
    execute([sys.executable, "-c", "import sys, wsld_mpi; assert 'numba' not in sys.modules"])
