"""A small dense solver, written from the paper's formulas. It shares no code with the product."""

from functools import reduce

import numpy as np
from scipy.linalg import toeplitz
from scipy.special import binom

PAPER_SHIFTS = (1, 2, 1, 0, 1, 2, 1, -2)


def lubich(alpha, count):
    """q_k, the coefficients of (3/2)^α (1 − ζ)^α (1 − ζ/3)^α."""
    k = np.arange(count)
    grunwald = binom(alpha, k) * (-1.0) ** k
    return 1.5**alpha * np.convolve(grunwald, grunwald * (1 / 3) ** k)[:count]


def combine(shifts, alpha, single):
    """Equations (2.6) to (2.10), applied to single(p)."""
    if len(shifts) == 2:
        p, q = shifts
        return q / (q - p) * single(p) + p / (p - q) * single(q)
    half = len(shifts) // 2
    if half == 2:
        p, q, r, s = shifts
        weight = (3 * r * s + 2 * alpha) / (3 * (r * s - p * q))
    else:
        (a, b), (a_bar, b_bar) = _third_order(alpha, *shifts[:4]), _third_order(alpha, *shifts[4:])
        weight = a * b_bar / (a * b_bar - a_bar * b)
    first, second = combine(shifts[:half], alpha, single), combine(shifts[half:], alpha, single)
    return weight * first + (1 - weight) * second


def _third_order(alpha, p, q, r, s):
    b = 6 * p * q * r * s * (r + s - p - q) + 4 * alpha * (r * s * (r + s) - p * q * (p + q))
    return r * s - p * q, b + 9 * alpha * (r * s - p * q)


def left_matrix(alpha, size, shifts=PAPER_SHIFTS):
    q = lubich(alpha, size + 10)
    offsets = np.subtract.outer(np.arange(size), np.arange(size))
    return combine(shifts, alpha, lambda p: np.where(offsets + p >= 0, q[offsets + p], 0))


def _sample(field, mesh, t):
    names = dict(zip("xyz", mesh, strict=False)) | {"t": t}
    return (eval(str(field), vars(np) | names) + 0 * mesh[0]).ravel()


def _axis_matrix(axes, number, mesh, t):
    axis = axes[number]
    size, h = axis["cells"] - 1, np.ptp(axis["range"]) / axis["cells"]
    left = left_matrix(axis["alpha"], size) / h ** axis["alpha"]
    column = np.r_[0, -8, 1, np.zeros(size)][:size] / (12 * h)
    total = 0
    for key, matrix in {
        "left": left,
        "right": left.T,
        "velocity": -toeplitz(column, -column),
    }.items():
        factors = [matrix if a is axis else np.eye(a["cells"] - 1) for a in axes]
        total = total + _sample(axis.get(key, 0), mesh, t)[:, None] * reduce(np.kron, factors)
    return total


def hundsdorfer_verwer(parts, u, added):
    """In the stages of their book. The default in 3D where the axes do not commute."""
    weight, whole = 1 + 3**-0.5, 2 * sum(parts)

    def correct(stage, base):
        for part in parts:
            stage = np.linalg.solve(np.eye(len(u)) - weight * part, stage - weight * part @ base)
        return stage

    start = u + whole @ u + added
    first = correct(start, u)
    return correct(start + whole @ (first - u) / 2, first)


def solve(tables):
    """The interior of the final state, indexed [z, y, x]."""
    axes = [tables[name] for name in "xyz" if name in tables]
    nodes = [np.linspace(*axis["range"], axis["cells"] + 1)[1:-1] for axis in axes]
    mesh = np.meshgrid(*nodes, indexing="ij")
    problem, span = tables["problem"], tables["time"]
    tau, u = span["end"] / span["steps"], _sample(problem["initial"], mesh, 0)
    identity = np.eye(len(u))
    default = "hundsdorfer-verwer" if len(axes) == 3 else "peaceman-rachford"
    splitting = tables.get("scheme", {}).get("splitting", default)
    for step in range(span["steps"]):
        t = (step + 0.5) * tau
        parts = [tau / 2 * _axis_matrix(axes, number, mesh, t) for number in range(len(axes))]
        if splitting == "none":
            parts = [sum(parts)]
        implicit = reduce(np.matmul, [identity - part for part in parts])
        if step < span.get("damped_steps", 0):
            for when in (t, t + tau / 2):
                u = np.linalg.solve(implicit, u + tau / 2 * _sample(problem["source"], mesh, when))
        elif splitting == "douglas":
            added = tau * _sample(problem["source"], mesh, t)
            u = u + np.linalg.solve(implicit, 2 * sum(parts) @ u + added)
        elif splitting == "hundsdorfer-verwer":
            u = hundsdorfer_verwer(parts, u, tau * _sample(problem["source"], mesh, t))
        else:
            explicit = reduce(np.matmul, [identity + part for part in parts])
            u = np.linalg.solve(implicit, explicit @ u + tau * _sample(problem["source"], mesh, t))
    return u.reshape(mesh[0].shape).T
