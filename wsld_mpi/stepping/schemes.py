"""One step of u_t = L u + f. A = Σ A_k = θτ L, as in equation (3.18), where θ = ½.

Each A_k takes its own ends' data, so that they act only through the solves. A scheme never changes
the u that it is given.
"""

import math
from abc import ABC, abstractmethod

from wsld_mpi.linalg.inverses import Inverse
from wsld_mpi.linalg.operator import GridOperator
from wsld_mpi.linalg.vector import Vector
from wsld_mpi.model.sources import Forcing
from wsld_mpi.stepping.ends import Ends

Term = tuple[float, Vector]  # a factor, and what it multiplies


class Scheme(ABC):
    """Its operator and its ends are prepared for the step."""

    theta = 0.5

    def __init__(self, operator: GridOperator, inverse: Inverse, ends: Ends) -> None:
        self._operator, self._inverse, self._ends = operator, inverse, ends

    def step(
        self, u: Vector, f: Forcing, tau: float, more: Term | None = None, share: float = 1
    ) -> Vector:
        """With `more` added to τf, and only that share of the change."""
        explicit = f.added_to(self.transport(u), tau)
        return self.change(u, explicit.update(1, *more) if more else explicit).update(share, 1, u)

    def transport(self, u: Vector) -> Vector:
        """τ L u."""
        product = self._operator.times(u, self._ends.at(1, 0))
        product *= 1 / self.theta
        return product

    @abstractmethod
    def change(self, u: Vector, explicit: Vector) -> Vector:
        """δ = u⁺ − u, from the `explicit` change τ(L u + f), which it may overwrite."""


class Douglas(Scheme):
    """Π(I − A_k) δ = τ(L u + f). In 2D, equations (3.16) and (3.17).

    With an inverse that is not split, it is Crank-Nicolson: (3.7) and (3.12). A state that makes
    L u + f vanish stays, whatever τ is.
    """

    def change(self, u: Vector, explicit: Vector) -> Vector:
        return self._inverse.solve(explicit, self._ends.change())


class Factored(Douglas):
    """Π(I − A_k) u⁺ = Π(I + A_k) u + τf, equation (3.13). In 2D it equals Douglas's."""

    def change(self, u: Vector, explicit: Vector) -> Vector:
        if len(self._operator.axes) == 3:  # Π(I + A_k) − Π(I − A_k) has the term 2 A_x A_y A_z
            cubic = self._ends.lift().update(-1, 1, u)
            for each in reversed(self._operator.axes):
                cubic = each.times(cubic.along(each.axis), {})
            explicit.update(1, 2, cubic)
        return super().change(u, explicit)


class HundsdorferVerwer(Douglas):
    """Douglas's change δ₁ with a larger θ, and a second one that restores order 2:

        Π(I − A_k) δ₂ = τ(L u + f) + τ/2 · L δ₁ − δ₁,    δ = δ₁ + δ₂.

    Hundsdorfer and Verwer (2003), section IV.5. This θ damps the stiffest waves of one axis.
    """

    theta = 0.5 + math.sqrt(3) / 6

    def change(self, u: Vector, explicit: Vector) -> Vector:
        first = super().change(u, explicit.copy())
        product = self._operator.times(first, self._ends.at(-1, 1))
        second = self._inverse.solve(explicit.update(1, 1 / (2 * self.theta), product, -1, first))
        return second.update(1, 1, first)
