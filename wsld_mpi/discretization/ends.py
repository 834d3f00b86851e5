"""An end of an axis: its condition, how it closes the stencil, and its own node's value."""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from wsld_mpi.case.fields import Field
from wsld_mpi.grid import Array
from wsld_mpi.operators.ends import extrapolation

# For each side of an axis, its end's datum on a rank's lines. It broadcasts over their block.
EndData = dict[int, Array]


@dataclass(frozen=True, eq=False)
class End:
    axis: int
    side: int  # 0 is the lower end
    field: Field  # gives its datum

    holds_value: ClassVar[bool] = False  # its node takes the datum

    @property
    def has_data(self) -> bool:
        """Whether it adds anything to a step."""
        return not self.field.is_zero

    def beyond(self, order: int, size: int) -> Array:
        """How the datum and the nearest unknowns (rows) give the nodes at and beyond the end."""
        return np.zeros((0, 0))


class Absorbing(End):
    """The paper's end: u is zero at it and beyond."""

    @property
    def has_data(self) -> bool:
        return False


class Extrapolated(End):
    """In the paper's form, an end at which no fractional derivative starts."""

    holds_value = True

    def beyond(self, order: int, size: int) -> Array:
        return extrapolation(order, size)
