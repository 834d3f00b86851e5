"""Integrate du/dt = rate(u, t) at every node at once, each node with its own substeps.

The method is Luan's exprb42 (2017): exponential Rosenbrock, of order 4. With J = ∂rate/∂u,

    U  = u + ¾h φ₁(¾hJ) rate(u)
    u⁺ = u + h φ₁(hJ) rate(u) + 32/9 h φ₃(hJ) D,   D = rate(U) − rate(u) − J (U − u).

It is exact for linear decay of any stiffness. The last term estimates the error. Where the
reaction is mild, one step of the classical Runge-Kutta method does as well at a fifth of the cost.

It needs a slope, so it fails on a kink that is stiffer than a difference can resolve. But a node
never passes a point at which its rate turns. Where such a point is near, bisection finds it.

In `_substep`, `jacobian` is J, `defect` is D, and `drift` is ∂rate/∂t, which enters through φ₂.
"""

import math
from typing import Any

import numpy as np

from wsld_mpi import kernels
from wsld_mpi.grid import Array
from wsld_mpi.model.reaction import Rate

_NEGLIGIBLE = 1e-9  # of the solution's scale: just above the linear solver's noise
_TOLERANCE = 1e-4  # on the embedded second-order solution; the one that is kept is far better
_DIFFERENCE = 1e-5  # the cube root of round-off, which suits a difference of order 2
_MOST_SUBSTEPS = 2000  # a node that needs more is taken to blow up
_INSET = 1e-6  # of a step: inside any switch at its ends, and far below its error
_OFF_BEAT = 0.618  # the golden ratio, which no period of a rate divides evenly
_NEAR = (
    0.1  # of a node's size: two points of rest seldom lie closer, and a kink must be met by then
)
_DROP = 0.5  # of a rate; a smooth one seldom falls so far within _NEAR, and bisection is dear
_ROUND_OFF = 1e-15
_MILD = 0.05  # |hJ|; the classical method then errs by 3e-9 of u in a step, far tails included
_MILD_TOLERANCE = 1e-5  # on the terms of third order, which are 1e4 times that error


class Stuck(Exception):
    """A node cannot be followed beyond this value."""


def slope(rate: Rate, u: Array, t: Any, value: Array, span: Any, scale: float) -> Array:
    """∂rate/∂u to second order, on the side to which a node moves, but never across u = 0."""
    size = np.minimum(np.abs(u), scale) + np.minimum(np.abs(span * value), scale)
    delta = _DIFFERENCE * (size + _NEGLIGIBLE * scale)
    delta = np.copysign(delta, np.where(np.abs(u) > 2 * delta, value, u))
    return (4 * (rate(u + delta, t) - value) - (rate(u + 2 * delta, t) - value)) / (2 * delta)


def implicit_euler(rate: Rate, u: Array, t: Any, h: Any, far: Array, scale: float) -> Array:
    """The v = u + h rate(v) between u and `far`, by bisection. It errs toward u."""
    near, toward = u, np.sign(far - u)
    resolution = _ROUND_OFF * (np.abs(u) + _NEAR * scale) / 4
    while (np.abs(far - near) > resolution + _ROUND_OFF * np.abs(near) / 4).any():
        middle = (near + far) / 2
        is_short = toward * (u - middle + h * rate(middle, t)) > 0
        near, far = np.where(is_short, middle, near), np.where(is_short, far, middle)
    return near


def integrate(rate: Rate, u: Array, start: float, span: float, scale: float, timed: bool) -> Array:
    """`scale` is a typical size of u, and `timed` says whether the rate depends on t."""
    new = _mild_step(rate, u, start, span, scale)
    if math.isfinite(new.sum()):
        return new
    return np.where(np.isfinite(new), new, in_substeps(rate, u, start, span, scale, timed))


def is_uneven_in_time(rate: Rate, u: Array, t: float, h: float, scale: float) -> bool:
    """Whether the rate strays between the three times at which a mild step takes it."""
    first, between, middle = (rate(u, t + share * h) for share in (_INSET, _OFF_BEAT / 2, 0.5))
    stray = h * np.abs(between - first - _OFF_BEAT * (middle - first))
    return bool(
        (stray > _MILD_TOLERANCE * np.minimum(np.abs(u), scale) + _NEGLIGIBLE * scale).any()
    )


def _mild_step(rate: Rate, u: Array, t: float, h: float, scale: float) -> Array:
    """NaN at the nodes where it does not serve."""
    inset = _INSET * h  # the rate may switch just as the step starts or ends
    slopes = [rate(u, t + inset)]
    for ahead, later in ((h / 2, h / 2), (h / 2, h / 2), (h, h - inset)):
        slopes.append(rate(kernels.passes.combined(1, u, ahead, slopes[-1]), t + later))
    new, limits = np.empty(u.shape), (_MILD, _MILD_TOLERANCE, 2 * scale, _NEGLIGIBLE * scale / 4)
    given = (each.ravel() for each in (u, *slopes))
    kernels.passes.finish_runge_kutta(*given, h, *limits, new.reshape(-1))
    return new


def in_substeps(
    rate: Rate, u: Array, start: float, span: float, scale: float, timed: bool
) -> Array:
    done: Any = 0.0
    step: Any = span
    for _ in range(_MOST_SUBSTEPS):
        t = start + done
        new, error, is_bent = _substep(rate, u, t, step, scale, _DIFFERENCE * span * timed)
        error /= _allowed(u, new, scale)
        accepted = (error <= 1) & np.isfinite(new)
        rests = is_bent | ~accepted
        if np.ndim(step) == 0 and not rests.any():
            return new
        rest, elapsed = u, 0.0
        for share in (0.25, 0.75, 1) if timed else (1,):  # the rate may change in between
            if rests.any():
                when = t + (share - _INSET) * step
                part = (share - elapsed) * step
                rest, rests = _at_rest(rate, rest, when, part, scale, rests, timed)
            elapsed = share
        u = np.where(rests, rest, np.where(accepted, new, u))
        done = done + (accepted | rests) * step
        remaining = np.where(done < span * (1 - 1e-13), span - done, 0)
        if not remaining.any():
            return u
        growth = np.fmin(np.fmax(0.8 / np.cbrt(error), 0.1), 5)
        growth = np.where(rests, 1e3, np.where(accepted, growth, np.minimum(growth, 0.8)))
        step = np.minimum(step * growth, remaining)
        if ((step < 1e-30 * span) & (remaining > 0)).any():
            break
    raise Stuck(float(u[remaining > 0][0]))


def _allowed(u: Array, new: Array, scale: float) -> Array:
    return _TOLERANCE * np.minimum(np.abs(u) + np.abs(new), 2 * scale) + _NEGLIGIBLE * scale / 4


def _at_rest(
    rate: Rate, u: Array, t: Any, h: Any, scale: float, asked: Array, timed: bool
) -> tuple[Array, Array]:
    """Where nodes come to rest within h, and which of those `asked` do.

    A kink that moves pushes a node along, whose rate then only drops there, without turning.
    """
    move = h * rate(u, t)
    toward, near = np.sign(move), _NEAR * (np.minimum(np.abs(u), scale) + _TOLERANCE * scale)
    far = u + toward * np.minimum(np.abs(move), near)
    turns = asked & (toward * rate(far, t) <= timed * _DROP * np.abs(move) / h)
    if not turns.any():
        return u, turns
    rest = implicit_euler(rate, u, t, h, np.where(turns, far, u), scale)
    margin = _allowed(rest, rest, scale)
    below, above, change = h * rate(rest - margin, t), h * rate(rest + margin, t), rest - u
    # Where the rate falls by more than the node's own, implicit Euler errs by about the margin.
    is_pushed = timed & (above < change) & (change < below) & (below - above > np.abs(change))
    return rest, turns & (is_pushed | ((below >= 0) & (above <= 0)))


def _substep(
    rate: Rate, u: Array, t: Any, h: Any, scale: float, dt: float
) -> tuple[Array, Array, Array]:
    """The new values, their errors, and where the rate was far from its tangent."""
    value = rate(u, t)
    jacobian = slope(rate, u, t, value, h, scale)
    drift = (rate(u, t + dt) - value) / dt if dt else 0.0

    def defect(change: Array, elapsed: Any) -> Array:
        return rate(u + change, t + elapsed) - value - jacobian * change - elapsed * drift

    inner = 0.75 * h
    phi1, phi2, _ = phi(inner * jacobian)
    inner_defect = defect(inner * (phi1 * value + inner * phi2 * drift), inner)
    phi1, phi2, phi3 = phi(h * jacobian)
    correction = 32 / 9 * h * phi3 * inner_defect
    change = h * (phi1 * value + h * phi2 * drift) + correction
    # Only the defect at the end shows a jump of the rate in the last quarter.
    last, new = h * (1 - _INSET), u + change
    at_end = defect(change, last)
    # A node that leaves a stiff zone keeps that defect, so the slope out there must damp it.
    beyond = np.copysign(_allowed(u, new, scale), at_end)
    ahead = (defect(change + beyond, last) - at_end) / beyond + jacobian
    kept = np.fmax(2 * np.abs(phi3), 1 / (3 - np.minimum(h * ahead, 0)))
    missed = h * np.abs(at_end)
    is_bent = missed > h * (np.abs(value) + h * np.abs(drift)) / 2 + _NEGLIGIBLE * scale
    return new, np.maximum(np.abs(correction), kept * missed), is_bent


def phi(z: Array) -> tuple[Array, Array, Array]:
    """φ_k(z) = Σ z^j / (j + k)! for k = 1, 2, 3."""
    phi3 = np.full_like(z, 1 / math.factorial(10))
    for k in range(9, 2, -1):
        phi3 *= z
        phi3 += 1 / math.factorial(k)
    phi2 = z * phi3 + 0.5
    phi1 = z * phi2 + 1
    large = np.abs(z) > 0.1  # below this, eight terms of the series reach round-off
    if large.any():
        np.divide(np.expm1(z), z, out=phi1, where=large)
        np.divide(phi1 - 1, z, out=phi2, where=large)
        np.divide(phi2 - 0.5, z, out=phi3, where=large)
    return phi1, phi2, phi3
