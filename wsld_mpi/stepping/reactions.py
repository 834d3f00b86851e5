"""A reaction's own course in time on a rank's nodes, and its stiffness."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, NamedTuple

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
# Of the scale. A smaller excess does less harm than the limit; at 0.5, a start beyond a kink errs.
_FELT = 0.1
_JUST = 1e-6  # of a step or a scale: inside the one, and across a kink at which a node rests
NOTHING = np.zeros(())  # a supply, a source or a trend that is not there


class Nodes(NamedTuple):
    """A rank's, at the start of a step. Each follows M du/dt = R(u) + what else feeds it."""

    u: Array
    span: Span
    scale: float  # a typical size of u
    capacity: Array  # M


class Integrator(ABC):
    """Local failures wait in `faults`."""

    @abstractmethod
    def decay_rates(self, nodes: Nodes, source: Array) -> tuple[Array, float]:
        """How fast a change of u is undone at least: by node, and the largest. Collective."""

    def is_slower_than(self, limit: float, nodes: Nodes, source: Array) -> bool:
        """A cheap test that no decay rate reaches the limit. It may miss that. Collective."""
        return False

    @abstractmethod
    def rate(self, nodes: Nodes) -> Array:
        """R(u), at the span's middle."""

    @abstractmethod
    def follow(self, nodes: Nodes, supply: Array, trend: Array) -> Array:
        """Integrate M du/dt = R(u) + supply + trend × (t − the span's middle).

        `supply` is the mean rate at which the transport and the sources feed each node.
        """


class LinearIntegrator(Integrator):
    def __init__(self, model: Model, faults: Faults) -> None:
        field, grid, self._comm = model.setup.problem.reaction, model.setup.grid, faults.comm
        self._slope = self._offset = NOTHING
        if field is not None:
            self._slope, self._offset = linear_parts(field, grid, model.layouts.state)
        if model.kinetics.shared_slope is not None:
            self._slope = np.full((1,) * grid.dimension, model.kinetics.shared_slope)
        self._weights: tuple[float, Array, Array, Array, Array] | None = None

    def decay_rates(self, nodes: Nodes, source: Array) -> tuple[Array, float]:
        rates = np.maximum(-self._slope, 0) / nodes.capacity
        return rates, self._comm.allreduce(magnitude(rates), op=MPI.MAX)

    def rate(self, nodes: Nodes) -> Array:
        return self._slope * nodes.u + self._offset

    def follow(self, nodes: Nodes, supply: Array, trend: Array) -> Array:
        """For R = k u + c, z = kτ/M: u⁺ = e^z u + τ/M φ₁(z) (supply + c + τ lead(z) trend)."""
        tau, capacity = nodes.span.length, nodes.capacity
        if not self._weights or self._weights[0] != tau or self._weights[1] is not capacity:
            z = tau * self._slope / capacity
            self._weights = tau, capacity, np.exp(z), tau * exprel(z) / capacity, tau * lead(z)
        *_, kept, gathered, ahead = self._weights
        new = kept * nodes.u
        if supply.ndim or trend.ndim or self._offset.any():
            new += gathered * (supply + self._offset + ahead * trend)
        return new


class NonlinearIntegrator(Integrator):
    def __init__(self, model: Model, faults: Faults) -> None:
        self._reaction, self._faults = model.reaction(faults), faults
        self._kinetics, self._offset = model.kinetics, model.scales.offset
        self._has_capacity = model.setup.has_memory or model.setup.problem.capacity is not None

    def decay_rates(self, nodes: Nodes, source: Array) -> tuple[Array, float]:
        """The weakest of the tangent, the chord to 0, and the chord to the largest likely value.

        A steeper slope would let the transport bring a node more than the reaction can take. Beyond
        a kink the reaction may be flat, however steep the chord across it is.
        """
        _, span, scale, _ = nodes
        t = span.middle

        def weakest(rate: Rate, u: Array, source: Array, capacity: Array) -> Array:
            value = rate(u, t)
            far = u + _reach(u, source / capacity, span, scale)
            slopes = slope(rate, u, t, value, span.length / capacity, scale)
            for other in (np.zeros_like(u), far):
                slopes = np.fmax(slopes, (rate(other, t) - value) / (other - u))
            if self._kinetics.has_kinks:
                for side in (far,) if self._kinetics.keeps_sign else (far, 2 * u - far):
                    further = 2 * side - u
                    slopes = np.fmax(slopes, (rate(further, t) - rate(side, t)) / (further - side))
            return np.nan_to_num(np.maximum(-slopes / capacity, 0), posinf=0)

        rates = self._by_slab(weakest, nodes, source, nodes.capacity)
        return rates, self._faults.comm.allreduce(magnitude(rates), op=MPI.MAX)

    def is_slower_than(self, limit: float, nodes: Nodes, source: Array) -> bool:
        """By the chord to the largest likely value alone."""
        u, span, scale, capacity = nodes
        least, steepest = float(capacity.min(initial=np.inf)), 0.0
        sources, t = np.broadcast_to(source, u.shape), span.middle
        with self._faults.deferred():
            for index, rate in self._reaction.rates(t, scale, u.ndim):
                own, fed = u[index], sources[index] if source.ndim else source
                reach = _reach(own, fed / least if self._has_capacity else fed, span, scale)
                chords = (rate(own + reach, t) - rate(own, t)) / reach
                steepest = np.maximum(steepest, -chords.min())
        return self._faults.comm.allreduce(bool(steepest < limit * least), op=MPI.LAND)

    def rate(self, nodes: Nodes) -> Array:
        return self._by_slab(lambda rate, u: rate(u, nodes.span.middle), nodes)

    def follow(self, nodes: Nodes, supply: Array, trend: Array) -> Array:
        (_, span, scale, _), has_trend = nodes, bool(trend.ndim)

        def course(rate: Rate, u: Array, supply: Array, trend: Array, capacity: Array) -> Array:
            def own(u: Array, t: Any) -> Array:
                return rate(u, t) / capacity

            def total(u: Array, t: Any) -> Array:
                value = rate(u, t) + supply
                if has_trend and (np.ndim(t) or t != span.middle):
                    value += trend * (t - span.middle)
                return value / capacity if self._has_capacity else value

            if not np.isfinite(u.sum() + supply.sum()):  # the cause lies elsewhere
                return u + supply
            timed = self._reaction.depends_on_time
            try:
                if timed and is_uneven_in_time(own, u, span.start, span.length, scale):
                    return in_substeps(total, u, span.start, span.length, scale, timed=True)
                return integrate(total, u, span.start, span.length, scale, timed or has_trend)
            except Stuck as stuck:
                if timed and self._kinetics.has_kinks and abs(stuck.args[0]) < scale:
                    # Not a blow-up, but a kink that moves and that substeps only creep along.
                    new = _implicit_step(total, u, span, span.length, scale)
                    if np.isfinite(total(new, span.middle)).all():
                        return new
                raise _blow_up(self._offset + stuck.args[0]) from None

        return self._by_slab(course, nodes, supply, trend, nodes.capacity)

    def rate_at_kinks(self, nodes: Nodes, supply: Array, lag: Array) -> Array:
        """R(u), but no more than it can keep up over the span beside that `supply`.

        On a stiff floor R(u) is 0 or huge by round-off, and below it R soon stops. The transport
        sees u + lag × (supply + R), which must not lie beyond where the node can get. The limit
        takes the transport explicitly, which amplifies noise, so it acts only across a kink.
        """
        t, scale = nodes.span.middle, nodes.scale

        def limited(rate: Rate, u: Array, supply: Array, lag: Array, tau: Array) -> Array:
            value = rate(u + np.sign(supply) * _NUDGE * (np.abs(u) + scale), t)
            seen = lag * (supply + value)
            halfway, there = rate(u + seen / 2, t), rate(u + seen, t)
            overshoots = np.sign(seen) * (tau * (supply + there) - seen) < 0
            overshoots &= np.abs(there - 2 * halfway + value) > _KINKED * np.abs(there - value)
            overshoots &= np.isfinite(seen) & (value * seen > 0)
            overshoots &= np.abs(lag * value) > _FELT * scale
            far = u + np.where(overshoots, seen, 0)
            reached = implicit_euler(lambda u, t: supply + rate(u, t), u, t, tau, far, scale)
            least = np.clip((reached - u) / lag - supply, np.fmin(value, 0), np.fmax(value, 0))
            return np.where(overshoots, least, value)

        return self._by_slab(limited, nodes, supply, lag, nodes.span.length / nodes.capacity)

    def by_implicit_euler(self, nodes: Nodes, supply: Array) -> Array:
        """Like `follow`, but of order 1. No kink can slow it."""

        def step(rate: Rate, u: Array, supply: Array, tau: Array) -> Array:
            return _implicit_step(lambda u, t: rate(u, t) + supply, u, nodes.span, tau, nodes.scale)

        return self._by_slab(step, nodes, supply, nodes.span.length / nodes.capacity)

    def resistance(self, nodes: Nodes, supply: Array) -> Array:
        """−∂R/∂u at the span's end if that is positive, on the side to which the supply pushes."""
        t = nodes.span.end - _JUST * nodes.span.length

        def slopes(rate: Rate, u: Array, supply: Array) -> Array:
            nudge = np.copysign(_JUST * nodes.scale + _NUDGE * np.abs(u), supply)
            return np.fmax((rate(u, t) - rate(u + nudge, t)) / nudge, 0)

        return self._by_slab(slopes, nodes, supply)

    def _by_slab(self, work: Callable[..., Array], nodes: Nodes, *more: Array) -> Array:
        return self._reaction.by_slab(work, nodes.span.middle, nodes.scale, nodes.u, *more)


def _implicit_step(rate: Rate, u: Array, span: Span, tau: Array | float, scale: float) -> Array:
    t = span.end - _JUST * span.length
    return implicit_euler(rate, u, t, tau, u + tau * rate(u, t), scale)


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
