"""The term −K (−Δ)^(α/2) u, against closed forms and dense matrices."""

import numpy as np
import pytest
import tomli
from commands import on_ranks, read, run, write_case, wsld
from laplacian_cases import ball, box, getoor, of_gaussian, solve_densely, uneven
from problems import changed, discrepancy, distance, error, order, solve, tolerating
from scipy import linalg, special

import wsld_mpi

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")
RING = {"x__boundary": "periodic", "y__boundary": "periodic"}


@pytest.mark.parametrize(
    "alpha, cells",
    [(0.1, (48,)), (1.7, (48,)), (0.6, (40, 52)), (2, (52, 40)), (1.2, (20, 22, 24))],
)
def test_a_smooth_solution_has_order_4(alpha, cells):
    """The source holds u = exp(−r²) at rest."""

    def source(squared):
        return (2 + np.cos(squared)) * of_gaussian(alpha, len(cells), squared)

    sources = (
        lambda x: source(x * x),
        lambda x, y: source(x * x + y * y),
        lambda x, y, z: source(x * x + y * y + z * z),
    )
    given = {"initial": "exp(-r2)", "exact": "exp(-r2)", "source": sources[len(cells) - 1]}
    settings = {"laplacian__coefficient": "2 + cos(r2)", "time__steps": 1, "time__damped_steps": 0}
    coarse, fine = (
        error(box(alpha, [k * n for n in cells], 4, **given), **settings) for k in (1, 2)
    )
    assert 3.7 < order(coarse, fine) < 4.1


@pytest.mark.parametrize(
    "cells, periodic", [((14,), ""), ((11,), "x"), ((7, 8), ""), ((7, 5), "y"), ((7, 4, 5), "yz")]
)
def test_it_matches_a_dense_solver(cells, periodic):
    nodes, expected = solve_densely(cells, periodic)
    assert distance(solve(uneven(cells, periodic)).u[-1][nodes], expected) < 1e-8


def test_any_ranks_agree():
    assert on_ranks("laplacian_agreement.py", 3).stdout.count("checked") == 3


def test_a_release_spreads_as_cauchys_density():
    tables = box(1, (96, 96), 8, initial=0, releases=[{"at": [0, 0], "mass": 1}])
    result = solve(tables, time__end=1, time__steps=40)
    known = 1 / (2 * np.pi * (1 + np.add.outer(result.y**2, result.x**2)) ** 1.5)
    assert distance(result.u[-1], known) < 3e-3 * known.max()
    assert result.u[-1, 66, 72] == pytest.approx(result.u[-1, 48, 78], rel=0.01)  # both at r = 5


def test_in_1d_it_is_riesz():
    tables = changed(box(1.5, (400,), 16), x__velocity=0.5, laplacian__coefficient=0.7)
    along_x = changed(tables, laplacian__coefficient=0, x__alpha=1.5, x__riesz=0.7)
    halves = changed(along_x, laplacian__coefficient=0.35, x__riesz=0.35)
    found, *others = (solve(each).u[-1] for each in (tables, along_x, halves))
    assert all(distance(found, each) < 1e-4 for each in others)


def test_at_alpha_2_walls_keep_order_4():
    wave = "cos(pi * x / 4) * cos(pi * y / 4)"
    given = {"initial": wave, "exact": wave, "source": f"pi**2 / 8 * {wave}"}
    assert 3.9 < order(*(error(box(2, (n, n + n // 2), **given)) for n in (8, 16))) < 4.1


@pytest.mark.parametrize(
    "settings, share",
    [
        ({"time__tolerance": 1e-7, "time__steps": 2}, lambda rate: np.exp(-rate / 2)),
        ({"time__order": 4, "problem__capacity": 4}, lambda rate: np.exp(-rate / 8)),
        ({"laplacian__coefficient": "3 * (t > 0.31)"}, lambda rate: np.exp(-rate * 0.57)),
        ({"time__alpha": 0.5, "time__steps": 100}, lambda rate: special.erfcx(rate * 0.5**0.5)),
        (
            {"problem__storage": [{"capacity": 1, "rate": 1e6, "initial": "wave"}]},
            lambda rate: np.exp(-rate / 4),
        ),
        (
            {"time__start": 1.7e9, "time__end": 1.7e9 + 0.5, "laplacian__coefficient": "t - 1.7e9"},
            lambda rate: np.exp(-rate / 8),
        ),
    ],
    ids=["tolerance", "capacity", "a switch", "time.alpha", "storage", "a clock"],
)
def test_a_wave_on_a_background_decays_at_its_rate(settings, share):
    tables = changed(box(0.7, (24, 30), np.pi, initial="wave"), time__steps=40, **RING)
    result = solve(tables, define__wave="1e6 + cos(x + 2 * y)", **settings)
    known = share(5**0.35) * np.cos(np.add.outer(2 * result.y, result.x))
    assert distance(result.u[-1] - 1e6, known) < 2e-4


def test_each_species_has_its_own():
    """A wave of a turns into b, and that into a phase that does not move."""
    species = {
        "a": {"reaction": "-3 * a"},
        "b": {"initial": 0, "reaction": "3 * a - b", "laplacian": {"alpha": 1.6}},
        "c": {"initial": 0, "reaction": "b", "mobile": False},
    }
    tables = changed(box(0.5, (32, 8), np.pi, initial="cos(2 * x)"), time__steps=40, **RING)
    case = write_case(changed(tables | {"species": species}, laplacian__coefficient=0.7))
    result = solve(tomli.loads(wsld("check", case).stdout))
    rates = [[-3 - 0.7 * 2**0.5, 0, 0], [3, -1 - 0.7 * 2**1.6, 0], [0, 1, 0]]
    found = [result[name][-1, 0, 0] for name in species]
    assert found == pytest.approx(linalg.expm(0.5 * np.array(rates))[:, 0], abs=2e-4)


def test_units_change_nothing():
    small = box(1.2, (12, 15), 2e-6, initial="1e-9 * exp(-2e12 * r2)", reaction="-1e9 * u**2")
    found = solve(small, laplacian__coefficient=1e-6**1.2).u[-1]
    assert distance(1e9 * found, solve(box(1.2, (12, 15), reaction="-u**2")).u[-1]) < 1e-8


def test_the_budget_counts_what_jumps_out_of_the_box():
    result = solve(uneven((16, 12)), x__form="flux", problem__reaction="-30 * u**2")
    assert discrepancy(result) < 1e-9


def test_a_flow_that_converges_keeps_its_order():
    """The flux form's own ends would grow a mode, but for the Laplacian's damping."""
    tables = changed(box(1.5, (64,)), x__velocity="-x", time__steps=40)
    flux, paper = solve(tables, x__form="flux"), solve(tables, problem__reaction="u")
    assert "x ends" not in flux.choices and distance(flux.u[-1], paper.u[-1]) < 1e-3


def test_only_a_start_that_would_ring_is_damped():
    rough = solve(box(1.9, (32, 32), initial="r2 < 1"), time__steps=3)
    assert "damping" in rough.choices and rough.u[-1].min() >= 0
    assert "damping" not in solve(box(1.9, (32, 32), 4, initial="exp(-r2)")).choices


@pytest.mark.parametrize(
    "settings",
    [
        {"laplacian__coefficient": "exp(3 * sin(3 * x) * cos(2 * y))"},
        {"laplacian__coefficient": "1 + 1e4 * (x * y > 0.3)"},
        {"laplacian__coefficient": "max(x, 0)"},
        {"problem__reaction": "-1e9 * u * (r2 > 1)"},
        {"x__velocity": 30, "time__end": 1e3},
        {"x__alpha": 1.3, "x__left": 3, "y__alpha": 2, "y__riesz": 2, "time__end": 1e9},
        {"laplacian__coefficient": "2 + sin(pi * x / 2)", "time__end": 1e3, **RING},
    ],
)
def test_few_iterations_serve(settings):
    with tolerating("the grid is too coarse for the flow"):
        result = solve(box(1.4, (40, 48)), time__steps=2, **settings)
    assert result.diagnostics["iterations"].max() <= 25


def test_the_peclet_number_counts_it():
    solve(box(1.5, (16,)), x__velocity=3.9)
    with pytest.warns(RuntimeWarning, match="Péclet number reaches 3,"):
        solve(box(1.5, (16,)), x__velocity="6 * (t > 0.2)")


@pytest.mark.parametrize("alpha", [0.3, 1, 1.7])
@pytest.mark.parametrize("cells", [64, 201])
def test_the_estimate_sees_the_error_at_a_wall(alpha, cells):
    shape = f"{getoor(alpha, 1)} * (1 - r2)**{alpha / 2}"
    tables = box(alpha, (cells,), 1, initial=shape, exact=shape, source=1)
    with tolerating("the result may be wrong"):
        result = wsld_mpi.solve(wsld_mpi.Case(**changed(tables, scheme__order=6)), estimate=True)
    true = result.diagnostics["max_error"].max() / getoor(alpha, 1)
    assert 0.9 < result.diagnostics["error_estimate"] / true < 1.5


@pytest.mark.parametrize("alpha, cells", [(0.5, (36, 30)), (1.8, (36, 30)), (1, (18, 16, 14))])
def test_getoors_ball_and_its_estimate(alpha, cells):
    centre, spacing = getoor(alpha, len(cells)), 2.2 / min(cells)
    with tolerating("the result may be wrong"):
        result = wsld_mpi.solve(wsld_mpi.Case(**ball(alpha, cells, 1.1)), estimate=True)
    fine = solve(ball(alpha, [2 * n for n in cells], 1.1))
    # An edge that is half a cell further out would raise the centre by the share α h / 2.
    for found, h in (result, spacing), (fine, spacing / 2):
        assert abs(found.u[-1].max() / centre - 1) < alpha * h / 2
    true = result.diagnostics["max_error"][-1] / centre
    assert true < result.diagnostics["error_estimate"] < 6 * true


@pytest.mark.parametrize(
    "settings", [{"x__velocity": 1}, {"x__form": "flux"}, {"problem__domain": "r2 < 3"}]
)
def test_a_constant_outside_also_holds_beyond_the_box(settings):
    plain = solve(box(1.2, (10, 12), initial="exp(-r2) - 3"), **settings)
    raised = solve(box(1.2, (10, 12), initial="exp(-r2)", outside=3), **settings)
    assert distance(raised.u[1:] - 3, plain.u[1:]) < 1e-8


def test_an_outside_may_rise_in_time_and_one_that_varies_in_space_gets_a_note():
    assert distance(solve(box(0.6, (9, 8), initial=0, source=1, outside="t")).u[-1], 0.5) < 1e-10
    assert "only within the box" in solve(box(1, (8, 8), domain="r2 < 1", outside="x")).message


@pytest.mark.parametrize(
    "settings", [{"x__velocity": 1}, {"laplacian__coefficient": "2 + cos(pi * x / 2)", **RING}]
)
def test_the_steady_state_is_that_of_a_long_run(settings):
    tables = changed(box(1.2, (12, 10), source="sin(pi * x / 2)"), **settings)
    steady, late = solve(tables, time__steady=True), solve(tables, time__end=30, time__steps=100)
    assert distance(steady.u[-1], late.u[-1]) < 1e-6


def test_converge_finds_order_4():
    tables = changed(box(1.2, (16, 12), np.pi, initial="cos(x + y)"), time__order=4, **RING)
    assert "meets the scheme's 4" in wsld("converge", write_case(tables)).stdout


def test_a_fit_finds_alpha_and_the_coefficient():
    tables = changed(
        box("a", (12, 12)), laplacian__coefficient="k", output__probes=[[0, 0], [1, 0]]
    )
    probes = solve(tables, define__a=0.8, define__k=0.6).probes
    case = wsld_mpi.Case(**changed(tables, define__a=1.2, define__k=1))
    with tolerating():
        fit = wsld_mpi.fit(case, (probes.t, probes.u), vary=["a", "k"])
    assert fit.values == pytest.approx({"a": 0.8, "k": 0.6}, rel=1e-4)


def test_a_run_resumes_on_other_ranks():
    tables = changed(uneven((12, 9)), time__steps=30)
    case = write_case(tables)
    run(case, "--wall-time", "0.01s", code=75)
    assert "alpha was" in run(case, "--resume", "--set", "laplacian.alpha=1", code=2).stderr
    run(case, "--resume", "--no-estimate", ranks=2)
    assert distance(read("case.h5", "u")[-1], solve(tables).u[-1]) < 1e-8


@pytest.mark.parametrize(
    "settings, said",
    [
        ({"laplacian__alpha": 0}, "laplacian.alpha: must be above 0"),
        ({"laplacian__coefficient": "x"}, "laplacian.coefficient: is negative"),
        ({"laplacian__coefficient": "0.3 - t"}, "laplacian.coefficient: is negative"),
        ({"x__boundary": [1, 1]}, "x.boundary: .*problem.outside"),
        ({"y__boundary": [0, "no-flux"]}, "y.boundary: .*problem.outside"),
        ({"solver__method": "direct"}, 'solver.method: .*use "auto"'),
        ({"solver__matrix": "dense"}, 'solver.matrix: .*use "fft"'),
        ({"solver__preconditioner": "chan"}, 'solver.preconditioner: .*use "auto"'),
        ({"scheme__splitting": "douglas"}, 'scheme.splitting: .*use "auto"'),
        ({"scheme__walls": "corrected"}, 'scheme.walls: .*use "auto"'),
    ],
)
def test_refusals(settings, said):
    with pytest.raises(wsld_mpi.InputError, match=said):
        solve(box(1, (8, 8)), **settings)
