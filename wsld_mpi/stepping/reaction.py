"""Strang splitting of the reaction: half a step before the transport step, and half after.

The forcing q = source + reaction(boundary values) belongs in the transport step, or order is
lost at the walls. But against a stiff reaction it belongs in the reaction's steps, or their
balance is lost. So each node shares it out by its stiffness z = τ ∂reaction/∂u.
"""

from typing import Any

import numpy as np

from wsld_mpi.case.fields import Field
from wsld_mpi.grid import Array, Block, Grid, magnitude
from wsld_mpi.stepping.pointwise import integrate, slope

_SLAB_NODES = 1 << 13  # the integrator's temporaries then stay in cache


class _Slab:
    def __init__(self, reaction: Field, source: Field, grid: Grid, block: Block) -> None:
        self._reaction = reaction.sampler(grid, block)
        self._source = source.sampler(grid, block)
        self._timed = "t" in reaction.variables | source.variables

    def prepare(self, u: Array, lifted: Array, t: float, tau: float, scale: float) -> Array:
        """Share out the step's forcing, and return the transport step's part."""
        self._middle = middle = t + tau / 2
        early, source, late = (self._source(t=middle + k * tau / 4) for k in (-1, 0, 1))
        at_wall = np.nan_to_num(self._react(lifted, middle), posinf=0, neginf=0)
        value = self._react(u, middle)
        half_z = np.nan_to_num(tau / 2 * slope(self._react, u, middle, value, tau, scale))
        outer = 1 / (1 + np.square(half_z**2))
        # What the outer share is worth once the reaction has acted on it: exact if that is linear.
        worth = outer * np.where(half_z == 0, 1, half_z / np.sinh(half_z))
        self._level = (1 - worth) * (early + late) / 2 - worth * at_wall
        self._trend = (1 - worth) * (late - early) * (2 / tau) if self._timed else 0.0
        return outer * (source + at_wall)

    def advance(self, u: Array, t: float, span: float, scale: float) -> Array:
        return integrate(self._rate, u, t, span, scale, self._timed)

    def _react(self, u: Array, t: Any) -> Array:
        return self._reaction(u=u, t=t)

    def _rate(self, u: Array, t: Any) -> Array:
        rate = self._react(u, t) + self._level
        return rate + self._trend * (t - self._middle) if self._timed else rate


class Reaction:
    def __init__(self, reaction: Field, source: Field, grid: Grid, block: Block) -> None:
        self._slabs = [
            (block.index(slab), _Slab(reaction, source, grid, slab))
            for slab in block.slabs(_SLAB_NODES)
        ]

    def prepare(self, u: Array, lifted: Array, t: float, tau: float, scale: float) -> Array:
        """The forcing of the transport step from t to t + τ."""
        forcing, lifted = np.empty_like(u), np.broadcast_to(lifted, u.shape)
        for index, slab in self._slabs:
            forcing[index] = slab.prepare(u[index], lifted[index], t, tau, scale)
        return forcing

    def advance(self, u: Array, t: float, span: float, scale: float) -> tuple[Array, float]:
        """The new state, and the most by which a node's magnitude grew."""
        new, growth = np.empty_like(u), 0.0
        for index, slab in self._slabs:
            new[index] = slab.advance(u[index], t, span, scale)
            growth = max(growth, magnitude(np.maximum(np.abs(new[index]) - np.abs(u[index]), 0)))
        return new, growth
