"""One step of u_t = Σ L_k u + f. A_k = θτ · L_k, as in equation (3.18), where θ = ½.

Each L_k takes its own boundary values, so that they act only through the solves. A scheme never
changes the state that it is given.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.special import roots_sh_legendre

from wsld_mpi import kernels
from wsld_mpi.case.setup import Setup
from wsld_mpi.grid import Array
from wsld_mpi.model.ends import EndData
from wsld_mpi.stepping.end_terms import Ends, EndTerms
from wsld_mpi.stepping.sweeps import Sweeps

_GAUSS = np.transpose(roots_sh_legendre(3)).tolist()


@dataclass(frozen=True)
class Drive:
    """What feeds a step."""

    # Adds a multiple of f times the step's length to an array in the layout of the first solve.
    add_source: Callable[[Array, float], None] = lambda values, factor: None
    # The times at which the ends' data start and finish the step, if there are any.
    times: tuple[float, float] | None = None
    # For `step` alone: τf has a further term gain × u, and only a share of the change is taken.
    gain: float = 0.0
    share: float = 1.0

    @property
    def before(self) -> Ends:
        return self.ends(1, 0)

    @property
    def after(self) -> Ends:
        return self.ends(0, 1)

    @property
    def held(self) -> Ends:
        """For an implicit Euler step: the final values, and the mean fluxes."""
        return Ends(self.after.values, self.ends(0.5, 0.5).fluxes)

    def ends(self, before: float, after: float) -> Ends:
        """That combination of the two. Fluxes are shifted so that their mean is exact."""
        if self.times is None:
            return Ends()
        start, end = self.times
        mean = [(start + s * (end - start), (before + after) * w) for s, w in _GAUSS]
        trend = [(start, (before - after) / 2), (end, (after - before) / 2)]
        combinations = [(start, before), (end, after)], mean + trend
        return Ends(*([(t, factor) for t, factor in each if factor] for each in combinations))


class _Known(NamedTuple):
    """What a factored step leaves for the next."""

    u: Array
    version: int  # of A
    v: Array  # (I + A_last) u
    inflow: Array  # of that product


class Scheme:
    """Douglas's: Π(I − A_k) δ = τ(L u + f) for the change δ. In 2D, equations (3.16) and (3.17).

    A state that makes L u + f vanish stays, whatever τ is.
    """

    theta = 0.5

    def __init__(self, sweeps: Sweeps, ends: EndTerms) -> None:
        self._sweeps, self._ends = sweeps, ends
        self._move, self._counted = sweeps.layouts.move, sweeps.tally.weighted
        self._last = sweeps.layouts.last
        self.first_axis = sweeps.solved_axes[0]

    def step(self, u: Array, drive: Drive) -> Array:
        with self._counted(1 / self.theta):
            explicit = self.transport(u, drive.before)
        explicit /= self.theta
        if drive.gain:
            explicit += drive.gain * self._move(u, self._last, self.first_axis)
        drive.add_source(explicit, 1.0)
        change = self.change(u, explicit, drive)
        kernels.passes.update(change, drive.share, 1, u)
        return change

    def change(self, u: Array, explicit: Array, drive: Drive) -> Array:
        """δ, from the `explicit` change τ(L u + f), which it may overwrite."""
        return self._solve(explicit, partial(self._ends.change, change=drive.ends(-1, 1)))

    def transport(self, u: Array, ends: Ends) -> Array:
        """Σ A_k u, in the layout of the first solve."""
        total = self._sweeps.times(self._last, u, self._ends.data(self._last, ends))
        for axis in reversed(range(self._last)):
            u, total = self._move(u, axis + 1, axis), self._move(total, axis + 1, axis)
            total += self._sweeps.times(axis, u, self._ends.data(axis, ends))
        return self._move(total, 0, self.first_axis)

    def damped_step(self, u: Array, drive: Drive) -> Array:
        """Implicit Euler axis after axis, Π(I − A_k) u⁺ = u + τf, with θ = 1 (Rannacher, 1984)."""
        rhs = self._move(u.copy(), self._last, self.first_axis)
        drive.add_source(rhs, 1.0)
        return self._solve(rhs, partial(self._ends.data, ends=drive.held))

    def improve_damped(self, u: Array, guess: Array, drive: Drive) -> Array:
        """One iteration toward the unsplit implicit Euler step, which keeps steady states."""
        residual = self.transport(guess, drive.held)
        residual += self._move(u - guess, self._last, self.first_axis)
        drive.add_source(residual, 1.0)
        return guess + self._solve(residual)

    def _solve(self, rhs: Array, data_of: Callable[[int], EndData] = lambda axis: {}) -> Array:
        previous = self.first_axis
        for axis in self._sweeps.solved_axes:
            rhs, previous = self._move(rhs, previous, axis), axis
            rhs = self._sweeps.solve(axis, rhs, data_of)
        return rhs


class CrankNicolson(Scheme):
    """Equation (3.7), and unsplit in more dimensions, (3.12)."""

    def step(self, u: Array, drive: Drive) -> Array:
        """(I − A)⁻¹((I + A) u + τf) = 2 (I − A)⁻¹(u + τf/2) − u, which needs no product."""
        solution = self._half_step(u * (1 + drive.gain / 2), drive)
        kernels.passes.update(solution, 2 * drive.share, 1 - 2 * drive.share, u)
        return solution

    def _half_step(self, rhs: Array, drive: Drive) -> Array:
        drive.add_source(rhs, 0.5)
        data_of = partial(self._ends.data, ends=drive.ends(0.5, 0.5))
        with self._counted(2):
            return self._sweeps.solve(self.first_axis, rhs, data_of)


class Factored(CrankNicolson):
    """Π(I − A_k) u⁺ = Π(I + A_k) u + τf, equation (3.13).

    In 2D this is Peaceman-Rachford, (3.14) and (3.15), with v = (I + A_y) u, and equals Douglas's.
    """

    _known: _Known | None = None

    def step(self, u: Array, drive: Drive) -> Array:
        sweeps, last, known, tally = self._sweeps, self._last, self._known, self._sweeps.tally
        # The stages below have simple boundary values and a simple tally only in these cases.
        if drive.before and (last == 2 or self._ends.depend_on_time or sweeps.is_conservative):
            return Scheme.step(self, u, drive)
        if last == 2 and sweeps.is_conservative:
            return Scheme.step(self, u, drive)
        if known and known.u is u and known.version == sweeps.version:
            v, inflow = known.v, known.inflow
            tally.cross(last, inflow)
        else:
            v, inflow = u + sweeps.times(last, u), tally.latest[last].copy()
        self._known = known = None
        passes, share = kernels.passes, drive.share
        kept = None if share == 1 else v.copy() if drive.before else v
        sweeps.axes[last].add_data(v, self._ends.data(last, drive.before))
        if last == 2:
            v = self._move(v, 2, 1)
            v += sweeps.times(1, v)
        rhs = passes.combined(1, v, drive.gain / 2, self._move(u, last, 1)) if drive.gain else v
        rhs = self._move(rhs, 1, 0)
        rhs = self._half_step(rhs, drive)
        rhs = self._move(rhs, 0, 1)
        passes.update(rhs, 2, -1, v)
        del v
        if last == 2:
            rhs = self._move(sweeps.solve(1, rhs, lambda axis: {}), 1, 2)
        sweeps.axes[last].add_data(rhs, self._ends.data(last, drive.after))
        new = sweeps.solve(last, rhs, lambda axis: {})
        passes.update(rhs, -share, 2 * share, new, 1 - share, kept)
        if share != 1:
            passes.update(new, share, 1 - share, u)
        inflow = (1 - share) * inflow + share * tally.latest[last]
        self._known = _Known(new, sweeps.version, rhs, inflow)
        return new

    def change(self, u: Array, explicit: Array, drive: Drive) -> Array:
        if self._last == 2:  # Π(I + A_k) − Π(I − A_k) has the term 2 A_x A_y A_z
            with self._counted(0):
                cubic = self._sweeps.times(2, u - self._ends.lift(drive.before))
                cubic = self._sweeps.times(1, self._move(cubic, 2, 1))
            with self._counted(2):
                explicit += 2 * self._sweeps.times(0, self._move(cubic, 1, 0))
        return super().change(u, explicit, drive)


class HundsdorferVerwer(Scheme):
    """Douglas's step with a larger θ, and a second one that restores order 2.

    Hundsdorfer and Verwer (2003), section IV.5. This θ damps the stiffest waves of one axis.
    """

    theta = 0.5 + math.sqrt(3) / 6

    def change(self, u: Array, explicit: Array, drive: Drive) -> Array:
        with self._counted(0):
            first = super().change(u, explicit.copy(), drive)
        with self._counted(1 / (2 * self.theta)):
            explicit += self.transport(first, drive.ends(-1, 1)) / (2 * self.theta)
        explicit -= self._move(first, self._last, self.first_axis)
        return first + self._solve(explicit)


def scheme_of(setup: Setup) -> type[Scheme]:
    if setup.grid.dimension == 1 or setup.is_unsplit:
        return CrankNicolson
    others = {"douglas": Scheme, "hundsdorfer-verwer": HundsdorferVerwer}
    return others.get(setup.scheme.splitting, Factored)
