"""One step of u_t = Σ L_k u + f. A_k = θτ · L_k, as in equation (3.18), where θ = ½.

Each L_k takes its own boundary values, so that they act only through the solves. A scheme never
changes the state that it is given.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy.special import roots_sh_legendre

from wsld_mpi.case.model import Setup
from wsld_mpi.discretization.ends import EndData
from wsld_mpi.grid import Array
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
        drive.add_source(explicit, 1.0)
        return u + self.change(u, explicit, drive)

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
        rhs = u.copy()
        drive.add_source(rhs, 0.5)
        data_of = partial(self._ends.data, ends=drive.ends(0.5, 0.5))
        with self._counted(2):
            solution = self._sweeps.solve(self.first_axis, rhs, data_of)
        solution *= 2
        solution -= u
        return solution


class Factored(CrankNicolson):
    """Π(I − A_k) u⁺ = Π(I + A_k) u + τf, equation (3.13).

    In 2D this is Peaceman-Rachford, (3.14) and (3.15), with v = (I + A_y) u, and equals Douglas's.
    """

    _known: tuple[Array, int, Array] | None = None  # the last u⁺, A's version, and (I + A_last) u⁺

    def step(self, u: Array, drive: Drive) -> Array:
        sweeps, last, known = self._sweeps, self._last, self._known
        # The stages below have no simple boundary values, and keep no tally.
        if sweeps.is_conservative or (drive.before and (last == 2 or self._ends.depend_on_time)):
            return Scheme.step(self, u, drive)
        is_known = known is not None and known[0] is u and known[1] == sweeps.version
        v = known[2] if known and is_known else u + sweeps.times(last, u)
        self._known = known = None
        for axis in reversed(range(last)):
            sweeps.axes[axis + 1].add_data(v, self._ends.data(axis + 1, drive.before))
            v = self._move(v, axis + 1, axis)
            if axis:
                v += sweeps.times(axis, v)
        v = super().step(v, drive)
        for axis in range(1, last + 1):
            rhs = self._move(v, axis - 1, axis)
            del v
            sweeps.axes[axis].add_data(rhs, self._ends.data(axis, drive.after))
            v = sweeps.solve(axis, rhs, lambda axis: {})
        rhs *= -1
        rhs += v
        rhs += v
        self._known = v, sweeps.version, rhs
        return v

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
