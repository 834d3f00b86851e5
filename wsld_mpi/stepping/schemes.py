"""One step of u_t = L u + f with zero ends. A_k = τ/2 · L_k, as in equation (3.18).

A scheme never changes the array that it is given.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable

from wsld_mpi.grid import Array
from wsld_mpi.stepping.sweeps import Sweeps

# Adds τ/2 · f to an array in the layout of the first solve, at a share of the way through the step.
AddSource = Callable[[Array, float], None]


class Scheme(ABC):
    def __init__(self, sweeps: Sweeps) -> None:
        self._sweeps = sweeps
        self._move = sweeps.layouts.move
        self._last = sweeps.layouts.last
        self.first_axis = 0

    @abstractmethod
    def step(self, u: Array, add_source: AddSource) -> Array: ...

    def damped_step(self, u: Array, add_source: AddSource) -> Array:
        """Two implicit Euler half steps, which use the same matrices (Rannacher, 1984)."""
        for share in (0.5, 1.0):
            rhs = self._move(u.copy(), self._last, self.first_axis)
            add_source(rhs, share)
            u = self._sweeps.solve(self.first_axis, rhs)
            for axis in range(self.first_axis + 1, self._last + 1):
                u = self._sweeps.solve(axis, self._move(u, axis - 1, axis))
        return u

    def _crank_nicolson(self, v: Array, add_source: AddSource) -> Array:
        """(I − A)⁻¹((I + A) v + τf) = 2 (I − A)⁻¹(v + τf/2) − v, which needs no product."""
        rhs = v.copy()
        add_source(rhs, 0.5)
        solution = self._sweeps.solve(self.first_axis, rhs)
        solution *= 2
        solution -= v
        return solution


class CrankNicolson(Scheme):
    """Equation (3.7), and unsplit in more dimensions, (3.12)."""

    def __init__(self, sweeps: Sweeps) -> None:
        super().__init__(sweeps)
        self.first_axis = self._last

    def step(self, u: Array, add_source: AddSource) -> Array:
        return self._crank_nicolson(u, add_source)


class Factored(Scheme):
    """Π(I − A_k) u⁺ = Π(I + A_k) u + τf, equation (3.13).

    In 2D this is Peaceman-Rachford, (3.14) and (3.15), with v = (I + A_y) u.
    """

    _known: tuple[Array, Array] | None = None  # the last u⁺, and (I + A_last) u⁺

    def step(self, u: Array, add_source: AddSource) -> Array:
        sweeps, last = self._sweeps, self._last
        v = self._known[1] if self._known and self._known[0] is u else u + sweeps.times(last, u)
        self._known = None
        for axis in reversed(range(last)):
            v = self._move(v, axis + 1, axis)
            if axis:
                v += sweeps.times(axis, v)
        v = self._crank_nicolson(v, add_source)
        for axis in range(1, last + 1):
            rhs = self._move(v, axis - 1, axis)
            del v
            v = sweeps.solve(axis, rhs)
        if sweeps.is_steady:
            rhs *= -1
            rhs += v
            rhs += v
            self._known = v, rhs
        return v


class Douglas(Scheme):
    """(I − A_x) u* = (I + A_x + 2A_y) u + τf, (3.16); (I − A_y) u⁺ = u* − A_y u, (3.17)."""

    def step(self, u: Array, add_source: AddSource) -> Array:
        sweeps = self._sweeps
        along_y = sweeps.times(1, u)
        half = self._move(u / 2 + along_y, 1, 0) + sweeps.times(0, self._move(u, 1, 0)) / 2
        add_source(half, 0.5)
        return sweeps.solve(1, self._move(sweeps.solve(0, 2 * half), 0, 1) - along_y)
