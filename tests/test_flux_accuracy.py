"""The flux form against exact solutions and reference values."""

import numpy as np
import pytest
from field_cases import case, line
from problems import changed, solve, tolerating
from scipy.optimize import brentq
from scipy.special import erfc, erfcx, rgamma

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")

CLOSED = ["no-flux", "no-flux"]
SETTINGS = {
    "box": ("1", 0, CLOSED, "exp(-((x - 0.4) / 0.12)**2)", 0.1),
    "value": ("0.1", 1, [1, "outflow"], 0, 0.8),
    "flux": ("0.1", 1, [{"flux": 1}, "outflow"], 0, 0.8),
    "varying": ("(0.1 + 0.05 * sin(6 * x))", 1, [1, "outflow"], 0, 0.8),
}
# u at x = ¼, ½, ¾ and 1, by piecewise-linear finite volumes on a graded mesh; good to 2e-5, or to
# 1e-4 at α = 1.2 with flow. Last, the error that 256 cells may have.
REFERENCE = [
    ("box", 1.2, 0.5, [0.28752, 0.45035, 0.03554, 0.07973], 2e-5),
    ("box", 1.2, 1, [0.65583, 0.12591, 0.02717, 0.07030], 2e-5),
    ("box", 1.5, 0.5, [0.28614, 0.30753, 0.12543, 0.10189], 2e-5),
    ("box", 1.8, 1, [0.26644, 0.21633, 0.15704, 0.15000], 2e-5),
    ("box", 2, 0.5, [0.24615, 0.21846, 0.17924, 0.15968], 2e-5),
    ("value", 1.2, 0.5, [0.99540, 0.98063, 0.78132, 0.05121], 8e-3),
    ("value", 1.2, 1, [1.00000, 1.00000, 0.25046, 0.05872], 1e-2),
    ("value", 1.5, 0.5, [0.98794, 0.92974, 0.63254, 0.20628], 8e-4),
    ("value", 1.5, 1, [0.99783, 0.86036, 0.42126, 0.16110], 6e-4),
    ("value", 1.8, 1, [0.97314, 0.83858, 0.56484, 0.32918], 6e-5),
    ("value", 2, 0.5, [0.96822, 0.85914, 0.65029, 0.47189], 2e-5),
    ("flux", 1.2, 1, [1.00000, 1.00000, 0.25044, 0.05872], 1.8e-3),
    ("flux", 1.5, 0.5, [0.94785, 0.87355, 0.56823, 0.17939], 1e-3),
    ("flux", 1.5, 1, [0.99732, 0.84865, 0.40652, 0.15474], 1e-4),
    ("flux", 1.8, 0.5, [0.93917, 0.80507, 0.54646, 0.30817], 4e-5),
    ("varying", 1.5, 1, [0.97668, 0.80778, 0.51239, 0.19044], 4e-4),
    ("varying", 1.8, 0.5, [0.95640, 0.87676, 0.70025, 0.39528], 4e-5),
]


def reference_case(name, alpha, share):
    diffusion, velocity, ends, initial, end = SETTINGS[name]
    sides = {"left": f"{share} * {diffusion}", "right": f"{1 - share} * {diffusion}"}
    axis = line(0, 1, 256, alpha, velocity=velocity, boundary=ends, **sides)
    return case(axis, end, 400, initial=initial)


def orders(errors):
    return np.log2(np.divide(errors[:-1], errors[1:]))


@pytest.mark.parametrize(("name", "alpha", "share", "expected", "allowed"), REFERENCE)
@tolerating("the grid is too coarse for the flow")
def test_reference_values(name, alpha, share, expected, allowed):
    result = solve(reference_case(name, alpha, share), output__probes=[1])
    assert result.u[-1][64::64] == pytest.approx(expected, abs=allowed)
    assert result.probes.u[-1, 0] == pytest.approx(result.u[-1][-1], abs=1e-12)


def test_a_flow_toward_the_lower_end_is_the_mirror_image():
    tables = changed(reference_case("value", 1.6, 0.8), x__cells=48, time__steps=20)
    sides = {"x__left": tables["x"]["right"], "x__right": tables["x"]["left"]}
    mirrored = solve(tables, x__velocity=-1, x__boundary=["outflow", 1], **sides)
    assert mirrored.u[-1][::-1] == pytest.approx(solve(tables).u[-1], abs=1e-8)


def test_the_mittag_leffler_mode_of_a_closed_line():
    def series(z, beta=1):
        return sum(z**k * rgamma(1.7 * k + beta) for k in range(60))

    rate = brentq(lambda each: series(-each, 2), 5, 15)
    tables = case(line(0, 1, 8, 1.7, left=1, boundary=CLOSED), 0.1, 100)
    tables = changed(tables, problem__initial=lambda x: series(-rate * x**1.7), time__order=4)
    errors = []
    for cells in (32, 64, 128):
        result = solve(tables, x__cells=cells)
        exact = np.exp(-0.1 * rate) * series(-rate * result.x**1.7)
        errors.append(np.abs(result.u[-1] - exact).max())
    assert errors[-1] < 1e-5 and all(2 < order < 4.5 for order in orders(errors))


def ogata_banks(x, t, diffusion, decay=0.0):
    """Behind an inlet of value 1, at unit velocity."""
    speed, width = np.sqrt(1 + 4 * decay * diffusion), 2 * np.sqrt(diffusion * t)
    ahead, behind = (x - speed * t) / width, (x + speed * t) / width
    image = np.exp(x * (1 + speed) / (2 * diffusion) - behind**2) * erfcx(behind)
    return (np.exp(x * (1 - speed) / (2 * diffusion)) * erfc(ahead) + image) / 2


def test_ogata_and_banks_and_what_has_entered():
    result = solve(
        case(line(0, 4, 200, 2, riesz=0.05, velocity=1, boundary=[1, "outflow"]), 1, 400)
    )
    assert result.u[-1] == pytest.approx(ogata_banks(result.x, 1, 0.05), abs=3e-5)
    x = np.linspace(0, 4, 40001)
    entered = np.convolve(ogata_banks(x, 1, 0.05), [0.5, 0.5], "valid").sum() * x[1]
    assert result.diagnostics["inflow"][-1, 0, 0] == pytest.approx(entered, rel=1e-5)


@pytest.mark.parametrize("splitting", ["auto", "none"])
def test_a_strip_inlet_between_closed_sides_against_its_cosine_modes(splitting):
    strip = "(tanh((y - 0.2) / 0.05) - tanh((y - 0.5) / 0.05)) / 2"
    tables = case(line(0, 3, 96, 2, riesz=0.05, velocity=1, boundary=[strip, "outflow"]), 1, 100)
    tables["y"] = line(0, 1, 128, 2, riesz=0.02, boundary=CLOSED)
    result = solve(tables, scheme__splitting=splitting)
    y, exact = (np.arange(2000) + 0.5) / 2000, 0
    inlet = (np.tanh((y - 0.2) / 0.05) - np.tanh((y - 0.5) / 0.05)) / 2
    for wave in np.pi * np.arange(100):
        amplitude = (2 if wave else 1) * np.mean(inlet * np.cos(wave * y))
        along = ogata_banks(result.x, 1, 0.05, decay=0.02 * wave**2)
        exact += amplitude * np.outer(np.cos(wave * result.y), along)
    assert np.abs(result.u[-1] - exact).max() < 1e-3


@pytest.mark.parametrize("kinds", ["ff", "fv", "vf", "vv"])
def test_adi_has_order_2_with_data_that_vary_along_the_walls_and_in_time(kinds):
    u = "sin(3 * t + 1) * sin(2 * x + 1) * cos(2 * y + 0.5)"
    slopes = (
        "2 * sin(3 * t + 1) * cos(2 * x + 1) * cos(2 * y + 0.5)",
        "-2 * sin(3 * t + 1) * sin(2 * x + 1) * sin(2 * y + 0.5)",
    )
    x, y = (
        line(0, 1, 64, 2, riesz=1, form="flux", boundary=[u, u])
        | ({"boundary": [{"flux": f"-({slope})"}, {"flux": slope}]} if kind == "f" else {})
        for kind, slope in zip(kinds, slopes, strict=True)
    )
    source = f"3 * cos(3 * t + 1) * sin(2 * x + 1) * cos(2 * y + 0.5) + 8 * {u}"
    tables = case(x, 1, 10, initial=u, source=source, exact=u) | {"y": y}
    errors = [solve(tables, time__steps=n).diagnostics["max_error"][-1] for n in (20, 40, 80)]
    assert all(1.8 < order < 2.3 for order in orders(errors))


@pytest.mark.parametrize("as_data", [False, True])
def test_two_materials_in_a_row_pass_their_harmonic_mean(as_data):
    jump = 0.5 + as_data / 200  # midway between two nodes, where data has it
    riesz = 1 + 9 * (np.linspace(0, 1, 101) > jump) if as_data else "1 + 9 * (x > 0.5)"
    tables = case(line(0, 1, 100, 2, riesz=riesz, form="flux", boundary=[1, 0]), 10, 20)
    flux = solve(tables, time__damped_steps=20).diagnostics["end_flux"][-1, 0]
    assert flux == pytest.approx(np.array([1, -1]) / (jump + (1 - jump) / 10), rel=1e-6)


def test_a_flow_may_gather_u_against_a_closed_wall():
    tables = case(line(0, 1, 200, 2, riesz=0.02, velocity=1, boundary=CLOSED), 6, 600, initial=1)
    result = solve(tables)
    assert result.u[-1] == pytest.approx(50 * np.exp(50 * (result.x - 1)), abs=0.05)


@pytest.mark.parametrize("solver", [{}, {"method": "direct"}, {"matrix": "dense"}])
def test_a_stiff_local_sink_needs_no_short_step(solver):
    """A reactive barrier from x = ½ on. Before it u is linear, and in it a cosh."""
    axis = line(0, 1, 400, 2, riesz=1, boundary=[{"flux": 1}, "no-flux"])
    tables = case(axis, 3, 60, reaction="-1000 * u * (1 + sign(x - 0.5)) / 2") | {"solver": solver}
    depth = 1000**-0.5
    assert solve(tables).u[-1][0] == pytest.approx(0.5 + depth / np.tanh(0.5 / depth), rel=2e-3)


@tolerating()
def test_with_even_coefficients_and_zero_ends_both_forms_agree():
    axis = line(0, 1, 128, 1.5, left=0.8, right=0.2)
    tables = case(axis, 0.2, 100, initial="exp(-((x - 0.5) / 0.12)**2)")
    paper = solve(tables, scheme__walls="corrected").u[-1]
    assert solve(tables, x__form="flux").u[-1] == pytest.approx(paper, abs=1e-5)
