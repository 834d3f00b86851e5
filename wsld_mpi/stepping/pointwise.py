"""Integrate du/dt = rate(u, t) at every node at once, each node with its own substeps.

The method is Luan's exprb42 (2017): exponential Rosenbrock, of order 4. With J = ∂rate/∂u,

    U  = u + ¾h φ₁(¾hJ) rate(u)
    u⁺ = u + h φ₁(hJ) rate(u) + 32/9 h φ₃(hJ) D,   D = rate(U) − rate(u) − J (U − u).

It is exact for linear decay of any stiffness. The last term estimates the error. Where the
reaction is mild, one step of the classical Runge-Kutta method does as well at a fifth of the cost.

In `_substep`, `jacobian` is J, `defect` is D, and `drift` is ∂rate/∂t, which enters through φ₂.
"""

import math
from typing import Any

import numpy as np

from wsld_mpi import kernels
from wsld_mpi.errors import BlowUp
from wsld_mpi.grid import Array
from wsld_mpi.model.reaction import Rate

_NEGLIGIBLE = 1e-9  # of the solution's scale: just above the linear solver's noise
_TOLERANCE = 1e-4  # on the embedded second-order solution; the one that is kept is far better
_DIFFERENCE = 1e-5  # the cube root of round-off, which suits a difference of order 2
_MOST_SUBSTEPS = 2000  # a node that needs more is taken to blow up
_INSET = 1e-6  # of a step: inside any switch at its ends, and far below its error
_OFF_BEAT = 0.618  # the golden ratio, which no period of a rate divides evenly
_MILD = 0.05  # |hJ|; the classical method then errs by 3e-9 of u in a step, far tails included
_MILD_TOLERANCE = 1e-5  # on the terms of third order, which are 1e4 times that error


def slope(rate: Rate, u: Array, t: Any, value: Array, span: Any, scale: float) -> Array:
    """∂rate/∂u to second order, by differences that never cross u = 0."""
    size = np.abs(u) + np.minimum(np.abs(span * value), scale) + _NEGLIGIBLE * scale
    delta = np.copysign(_DIFFERENCE * size, u)
    return (4 * (rate(u + delta, t) - value) - (rate(u + 2 * delta, t) - value)) / (2 * delta)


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
    return bool((stray > _MILD_TOLERANCE * np.abs(u) + _NEGLIGIBLE * scale).any())


def _mild_step(rate: Rate, u: Array, t: float, h: float, scale: float) -> Array:
    """NaN at the nodes where it does not serve."""
    inset = _INSET * h  # the rate may switch just as the step starts or ends
    slopes = [rate(u, t + inset)]
    for ahead, later in ((h / 2, h / 2), (h / 2, h / 2), (h, h - inset)):
        slopes.append(rate(kernels.passes.combined(1, u, ahead, slopes[-1]), t + later))
    new, limits = np.empty(u.shape), (_MILD, _MILD_TOLERANCE, _NEGLIGIBLE * scale / 4)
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
        new, error = _substep(rate, u, t, step, scale, _DIFFERENCE * span * timed)
        error /= _TOLERANCE * (np.abs(u) + np.abs(new)) + _NEGLIGIBLE * scale / 4
        accepted = (error <= 1) & np.isfinite(new)
        if np.ndim(step) == 0 and accepted.all():
            return new
        rests = _is_at_rest(rate, u, t, scale)
        for share in (_OFF_BEAT, 0.75, 1) if timed and rests.any() else ():
            rests &= _is_at_rest(rate, u, t + share * step, scale)
        u = np.where(accepted & ~rests, new, u)
        done = done + (accepted | rests) * step
        remaining = np.where(done < span * (1 - 1e-13), span - done, 0)
        if not remaining.any():
            return u
        growth = np.fmin(np.fmax(0.8 / np.cbrt(error), 0.1), 5)
        growth = np.where(rests, 1e3, np.where(accepted, growth, np.minimum(growth, 0.8)))
        step = np.minimum(step * growth, remaining)
        if ((step < 1e-30 * span) & (remaining > 0)).any():
            break
    stuck = u[remaining > 0][0]
    dips = " u can dip below zero, so a formula may need max(u, 0) in its place." * bool(stuck < 0)
    raise BlowUp(
        f"problem.reaction: blows up or is not finite near u = {stuck:.6g}.{dips} If the solution "
        "should stay finite, take more steps or set time.tolerance"
    )


def _is_at_rest(rate: Rate, u: Array, t: Any, scale: float) -> Array:
    """Whether the rate pushes back from both sides, as where a sink runs dry."""
    return (rate(u - _NEGLIGIBLE * scale, t) >= 0) & (rate(u + _NEGLIGIBLE * scale, t) <= 0)


def _substep(rate: Rate, u: Array, t: Any, h: Any, scale: float, dt: float) -> tuple[Array, Array]:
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
    at_end = 2 * h * phi3 * defect(change, h * (1 - _INSET))
    return u + change, np.maximum(np.abs(correction), np.abs(at_end))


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
