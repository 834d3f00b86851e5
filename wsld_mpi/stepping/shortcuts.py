"""Faster ways to the same steps. Planning takes them where they apply; a test compares each."""

from typing import NamedTuple

import numpy as np
from scipy.special import exprel

from wsld_mpi import kernels
from wsld_mpi.case.setup import Span
from wsld_mpi.grid import Array
from wsld_mpi.linalg.inverses import LineSolves
from wsld_mpi.linalg.vector import Vector
from wsld_mpi.model.sources import Forcing
from wsld_mpi.model.state import RunState
from wsld_mpi.stepping.coupling import Coupled, implicit_share
from wsld_mpi.stepping.reactions import lead
from wsld_mpi.stepping.schemes import Douglas, Factored, Term


def _with_half(x: Vector, more: Term) -> Vector:
    factor, values = more[0] / 2, more[1].along(x.axis).values
    return x.like(kernels.passes.combined(1, x.values, factor, values), x.moved)


class CrankNicolson(Douglas):
    """(I − A)⁻¹((I + A) u + τf) = 2 (I − A)⁻¹(u + τf/2) − u, which needs no product."""

    def step(
        self, u: Vector, f: Forcing, tau: float, more: Term | None = None, share: float = 1
    ) -> Vector:
        b = _with_half(u, more) if more else u.copy()
        half = self._inverse.solve(f.added_to(b, tau / 2), self._ends.at(0.5, 0.5))
        return half.update(2 * share, 1 - 2 * share, u)


class _Carried(NamedTuple):
    """What a step leaves for the next."""

    u: Array
    version: int  # of A_last
    v: Vector  # (I + A_last) u


class PeacemanRachford(Factored):
    """Equations (3.14) and (3.15), with v = (I + A_last) u. Each solve also gives the next product.

    It takes no ends' data but values that stay as they are, in 2D.
    """

    _inverse: LineSolves
    _carried: _Carried | None = None

    def step(
        self, u: Vector, f: Forcing, tau: float, more: Term | None = None, share: float = 1
    ) -> Vector:
        _, *middle, last = self._operator.axes
        data, solve_along = self._ends.at(0.5, 0.5), self._inverse.solve_along
        v = self._product_of(u)
        kept = None if share == 1 else v.copy() if data[last.axis] else v
        last.add_data(v, data[last.axis])
        for each in middle:
            v = v.along(each.axis)
            v += each.times(v, {})
        b = _with_half(v, more) if more else v
        b = solve_along(0, f.added_to(b.along(0), tau / 2), data[0]).along(1).update(2, -1, v)
        del v
        for each in middle:
            b = solve_along(each.axis, b, {}).along(last.axis)
        last.add_data(b, data[last.axis])
        new = solve_along(last.axis, b, {})
        v = b.update(-share, 2 * share, new, 1 - share, kept)
        if share != 1:
            new.update(share, 1 - share, u)
        self._carried = _Carried(new.values, last.version, v.like(v.values, v.moved - new.moved))
        return new

    def _product_of(self, u: Vector) -> Vector:
        carried, self._carried, last = self._carried, None, self._operator.axes[-1]
        if carried and carried.u is u.values and carried.version == last.version:
            return carried.v
        return last.times(u, {}).update(1, 1, u)


class UniformDecay(Coupled):
    """`Coupled`'s step for a uniform M and R = k u with k ≤ 0, as a step with no reaction.

    Its change is φ/s times that of a step of length sτ/M whose source has the further terms R + g.
    """

    feeds_nodes = False

    def step(self, state: RunState, span: Span) -> RunState:
        model, scheme, tau = self._model, self._scheme, span.length
        exchange = self._exchange_over(tau, is_damped=False)
        capacity, returned = exchange.least, exchange.returned(state.fields)
        z = tau * (model.kinetics.shared_slope or 0) / capacity
        phi, ahead, s = (float(each(np.array(z))) for each in (exprel, lead, implicit_share))
        u = self._prepare(state, span, s * tau / capacity * scheme.theta)
        f = self._sources.over(span, span.middle, rise=2 * ahead)
        more = (s * z, u) if z else None
        if returned.ndim:
            more = s / capacity, u.like(returned + z * capacity * u.values if z else returned)
        new = scheme.step(u, f, s * tau / capacity, more, phi / s)
        new.moved = capacity / phi * new.moved
        if z:
            before, after = model.mass_of(u.values), model.mass_of(new.values)
            decayed = z * before + (after - before) * (1 - 1 / phi)
            new.moved = new.moved + model.ledger.adding("reaction", capacity * decayed)
        return self._with_zones(state, state.advanced(new, tau * f.largest / capacity), exchange)
