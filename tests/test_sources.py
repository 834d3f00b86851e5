import math

import numpy as np
import pytest
from commands import assert_same_run, run, the_error, unbroken, write_case
from field_cases import NARROW, PULSE, case, line, spill
from problems import changed, distance, order, solve, tolerating
from scipy.special import erfc

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")
WIDE = line(-40, 40, 160, 2, riesz=0.1)
SHAPE = "exp(-x**2 / 8) / sqrt(8 * pi)"


def mass(tables, **settings):
    return solve(tables, **settings).diagnostics["mass"][-1]


@pytest.mark.parametrize("steps", [1, 100, 250])
@tolerating("the solution overshot")
def test_a_pulse_between_half_steps(steps):
    assert mass(PULSE, time__steps=steps) == pytest.approx(1, rel=0.002)


SIGNALS = {
    "(t > 1.234) * (t < 1.235)": 0.001,
    "abs(t - 3.3) < 1e-7": 2e-7,
    "(t - 7)**2 < 1e-10": 2e-5,
    "(t > 2) * exp(-50 * (t - 2))": 0.02,
    "max(0, 1 - 100 * abs(t - 4.321))": 0.01,
    "t - floor(t) < 0.001": 0.01,
    "sin(200 * pi * t) > 0.5": 10 / 3,
    "where(t < 0.77, t**2, 0)": 0.77**3 / 3,
}


@pytest.mark.parametrize("signal", SIGNALS)
@pytest.mark.parametrize("steps", [1, 7])
def test_a_switch_is_integrated_for_any_number_of_steps(signal, steps):
    for problem in ({"source": f"({signal}) * {SHAPE}"}, {"wells": [{"at": 0.3, "rate": signal}]}):
        assert mass(case(WIDE, 10, steps, **problem)) == pytest.approx(SIGNALS[signal], rel=1e-6)


@pytest.mark.parametrize(
    "settings",
    [
        {"problem__source": "(t < 2.5) * exp(-(x - t)**2 / 8) / sqrt(8 * pi)"},
        {"problem__source": lambda x, t: (t < 2.5) * np.exp(-(x**2) / 8) / math.sqrt(8 * math.pi)},
        {"problem__wells": [{"at": [1], "rate": lambda t: 25 * (3.1 < t < 3.2)}]},
        {"problem__wells": [{"at": [1], "rate": "t / 20"}], "time__order": 4},
        {"problem__source": f"(t < 2.5) * {SHAPE}", "problem__reaction": "-1e-12 * u**2"},
        {"problem__source": f"(t < 2.5) * {SHAPE}", "time__damped_steps": 2},
        {"problem__source": f"(t < 2.5) * {SHAPE}", "time__tolerance": 1e-3},
    ],
)
def test_mass_is_kept_beside_other_features(settings):
    assert mass(case(WIDE, 10, 3), **settings) == pytest.approx(2.5, rel=1e-6)


def test_wells_whose_rates_differ_only_in_numbers_each_keep_their_own():
    """Smooth, switching, too fast for a fixed rule, and constant; then against each alone."""
    ks = np.linspace(0.3, 9.1, 300)
    rates = {f"{k} * (1 + sin({k} * t))": 10 * k + 1 - math.cos(10 * k) for k in ks}
    rates |= {f"t * (t < {k})": k**2 / 2 for k in ks[::30]}
    rates |= {"2 * (1 + sin(900 * t))": 20 + (1 - math.cos(9000)) / 450, "3": 30}
    wells = [{"at": n / 20 - 8, "rate": rate} for n, rate in enumerate(rates)]
    assert mass(case(WIDE, 10, 7, wells=wells)) == pytest.approx(sum(rates.values()), rel=1e-8)

    def final(some):
        return solve(case(WIDE, 10, 7, wells=some), time__damped_steps=0).u[-1]

    few = wells[100:300:70]
    assert final(few) == pytest.approx(sum(final([well]) for well in few), abs=1e-6)


def test_a_source_with_no_switch_is_taken_at_the_half_step():
    assert mass(case(WIDE, 1, 4, source=f"t**2 * {SHAPE}")) == pytest.approx(1 / 3 - 1 / 192)


def test_a_source_between_the_nodes_warns_and_a_well_cures_it():
    with pytest.warns(RuntimeWarning, match=r"too coarse for problem.source.*problem.wells"):
        solve(NARROW)
    well = [{"at": [12.5], "rate": 1}]
    assert mass(NARROW, problem__source=0, problem__wells=well) == pytest.approx(10, rel=1e-3)


@pytest.mark.parametrize("key", ["problem__source", "x__boundary"])
@pytest.mark.usually(first=0)
def test_a_smooth_pulse_between_the_steps_warns_and_a_tolerance_cures_it(key):
    pulse = "exp(-((t - 3.2) / 0.02)**2)"
    settings = {key: f"{pulse} * {SHAPE}" if "source" in key else [pulse, 0]}
    with pytest.warns(RuntimeWarning, match="steps are too long for .*time.tolerance"):
        solve(case(WIDE, 4, 4), **settings)
    expected = mass(case(WIDE, 4, 1000), **settings)
    found = mass(case(WIDE, 4, 4), time__tolerance=1e-4, **settings)
    assert found == pytest.approx(expected, rel=0.01)


def test_a_well_against_its_exact_solution():
    result = solve(case(line(-10, 10, 400, 2, riesz=1), 1, 40, wells=[{"at": [0], "rate": 2}]))
    x = np.abs(result.x)
    exact = 2 * np.exp(-(x**2) / 4) / math.sqrt(math.pi) - x * erfc(x / 2)
    assert distance(result.u[-1][x > 1], exact[x > 1]) < 2e-4
    assert distance(result.u[-1], exact) < 0.02


def test_a_later_release_keeps_order_two_wherever_it_falls():
    exact = "exp(-x**2 / (4 * (t - 0.3137))) / sqrt(4 * pi * (t - 0.3137))"
    releases = [{"at": [0], "mass": 1, "time": 0.3137}]
    tables = case(line(-10, 10, 800, 2, riesz=1), 1, 1, releases=releases, exact=exact)
    errors = [solve(tables, time__steps=n).diagnostics["max_error"][-1] for n in (20, 80)]
    assert errors[1] < 1e-4 and 1.6 < order(*errors) / 2 < 2.4


def test_releases_outside_the_run_are_skipped_with_a_note():
    releases = [{"at": [0], "mass": 2**k, "time": t} for k, t in enumerate((-1, 0, 0.5, 1, 2))]
    result = solve(case(WIDE, 1, 10, releases=releases))
    assert result.diagnostics["mass"] == pytest.approx([2] * 6 + [6] * 5)
    assert result.message.count("is skipped") == 3


@pytest.mark.usually(first=0)
def test_wells_and_releases_resume_on_other_ranks():
    tables = case(
        line(0, 8, 16, 1.7, riesz=0.2, velocity=0.1),
        2,
        4,
        wells=[{"at": [3.3, 4.1], "rate": "t > 0.7"}],
        releases=[{"at": [4.4, 3.9], "mass": 1, "time": t} for t in (0.5, 1.2)],
    )
    tables |= {"y": line(0, 8, 15, 2, riesz=0.2), "output": {"probes": [[4, 4]], "snapshots": 2}}
    name = unbroken(tables)
    for ranks in (3, 2, 1):
        run(name, "--resume", "--wall-time", "0s", ranks=ranks, code=75)
    run(name, "--resume", ranks=3)
    assert_same_run("case.h5", "unbroken.h5")


@pytest.mark.parametrize(
    "settings, cause",
    [
        ({"problem__wells": [{"at": [0], "rate": "x"}]}, "wells: rate: depends on x"),
        ({"problem__wells": [{"at": [0]}]}, "rate: is missing"),
        ({"problem__wells": [{"at": [40], "rate": 1}]}, "on a wall"),
        ({"problem__wells": [{"at": [0], "rate": "log(t - 5)"}]}, "rate: is not finite"),
        ({"problem__releases": spill(1, 0), "time__start": 0.5}, "needs a time"),
        ({"problem__source": "floor(1e7 * t)"}, "switches more than"),
    ],
)
def test_bad_points_and_signals_are_refused(settings, cause):
    assert cause in the_error(run(write_case(changed(case(WIDE, 1, 2), **settings)), code=2))
