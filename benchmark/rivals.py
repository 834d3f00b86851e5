"""What a researcher would write instead, with NumPy and SciPy alone, for the plume."""

import inspect
import time
from collections.abc import Callable, Iterator

import numpy as np
from scipy import fft
from scipy.sparse.linalg import LinearOperator, gmres

from wsld_mpi.grid import Array
from wsld_mpi.operators.shifts import resolve_shifts

_ALPHAS = (1.8, 1.9)


def pass_timer(cells: int) -> Callable[[], float]:
    """The unit of speed: a real FFT of length 2·cells and its inverse, over every line."""
    np.ones(3_000_000).sum()  # once this is freed, glibc keeps the temporaries below
    lines = np.random.default_rng(0).random((cells - 1, cells - 1))

    def once() -> float:
        began = time.perf_counter()
        for start in range(0, cells - 1, 32):
            fft.irfft(fft.rfft(lines[start : start + 32], 2 * cells), 2 * cells)
        return time.perf_counter() - began

    return lambda: min(once() for _ in range(max(2, 3072 // cells)))


def _plume(cells: int) -> tuple[Array, Array, Array]:
    """The interior nodes, the initial state and the source's shape, indexed [y, x]."""
    x = np.arange(1, cells) * 2 / cells
    dx, dy = x - 1.2, x[:, None] - 0.9
    source = np.exp(-((x - 0.6) ** 2 + (x[:, None] - 1.3) ** 2) / 0.03)
    return x, np.exp(-(dx**2 + dy**2 - dx * dy) / 0.025), source


def _parts(cells: int, alpha: float) -> tuple[Array, Array]:
    """A = diag(scale) × Toeplitz, as the scale and the entries from offset 1 − size."""
    h, size = 2 / cells, cells - 1
    left = resolve_shifts(None, None).stencil(alpha).entries(1 - size, 2 * size - 1)
    return h / 2 * np.arange(1, cells) ** alpha, left + 2 * left[::-1]


def step_matrix(cells: int, alpha: float) -> Array:
    scale, entries = _parts(cells, alpha)
    toeplitz = np.lib.stride_tricks.sliding_window_view(entries, cells - 1)[:, ::-1]
    return np.eye(cells - 1) - scale[:, None] * toeplitz


def dense_inverse(cells: int, steps: int) -> Iterator[tuple[float, Array]]:
    """Peaceman-Rachford with one GEMM a sweep. The time and state of set-up, then of each step."""
    _, u, source = _plume(cells)
    began = time.perf_counter()
    inverse_x, inverse_y = (np.linalg.inv(step_matrix(cells, alpha)) for alpha in _ALPHAS)
    yield time.perf_counter() - began, u
    tau = 2 / cells
    v = 2 * u - step_matrix(cells, _ALPHAS[1]) @ u
    for step in range(steps):
        began = time.perf_counter()
        w = (v + tau / 2 * np.cos(2 * (step + 0.5) * tau) * source) @ inverse_x.T
        w *= 2
        w -= v
        u = inverse_y @ w
        v = 2 * u - w
        yield time.perf_counter() - began, u


def scipy_gmres(cells: int, sampled: int) -> tuple[float, float, float]:
    """From a sample of lines: the time of a step, iterations a line, and the largest error."""
    size, (_, u, _) = cells - 1, _plume(cells)
    seconds, iterations, error = 0.0, [], 0.0
    for alpha in _ALPHAS:
        matrix, preconditioner = _scipy_operators(cells, alpha)
        for rhs in u[np.linspace(0.3 * size, 0.6 * size, sampled).astype(int)]:
            began = time.perf_counter()
            tolerance = "rtol" if "rtol" in inspect.signature(gmres).parameters else "tol"
            options = {tolerance: 1e-10, "atol": 0, "restart": 100, "callback_type": "pr_norm"}
            found, _ = gmres(
                matrix, rhs, rhs, M=preconditioner, callback=iterations.append, **options
            )
            seconds += time.perf_counter() - began
            error = max(
                error, np.abs(found - np.linalg.solve(step_matrix(cells, alpha), rhs)).max()
            )
    return seconds * size / sampled, len(iterations) / (2 * sampled), float(error)


def _scipy_operators(cells: int, alpha: float) -> tuple[LinearOperator, LinearOperator]:
    size, (scale, entries) = cells - 1, _parts(cells, alpha)
    spectrum = fft.rfft(np.roll(np.pad(entries, (0, 3)), 1 - size))
    strang = 1 - scale.mean() * fft.rfft(np.roll(entries[size // 2 :][:size], size // 2 + 1 - size))

    def multiply(x: Array) -> Array:
        return x - scale * fft.irfft(spectrum * fft.rfft(x, 2 * cells))[:size]

    def precondition(x: Array) -> Array:
        return fft.irfft(fft.rfft(x) / strang, size)

    return LinearOperator((size, size), multiply), LinearOperator((size, size), precondition)
