"""A reaction R(u) on a rank's nodes: its rate, its stiffness, and its own course in time."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from mpi4py import MPI
from scipy.special import exprel

from wsld_mpi.case.fields import Field, Formula, Sampler
from wsld_mpi.grid import Array, Block, Grid, magnitude
from wsld_mpi.parallel.faults import Faults
from wsld_mpi.stepping.pointwise import Rate, in_substeps, integrate, is_uneven_in_time, slope
from wsld_mpi.stepping.timeline import Span

_SLAB_NODES = 1 << 14  # the integrator's temporaries then stay in cache
_RAMP = 1e-6  # of the solution's scale: too narrow to see, and far wider than the solver's noise
_NOISE = 1e-10  # the default solver.rtol
_JUMP = 10  # R's fall just above 0, over its next change; a square root's is 2.4
_SMOOTH = 1.1  # how far |R| may differ between the two sides of 0, that close to it


@dataclass(frozen=True)
class Kinetics:
    """What kind of reaction a case has."""

    is_linear: bool = False  # in u, with rates that do not depend on t
    is_uniform: bool = False  # in space
    keeps_sign: bool = False  # the equation keeps u ≥ 0
    amplifies_ripples: bool = False  # but the reaction makes negative values grow
    only_decays: bool = False  # uniformly, toward 0, and nothing feeds the solution
    growth_rate: float = 0.0  # the largest ∂R/∂u at u = 0, if positive
    needs_tails: bool = False  # growth lasts long enough to amplify a solver's noise
    may_be_stiff: bool = False  # at some nodes more than at others


class Reaction(ABC):
    """`scale` is a typical size of u. Local failures wait in `faults`."""

    is_shared = False  # whether it is linear, with the same slope at every node
    plain_decay: float | None = None  # its rate, if it is nothing but such a decay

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


class LinearReaction(Reaction):
    def __init__(self, field: Field, grid: Grid, block: Block, faults: Faults) -> None:
        self._offset = self._slope = np.zeros((1,) * grid.dimension)
        with faults.deferred():
            sample = field.sampler(grid, block)
            self._offset = sample(u=0.0)
            self._slope = sample(u=1.0) - self._offset
        own = self._slope.min(initial=np.inf), self._slope.max(initial=-np.inf)
        lowest, highest, offsets = np.transpose(faults.comm.allgather((*own, self._offset.any())))
        self._fastest = max(0.0, -lowest.min())
        self.is_shared = bool(np.isclose(lowest.min(), highest.max(), rtol=1e-12, atol=0))
        if self.is_shared:
            self._slope = np.full((1,) * grid.dimension, lowest.min())
            if self._fastest and not offsets.any():
                self.plain_decay = float(self._fastest)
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


class NonlinearReaction(Reaction):
    def __init__(
        self, field: Field, grid: Grid, block: Block, faults: Faults, kinetics: Kinetics
    ) -> None:
        self._faults, self._kinetics, self._timed = faults, kinetics, "t" in field.variables
        self._is_uniform_formula = kinetics.is_uniform and isinstance(field, Formula)
        self._slabs: list[tuple[tuple[slice, ...], Sampler]] = []
        with faults.deferred():
            for slab in block.slabs(_SLAB_NODES):
                self._slabs.append((block.index(slab), field.sampler(grid, slab)))

    def decay_rates(self, u: Array, source: Array, span: Span, scale: float) -> tuple[Array, float]:
        """The weakest of the tangent, the chord to 0, and the chord to the largest likely value.

        A steeper slope would let the transport bring a node more than the reaction can take.
        """
        t = span.middle

        def weakest(rate: Rate, u: Array, source: Array) -> Array:
            value = rate(u, t)
            far = u + _reach(u, source, span, scale)
            slopes = slope(rate, u, t, value, span.length, scale)
            for other in (np.zeros_like(u), far):
                slopes = np.fmax(slopes, (rate(other, t) - value) / (other - u))
            return np.nan_to_num(np.maximum(-slopes, 0), posinf=0)

        rates = self._by_slab(weakest, t, scale, u, source)
        return rates, self._faults.comm.allreduce(magnitude(rates), op=MPI.MAX)

    def is_slower_than(
        self, limit: float, u: Array, source: Array, span: Span, scale: float
    ) -> bool:
        """By the chord to the largest likely value alone."""
        steepest, t, sources = 0.0, span.middle, np.broadcast_to(source, u.shape)
        with self._faults.deferred():
            for index, rate in self._rates(t, scale, u.ndim):
                own = u[index]
                reach = _reach(own, sources[index] if source.ndim else source, span, scale)
                chords = (rate(own + reach, t) - rate(own, t)) / reach
                steepest = np.maximum(steepest, -chords.min())
        return self._faults.comm.allreduce(bool(steepest < limit), op=MPI.LAND)

    def rate(self, u: Array, t: float, scale: float) -> Array:
        return self._by_slab(lambda rate, u: rate(u, t), t, scale, u)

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
            if self._timed and is_uneven_in_time(rate, u, span.start, span.length, scale):
                return in_substeps(total, u, span.start, span.length, scale, timed=True)
            return integrate(total, u, span.start, span.length, scale, self._timed or has_trend)

        return self._by_slab(course, span.middle, scale, u, supply, trend)

    def _by_slab(
        self, work: Callable[..., Array], t: float, scale: float, u: Array, *more: Array
    ) -> Array:
        result, arrays = np.zeros(u.shape), [u, *(np.broadcast_to(each, u.shape) for each in more)]
        with self._faults.deferred():
            for index, rate in self._rates(t, scale, u.ndim):
                result[index] = work(rate, *(each[index] for each in arrays))
        return result

    def _rates(self, t: float, scale: float, dimension: int) -> Iterator[tuple[Any, Rate]]:
        """For each slab."""
        rate = None
        for index, sample in self._slabs:
            if rate is None or not self._is_uniform_formula:
                rate = self._as_rate(sample, t, scale, dimension)
            yield index, rate

    def _as_rate(self, sample: Sampler, t: float, scale: float, dimension: int) -> Rate:
        """The user's R, made safe around u = 0 where the equation keeps u ≥ 0."""
        if not self._kinetics.keeps_sign:
            return lambda u, t: sample(u=u, t=t)
        width = np.full((1,) * dimension, _RAMP * scale)
        below, at_zero, near, further = (sample(u=k * width, t=t) for k in (-1, 0, 1, 2))
        # Negative values are the scheme's ripples or the solver's noise. A formula with a root, a
        # logarithm or a pole there may only lead them back toward 0, and noise never grows.
        followed_below = np.where(continues_downward(below, near), -_NOISE * scale, -np.inf)
        has_jump = at_zero - near > _JUMP * np.abs(further - near)
        jumps = has_jump.any()

        def rate(u: Array, t: Any) -> Array:
            value = sample(u=u, t=t)
            if u.min() < 0:
                value = np.where((u < 0) & (u > followed_below), np.fmax(value, 0), value)
            if jumps:
                # A sink that stops at 0 takes whatever arrives there. On a ramp, u tells how much.
                ramp = at_zero + (near - at_zero) * np.maximum(u / width, -1)
                value = np.where(has_jump & (u < width), ramp, value)
            return value

        return rate


def _reach(u: Array, source: Array, span: Span, scale: float) -> Array:
    """From u to the largest value of its sign that is likely within the span."""
    largest = span.length * magnitude(source)
    return np.copysign(
        scale if largest <= scale else np.maximum(span.length * np.abs(source), scale), u
    )


def continues_downward(below: Array, above: Array) -> Array:
    """Whether R, given just below and above u = 0, is smooth there and drives u further down."""
    return (below < 0) & (below >= -_SMOOTH * np.abs(above))


def lead(z: Array) -> Array:
    """φ₂/φ₁ − ½: how far past a step's middle lies the source that its end remembers, over τ."""
    with np.errstate(all="ignore"):
        return np.where(np.abs(z) < 1e-3, -z / 12, 1 / z - 1 / np.expm1(z) - 0.5)
