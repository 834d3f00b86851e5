"""Units, a background, the clock's zero and a mirror change no answer, estimate or warning.

To bring a new feature in, let `drawn` draw it. Its formulas then follow the clock and the mirror.
If it has an amount of u, a time or a point, name that key below. `--sweep N` tries more cases.
"""

import re
import warnings

import numpy as np
import pytest
from field_cases import case, line
from problems import changed, solve
from sweep import draw, draw_with_ends

import wsld_mpi

AMOUNTS = {"initial", "source", "reaction", "boundary", "flux", "mass", "rate"}  # in u's unit
LEVELS = {"initial", "boundary"}  # those among them that are values of u
TIMES = {"start", "end", "time"}
POINTS = {"at", "probes"}
WORDS = {"flux", "paper", "no-flux", "outflow", "periodic"}
UNIX = 1.7e9


def pytest_generate_tests(metafunc):
    if "seed" in metafunc.fixturenames:
        metafunc.parametrize("seed", range(metafunc.config.getoption("--sweep")))


def drawn(seed):
    """A small case of the sweep's. Every other one has the flux form, and can have a background."""
    chance = np.random.default_rng([seed, 2])
    dimension = 1 + (seed % 8 == 7)
    while True:
        tables = (draw, draw_with_ends)[seed % 2](int(chance.integers(1 << 30))).tables
        names = [name for name in "xyz" if name in tables]
        if len(names) == dimension and (seed % 2 == 0 or keeps_a_constant(tables)):
            break
    tables["time"] |= {"start": 0, "steps": int(chance.choice([4, 6, 12]))}
    if dimension == 1 and seed % 3 == 2:
        tables["time"]["tolerance"] = 1e-2
    tables["problem"].setdefault("initial", 0)
    for name in names:
        tables[name].setdefault("boundary", [0, 0])
        tables[name]["cells"] = min(tables[name]["cells"], 24 // dimension)
    tables["solver"] = {"method": "gmres" if seed % 8 in (0, 3) else "direct"}
    return tables | {"output": {"snapshots": 2, "probes": [[0.4] * len(names)]}}


def keeps_a_constant(tables):
    axes = [(name, tables[name]) for name in "xyz" if name in tables]
    return all(
        not re.search(rf"\b{name}\b", axis.get("velocity", ""))
        if axis.get("form") == "flux"
        else axis["alpha"] == 2
        for name, axis in axes
    )


def edited(value, change, key=None):
    """With change(key, value) in place of each number and formula."""
    if isinstance(value, dict):
        return {name: edited(each, change, name) for name, each in value.items()}
    if isinstance(value, list):
        return [edited(each, change, key) for each in value]
    return value if value in WORDS else change(key, value)


def substituted(tables, name, formula):
    def change(_, value):
        return re.sub(rf"\b{name}\b", f"({formula})", value) if isinstance(value, str) else value

    return edited(tables, change)


# Each gives the changed case, and the way back from its snapshots.


def scaled(tables, factor):
    def change(key, value):
        if key not in AMOUNTS:
            return value
        return f"{factor} * ({value})" if isinstance(value, str) else factor * value

    return edited(substituted(tables, "u", f"u / {factor}"), change), lambda u: u / factor


def raised(tables, level):
    def change(key, value):
        return f"{level} + ({value})" if key in LEVELS else value

    tables = edited(substituted(tables, "u", f"u - {level}"), change)
    for axis in (tables[name] for name in "xyz" if "velocity" in tables.get(name, {})):
        for side, end in enumerate(axis["boundary"]):
            if end == "no-flux" or isinstance(end, dict):  # the flow carries the background through
                own = 0 if end == "no-flux" else end["flux"]
                carried = f"{(1 - 2 * side) * level} * ({axis['velocity']})"
                axis["boundary"][side] = {"flux": f"{carried} + {own}"}
    return tables, lambda u: u - level


def delayed(tables, delay):
    tables = substituted(tables, "t", f"t - {delay}")
    return edited(tables, lambda key, value: value + delay if key in TIMES else value), lambda u: u


def mirrored(tables, name):
    """The boxes reach from 0 to 1."""
    tables, number = substituted(tables, name, f"1 - {name}"), "xyz".index(name)
    axis, other = tables[name], {"left": "right", "right": "left"}
    tables[name] = axis = {other.get(key, key): value for key, value in axis.items()}
    axis["boundary"] = (
        axis["boundary"] if axis["boundary"] == "periodic" else axis["boundary"][::-1]
    )
    if "velocity" in axis:
        axis["velocity"] = f"-({axis['velocity']})"
    for point in points_of(tables):
        point[number] = 1 - point[number]
    return tables, lambda u: np.flip(u, -1 - number)


def points_of(value, key=None):
    if key in POINTS and not isinstance(value[0], list):
        yield value
    elif isinstance(value, dict | list):
        for name, each in value.items() if isinstance(value, dict) else ((key, v) for v in value):
            yield from points_of(each, name)


def outcome(tables):
    """The snapshots, the estimate, and the warnings without their numbers and sides."""
    with warnings.catch_warnings(record=True) as said:
        warnings.simplefilter("always")
        result = wsld_mpi.solve(wsld_mpi.Case(**tables), estimate=True)
    number = r"-?\d[\d.]*(e[-+]\d+)?|left|right"
    words = sorted(re.sub(number, "#", str(each.message)) for each in said)
    return result.u[:], result.diagnostics["error_estimate"], words


@pytest.mark.usually(first=2)
def test_a_random_case_is_the_same_in_any_frame(seed):
    tables = drawn(seed)
    u, estimate, words = outcome(tables)
    # All at once, to save runs. After a failure, try them one by one.
    changes = [
        *[(raised, (500, -273.15)[seed // 4 % 2])] * keeps_a_constant(tables),
        (scaled, 10.0 ** (20, -20)[seed // 2 % 2]),
        (delayed, UNIX),
        (mirrored, "xy"[u.ndim - 2]),
    ]
    ways_back = []
    for change, amount in changes:
        tables, back = change(tables, amount)
        ways_back.append(back)
    found, other_estimate, other_words = outcome(tables)
    for back in reversed(ways_back):
        found = back(found)
    # A Unix clock rounds each time by 1e-7, which is 1e-5 of the shortest step.
    assert np.abs(found - u).max() <= 1e-4 * np.abs(u).max()
    assert other_estimate == pytest.approx(estimate, rel=0.01, abs=1e-4)
    assert other_words == words


def closed(cells):
    return line(0, 1, cells, 2, left=0.01, boundary=["no-flux", "no-flux"])


@pytest.mark.parametrize(
    "problem, expected",
    [
        ({"reaction": "3 * (1e16 - u)"}, 1e16 * (1 - np.exp(-3))),
        ({"source": 2e-8, "reaction": "-2e10 * u**2"}, 1e-9 * np.tanh(20)),
        ({"source": 5e-11, "reaction": "-5e13 * u**2"}, 1e-12 * np.tanh(50)),
    ],
)
def test_a_reaction_from_zero_finds_its_own_scale(problem, expected):
    assert solve(case(closed(16), 1, 10, **problem)).u[-1] / expected == pytest.approx(1, rel=1e-3)


@pytest.mark.filterwarnings("ignore:u fell to")  # in both units: the release ripples
def test_a_later_release_sets_the_scale_of_a_reaction():
    release = {"at": [0.5], "mass": 0.1, "time": 0.2}
    tables = case(closed(32), 1, 10, reaction="5 * u * (1 - u)", releases=[release])
    small, back = scaled(tables, 1e-6)
    np.testing.assert_allclose(back(solve(small).u[:]), solve(tables).u[:], atol=1e-6)


def test_a_tolerance_waits_for_a_pulse_whose_tail_underflows():
    axis = line(0, 10, 100, 2, riesz=0.01, boundary=[{"flux": "exp(-(t - 40)**2)"}, "no-flux"])
    found = solve(case(axis, 50, 50), time__tolerance=1e-5, solver__method="direct").diagnostics
    assert found["mass"][-1] == pytest.approx(np.sqrt(np.pi), rel=1e-6)
    assert found["substeps"].sum() < 5000


def test_a_tiny_value_at_an_end_is_as_none():
    axis = line(0, 1, 32, 2, right=0.0132, velocity=0.343)
    tables = changed(case(axis, 1, 100, initial="exp(-(x - 0.43)**2 / 0.035)"), scheme__order=1)
    tiny, none = (solve(tables, x__boundary=[0, value]).u[:] for value in (1e-12, 0))
    np.testing.assert_allclose(tiny, none, atol=1e-9)


def test_a_tolerance_resolves_a_release_on_a_unix_clock():
    release = {"at": [0.5], "mass": 1, "time": 0}
    tables = case(line(0, 1, 200, 2, left=0.001), 360, 2, releases=[release])
    tables = changed(tables, time__start=0, time__tolerance=1e-5, solver__method="direct")
    late = solve(delayed(tables, UNIX)[0]).u[-1]
    np.testing.assert_allclose(late, solve(tables).u[-1], atol=1e-9)
    assert late.max() == pytest.approx(2 * np.exp(-0.36 * np.pi**2), rel=0.01)  # the slowest wave


def test_a_well_is_sampled_no_more_often_on_a_unix_clock():
    def calls_and_state(start):
        times = []

        def rate(t):
            times.append(t)
            return 1 + 0.5 * np.sin(5 * (t - start))

        tables = case(line(0, 1, 20, 2, left=0.05), start + 1, 12)
        result = solve(tables, time__start=start, problem__wells=[{"at": [0.5], "rate": rate}])
        return len(times), result.u[-1]

    (calls, u), (late_calls, late_u) = calls_and_state(0), calls_and_state(UNIX)
    assert late_calls < 2 * calls
    np.testing.assert_allclose(late_u, u, atol=1e-5 * u.max())
