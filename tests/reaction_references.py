"""Print the values that test_reactions.py expects. Nothing here uses the solver or its stencils.

Grünwald's shifted differences, which keep u positive, with a central flow. Strang's splitting
joins their matrix exponential to the reaction's exact solution. Two grids are extrapolated.
"""

import numpy as np
from scipy.linalg import expm, toeplitz
from scipy.special import binom


def logistic(u, t):
    return u / (u + (1 - u) * np.exp(-t))


def gompertz(u, t):
    return np.maximum(u, 0) ** np.exp(-t)


def square_decay(u, t):
    return u / (1 + t * u)


def peak_and_mass(cells, span, end, react, start, alpha=2, left=1, right=0, velocity=0):
    """`start(x, h)` also gives the values that the ends hold."""
    x, h = np.linspace(*span, cells + 1, retstep=True)
    k = np.arange(cells + 2)
    weights = binom(alpha, k) * (-1.0) ** k / h**alpha
    derivative = toeplitz(weights[1:], np.r_[weights[1], weights[0], np.zeros(cells - 1)])
    flow = (np.eye(cells + 1, k=1) - np.eye(cells + 1, k=-1)) / (2 * h)
    matrix = left * derivative + right * derivative.T - velocity * flow
    matrix[[0, -1]] = 0
    tau = end / (2 * cells)
    half_step, u = expm(tau / 2 * matrix), start(x, h)
    for _ in range(2 * cells):
        u = half_step @ react(half_step @ u, tau)
    return np.array([u.max(), h * (u.sum() - (u[0] + u[-1]) / 2)])


def in_a_stream(react, mass):
    return (-20, 40), 5, react, lambda x, h: mass / h * np.isclose(x, 0.1), 1.6, 0.9, 0.1, 1


CASES = {  # with the order of the differences
    "FISHER_INLET": (2, ((0, 100), 9, logistic, lambda x, h: 1.0 * (x == 0))),
    "FISHER_FRONT": (2, ((-100, 100), 30, logistic, lambda x, h: np.exp(-(x**2)))),
    "GOMPERTZ": (1, in_a_stream(gompertz, 10)),
    "SQUARE_DECAY": (1, in_a_stream(square_decay, 30)),
}

if __name__ == "__main__":
    for name, (order, case) in CASES.items():
        coarse, fine = (peak_and_mass(cells, *case) for cells in (600, 1200))
        correction = (fine - coarse) / (2**order - 1)
        print(name, "peak and mass:", fine + correction, "of which extrapolated:", correction)
