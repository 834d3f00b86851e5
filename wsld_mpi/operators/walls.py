"""The singular shape that a solution takes at an absorbing wall."""

import math

import numpy as np
from numpy.polynomial.polynomial import polyval
from scipy.special import comb, expit, gamma, rgamma, zeta

from wsld_mpi.grid import Array
from wsld_mpi.operators.dispersion import Sides
from wsld_mpi.operators.stencil import Stencil

WALL_NODES = 4  # one for each of three powers, and a spare one
NEAR_ROWS = 48  # three times the largest shift; beyond, the asymptotic formula serves
_WINDOW = 512  # cells; on the near rows it then differs from 1 by under 0.1%
_QUADRATURE_STEP = 0.25  # the trapezoidal rule in logit(y) is then exact to round-off


def wall_exponent(alpha: float, left_share: Array) -> Array:
    """The σ in [α − 1, 1] with p sin(π(α − σ)) = (1 − p) sin(πσ), where p = `left_share`."""
    sine = np.abs(left_share * math.sin(math.pi * alpha))
    return np.arctan2(sine, left_share * (1 - math.cos(math.pi * alpha)) - 1) / np.pi


def wall_profile(alpha: float, left_share: Array, cells: int, nodes: Array) -> tuple[Array, Array]:
    """w = x^σ (cells − x)^(α − σ) at `nodes`, and the constant (p D_left + (1 − p) D_right) w."""
    sigma = wall_exponent(alpha, left_share)
    cosines = left_share * np.cos(np.pi * (alpha - sigma)) + (1 - left_share) * np.cos(
        np.pi * sigma
    )
    return nodes**sigma * (cells - nodes) ** (alpha - sigma), math.gamma(1 + alpha) * cosines


def wall_columns(sides: Sides, flow: Stencil, share: float, distances: Array) -> Array:
    """Starting weights, in Lubich's manner, for the lower wall; mirror them for the upper.

    Near the wall a solution is a x^σ + b x^(σ+1) + c x^(σ+α) + …. Its first nodes give a, b and
    c, and the columns of those nodes take back the stencils' errors on these powers. Returns
    (2, WALL_NODES, rows) for the rows at `distances` from the wall: for p D_left + (1 − p) D_right
    with p = `share`, and for the first derivative.
    """
    stencil, alpha = sides[0], sides[0].power
    powers = float(wall_exponent(alpha, np.array(share))) + np.array([0, 1, alpha])
    left, right, first = errors_near_wall(sides, flow, powers)
    errors = np.zeros((2, len(powers), len(distances)))
    # Further out, only the left derivative feels the wall: Navot's Euler-Maclaurin formula.
    below, at, above = (stencil.matrix(distances, np.array([j]))[:, 0] for j in (1, 0, -1))
    tail = np.outer(zeta(-powers - 1), (above - below) / 2) - np.outer(zeta(-powers), at)
    errors[0] = share * tail
    near = distances <= NEAR_ROWS
    errors[:, :, near] = np.array([share * left + (1 - share) * right, first])[
        ..., distances[near] - 1
    ]
    return power_fit(powers) @ errors


def power_fit(powers: Array) -> Array:
    """(nodes, powers): what each of the first nodes adds to each power's coefficient.

    The fit has a spare node, which keeps it stable; as α → 1 two of the powers merge.
    """
    return np.linalg.pinv(np.arange(1.0, len(powers) + 2) ** powers[:, None], 1e-7)


def errors_near_wall(sides: Sides, flow: Stencil, powers: Array) -> tuple[Array, Array, Array]:
    """Exact less discrete left, right and first derivatives of x^power, on the first rows.

    Tempered, the left derivative of f is e^(−λx) D(e^(λx) f) − λ^α f − α λ^(α−1) f′, and the right
    one has −x for x. Their errors follow from the plain ones, to first order in λh.
    """
    plain, (near, far) = sides[0].plain, (each.fading for each in sides)
    left, right, first = _plain_errors(plain, flow, powers)
    if not (near or far):
        return left, right, first
    next_left, next_right, _ = _plain_errors(plain, flow, powers + 1)
    x = np.arange(1, NEAR_ROWS + 1)

    def drift(rate: float) -> Array:
        return (1 + rate * x) * plain.power * rate ** (plain.power - 1) * first

    left = left + near * next_left - drift(near)
    right = right + far * (2 * x * right - next_right) + drift(far)
    return np.exp(-near * x) * left, np.exp(-far * x) * right, first


def _plain_errors(stencil: Stencil, flow: Stencil, powers: Array) -> tuple[Array, Array, Array]:
    """The window (1 − s⁴)⁸, with s = x / _WINDOW, lets the right derivative exist."""
    alpha, k = stencil.power, np.arange(9)
    rows, nodes = np.arange(1, NEAR_ROWS + 1), np.arange(1, _WINDOW)
    mu, factors = (powers[:, None] + 4 * k)[:, None], comb(8, k) * (-1.0) ** k
    s = rows[:, None] / _WINDOW
    left = (factors * gamma(mu + 1) * rgamma(mu + 1 - alpha) * s ** (mu - alpha)).sum(axis=-1)
    first = (factors * mu * s ** (mu - 1)).sum(axis=-1)
    # D_right f = −∫ f‴(y) (y − s)^(2−α) dy / Γ(3 − α), by the trapezoidal rule in logit(y).
    along = expit(np.arange(-40, 20, _QUADRATURE_STEP))
    y, terms = s + (1 - s) * along, (factors * mu * (mu - 1) * (mu - 2))[:, 0]
    third = y ** (powers[:, None, None] - 3) * polyval(y**4, terms.T)
    integral = third @ (along ** (3 - alpha) * (1 - along)) * _QUADRATURE_STEP
    right = -integral * (1 - s[:, 0]) ** (3 - alpha) * rgamma(3 - alpha)
    values = nodes ** powers[:, None] * (1 - (nodes / _WINDOW) ** 4) ** 8

    def error(exact: Array, part: Stencil) -> Array:
        return (
            exact * _WINDOW ** (powers[:, None] - part.power) - values @ part.matrix(rows, nodes).T
        )

    return error(left, stencil), error(right, stencil.mirror()), error(first, flow)
