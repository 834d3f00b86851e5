"""An end of an axis: its condition, how it closes the stencil, and its own node's value.

Methods see a batch of lines from the end: in `nodes` and `change`, entry 0 of the last axis is the
end's own node, and `flux` is what passes toward the end through each face, nearest first.
"""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from wsld_mpi.case.fields import Field
from wsld_mpi.grid import Array
from wsld_mpi.operators.ends import extrapolation
from wsld_mpi.operators.faces import WallShape

Datum = Array | float

_NONE = np.zeros(0)
_PLAIN = WallShape()


@dataclass(frozen=True, eq=False)
class End:
    axis: int
    side: int  # 0 is the lower end
    field: Field  # gives its datum
    shape: WallShape = _PLAIN

    holds_value: ClassVar[bool] = False  # its node takes the datum
    takes_flux: ClassVar[bool] = False  # the datum is a flux, and its node an unknown
    is_outlet: ClassVar[bool] = False  # its node follows from its neighbours, and u leaves freely
    free_powers: ClassVar[int] = 0  # of the distance, in fluxes that meet its condition

    @property
    def has_data(self) -> bool:
        """Whether it adds anything to a step."""
        return not self.field.is_zero

    @property
    def from_neighbours(self) -> Array:
        """Their weights, if they give its node's value."""
        return _NONE

    @property
    def extra_mass(self) -> Array:
        """By how much the nearest unknowns weigh more than a cell each."""
        return _NONE

    @property
    def value_mass(self) -> tuple[float, float]:
        """What the mass has besides, in cells: the weights of its value and of its neighbour."""
        return 0.0, 0.0

    def beyond(self, order: int, size: int) -> Array:
        """How the datum and the nearest unknowns (rows) give the nodes at and beyond the end."""
        return np.zeros((0, 0))

    def fill(self, nodes: Array, datum: Datum) -> None:
        """Write its node's value, unless that is an unknown."""
        if self.holds_value:
            nodes[..., 0] = datum
        elif len(weights := self.from_neighbours):
            nodes[..., 0] = nodes[..., 1 : len(weights) + 1] @ weights

    def close(self, change: Array, flux: Array, datum: Datum) -> Datum:
        """Write its node's change, if that is an unknown, and return what enters through it."""
        return change[..., 1 : len(self.extra_mass) + 1] @ self.extra_mass - flux[..., 0]


class Absorbing(End):
    """The paper's end: u is zero at it and beyond."""

    @property
    def has_data(self) -> bool:
        return False


class HeldBeyond(End):
    """The same with a value: u has it at the end and beyond."""

    holds_value = True

    @property
    def value_mass(self) -> tuple[float, float]:
        return 0.5, 0.0

    def beyond(self, order: int, size: int) -> Array:
        return np.ones_like(extrapolation(order, size)[:1])


class Extrapolated(HeldBeyond):
    """In the paper's form, an end at which no fractional derivative starts."""

    def beyond(self, order: int, size: int) -> Array:
        return extrapolation(order, size)


class HeldValue(End):
    """The first unknown stands in for the end node, so that a source there counts in full."""

    holds_value = True
    free_powers = 1

    @property
    def extra_mass(self) -> Array:
        own, first, *rest = self.shape.half_cell
        return np.array([own + first, *rest])

    @property
    def value_mass(self) -> tuple[float, float]:
        return self.shape.half_cell[0], -self.shape.half_cell[0]


class GivenFlux(End):
    """Its node has half a cell, which gains the datum and what the first face brings."""

    takes_flux = True

    @property
    def extra_mass(self) -> Array:
        own, *rest = self.shape.half_cell
        return np.array([own - 1, *rest])

    def close(self, change: Array, flux: Array, datum: Datum) -> Datum:
        weights = self.shape.half_cell
        shared = change[..., 1 : len(weights)] @ weights[1:]
        change[..., 0] = (datum + flux[..., 0] - shared) / weights[0]
        return datum


class Outflow(End):
    """u is flat at the end, and whatever flux arrives there leaves."""

    is_outlet = True
    free_powers = 2

    @property
    def from_neighbours(self) -> Array:
        return self.shape.flat

    @property
    def extra_mass(self) -> Array:
        return self.shape.half_cell[1:] + self.shape.half_cell[0] * self.shape.flat


class Periodic(End):
    """No end at all: the line goes on at the other one, and nothing enters or leaves."""
