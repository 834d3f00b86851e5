import math
import runpy

import dense
import fourier
import numpy as np
import petsc_checks
import pytest
from commands import ROOT
from hypothesis import assume, given
from hypothesis import strategies as st
from problems import distance
from scipy.special import binom

from wsld_mpi import InputError, Operator
from wsld_mpi.operators.dispersion import Dispersion
from wsld_mpi.operators.shifts import DEFAULT_SHIFTS, resolve_shifts
from wsld_mpi.operators.stability import require_stable, unstable_angle
from wsld_mpi.operators.stencil import binomial_series, wsld_stencil
from wsld_mpi.parallel import launch

ALPHAS = st.floats(1.01, 2)
LISTED_TUPLES = [
    (1, 2, 1, 0, 1, 2, 1, -2),
    (1, 2, 1, 0, 1, -1, 1, -2),
    (1, 2, 1, -1, 1, 2, 1, -2),
    (1, 2, 1, -1, 1, -1, 1, -2),
    (1, 0, 1, -1, 1, 2, 1, -2),
    (1, 0, 1, -2, 1, 2, 1, -2),
    (1, -1, 1, -2, 1, 2, 1, -2),
]


@given(ALPHAS)
def test_lemma_2_1(a):
    closed_forms = [
        1,
        -4 * a / 3,
        a * (8 * a - 5) / 9,
        4 * a * (a - 1) * (7 - 8 * a) / 81,
        a * (a - 1) * (64 * a**2 - 176 * a + 123) / 486,
        2 * a * (a - 1) * (2 - a) * (64 * a**2 - 208 * a + 183) / 3645,
    ]
    q = wsld_stencil(a, {0: 1.0}).entries(0, 100_000)
    assert distance(q[:6], 1.5**a * np.array(closed_forms)) < 1e-14
    assert abs(q.sum()) < 1e-5


def test_far_coefficients_keep_their_digits():
    k = np.array([4000, 4095, 4096, 5000])
    np.testing.assert_allclose(binomial_series(1.3, k), binom(1.3, k) * (-1.0) ** k, rtol=1e-10)


def test_weights_of_the_default_tuple():
    expected = {1: 3 / 4, 2: -5 / 32, 0: 3 / 16, -2: 7 / 32}
    assert resolve_shifts(None, None).weights(1.5) == pytest.approx(expected)


@given(ALPHAS, st.sampled_from([2, 4, 8]).flatmap(lambda n: st.tuples(*[st.integers(-4, 4)] * n)))
def test_any_tuple_has_the_papers_weights(alpha, values):
    try:
        expected = dense.combine(values, alpha, lambda p: np.arange(-4, 5) == p)
    except ZeroDivisionError:
        assume(False)
    assume(np.abs(expected).max() < 1e3 and len(set(values)) >= len(values).bit_length())
    weights = resolve_shifts(None, values).weights(alpha)
    assert distance(np.array([weights.get(p, 0) for p in range(-4, 5)]), expected) < 1e-6


@given(ALPHAS, st.sets(st.integers(-5, 5), min_size=2, max_size=6))
def test_k_distinct_shifts_have_order_k(alpha, values):
    shifts = resolve_shifts(len(values), sorted(values))
    assert sum(shifts.weights(alpha).values()) == pytest.approx(1)
    # Cauchy's formula gives the Taylor coefficients of symbol / z^α, which must be 1, 0, 0, ….
    z = 0.2 * np.exp(2j * np.pi * np.arange(64) / 64)
    base = ((1.5 - 2 * np.exp(-z) + np.exp(-2 * z) / 2) / z) ** alpha
    ratio = base * sum(w * np.exp(p * z) for p, w in shifts.weights(alpha).items())
    taylor = np.fft.fft(ratio)[: len(values)] / 64 / 0.2 ** np.arange(len(values))
    assert distance(taylor, np.eye(len(values))[0]) < 1e-7


def test_the_tuple_that_is_zero_over_zero_takes_its_limit():
    values = (1, 2, 1, -1, 1, -1, 1, -2)
    found = Operator(1.5, 13, 1, left=1, shifts=values) @ np.eye(12)
    assert distance(found, dense.left_matrix(1.5 + 1e-7, 12, values)) < 1e-5


def test_the_papers_stable_families_and_our_defaults_are_stable():
    families = [(1, q) for q in (-6, -3, -2, 2, 3, 6)] + [(1, 2, 1, -2), (1, -3, 1, 5)]
    everything = [resolve_shifts(None, values) for values in families + LISTED_TUPLES]
    for shifts in everything + [resolve_shifts(order, None) for order in DEFAULT_SHIFTS]:
        for alpha in (1.001, 1.1, 1.3, 1.5, 1.7, 1.9, 2):
            assert unstable_angle(shifts, Dispersion(alpha)) is None, (shifts, alpha)


@pytest.mark.parametrize("values", [(1, 0), (1, -1)])
def test_a_verdict_of_unstable_matches_the_eigenvalues(values):
    matrix = dense.left_matrix(1.7, 200, values)
    assert np.linalg.eigvalsh(matrix + matrix.T).max() > 0
    with pytest.raises(InputError, match=r"unstable.*Shifts \[1, 2\] work"):
        require_stable(resolve_shifts(None, values), 1.7)


@pytest.mark.parametrize("order", [5, 6])
@pytest.mark.usually(first=0)
def test_the_search_finds_the_default_shifts(order):
    search = runpy.run_path(str(ROOT / "scripts/search_shifts.py"))["search"]
    assert search(order)[0][1] == DEFAULT_SHIFTS[order]


def test_operator_on_arrays_and_in_scipy():
    left, u = np.linspace(0, 2, 30), np.random.default_rng(1).normal(size=(30, 4))
    toeplitz = dense.left_matrix(1.4, 30) / 0.1**1.4
    matrix = left[:, None] * toeplitz + 3 * toeplitz.T
    operator = Operator(1.4, 31, 0.1, left=left, right=3)
    assert distance(operator @ u, matrix @ u) < 1e-11
    assert distance(operator.apply(1j * u.T), 1j * u.T @ matrix.T) < 1e-11
    assert distance(operator.as_linear_operator() @ u[:, 0], matrix @ u[:, 0]) < 1e-11
    assert distance(operator.as_linear_operator().T @ u, matrix.T @ u) < 1e-11
    with pytest.raises(InputError, match="30 interior nodes, not 4"):
        operator.apply(u)


@pytest.mark.parametrize("given", [petsc_checks.PLAIN, petsc_checks.CORRECTED])
@pytest.mark.parametrize("check", petsc_checks.CHECKS)
def test_its_matrix_and_pc_serve_petscs_own_solvers(check, given):
    check(petsc_checks.Pair(given, launch.start_mpi()))


def test_the_operator_takes_a_rate_for_each_side():
    given, x = {"left": 0.7, "right": 0.4, "tempering": (0.5, 2)}, np.linspace(-10, 10, 1601)[1:-1]
    k = np.linspace(-12, 12, 4801)
    waves = fourier.symbol(k, 1.4, **given) * np.exp(-(k**2) / 2 + 1j * k * x[::40, None])
    found = Operator(1.4, 1600, 0.0125, **given) @ np.exp(-(x**2) / 2)
    np.testing.assert_allclose(found[::40], waves.real.sum(1) * 0.005 / np.sqrt(2 * np.pi), 0, 2e-6)


def test_corrected_walls_give_the_mean_exit_time():
    x, riesz = np.linspace(-1, 1, 41)[1:-1], -1 / (2 * np.cos(0.75 * np.pi))
    operator = Operator(1.5, 40, 0.05, left=riesz, right=riesz, walls="corrected")
    np.testing.assert_allclose(operator @ ((1 - x**2) ** 0.75 / math.gamma(2.5)), -1, 1e-10)
    transposed = operator.as_linear_operator().T @ np.eye(39)
    np.testing.assert_allclose(transposed.T, operator @ np.eye(39), atol=1e-11)


@pytest.mark.parametrize(
    "given, said",
    [
        ({"tempering": -1}, "0 or more"),
        ({"tempering": (0, 6)}, "cannot resolve"),
        ({"walls": "fitted"}, "expected"),
        ({"walls": "corrected", "right": np.arange(19)}, "one ratio"),
        ({"walls": "corrected", "tempering": 4}, "up to 0.2"),
    ],
)
def test_the_operator_refuses(given, said):
    with pytest.raises(InputError, match=said):
        Operator(1.5, 20, 0.1, left=1, **given)
