"""Measure whether Crank-Nicolson would ring after the start, or after a jump of the source.

Let F = L u + f + R(u), and κ = τ/n. A wave that decays at the rate λ lies u_tt / λ² from where the
inputs hold it, with u_tt = L F + ∂F/∂t. After n steps about exp(−4n / λτ) of that still flips,
where it should be gone. With W = (I − κL)⁻¹ and the filter H = I − W, a share like that is in

    H³ W² κ² u_tt.

In the code `rate` is F, `trend` is ∂F/∂t, and `left` is the size of that share. All is collective.
"""

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cache
from typing import NamedTuple

import numpy as np
from mpi4py import MPI

from wsld_mpi.case.setup import Span
from wsld_mpi.grid import Array, magnitude
from wsld_mpi.linalg import options
from wsld_mpi.linalg.inverses import GridSolve, Inverse, LineSolves
from wsld_mpi.linalg.options import SolverSettings
from wsld_mpi.linalg.vector import Vector
from wsld_mpi.model.model import Model
from wsld_mpi.parallel.faults import Faults
from wsld_mpi.stepping.ends import Ends

_FLIPS = 4  # τλ; a wave below it is gone in a few steps
_VISIBLE = 0.02  # of the solution; a jump gives more wherever it flips, and a resolved start 0.005
_FROZEN = 0.2  # the same for a measure that overstates up to tenfold
_LASTING = 0.01  # of a step's change; far tails at a wall give 1e-4, and a kink 0.1
_FEWEST_STEPS = 8  # with fewer, the tail of a smooth start would pass for a kink
_NOISE = 1e-7  # of the solution: ten times the residual of the solves
_RESOLVED = 16  # κλ of the shortest wave, at which those that are measured span several cells
_FROM_THE_GRID = 1.5  # on half the cells a kink gives up to 1.3 times as much, truncation over 1.7
_GLANCE = 0.01  # of a step: the time over which F is differenced


class _Rates(NamedTuple):
    rate: Vector
    trend: Vector


class _Left(NamedTuple):
    """After two steps."""

    flipping: float
    frozen: float


class Ringing:
    """What cannot be measured is taken to ring."""

    def __init__(self, model: Model, is_direct: bool, coupled_rate: Array | float) -> None:
        """`coupled_rate` is R at the start, of a species that reacts with others."""
        self._coupled_rate = coupled_rate
        self._model, self._faults, self._time = model, Faults(model.layouts.comm), model.setup.time
        self._settings = SolverSettings(is_direct, False, False, "auto", 1e-8, 0, is_named=True)
        self._kappa = self._time.tau / 2
        self._operator = model.transport(self._kappa, self._settings, self._faults)
        self._stiffness = self._time.tau * self._operator.fastest_rate / model.medium.least
        storage = model.storage()
        self._by_capacity = storage.inside / storage.instant
        self._sources = model.sources(model.layouts.last, self._faults)

    def follows_start(self, first: Span, coarser: Callable[[], "Ringing | None"]) -> bool:
        """`first` is the first step, up to its first switch. `coarser` has half the cells."""

        @cache
        def on_coarser_grid() -> _Left:
            if (other := coarser()) is None:
                return _Left(0.0, 0.0)
            rates = other._at_start(first)
            with other._inverse(2) as inverse:
                return _Left(other._left(inverse, rates), other._frozen(inverse, rates))

        if self._model.has_fast_zones or self._stiffness <= _FLIPS:
            return self._model.has_fast_zones
        return self._rings(self._at_start(first), on_coarser_grid)

    def follows_jump(self, t: float) -> bool:
        if self._model.has_fast_zones or self._stiffness <= _FLIPS:
            return self._model.has_fast_zones
        zero, instant = self._operator.vector(np.zeros(self._operator.shape)), self._time.instant
        jump = zero.copy()
        for side in (-1, 1):
            span = Span(t + (2 * side - 1) * instant, t + (2 * side + 1) * instant, 2 * instant)
            self._sources.over(span, span.middle).added_to(jump, side)
        jump.values *= self._by_capacity
        return self._rings(_Rates(jump, zero), lambda: _Left(0, 0))

    def _rings(self, rates: _Rates, on_coarser_grid: Callable[[], _Left]) -> bool:
        """What shrinks with the cells is the error of the grid, which damping would not cure."""
        if not any(map(self._size, rates)):
            return False
        with self._inverse(2) as inverse:
            size = max(self._model.scales.typical, self._change(inverse, rates))
            left, frozen = self._left(inverse, rates), self._frozen(inverse, rates)
        if frozen > _FROZEN * size and not _shrinks(on_coarser_grid().frozen, frozen):
            return True
        matters = not left < _VISIBLE * size or (left > _NOISE * size and self._lasts(rates, size))
        return matters and not _shrinks(on_coarser_grid().flipping, left)

    def _lasts(self, rates: _Rates, size: float) -> bool:
        """A small part matters if it stays, and stands out in a step's change."""
        horizon = max(_FEWEST_STEPS, self._time.steps / 4)
        steps = min(horizon, max(2, self._stiffness / _RESOLVED))
        kept = math.exp(-4 * (horizon - steps) / self._stiffness)
        if kept < _LASTING:
            return False
        with self._inverse(steps) as inverse:
            left = self._left(inverse, rates)
            if kept * left < max(_LASTING * self._change(inverse, rates), _NOISE * size):
                return False
            return not left < self._size(inverse.solve(inverse.solve(self._kappa**2 * rates.trend)))

    def _left(self, inverse: Inverse, rates: _Rates) -> float:
        bend = self._operator.times(rates.rate).update(self._kappa, self._kappa**2, rates.trend)
        return self._size(self._filtered(inverse, inverse.solve(inverse.solve(bend))))

    def _change(self, inverse: Inverse, rates: _Rates) -> float:
        return self._size(inverse.solve(self._kappa * rates.rate))

    def _frozen(self, inverse: Inverse, rates: _Rates) -> float:
        """A splitting barely moves a wave that is stiff along two axes, and a split W hides it."""
        if not (isinstance(inverse, LineSolves) and inverse.is_split):
            return 0.0
        stiff, axes = self._filtered(inverse, self._kappa * rates.rate), self._operator.axes
        return min(self._size(inverse.solve_along(each.axis, stiff.copy(), {})) for each in axes)

    @staticmethod
    def _filtered(inverse: Inverse, wave: Vector) -> Vector:
        for _ in range(3):
            wave -= inverse.solve(wave.copy())
        return wave

    @contextmanager
    def _inverse(self, steps: float) -> Iterator[Inverse]:
        """W, for that n. The user's PETSc options are for the run's own solves."""
        self._kappa = self._time.tau / steps
        common, rows = 1 / self._model.medium.least, None
        if not self._model.medium.is_uniform:
            common, rows = 1.0, self._by_capacity
        self._operator.prepare(self._time.at(0.5), common * self._kappa, rows)
        with options.adjusted({}, options.all_options()), np.errstate(all="ignore"):
            kind = GridSolve if self._model.setup.problem.laplacian else LineSolves
            inverse = kind(self._operator, self._settings, self._faults)
            yield inverse
        inverse.close()

    def _at_start(self, first: Span) -> _Rates:
        u, glance = self._operator.vector(self._model.start(self._faults)), _GLANCE * first.length
        with np.errstate(all="ignore"):
            early, late = (self._rate(u, Span(t, t + glance, glance)) for t in (0, glance))
            trend = late.update(1 / glance, -1 / glance, early)
            return _Rates(early.update(1, -glance / 2, trend), trend)

    def _rate(self, u: Vector, span: Span) -> Vector:
        model, operator, t = self._model, self._operator, span.middle
        ends = Ends(model, operator, False, self._faults)
        operator.prepare(t, self._kappa)
        ends.prepare(span)
        rate = 1 / self._kappa * operator.times(u, ends.at(0.5, 0.5))
        rate = self._sources.over(span, t).added_to(rate, 1)
        if model.setup.problem.reaction:
            size, reaction = model.scales.size(model.scales.typical), model.reaction(self._faults)
            rate += u.like(reaction.by_slab(lambda rate, u: rate(u, t), t, size, u.values))
        rate = rate.along(model.layouts.last)
        return rate.like(self._by_capacity * (rate.values + self._coupled_rate))

    def _size(self, x: Vector) -> float:
        """Infinite after a failure, which the run will meet again if it matters."""
        own = math.inf if self._faults.first else magnitude(x.values)
        return self._faults.comm.allreduce(own, op=MPI.MAX)


def _shrinks(coarse: float, fine: float) -> bool:
    return _FROM_THE_GRID * fine < coarse < math.inf
