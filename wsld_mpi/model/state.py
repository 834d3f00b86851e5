"""All that a run needs to go on."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

from wsld_mpi.grid import Array
from wsld_mpi.linalg.vector import Vector
from wsld_mpi.model.budget import Budget

SMALLEST_SCALE = 1e-280  # below this, differences and ratios drown in underflow


class Position(NamedTuple):
    """How far a run has got. All but `step` serve a tolerance."""

    step: int = 0
    piece: int = 0  # of the next step, which switches may cut
    done: float = 0.0  # the share of that piece, a multiple of a power of ½
    length: float = 0.0  # of the next substep, at most; 0 before the first
    peak: float = 0.0  # the largest max|u| so far
    damped: int = 0  # substeps still to damp

    @property
    def is_between_steps(self) -> bool:
        return self.piece == 0 and self.done == 0


@dataclass(frozen=True)
class RunState:
    """A step takes one and gives one, and changes no array of it.

    Within a step, `bound` and `moved` are this rank's own. The ranks then agree on the first, and
    bring the second into the budget.
    """

    fields: Mapping[str, Array]  # this rank's unknowns, in the layout of the last axis
    position: Position
    budget: Budget
    bound: float  # on max|u|; in the flux form, where a flow may gather u, on its mean
    largest: float  # max|u|
    moved: Array | float = 0.0

    @property
    def u(self) -> Array:
        """The solution."""
        return self.fields["u"]

    @property
    def scale(self) -> float:
        """A typical size of u."""
        return max(self.largest, SMALLEST_SCALE) if self.largest else 1.0

    def advanced(self, u: Vector, rise: float = 0.0) -> "RunState":
        """With a new solution, the masses that it took, and a `rise` of the bound."""
        fields = {**self.fields, "u": u.along(u.layouts.last).values}
        return replace(self, fields=fields, bound=self.bound + rise, moved=self.moved + u.moved)

    def numbers(self) -> dict[str, Any]:
        """What a checkpoint needs besides the fields. The rest follows from those."""
        lines = {"totals": self.budget.totals.tolist(), "at_step": self.budget.at_step.tolist()}
        return self.position._asdict() | lines | {"bound": self.bound}
