import signal
from pathlib import Path

import numpy as np
import pytest
import tomli
from commands import finish, on_ranks, python, started, the_error, wait_until, write_case, wsld
from fit_cases import TIMES, TRUTH, curves, deviations, noisy_fit, ogata_banks, river
from fourier import plume
from problems import DIRECT, changed

import wsld_mpi

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")
OFF = {"a": 1.95, "D": 0.28, "v": 1.3}
QUICK = {"x__cells": 240, "time__steps": 100} | DIRECT


def fit(tables, observed=None, vary=None, **options):
    observed = (TIMES, curves(**TRUTH)) if observed is None else observed
    return wsld_mpi.fit(wsld_mpi.Case(**tables), observed, vary or [*tables["define"]], **options)


def save(name="wells.csv"):
    np.savetxt(name, np.c_[TIMES, curves(**TRUTH)], delimiter=",", header="t,near,far")
    return name


@pytest.mark.parametrize(
    "start, log", [(OFF, False), ({"a": 1.05, "D": 0.52, "v": 0.7}, True), (OFF | {"a": 2}, True)]
)
@pytest.mark.usually(first=1)
def test_three_unknowns_come_back(start, log):
    found = fit(changed(river(start), **DIRECT), log=log)
    assert found.values == pytest.approx(TRUTH, rel=0.01)
    assert tomli.loads(found.case.to_toml())["define"] == found.values


@pytest.mark.usually(first=0)
def test_tempering_comes_back_as_a_fourth():
    truth, tables = TRUTH | {"cut": 0.1}, river(OFF | {"cut": 0.13}, tempering="cut")
    found = fit(changed(tables, time__steps=300, **DIRECT), (TIMES, curves(**truth)), log=True)
    assert found.values == pytest.approx(truth, rel=0.05)


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.usually(first=2)
def test_standard_errors_are_of_the_size_of_the_error(seed):
    found = noisy_fit(seed, log=seed % 2)
    assert np.abs(deviations(found)).max() < 3
    assert all(1e-3 < found.errors[name] / TRUTH[name] < 0.02 for name in TRUTH)


def test_a_plane_with_two_wells():
    times, along = np.linspace(0.6, 5.9, 15), {"alpha": 1.6, "left": 0.4, "velocity": 1}
    u = plume([3, 5], times[:, None], 1, **along) * plume(
        [0, 1.5], times[:, None], 1, alpha=2, left=0.3
    )
    tables = {
        "define": {"a": 1.9, "D": 0.52, "across": 0.21},
        "x": {"range": [-6, 14], "cells": 64, "alpha": "a", "left": "D", "velocity": 1},
        "y": {"range": [-7, 7], "cells": 40, "alpha": 2, "riesz": "across"},
        "problem": {"initial": "exp(-(x**2 + y**2) / 2) / (2 * pi)"},
        "time": {"end": 6, "steps": 40},
        "output": {"probes": [[3, 0], [5, 1.5]]},
    }
    expected = {"a": 1.6, "D": 0.4, "across": 0.3}
    assert fit(tables, (times, u)).values == pytest.approx(expected, rel=0.01)


@pytest.mark.parametrize("flux", [(), "x=30"])
@pytest.mark.usually(first=1)
def test_a_column_with_an_inlet(flux):
    """Ogata and Banks's solution is u behind a held value, and the flux behind a given flux."""
    t, x, v, D = np.linspace(20, 90, 30), 30 if flux else 20, 0.5, 0.1
    u = ogata_banks(x, t, D, v)
    ends = [{"flux": 1} if flux else 1, "outflow"]
    axis = {"range": [0, 30], "cells": 150, "alpha": 2, "left": "D", "velocity": "v"}
    tables = {
        "define": {"D": 0.13, "v": 0.35},
        "x": axis | {"boundary": ends},
        "time": {"end": 90, "steps": 200},
        "output": {"probes": [[x]]},
    }
    found = fit(changed(tables, **DIRECT), (t, u), flux=flux).values
    assert found == pytest.approx({"D": D, "v": v}, rel=0.01)


@pytest.mark.usually(first=0)
def test_a_start_whose_peak_misses_the_data():
    t = np.linspace(14, 18, 30)
    tables = river({"v": 2.5, "D": 0.03}, alpha=2, range=[-3, 22], cells=1000)
    tables = changed(tables, output__probes=[[16]], time__steps=400, solver__method="direct")
    u = np.exp(-((16 - t) ** 2) / (0.12 * t)) / np.sqrt(0.12 * np.pi * t)
    assert fit(tables, (t, u), ["v"]).values["v"] == pytest.approx(1, rel=0.01)


@pytest.mark.usually(first=0)
def test_a_limit_inside_an_expression_is_kept_and_named():
    """The data has more skew than any valid case, so p goes to 1 and the others still settle."""
    tables = river({"D": 0.3, "p": 0.5, "v": 1.2}, alpha=1.5, left="D * p", right="D * (1 - p)")
    u = plume([6, 12], TIMES[:, None], alpha=1.5, left=0.405, right=-0.005, velocity=1)
    with pytest.warns(RuntimeWarning, match=r"p is at its bound, 1,.*x\.right"):
        found = fit(changed(tables, **QUICK), (TIMES, u))
    assert found.values == pytest.approx({"D": 0.4, "p": 1, "v": 1}, rel=0.03)


@pytest.mark.usually(first=0)
def test_a_trial_that_fails_does_not_end_the_fit():
    tables = changed(river({"D": 0.2}, alpha=1.5, velocity=1), **QUICK)
    tables["problem"]["source"] = "where(t > 1, log(abs(D - 0.24) > 0.02), 0)"
    done = wsld("fit", write_case(tables), "--observed", save(), "--vary", "D")
    assert "trial(s) failed" in done.stdout and not done.stderr
    found = tomli.loads(Path("case-fitted.toml").read_text())["define"]["D"]
    assert found == pytest.approx(0.4, rel=0.01)


@pytest.mark.parametrize(
    "define, settings, vary, said",
    [
        ({"D": 0.2}, {}, {"D": (None, 0.37)}, "D is at its bound, 0.37"),
        ({"D": 0.2, "R": 1}, {"x__left": "D / R"}, None, "cannot tell D and R apart"),
        ({"D": 0.2, "k": 1}, {"problem__source": "k * (t > 99)"}, None, "do not depend on k"),
        ({"D": 0.4}, {"time__steps": 14}, None, "too coarse to trust the fit"),
        ({"D": 0.4}, {"problem__releases": [{"at": [0], "mass": 0.2}]}, None, "the fit is poor"),
    ],
)
def test_warnings(define, settings, vary, said):
    tables = changed(river(define, alpha=1.5, velocity=1), **QUICK | settings)
    with pytest.warns(RuntimeWarning) as caught:
        found = fit(tables, vary=vary)
    assert any(said in str(each.message) for each in caught)
    assert np.isinf([*found.errors.values()]).any() == (len(define) > 1)


def test_a_weak_curve_counts_as_much_as_a_strong_one():
    """The strong curve says mass = 1, and the weak one, 100 times smaller, says 1.2."""
    medium, t = {"alpha": 1.5, "left": 0.4, "velocity": 1}, TIMES[:20]
    tables = changed(river({"m": 2}, **medium), output__probes=[[4], [40]], **QUICK)
    tables["problem"]["releases"][0]["mass"] = "m"
    u = plume([4, 40], t[:, None], **medium) * [1, 1.2]
    assert u[:, 1].max() < u[:, 0].max() / 100
    shapes = ((u / u.max(axis=0)) ** 2).sum(axis=0)
    expected = np.average([1, 1.2], weights=shapes / [1, 1.2**2])
    with pytest.warns(RuntimeWarning, match="follow a pattern"):  # no mass suits both curves
        assert fit(tables, (t, u)).values["m"] == pytest.approx(expected, rel=0.005)
    assert expected > 1.05
    with pytest.warns(RuntimeWarning, match="the fit is poor for the curve.s. x = 40:"):
        assert fit(tables, (t, u), weights=[1, 1]).values["m"] == pytest.approx(1, abs=0.01)


def test_a_start_near_zero_finds_its_own_scale():
    tables = changed(river({"cut": 1e-9, "x0": 0}, alpha=1.5, left=0.4, velocity=1), **QUICK)
    tables = changed(tables, x__tempering="cut", problem__releases=[{"at": ["x0"], "mass": 1}])
    u = plume([5.5, 11.5], TIMES[:, None], alpha=1.5, left=0.4, velocity=1, tempering=0.1)
    assert fit(tables, (TIMES, u)).values == pytest.approx({"cut": 0.1, "x0": 0.5}, rel=0.02)


def test_a_position_in_map_coordinates():
    east, medium = 5_400_000, {"alpha": 1.5, "left": 0.4, "velocity": 1}
    tables = changed(river({"x0": east + 2}, range=[east - 10, east + 50], **medium), **QUICK)
    tables["problem"]["releases"][0]["at"] = ["x0"]
    found = fit(changed(tables, output__probes=[[east + 6], [east + 12]]))
    assert found.values["x0"] == pytest.approx(east, abs=0.01)


@pytest.mark.usually(first=0)
def test_data_with_no_tempering_gives_exactly_none_and_one_warning():
    tables = river({"cut": 0.05, "v": 1.2}, alpha=1.48, left=0.4, tempering="cut")
    with pytest.warns(RuntimeWarning) as caught:
        found = fit(changed(tables, **QUICK), log=True)
    assert [str(each.message)[:23] for each in caught] == ["cut is at its bound, 0,"]
    assert found.values["cut"] == 0 and found.errors["v"] < 0.005


@pytest.mark.usually(first=0)
def test_ripples_ahead_of_a_front_do_not_lead_a_fit_of_logarithms():
    u = np.exp(-((np.array([6, 12]) - TIMES[:, None]) ** 2) / (1.6 * TIMES[:, None]))
    u /= np.sqrt(1.6 * np.pi * TIMES[:, None])
    tables = changed(river({"D": 0.3, "v": 1.2}, alpha=2), x__cells=150, time__steps=100, **DIRECT)
    with pytest.warns(RuntimeWarning) as caught:
        found = fit(tables, (TIMES, u), log=True)
    assert any("ripples around zero" in str(each.message) for each in caught)
    assert found.values == pytest.approx({"D": 0.4, "v": 1}, rel=0.02)


def test_an_outlier_is_named():
    u = curves(**TRUTH)
    u[40, 0] = -0.15
    with pytest.warns(RuntimeWarning, match=r"-0.15 at t = 17.4739, x = 6, lies far"):
        fit(changed(river({"D": 0.4}, alpha=1.5, velocity=1), **QUICK), (TIMES, u))


CASE = """\
# The river, in km and h
[define]
D   = 0.3   # from the last survey
v = 1
bed = { file = "bed.npy" }   # roughness

[x]
range = [ -10, 50 ]
cells = 240
alpha = 1.5
left = "D * bed"
velocity = "v"

[[problem.releases]]
at = [0]
mass = 1

[time]
end = 20
steps = 100

[output]
probes = [[6], [12]]  # bridges
"""


def test_the_command_writes_the_case_as_it_was_laid_out():
    Path("out").mkdir()
    Path("river.toml").write_text(CASE)
    np.save("bed.npy", np.ones(241))
    words = "--observed", save(), "--vary", "D=0.1:", "--vary", "v", "--output", "out/best.toml"
    done = wsld("fit", "river.toml", *words, "--set", "time.steps=120", ranks=3)
    text = Path("out/best.toml").read_text()
    D, v, _ = tomli.loads(text)["define"].values()
    assert [D, v] == pytest.approx([0.4, 1], rel=0.01)
    kept = CASE.replace("0.3 ", f"{D} ").replace("v = 1", f"v = {v}").replace("= 100", "= 120")
    assert text.partition("\n[fitted]\n")[0] == kept.replace("bed.npy", "../bed.npy")
    assert all(
        word in done.stdout for word in ("solve ", f"D = {D}", "+/-", "residual", "estimate")
    )
    assert done.stdout.count("finished") == 1 and not done.stderr
    assert Path("out/best.png").read_bytes().startswith(b"\x89PNG")
    wsld("check", "out/best.toml")
    assert "--force" in the_error(wsld("fit", "river.toml", *words, code=2))


def test_an_interrupted_fit_keeps_its_best_and_can_go_on():
    case = write_case(changed(river(OFF), **QUICK))
    words = "--observed", save(), "--vary", *OFF, "--output", "best.toml"
    with started(python("-m", "wsld_mpi", "fit", case, *words, ranks=2)) as process:
        wait_until(
            lambda: Path("best.toml").exists() and "1.95" not in Path("best.toml").read_text()
        )
        process.send_signal(signal.SIGUSR1)
        done = finish(process, 75)
    assert "warning: the fit was interrupted" in done.stderr and Path("best.png").exists()
    assert "interrupted" in Path("best.toml").read_text()
    assert not wsld("fit", "best.toml", *words, "--force", "--quiet").stdout
    text = Path("best.toml").read_text()
    assert "interrupted" not in text
    assert tomli.loads(text)["define"] == pytest.approx(TRUTH, rel=0.01)


@pytest.mark.usually(first=0)
def test_small_and_large_cases_on_several_ranks():
    assert on_ranks("fitting.py", 3).stdout.count("checked") == 3
    assert not list(Path().iterdir())


@pytest.mark.parametrize(
    "settings, options, said",
    [
        ({}, {"vary": ["d"]}, r"not in \[define\]; did you mean D"),
        ({"define__k": 1}, {}, "vary k: the case never uses it"),
        ({"define__D": "2 * a"}, {}, "vary D: must be a plain number"),
        ({}, {"vary": {"a": (1, 1.5)}}, "starts at 1.95, outside its bounds"),
        ({}, {"vary": {"a": (2, 1)}}, "lower bound must be below"),
        ({"define__n": 40, "time__steps": "n"}, {"vary": ["n"]}, "n: the case fails on both sides"),
        ({"output__probes": []}, {}, "output.probes: the case has none"),
        ({"output__probes": [[1]]}, {}, "1 column"),
        ({"time__end": 10}, {}, "reach from 1.3 to 19.9, but the run goes from 0 to 10"),
        ({}, {"observed": (TIMES[:1], [[1, 2]])}, "2 value.s. cannot fix 3"),
        ({}, {"weights": [1]}, "weights: expected 2"),
        ({}, {"flux": "x=50"}, "only the flux form"),
        ({"x__form": "flux"}, {"flux": "x=5"}, "choose one of x=-10, x=50"),
    ],
)
def test_refusals(settings, options, said):
    with pytest.raises(wsld_mpi.InputError, match=said):
        fit(changed(river(OFF), **settings), **options)


def test_a_model_that_lacks_the_tempering_of_its_data_gets_a_warning():
    u = curves(**TRUTH, cut=0.3) * np.random.default_rng(0).normal(1, 0.02, (len(TIMES), 2))
    with pytest.warns(RuntimeWarning, match="the residuals follow a pattern"):
        fit(changed(river(TRUTH), **QUICK), (TIMES, np.where(u > 1e-3, u, np.nan)), log=True)
