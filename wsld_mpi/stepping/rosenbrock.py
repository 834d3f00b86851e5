"""Integrate the reactions of several species at many nodes at once, each with its own substeps.

A mild node takes one classical Runge-Kutta step. The others take RODAS3 (Sandu et al., 1997), an
L-stable Rosenbrock method of order 3. With J = ∂f/∂u and S = 2/h − J:

    S k₁ = f(u) + h/2 f_t             S k₃ = f(u + 2k₁) + (k₁ − k₂)/h
    S k₂ = f(u) + 4k₁/h + 3h/2 f_t    S k₄ = f(u + 2k₁ + k₃) + (k₁ − k₂ − 8/3 k₃)/h

Then u⁺ = u + 2k₁ + k₃ + k₄, and k₄ estimates the error. Arrays are shaped (species, nodes).
"""

from dataclasses import dataclass, replace

import numpy as np

from wsld_mpi import kernels
from wsld_mpi.case.setup import Span
from wsld_mpi.grid import Array
from wsld_mpi.model.mixture import Rates
from wsld_mpi.model.state import SMALLEST_SCALE

TOLERANCE = 1e-5  # on the embedded solution of order 2; the one that is kept is ten times better
_NEGLIGIBLE = 1e-9  # of a species' scale: just above the linear solver's noise
_MILD = 1e-3  # of the terms of third order; the classical method then errs by under 1e-6
_DIFFERENCE = 1e-7  # about the root of round-off
_ROUNDING = 1e-6  # the most of a conserved sum's terms that differences and solves can lose
_INSET = 1e-6  # of a step: inside any switch at its ends, and far below its error
_SEEDING = 1e-6  # of a step: a species that rises from exactly 0 has no size to be judged by yet
_MOST_SUBSTEPS = 5000  # a node that needs more is taken to blow up


class StuckAt(Exception):
    """A node cannot be followed beyond these values."""


@dataclass(frozen=True)
class Flow:
    """du/dt = R(u) / M + feed, at some of a slab's nodes."""

    rates: Rates
    inverse: Array | None  # 1 / M, if it is not 1. Where it is 0, an end holds the species.
    feed: Array
    scales: Array  # (species, 1): a typical size of each
    conserved: Array  # (sums, species), of R
    is_stiff: bool  # at many nodes, which an explicit step would not always show
    at: Array | None = None  # which nodes, if not all

    def reaction(self, u: Array, t: Array | float, rows: Array | None = None) -> Array:
        """R, at least in those rows."""
        return (
            self.rates.restoring(u, t, self.at)
            if self.is_stiff
            else self.rates(u, t, self.at, rows)
        )

    def __call__(self, u: Array, t: Array | float) -> Array:
        values = self.by_capacity(self.reaction(u, t))
        return np.add(values, self.feed, out=values)

    def by_capacity(self, values: Array) -> Array:
        return values if self.inverse is None else np.where(self.inverse, self.inverse * values, 0)

    def only(self, nodes: Array) -> "Flow":
        """`nodes` is a mask."""
        inverse = None if self.inverse is None else self.inverse[:, nodes]
        at = np.flatnonzero(nodes) if self.at is None else self.at[nodes]
        return replace(self, inverse=inverse, feed=self.feed[:, nodes], at=at)

    def jacobian(
        self, u: Array, t: Array | float, h: Array | float, rates: Array, is_exact: bool = False
    ) -> Array:
        """As (changed species, species, nodes). `rates` is R(u), and h the step ahead."""
        found, known = np.zeros((len(u), *u.shape)), self.scales > SMALLEST_SCALE
        # Too small a nudge of a rare species would drown in the rounding of what feeds it.
        moves = np.minimum(
            h * np.abs(self.by_capacity(rates)), np.where(known, self.scales, np.inf)
        )
        nudges = _DIFFERENCE * (np.abs(u) + _MILD * moves + _DIFFERENCE * self.scales)
        for number, rows in enumerate(self.rates.uses.T):
            nudged = u.copy()
            nudged[number] += nudges[number]
            column = self.reaction(nudged, t, rows) - rates
            column[~rows & (not self.is_stiff)] = 0
            column /= nudged[number] - u[number]
            if is_exact:  # else a stiff rate's rounding would leak into the slow sums
                column = self.conserving(column, np.abs(column))
            found[number] = self.by_capacity(column)
        return found

    def conserving(self, gains: Array, sizes: Array) -> Array:
        """`gains` of mass, less what the rounding of such `sizes` added to the conserved sums."""
        directions: list[Array] = []
        shares = np.divide(gains, sizes, out=np.zeros(gains.shape), where=sizes > 0)
        excess = np.zeros(gains.shape)
        for weights in self.conserved:
            direction = weights[:, None] * sizes
            direction /= np.abs(direction).max(axis=0) + 1e-300
            for other in directions:
                direction -= (direction * other).sum(axis=0) * other
            length = np.sqrt((direction * direction).sum(axis=0))
            directions.append(direction / np.where(length > _ROUNDING, length, np.inf))
            excess += (directions[-1] * shares).sum(axis=0) * directions[-1]
        return gains - sizes * excess * (np.abs(excess).max(axis=0) < _ROUNDING)


def integrate(flow: Flow, u: Array, span: Span, tolerance: float) -> Array:
    new = np.full(u.shape, np.nan) if flow.is_stiff else _mild_step(flow, u, span)
    if not np.isfinite(new.sum()):
        hard = ~np.isfinite(new).all(axis=0)
        own, old = flow.only(hard), u[:, hard]
        found = _in_substeps(own, old, span, tolerance)
        fed, inverse = old + span.length * own.feed, 1.0 if own.inverse is None else own.inverse
        gains, sizes = (found - fed) / inverse, (np.abs(old) + np.abs(found)) / inverse
        mended = found + inverse * (own.conserving(gains, sizes) - gains)
        new[:, hard] = np.where(np.isfinite(mended).all(axis=0), mended, found)
    return new


def _mild_step(flow: Flow, u: Array, span: Span) -> Array:
    """NaN where it does not serve."""
    t, h, new = span.start, span.length, np.empty(u.shape)
    slopes = [flow(u, t + _INSET * h)]
    for ahead, later in ((h / 2, h / 2), (h / 2, h / 2), (h, h - _INSET * h)):
        slopes.append(flow(kernels.passes.combined(1, u, ahead, slopes[-1]), t + later))
    for number, scale in enumerate(flow.scales[:, 0].tolist()):
        given = (each[number] for each in (u, *slopes))
        limits = 1e300, _MILD, 2 * scale, _MILD * TOLERANCE * scale
        kernels.passes.finish_runge_kutta(*given, h, *limits, new[number])
    return new


def _in_substeps(flow: Flow, u: Array, span: Span, tolerance: float) -> Array:
    found, left, length = u.copy(), np.arange(u.shape[1]), span.length
    done, step = np.zeros(len(left)), np.full(len(left), length)
    for _ in range(_MOST_SUBSTEPS):
        new, error = _substep(flow, u, span, done, step)
        size = np.minimum(np.abs(u) + np.abs(new), 2 * (flow.scales + np.abs(new - found[:, left])))
        is_seeded = (u == 0) & (step < _SEEDING * length)
        error = np.where(
            is_seeded, 0 * error, error / (tolerance * size + _NEGLIGIBLE * flow.scales)
        )
        error = np.nan_to_num(np.abs(error).max(axis=0), nan=np.inf)
        accepted = error <= 1
        u, done = np.where(accepted, new, u), done + accepted * step
        step = step * np.clip(0.8 / np.cbrt(error), 0.1, np.where(accepted, 6, 0.8))
        goes_on = done < length * (1 - 1e-13)
        step = np.minimum(step, length - done)
        if not goes_on.all():
            found[:, left[~goes_on]] = u[:, ~goes_on]
            if not goes_on.any():
                return found
            flow, u = flow.only(goes_on), u[:, goes_on]
            left, done, step = left[goes_on], done[goes_on], step[goes_on]
        if step.min() < 1e-30 * length:
            break
    raise StuckAt(u[:, step.argmin()].tolist())


def _substep(flow: Flow, u: Array, whole: Span, done: Array, h: Array) -> tuple[Array, Array]:
    """The new values, and what of their errors will be left at the end of the `whole` span."""
    is_timed, start, span = flow.rates.depends_on_time, whole.start + done, whole.length
    t, later = (start + _INSET * h, start + (1 - _INSET) * h) if is_timed else (0.0, 0.0)
    rates = flow.reaction(u, t)
    value, drift = flow.by_capacity(rates) + flow.feed, np.zeros(())
    if is_timed:
        drift = h * (flow(u, t + _DIFFERENCE * span) - value) / (_DIFFERENCE * span)
    jacobian = flow.jacobian(u, t, h, rates, is_exact=True).swapaxes(0, 1)
    matrix = _factors(2 / h, jacobian)
    k1 = _solve(matrix, value + drift / 2)
    k2 = _solve(matrix, value + 4 * k1 / h + 1.5 * drift)
    k3 = _solve(matrix, flow(u + 2 * k1, later) + (k1 - k2) / h)
    k4 = _solve(matrix, flow(u + 2 * k1 + k3, later) + (k1 - k2 - 8 / 3 * k3) / h)
    rest = 1 / np.maximum(span - done - h, _INSET * h)
    ahead = _factors(rest, jacobian)
    only_fades = (ahead[np.diag_indices(len(u))] >= rest / 2).all(axis=0)
    lasting = np.where(only_fades, _solve(ahead, rest * k4), k4)
    # A pivot below 0 is a growth that the substep has leapt over, and would show as a decay.
    leaps = (matrix[np.diag_indices(len(u))] <= 0).any(axis=0)
    return u + 2 * k1 + k3 + k4, np.where(leaps, np.inf, lasting)


def _factors(shift: Array, jacobian: Array) -> Array:
    """LU of shift − J, with no pivoting: a small pivot only gets the substep shortened."""
    matrix = -jacobian
    matrix[np.diag_indices(len(matrix))] += shift
    for k in range(len(matrix) - 1):
        matrix[k + 1 :, k] /= matrix[k, k]
        matrix[k + 1 :, k + 1 :] -= matrix[k + 1 :, k, None] * matrix[k, k + 1 :]
    return matrix


def _solve(factors: Array, b: Array) -> Array:
    for k in range(len(b) - 1):
        b[k + 1 :] -= factors[k + 1 :, k] * b[k]
    for k in reversed(range(len(b))):
        b[k] /= factors[k, k]
        b[:k] -= factors[:k, k] * b[k]
    return b
