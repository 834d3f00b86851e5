"""Faster ways to the same steps. Planning takes them where they apply; a test compares each."""

from typing import NamedTuple

import numpy as np
from scipy.special import exprel

from wsld_mpi import kernels
from wsld_mpi.case.setup import Span
from wsld_mpi.grid import Array
from wsld_mpi.linalg.inverses import LineSolves
from wsld_mpi.linalg.vector import Vector
from wsld_mpi.model.budget import added
from wsld_mpi.model.sources import Forcing
from wsld_mpi.model.state import RunState
from wsld_mpi.stepping.coupling import Coupled, implicit_share
from wsld_mpi.stepping.reactions import lead
from wsld_mpi.stepping.schemes import Douglas, Factored


class CrankNicolson(Douglas):
    """(I − A)⁻¹((I + A) u + τf) = 2 (I − A)⁻¹(u + τf/2) − u, which needs no product."""

    def step(self, u: Vector, f: Forcing, tau: float, gain: float = 0, share: float = 1) -> Vector:
        """With a further term gain × u in τf, and only that share of the change."""
        half = self._inverse.solve(f.added_to((1 + gain / 2) * u, tau / 2), self._ends.at(0.5, 0.5))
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

    def step(self, u: Vector, f: Forcing, tau: float, gain: float = 0, share: float = 1) -> Vector:
        """With a further term gain × u in τf, and only that share of the change."""
        _, *middle, last = self._operator.axes
        data, solve_along = self._ends.at(0.5, 0.5), self._inverse.solve_along
        v = self._product_of(u)
        kept = None if share == 1 else v.copy() if data[last.axis] else v
        last.add_data(v, data[last.axis])
        for each in middle:
            v = v.along(each.axis)
            v += each.times(v, {})
        b = v
        if gain:
            b = v.like(kernels.passes.combined(1, v.values, gain / 2, u.along(1).values), v.moved)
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
    """`Coupled`'s step for R = k u with k < 0, in the form of a step with no reaction.

    Its change is φ/s times that of a step of length sτ whose source has the further term R. In 3D
    it also weights the factored form's term of order τ³ by φ/s, so that stiff waves decay too.
    """

    feeds_nodes = False

    def step(self, state: RunState, span: Span) -> RunState:
        model, scheme, tau = self._model, self._scheme, span.length
        z = tau * (model.kinetics.shared_slope or 0)
        phi, ahead, s = (float(each(np.array(z))) for each in (exprel, lead, implicit_share))
        u = self._prepare(state, span, s * tau * scheme.theta)
        f = self._sources.over(span, span.middle, rise=2 * ahead)
        if isinstance(scheme, CrankNicolson | PeacemanRachford):
            new = scheme.step(u, f, s * tau, gain=s * z, share=phi / s)
        else:
            explicit = f.added_to(scheme.transport(u).update(1, s * z, u), s * tau)
            new = scheme.change(u, explicit).update(phi / s, 1, u)
        before, after = model.mass_of(u.values), model.mass_of(new.values)
        decayed = z * before + (after - before) * (1 - 1 / phi)
        new.moved = new.moved / phi + added(model.setup.grid, decayed)
        return state.advanced(new, tau * f.largest)
