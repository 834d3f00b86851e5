"""A reaction's own course in time on a rank's nodes, and its stiffness."""

from abc import ABC, abstractmethod
from typing import Any

import numpy as np
from mpi4py import MPI
from scipy.special import exprel

from wsld_mpi.case.setup import Span
from wsld_mpi.errors import BlowUp
from wsld_mpi.grid import Array, magnitude
from wsld_mpi.model.model import Model
from wsld_mpi.model.reaction import Rate, linear_parts
from wsld_mpi.parallel.faults import Faults
from wsld_mpi.stepping.pointwise import (
    Stuck,
    implicit_euler,
    in_substeps,
    integrate,
    is_uneven_in_time,
    slope,
)

_NUDGE = 1e-14  # of a node's size: a few roundings, so past the kink at which it rests
_KINKED = 0.75  # a second difference over the first: up to 1 across a kink, and ½ for u² down to 0
NOTHING = np.zeros(())  # a supply, a source or a trend that is not there


class Integrator(ABC):
    """`scale` is a typical size of u. Local failures wait in `faults`."""

    @abstractmethod
    def decay_rates(self, u: Array, source: Array, span: Span, scale: float) -> tuple[Array, float]:
        """How fast a change of u is undone at least: by node, and the largest. Collective."""

    @abstractmethod
    def is_slower_than(
        self, limit: float, u: Array, source: Array, span: Span, scale: float
    ) -> bool:
        """A cheap test that no decay rate reaches the limit. It may miss that. Collective."""

    @abstractmethod
    def rate(self, u: Array, t: float, scale: float) -> Array: ...

    @abstractmethod
    def follow(self, u: Array, supply: Array, trend: Array, span: Span, scale: float) -> Array:
        """Integrate du/dt = R(u) + supply + trend × (t − the span's middle).

        `supply` is the mean rate at which the transport and the sources feed each node.
        """


class LinearIntegrator(Integrator):
    def __init__(self, model: Model, faults: Faults) -> None:
        field, grid, kinetics = model.setup.problem.reaction, model.setup.grid, model.kinetics
        assert field is not None
        self._slope, self._offset = linear_parts(field, grid, model.layouts.state)
        self._fastest = kinetics.fastest_decay
        if kinetics.shared_slope is not None:
            self._slope = np.full((1,) * grid.dimension, kinetics.shared_slope)
        self._decay = np.maximum(-self._slope, 0)
        self._weights: tuple[float, Array, Array, Array] | None = None

    def decay_rates(self, u: Array, source: Array, span: Span, scale: float) -> tuple[Array, float]:
        return self._decay, self._fastest

    def is_slower_than(
        self, limit: float, u: Array, source: Array, span: Span, scale: float
    ) -> bool:
        return bool(self._fastest < limit)

    def rate(self, u: Array, t: float, scale: float) -> Array:
        return self._slope * u + self._offset

    def follow(self, u: Array, supply: Array, trend: Array, span: Span, scale: float) -> Array:
        """For R = k u + c and z = kτ: u⁺ = e^z u + τ φ₁(z) (supply + c + τ lead(z) trend)."""
        tau = span.length
        if self._weights is None or self._weights[0] != tau:
            z = tau * self._slope
            self._weights = tau, np.exp(z), tau * exprel(z), tau * lead(z)
        _, kept, gathered, ahead = self._weights
        new = kept * u
        if supply.ndim or trend.ndim or self._offset.any():
            new += gathered * (supply + self._offset + ahead * trend)
        return new


class NonlinearIntegrator(Integrator):
    def __init__(self, model: Model, faults: Faults) -> None:
        self._reaction, self._faults = model.reaction(faults), faults
        self._kinetics, self._offset = model.kinetics, model.scales.offset

    def decay_rates(self, u: Array, source: Array, span: Span, scale: float) -> tuple[Array, float]:
        """The weakest of the tangent, the chord to 0, and the chord to the largest likely value.

        A steeper slope would let the transport bring a node more than the reaction can take. Beyond
        a kink the reaction may be flat, however steep the chord across it is.
        """
        t = span.middle

        def weakest(rate: Rate, u: Array, source: Array) -> Array:
            value = rate(u, t)
            far = u + _reach(u, source, span, scale)
            slopes = slope(rate, u, t, value, span.length, scale)
            for other in (np.zeros_like(u), far):
                slopes = np.fmax(slopes, (rate(other, t) - value) / (other - u))
            if self._kinetics.has_kinks:
                for side in (far,) if self._kinetics.keeps_sign else (far, 2 * u - far):
                    further = 2 * side - u
                    slopes = np.fmax(slopes, (rate(further, t) - rate(side, t)) / (further - side))
            return np.nan_to_num(np.maximum(-slopes, 0), posinf=0)

        rates = self._reaction.by_slab(weakest, t, scale, u, source)
        return rates, self._faults.comm.allreduce(magnitude(rates), op=MPI.MAX)

    def is_slower_than(
        self, limit: float, u: Array, source: Array, span: Span, scale: float
    ) -> bool:
        """By the chord to the largest likely value alone."""
        steepest, t, sources = 0.0, span.middle, np.broadcast_to(source, u.shape)
        with self._faults.deferred():
            for index, rate in self._reaction.rates(t, scale, u.ndim):
                own = u[index]
                reach = _reach(own, sources[index] if source.ndim else source, span, scale)
                chords = (rate(own + reach, t) - rate(own, t)) / reach
                steepest = np.maximum(steepest, -chords.min())
        return self._faults.comm.allreduce(bool(steepest < limit), op=MPI.LAND)

    def rate(self, u: Array, t: float, scale: float) -> Array:
        return self._reaction.by_slab(lambda rate, u: rate(u, t), t, scale, u)

    def follow(self, u: Array, supply: Array, trend: Array, span: Span, scale: float) -> Array:
        has_trend = bool(trend.ndim)

        def course(rate: Rate, u: Array, supply: Array, trend: Array) -> Array:
            def total(u: Array, t: Any) -> Array:
                value = rate(u, t) + supply
                if has_trend and (np.ndim(t) or t != span.middle):
                    value += trend * (t - span.middle)
                return value

            if not np.isfinite(u.sum() + supply.sum()):  # the cause lies elsewhere
                return u + supply
            timed = self._reaction.depends_on_time
            try:
                if timed and is_uneven_in_time(rate, u, span.start, span.length, scale):
                    return in_substeps(total, u, span.start, span.length, scale, timed=True)
                return integrate(total, u, span.start, span.length, scale, timed or has_trend)
            except Stuck as stuck:
                raise _blow_up(self._offset + stuck.args[0]) from None

        return self._reaction.by_slab(course, span.middle, scale, u, supply, trend)

    def rate_at_kinks(self, u: Array, supply: Array, lag: Array, span: Span, scale: float) -> Array:
        """R(u), but no more than it can keep up over the span beside that `supply`.

        On a stiff floor R(u) is 0 or huge by round-off, and below it R soon stops. The transport
        sees u + lag × (supply + R), which must not lie beyond where the node can get. The limit
        takes the transport explicitly, which amplifies noise, so it acts only across a kink.
        """
        t, tau = span.middle, span.length

        def limited(rate: Rate, u: Array, supply: Array, lag: Array) -> Array:
            value = rate(u + np.sign(supply) * _NUDGE * (np.abs(u) + scale), t)
            seen = lag * (supply + value)
            halfway, there = rate(u + seen / 2, t), rate(u + seen, t)
            overshoots = np.sign(seen) * (tau * (supply + there) - seen) < 0
            overshoots &= np.abs(there - 2 * halfway + value) > _KINKED * np.abs(there - value)
            overshoots &= np.isfinite(seen) & (value * seen > 0)
            far = u + np.where(overshoots, seen, 0)
            reached = implicit_euler(lambda u, t: supply + rate(u, t), u, t, tau, far, scale)
            least = np.clip((reached - u) / lag - supply, np.fmin(value, 0), np.fmax(value, 0))
            return np.where(overshoots, least, value)

        return self._reaction.by_slab(limited, t, scale, u, supply, lag)


def _blow_up(u: float) -> BlowUp:
    dips = " u can dip below zero, so a formula may need max(u, 0) in its place." * (u < 0)
    return BlowUp(
        f"problem.reaction: blows up or is not finite near u = {u:.6g}.{dips} If the solution "
        "should stay finite, take more steps or set time.tolerance"
    )


def _reach(u: Array, source: Array, span: Span, scale: float) -> Array:
    """From u to the largest value of its sign that is likely within the span."""
    largest = span.length * magnitude(source)
    return np.copysign(
        scale if largest <= scale else np.maximum(span.length * np.abs(source), scale), u
    )


def lead(z: Array) -> Array:
    """φ₂/φ₁ − ½: how far past a step's middle lies the source that its end remembers, over τ."""
    with np.errstate(all="ignore"):
        return np.where(np.abs(z) < 1e-3, -z / 12, 1 / z - 1 / np.expm1(z) - 0.5)
