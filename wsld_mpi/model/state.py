"""All that a run needs to go on, and the scales by which it is judged."""

from collections import defaultdict
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from wsld_mpi.grid import Array, magnitude
from wsld_mpi.linalg.vector import Vector
from wsld_mpi.model.budget import Budget

SMALLEST_SCALE = 1e-280  # below this, differences and ratios drown in underflow


@dataclass(frozen=True)
class Scales:
    """The one notion of what is large or small in a run. None depends on units, or on where 0 lies.

    The run's unknown is u − `offset`, and the others speak of that.
    """

    offset: float = 0.0
    level: float = 0.0  # the background: the lowest value at the edges of the box, at the start
    fed: float = 0.0  # how far the inputs drive u from there at least
    at_ends: float = 0.0  # the same for the ends' data alone
    typical: float = 0.0  # `fed` with the start and the releases, as spikes
    least: float = 0.0  # where nothing drives a uniform start, its size stands in for a variation

    def variation(self, values: Array) -> float:
        """On this rank. For a plume on a background of 0, that is max|u|."""
        extremes = np.array([values.min(initial=self.level), values.max(initial=self.level)])
        return max(magnitude(extremes - self.level), self.least)

    def size(self, variation: float) -> float:
        """What a state that varies so much may reach within a step."""
        return max(variation, self.fed, SMALLEST_SCALE)


class Position(NamedTuple):
    """How far a run has got. All but `step` serve a tolerance."""

    step: int = 0
    piece: int = 0  # of the next step, which switches may cut
    done: float = 0.0  # the share of that piece, a multiple of a power of ½
    length: float = 0.0  # of the next substep, at most; 0 before the first
    peak: float = 0.0  # the largest variation so far
    damped: int = 0  # substeps still to damp
    substeps: int = 0  # half steps kept in this step; between steps, in the last one

    @property
    def is_between_steps(self) -> bool:
        return self.piece == 0 and self.done == 0


@dataclass(frozen=True)
class RunState:
    """A step takes one and gives one, and changes no array of it.

    Within a step, `bound` and `moved` are this rank's own. The ranks then agree on the first, and
    bring the second into the budget.
    """

    fields: Mapping[str, Array]  # this rank's unknowns, in the layout of the last axis; or stacks
    position: Position
    budget: Budget
    bound: float  # on max|u|; in the flux form, where a flow may gather u, on its mean
    largest: float  # max|u|
    variation: float  # of u, as `Scales` measures it
    moved: Array | float = 0.0

    @property
    def u(self) -> Array:
        """The solution."""
        return self.fields["u"]

    def without(self, name: str) -> "RunState":
        if name not in self.fields:
            return self
        return replace(self, fields={key: self.fields[key] for key in self.fields if key != name})

    def advanced(self, u: Vector, rise: float = 0.0) -> "RunState":
        """With a new solution, the masses that it took, and a `rise` of the bound."""
        fields = {**self.fields, "u": u.along(u.layouts.last).values}
        return replace(self, fields=fields, bound=self.bound + rise, moved=self.moved + u.moved)


def unstacked(fields: Mapping[str, Array], dimension: int) -> dict[str, Array]:
    """With a field "name#j" for each part of a stack."""
    found: dict[str, Array] = {}
    for name, values in fields.items():
        is_stack = values.ndim > dimension
        found |= (
            {f"{name}#{j}": each for j, each in enumerate(values)} if is_stack else {name: values}
        )
    return found


def stacked(fields: Mapping[str, Array]) -> dict[str, Array]:
    """The reverse."""
    parts = defaultdict(list)
    for name, values in fields.items():
        parts[name.partition("#")[0]].append(values)
    return {name: fields[name] if name in fields else np.stack(parts[name]) for name in parts}


States = Mapping[str, RunState]  # by species
