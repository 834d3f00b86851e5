"""Mass in the flux form: what is conserved, what is stored, and how it is shown."""

from pathlib import Path

import numpy as np
import pytest
from commands import on_ranks, read, run, the_error, write_case, wsld
from field_cases import case, line, spill
from problems import changed, discrepancy, solve
from sweep import draw_with_ends

import wsld_mpi

pytestmark = pytest.mark.filterwarnings("ignore::RuntimeWarning")

CLOSED = ["no-flux", "no-flux"]
AQUIFER = case(
    line(
        0,
        2,
        24,
        1.6,
        left=0.1,
        right=0.05,
        velocity="1 + y",
        boundary=["y * (t < 0.45)", "outflow"],
    ),
    1,
    6,
    source="x * sin(3 * t)",
    reaction="-30 * u * (abs(x - 1) < 0.2) - u * abs(u)",
    wells=[{"at": [0.1, 0.3], "rate": "t > 0.2"}],
    releases=[{"at": [1.97, 1], "mass": 0.3, "time": 0.6}],
) | {"y": line(0, 1, 15, 1.9, riesz="0.05 + 0.02 * x", boundary=[{"flux": "x * t"}, "no-flux"])}


def closed_box(dimension):
    names, cells = "xyz"[:dimension], {1: 200, 2: 24, 3: 8}[dimension]
    fields = np.exp(np.random.default_rng(1).normal(0, 0.3, (3, *[cells + 1] * dimension)))
    axis = line(0, 1, cells, 1.7, left=fields[0], right=fields[1], boundary=CLOSED)
    tables = case(axis, 1, 100, initial="1 + sin(9 * x)", releases=spill(0.5, *[0.03] * dimension))
    return tables | {name: axis | {"velocity": f"sin(5 * x + {name} + t)"} for name in names}


@pytest.mark.parametrize(
    ("dimension", "settings"),
    [
        (1, {"solver__rtol": 1e-3}),
        (1, {"solver__method": "direct", "time__order": 4}),
        (2, {}),
        (2, {"scheme__splitting": "none", "solver__rtol": 1e-6, "time__steps": 20}),
        (3, {"time__steps": 20}),
        (3, {"scheme__splitting": "peaceman-rachford", "time__steps": 10, "time__end": 0.01}),
    ],
)
def test_a_closed_box_keeps_its_mass_at_any_tolerance(dimension, settings):
    found = solve(closed_box(dimension), **settings).diagnostics
    assert found["mass"] == pytest.approx(found["mass"][0], rel=1e-12)
    assert not found["inflow"].any() and not found["added"].any()


@pytest.mark.parametrize("at", [0, 0.004, 0.13, 1])
def test_a_release_on_or_beside_a_closed_wall_is_kept_whole(at):
    tables = case(line(0, 1, 32, 1.4, left=1, boundary=CLOSED), 0.1, 4, releases=spill(2, at))
    assert solve(tables).diagnostics["mass"] == pytest.approx(2, rel=1e-12)


def test_each_part_of_the_budget_is_what_the_case_says():
    found = solve(AQUIFER, problem__reaction=0, problem__source="x * (t < 0.3)").diagnostics
    assert found["inflow"][-1, 1] == pytest.approx([1, 0], rel=1e-3)
    assert found["added"][-1] == pytest.approx(2 * 0.3 + 0.8 + 0.3, rel=1e-3)
    assert found["end_flux"].mean(axis=0) == pytest.approx(found["inflow"][-1], abs=1e-12)


def test_a_flux_is_integrated_whatever_the_steps():
    axis = line(0, 1, 20, 1.5, riesz=1, boundary=[{"flux": "t**3 * (t < 0.77)"}, "no-flux"])
    assert solve(case(axis, 1, 3)).diagnostics["mass"][-1] == pytest.approx(0.77**4 / 4, rel=1e-7)


@pytest.mark.parametrize(
    "settings",
    [
        {},
        {"scheme__splitting": "none"},
        {"scheme__splitting": "none", "solver__matrix": "dense"},
        {"time__order": 4},
        {"time__tolerance": 1e-2},
        {"problem__reaction": "-40 * u"},
        {"problem__reaction": "u * (1 - u)", "time__damped_steps": 6},
    ],
)
def test_the_budget_closes(settings):
    assert discrepancy(solve(AQUIFER, **settings)) < 1e-8


@pytest.mark.parametrize("seed", [3, 4, 10, 11, 12, 18, 20, 23, 27, 33, 36, 39])
def test_the_budget_of_a_random_case_closes(seed):
    assert discrepancy(solve(draw_with_ends(seed).tables)) < 1e-8


@pytest.mark.parametrize("ranks", [3, 5])
@pytest.mark.usually(first=1)
def test_ranks_and_solvers_agree(ranks):
    assert "checked" in on_ranks("flux_agreement.py", ranks).stdout


@pytest.mark.parametrize("settings", [{}, {"time__order": 4}, {"time__tolerance": 1e-2}])
@pytest.mark.usually(first=1)
def test_the_budget_survives_a_resume(settings):
    tables = changed(AQUIFER, output__snapshots=3, **settings)
    unbroken, name = solve(tables), write_case(tables)
    for ranks in (3, 1, 2):
        run(name, "--resume", "--wall-time", "0s", ranks=ranks, code=75)
    if not settings:  # then the run goes on from its last snapshot
        Path("case.h5.checkpoint").unlink()
    run(name, "--resume")
    for key in ("mass", "inflow", "end_flux", "added"):
        expected = unbroken.diagnostics[key]
        assert read("case.h5", f"diagnostics/{key}") == pytest.approx(expected, abs=1e-7)


def test_the_summary_info_plot_and_export_give_the_fluxes():
    summary = wsld("column", "--no-estimate").stdout
    budget = summary[summary.index("budget") : summary.index("total time")]
    assert "in through x=0        2.500000e+00" in budget and "discrepancy" in budget
    assert budget in wsld("info", "column.h5").stdout
    wsld("export", "column.h5", "--fluxes")
    table = np.loadtxt("column.csv", delimiter=",", skiprows=1)
    assert table[:, 1] == pytest.approx(0.2 * np.arange(1, 601))
    assert table[:, 2:] == pytest.approx(read("column.h5", "diagnostics/end_flux")[:, 0])
    wsld("plot", "column.h5", "--fluxes", "--log")
    assert Path("column.png").stat().st_size


def test_the_papers_form_counts_only_what_was_added():
    tables = case(line(0, 1, 20, 2, riesz=0.001), 1, 10, wells=[{"at": [0.5], "rate": 2}])
    with wsld_mpi.solve(wsld_mpi.Case(**tables), "paper.h5") as result:
        found = result.diagnostics
    assert found["added"] == pytest.approx(np.linspace(0, 2, 11))
    assert np.isnan(found["inflow"]).all() and "end_flux" not in found
    assert 'form = "flux"' in the_error(wsld("export", "paper.h5", "--fluxes", code=2))


def test_axes_may_differ_in_form():
    tables = changed(AQUIFER, y__form="paper", y__boundary=[0, 0], problem__releases=[])
    assert "the rest" in run(write_case(tables)).stdout
    assert np.isnan(read("case.h5", "diagnostics/inflow")[-1]).tolist() == [[False] * 2, [True] * 2]


@pytest.mark.parametrize("start, level", [(1, 0), (1.7e9, 0), (0, 300)])
def test_a_value_that_has_yet_to_flow_in_is_counted_alike_from_any_zero(start, level):
    def masses(start, level):
        axis = line(0, 1, 8, 2, riesz=1, boundary=[level + 1, "no-flux"])
        result = solve(case(axis, start + 1, 4, initial=level), time__start=start)
        return result.diagnostics["mass"] - level

    assert masses(start, level) == pytest.approx(masses(0, 0), abs=1e-8)
