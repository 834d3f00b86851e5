"""A capacity, storage zones and a fractional derivative in time."""

import numpy as np
import pytest
import reference
from commands import assert_same_run, read, run, the_error, unbroken, write_case, wsld
from field_cases import case, line, spill
from laplace import on_a_torus, talbot, uptake
from problems import DIRECT, changed, discrepancy, distance, order, solve, tolerating
from sweep import draw, draw_with_ends, with_storage

import wsld_mpi

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")


def zone(**keys):
    return {"problem__storage": [keys]}


def torus(dimension, cells, **settings):
    names = "xyz"[:dimension]
    axis = line(-3, 3, cells, 1.5, riesz=1, boundary="periodic")
    start = f"exp(-({' + '.join(f'{name}**2' for name in names)}))"
    tables = dict.fromkeys(names, axis) | case(axis, 1, 128, initial=start)
    return changed(tables, output__snapshots=1, **settings)


def torus_error(tables, slope=0, **settings):
    u = solve(tables, problem__reaction=f"{slope} * u", **settings).u[:]
    start, end = u[(slice(None), *[slice(-1)] * (u.ndim - 1))]
    expected = on_a_torus(tables, start, 1, slope)
    return distance(end, expected) / expected.max()


KINDS = {
    "capacity": {"problem__capacity": 2.5},
    "rate": zone(capacity=2, rate=1.5),
    "stiff": zone(capacity=2, rate=1e6),
    "decay": zone(capacity=2, rate=3, decay=2) | {"problem__capacity": 0.5},
    "power": zone(capacity=1, power=0.5),
    "tempered": zone(capacity=1, power=0.3, tempering=2, decay=0.5),
    "time": {"time__alpha": 0.9, "problem__capacity": 2},
}


@pytest.mark.parametrize("kind", KINDS)
def test_each_kind_converges_to_the_laplace_inversion(kind):
    errors = [torus_error(torus(1, 512, **KINDS[kind]), time__steps=n) for n in (16, 64)]
    assert errors[1] < 2e-4 and 1.6 < order(*errors) / 2 < 2.4


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.usually(first=3)
def test_each_kind_goes_with_a_reaction(kind):
    assert torus_error(torus(1, 128, **KINDS[kind]), slope=-1) < 2e-4


@pytest.mark.parametrize("kind, dimension", [("power", 2), ("time", 2), ("rate", 3)])
@pytest.mark.usually(first=1)
def test_several_axes(kind, dimension):
    tables = torus(dimension, 48, **KINDS[kind], **DIRECT)
    assert torus_error(tables, time__steps=128 if dimension == 2 else 48) < 1e-3


def test_the_published_value_of_a_half_derivative():
    tables = case(line(-60, 60, 2400, 1.5, riesz=1), 1, 64, initial="exp(-x**2)")
    assert solve(tables, time__alpha=0.5, **DIRECT).u[-1, 1200] == pytest.approx(0.493676, abs=1e-5)


def test_a_release_under_a_fractional_derivative_does_not_ring():
    tables = case(line(-6, 6, 2048, 1.8, riesz=1), 1, 60, releases=spill(1, 0))
    curve = solve(tables, time__alpha=0.5, output__probes=[0], **DIRECT).probes.u[-20:, 0]
    assert np.abs(np.diff(curve, 2)).max() < 2e-3 * curve[-1]


def test_a_power_law_tail_is_right_far_below_the_peak():
    zones, v, dispersion, x = [{"capacity": 0.1, "power": 0.6}], 1, 0.5, 5
    axis = line(0, 15, 90, 2, riesz=dispersion, velocity=v, boundary=["t < 1", "outflow"])
    tables = changed(case(axis, 400, 80, storage=zones), time__tolerance=1e-4, output__probes=[x])

    def step_response(s):
        decay = (np.sqrt(v**2 + 4 * dispersion * (s + uptake(zones, s))) - v) / (2 * dispersion)
        return np.exp(-decay * x) / s

    _, t, u = solve(tables, **DIRECT).probes
    expected = (talbot(step_response, t[4:]) - talbot(step_response, t[4:] - 1)).real
    assert expected[-1] < 1e-4 * u.max() and u[4:, 0] == pytest.approx(expected, rel=0.01)


@pytest.mark.parametrize("seed", [37, 9, 23, 57, 6, 13])
@pytest.mark.usually(first=2)
def test_rough_media_converge_to_a_stiff_ode_solver(seed):
    drawn = with_storage(draw(seed), seed)
    expected, _ = reference.WithStorage(drawn.tables).solve(drawn.switches)
    assert reference.error(solve(drawn.tables, time__steps=80), expected) < 1e-3


@pytest.mark.parametrize("seed", [6, 10, 11, 14, 20, 21, 37, 40])
def test_the_budget_closes(seed):
    with tolerating():
        result = solve(with_storage(draw_with_ends(seed), seed, powers=True).tables, time__steps=4)
    assert discrepancy(result) < 1e-12


def test_stiff_exchange_with_long_steps_is_a_capacity():
    axis = line(0, 10, 100, 1.7, left=0.2, velocity=1, boundary=[{"flux": "t < 2"}, "outflow"])
    tables = case(axis, 15, 30)
    stored, retarded = (
        solve(tables, **zone(capacity=2, rate=1e9)),
        solve(tables, problem__capacity=3),
    )
    truth = solve(tables, problem__capacity=3, time__steps=300, **DIRECT).u[-1]
    assert (
        distance(stored.u[-1], truth) < 1.5 * distance(retarded.u[-1], truth) < 0.05 * truth.max()
    )
    assert stored.diagnostics["stored"][-1] == pytest.approx(2 * stored.diagnostics["mass"][-1])


@pytest.mark.parametrize("memory", [KINDS["power"], {"time__alpha": 0.6}], ids=["power", "time"])
def test_units_a_background_and_the_clock_change_nothing(memory):
    def column(size, background, start, heat, hour):
        ends = [background + size, "no-flux"]
        axis = line(
            0, 1, 40, 1.6, riesz=0.1 * heat / hour ** memory.get("time__alpha", 1), boundary=ends
        )
        sink = f"-{axis['riesz']} * (u - {background})**2 / {size}"
        tables = case(axis, start + hour, 12, initial=background, capacity=heat, reaction=sink)
        tables = changed(tables, time__start=start, **memory)
        for each in tables["problem"].get("storage", ()):
            own = {"capacity": heat / hour ** (1 - each["power"]), "initial": background}
            tables["problem"]["storage"] = [each | own]
        return (solve(tables).u[:] - background) / size

    assert distance(column(1, 0, 0, 1, 1), column(1e-3, 283, 1.7e9, 4e6, 3600)) < 1e-6


COLUMN = changed(
    case(
        line(0, 1, 14, 1.7, riesz=0.1, velocity=0.5, boundary=[{"flux": 1}, "outflow"]),
        1,
        6,
        capacity="1 + x * y",
        storage=[{"capacity": "y", "rate": "2 + x", "decay": 1}, {"capacity": 0.3, "power": 0.4}],
        releases=[{"at": [0.3, 0.5], "mass": 1, "time": 0.5}],
    )
    | {"y": line(0, 1, 15, 2, riesz=0.1)},
    output__probes=[[0.5, 0.5]],
)


@pytest.mark.parametrize(
    "tables",
    [
        COLUMN,
        changed(COLUMN, problem__storage=[], problem__releases=[], time__alpha=0.5, time__order=4),
    ],
)
@pytest.mark.usually(first=1)
def test_a_run_resumes_with_its_zones_on_other_ranks(tables):
    name = unbroken(tables)
    for ranks in 2, 3:
        run(name, "--resume", "--wall-time", "0s", ranks=ranks, code=75)
    summary = run(name, "--resume").stdout
    assert "resumed from step 2" in summary
    assert ("stored in zones" in summary) == bool(tables["problem"]["storage"])
    assert_same_run("case.h5", "unbroken.h5")
    assert np.isnan(read("case.h5", "diagnostics/added")).all() == ("alpha" in tables["time"])


def test_a_run_that_starts_from_a_result_is_told_that_the_zones_are_lost():
    tables = torus(1, 16, time__steps=2, **KINDS["rate"])
    unbroken(tables)
    with pytest.warns(RuntimeWarning, match="storage zones held is lost"):
        solve(tables, problem__initial={"file": "unbroken.h5"})


def test_a_zone_can_be_fitted():
    stream = wsld_mpi.Case.load("stream").replace(
        {"x.cells": 60, "time.steps": 16, "solver.method": "direct"}
    )
    with tolerating():
        _, t, u = wsld_mpi.solve(stream).probes
        guess = stream.replace({"define.As": 0.3, "define.exchange": 3e-5})
        found = wsld_mpi.fit(guess, (t, u), ["As", "exchange"])
    assert found.values == pytest.approx({"As": 0.15, "exchange": 8e-5}, rel=1e-3)


def test_check_counts_the_zones():
    def megabytes(**settings):
        printed = wsld("check", write_case(torus(2, 1024, **settings))).stdout
        return float(printed.split("Memory per rank: about ")[1].split()[0])

    assert 200 < megabytes(**KINDS["power"]) - megabytes() < 350


@pytest.mark.parametrize(
    "settings, words",
    [
        ({"problem__capacity": 0}, "problem.capacity: must be above 0"),
        ({"problem__capacity": "x > 0"}, "problem.capacity: is 0 at x = -3"),
        ({"problem__capacity": "1 + t"}, "problem.capacity: depends on t"),
        (zone(capacity=1, rate=1, power=0.5), "either a rate or a power, not both"),
        (zone(capacity=1), "either a rate or a power"),
        (zone(rate=1), "capacity: is missing"),
        (zone(capacity="x", rate=1), "problem.storage: capacity: is negative"),
        (zone(capacity=1, rate="t"), "rate: depends on t"),
        (zone(capacity=1, power=1), "power: must lie between 0 and 1"),
        (zone(capacity=1, rate=1, tempering=1), "goes only with a power"),
        (zone(capacity=1, rat=1), "did you mean rate"),
        ({"time__alpha": 1.5}, "time.alpha: must be above 0 and at most 1"),
        ({"time__alpha": 0.5} | KINDS["rate"], "cannot go with time.alpha"),
        (
            {"time__alpha": 0.5, "problem__releases": [spill(1, 0)[0] | {"time": 0.5}]},
            "cannot jump",
        ),
    ],
)
def test_bad_values_get_one_clear_error(settings, words):
    assert words in the_error(run(write_case(torus(1, 16, **settings)), code=2))
