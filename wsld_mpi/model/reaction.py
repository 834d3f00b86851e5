"""The pointwise terms R(u) on a rank's nodes. Local failures wait in `faults`."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from wsld_mpi.case.fields import Field, Formula, Sampler
from wsld_mpi.grid import Array, Block, Grid
from wsld_mpi.parallel.faults import Faults

Rate = Callable[[Array, Any], Array]  # of u and t

_HUGE = 2.0**400  # a u beside which any offset is round-off, in any units
_SLAB_NODES = 1 << 14  # an integrator's temporaries then stay in cache
_RAMP = 1e-6  # of the solution's scale: too narrow to see, and far wider than the solver's noise
_NOISE = 1e-10  # the default solver.rtol
_JUMP = 10  # R's fall just above 0, over its next change; a square root's is 2.4
_SMOOTH = 1.1  # how far |R| may differ between the two sides of 0, that close to it


@dataclass(frozen=True)
class Kinetics:
    """What kind of reaction a case has."""

    is_linear: bool = False  # in u, with rates that do not depend on t
    is_uniform: bool = False  # in space
    shared_slope: float | None = None  # if it is linear, with the same slope at every node
    vanishes_at_zero: bool = False
    has_kinks: bool = False  # in u, for all that is known
    keeps_sign: bool = False  # the equation keeps u ≥ 0
    amplifies_ripples: bool = False  # but the reaction makes negative values grow
    only_decays: bool = False  # uniformly, toward 0, and nothing feeds the solution
    steepest_growth: float = 0.0  # the largest ∂R/∂u at u = 0, if positive
    growth_rate: float = 0.0  # at which that makes small values grow, against the capacity
    needs_tails: bool = False  # growth lasts long enough to amplify a solver's noise
    may_be_stiff: bool = False  # at some nodes more than at others


@dataclass(frozen=True)
class Network:
    """What kind of reactions several species have between them."""

    keeps_sign: bool  # they are not linear, and keep all species at 0 or above
    conserved: Array  # (sums, species): the weights of the sums that no reaction changes


def linear_parts(field: Field, grid: Grid, block: Block) -> tuple[Array, Array]:
    """The slope k and the offset c of R = k u + c."""
    sample = field.sampler(grid, block)
    offset = sample(u=0.0)
    return (sample(u=_HUGE) - offset) / _HUGE, offset


class Reaction:
    """A reaction of any form, a slab at a time. `scale` is a typical size of u."""

    def __init__(
        self, field: Field, grid: Grid, block: Block, kinetics: Kinetics, faults: Faults
    ) -> None:
        self._faults, self._keeps_sign = faults, kinetics.keeps_sign
        self._is_uniform_formula = kinetics.is_uniform and isinstance(field, Formula)
        self.depends_on_time = "t" in field.variables
        self._slabs: list[tuple[tuple[slice, ...], Sampler]] = []
        with faults.deferred():
            for slab in block.slabs(_SLAB_NODES):
                self._slabs.append((block.index(slab), field.sampler(grid, slab)))

    def by_slab(
        self, work: Callable[..., Array], t: float, scale: float, u: Array, *more: Array
    ) -> Array:
        """What `work` makes of each slab's rate and its part of the arrays."""
        result, arrays = np.zeros(u.shape), [u, *(np.broadcast_to(each, u.shape) for each in more)]
        with self._faults.deferred():
            for index, rate in self.rates(t, scale, u.ndim):
                result[index] = work(rate, *(each[index] for each in arrays))
        return result

    def rates(self, t: float, scale: float, dimension: int) -> Iterator[tuple[Any, Rate]]:
        """For each slab."""
        rate = None
        for index, sample in self._slabs:
            if rate is None or not self._is_uniform_formula:
                rate = self._as_rate(sample, t, scale, dimension)
            yield index, rate

    def _as_rate(self, sample: Sampler, t: float, scale: float, dimension: int) -> Rate:
        """The user's R, made safe around u = 0 where the equation keeps u ≥ 0."""
        if not self._keeps_sign:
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


def continues_downward(below: Array, above: Array) -> Array:
    """Whether R, given just below and above u = 0, is smooth there and drives u further down."""
    return (below < 0) & (below >= -_SMOOTH * np.abs(above))
