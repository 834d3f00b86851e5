"""A stage of a step: values on the grid, together with the mass that it took to reach them."""

from dataclasses import dataclass

from wsld_mpi import kernels
from wsld_mpi.grid import Array
from wsld_mpi.parallel.layouts import Layouts


@dataclass(eq=False, slots=True)
class Vector:
    """This rank's values in the layout of `axis`, and its share of the budget's lines.

    Sums and multiples act on both, so a scheme written in them keeps the budget by itself. Where an
    operator's rows are scaled, `moved` is that of the values without those factors. An operand in
    another layout is brought over first, so all arithmetic is collective.
    """

    values: Array
    axis: int
    layouts: Layouts
    moved: Array | float = 0.0

    def along(self, axis: int) -> "Vector":
        """In the layout of that axis: itself, or a copy."""
        if axis == self.axis:
            return self
        values = self.layouts.move(self.values, self.axis, axis)
        return Vector(values, axis, self.layouts, self.moved)

    def like(self, values: Array, moved: Array | float = 0.0) -> "Vector":
        return Vector(values, self.axis, self.layouts, moved)

    def copy(self) -> "Vector":
        return self.like(self.values.copy(), self.moved)

    def update(
        self, a: float, b: float, x: "Vector", c: float = 0, y: "Vector | None" = None
    ) -> "Vector":
        """Become a × itself + b x + c y, in one pass over memory."""
        more = None if y is None else y.along(self.axis).values
        kernels.passes.update(self.values, a, b, x.along(self.axis).values, c, more)
        self.moved = a * self.moved + b * x.moved + (0 if y is None else c * y.moved)
        return self

    def __iadd__(self, other: "Vector") -> "Vector":
        return self.update(1, 1, other)

    def __isub__(self, other: "Vector") -> "Vector":
        return self.update(1, -1, other)

    def __imul__(self, factor: float) -> "Vector":
        self.values *= factor
        self.moved = factor * self.moved
        return self

    def __rmul__(self, factor: float) -> "Vector":
        return self.like(factor * self.values, factor * self.moved)
