"""The transport as linear operators: along one axis, and summed over all. All is collective."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from mpi4py import MPI

from wsld_mpi.case.ends import End
from wsld_mpi.grid import Array
from wsld_mpi.linalg.fft.grid_transform import Mirror
from wsld_mpi.linalg.matrix import LineMatrix, Matrix, Preconditioner, WholeMatrix
from wsld_mpi.linalg.vector import Vector
from wsld_mpi.operators.dispersion import Dispersion
from wsld_mpi.operators.line import LineOperator
from wsld_mpi.operators.shifts import Shifts
from wsld_mpi.parallel.layouts import Layouts

# For each side of an axis, its end's datum on a rank's lines. It broadcasts over their block.
EndData = dict[int, Array]
NO_DATA: Sequence[EndData] = ({}, {}, {})


@dataclass(frozen=True)
class Outline:
    """What it takes to discretise factor × L_k anew, on another grid too."""

    dispersion: Dispersion
    shifts: Shifts
    ends: tuple[End, ...]  # none, if the axis is periodic
    is_conservative: bool
    # Left, right and flow, as far as they are used: per cell, on the faces or else the unknowns.
    rates: Mapping[str, Array]


class AxisOperator(ABC):
    """A_k = factor × diag(rows) × L_k(t) with its ends, on vectors in the layout of `axis`."""

    axis: int
    depends_on_time: bool
    mirror: Mirror  # of a solution in its two ends; empty if it has none
    is_open = False  # whether it counts a mass through its ends or planes that depends on u
    in_balance: Array | bool = True  # whether each line of `moved` changes the mass
    is_closed = False  # whether its data alone change the mass
    peclet = 0.0  # the largest cell Péclet number so far on this rank, if that changes with time
    version = 0  # counts its changes
    lines: LineMatrix  # its stencils on the unknowns of a line solve

    @property
    def matrix(self) -> Matrix:
        """What a line solve inverts."""
        return self.lines

    @property
    def factorable(self) -> LineOperator:
        """The A of `matrix`, for its LU factors."""
        return self.lines.operator

    @property
    def on_nodes(self) -> LineOperator:
        """Its symbol and its dense form, for a solve of all axes at once."""
        return self.lines.operator

    @abstractmethod
    def update(self, t: float, factor: float, rows: Array | None) -> None: ...

    @abstractmethod
    def outline(self) -> Outline: ...

    @abstractmethod
    def times(self, x: Vector, data: EndData) -> Vector:
        """A_k x, with what the ends' data add."""

    @abstractmethod
    def add_data(self, x: Vector, data: EndData) -> None:
        """Add what A_k takes from the ends' data alone."""

    @abstractmethod
    def solve(self, invert: Callable[[Array], Array], b: Vector, data: EndData) -> Vector:
        """The x with x = b + A_k x, given the inverse of `matrix`. Data may change b."""


class GridOperator(WholeMatrix):
    """A = Σ A_k. As a matrix it is I − A, that of equation (3.12)."""

    def __init__(
        self,
        axes: Sequence[AxisOperator],
        layouts: Layouts,
        mass_of: Callable[[Array], float],
        t: float,
        factor: float,
    ) -> None:
        """The axes were built for that time and factor. `mass_of` weighs a rank's state."""
        description = "unsplit, matrix-free, FFT products along every axis"
        super().__init__(layouts.comm, layouts.state.shape, description)
        self.axes, self.layouts, self.mass_of = axes, layouts, mass_of
        self._t, self._factor = t, factor
        self.is_closed = all(each.is_closed for each in axes)
        # Whether `moved` has all that it does to the mass.
        self.is_counted = all(each.is_closed or each.is_open for each in axes)
        self.rows: Array | None = None
        own = max(each.lines.operator.norm for each in axes) / factor
        self.fastest_rate: float = self.comm.allreduce(own, op=MPI.MAX)  # of any L_k

    def prepare(self, t: float, factor: float, rows: Array | None = None) -> None:
        """Become factor × diag(rows) × L(t). `rows` is laid out like a state."""
        is_rescaled = factor != self._factor or rows is not self.rows
        scales = None if rows is None else self.vector(np.broadcast_to(rows, self.shape))
        for each in reversed(self.axes):
            if is_rescaled or (each.depends_on_time and t != self._t):
                scales = scales and scales.along(each.axis)
                each.update(t, factor, None if scales is None else scales.values)
                each.version += 1
        self._t, self._factor, self.rows = t, factor, rows

    def vector(self, values: Array, axis: int | None = None) -> Vector:
        """Of values in that axis's layout, or else laid out like a state."""
        return Vector(values, self.layouts.last if axis is None else axis, self.layouts)

    def times(self, x: Vector, data: Sequence[EndData] = NO_DATA) -> Vector:
        """A x, in the layout of the first axis."""
        *others, last = self.axes
        x = x.along(last.axis)
        total = last.times(x, data[last.axis])
        for each in reversed(others):
            x, total = x.along(each.axis), total.along(each.axis)
            total += each.times(x, data[each.axis])
        return total

    def add_data(self, x: Vector, data: Sequence[EndData]) -> None:
        """Add what A takes from the ends' data alone."""
        for each in (each for each in self.axes if data[each.axis]):
            fed = self.vector(np.zeros(self.layouts.blocks[each.axis].shape), each.axis)
            each.add_data(fed, data[each.axis])
            x += fed

    def moved_by(self, x: Vector) -> Array | float:
        """The lines of the budget in A x, without the ends' data."""
        return sum(each.times(x.along(each.axis), {}).moved for each in self.axes if each.is_open)

    def own_preconditioners(self) -> list[tuple[Callable[[], Preconditioner], int | None]]:
        """Of an operator that is more than its axes: one after another, each with its patience."""
        return []

    def norm(self) -> float:
        return 1 + sum(self.comm.allreduce(each.on_nodes.norm, op=MPI.MAX) for each in self.axes)

    def row_sizes(self) -> Array:
        parts = [self.as_state(each.axis, each.on_nodes.row_sizes()) for each in self.axes]
        return 1 + np.sum(parts, axis=0)

    def multiply(self, batch: int, x: Array, y: Array) -> None:
        np.subtract(x, self.times(self.vector(x)).along(self.layouts.last).values, out=y)

    def diagonal(self) -> Array:
        parts = [self.as_state(each.axis, each.on_nodes.main_diagonal()) for each in self.axes]
        return 1 - np.sum(parts, axis=0)

    def numbered_operators(self, numbers: Array) -> list[tuple[LineOperator, Array]]:
        given = self.vector(numbers.astype(float))
        return [
            (each.on_nodes, given.along(each.axis).values.reshape(-1, each.on_nodes.size))
            for each in self.axes
        ]

    def as_state(self, axis: int, lines: Array) -> Array:
        """From values on the lines along an axis, or on one line for all."""
        shape = self.layouts.blocks[axis].shape
        full = np.broadcast_to(lines, (math.prod(shape[:-1]), shape[-1])).reshape(shape)
        return self.vector(full, axis).along(self.layouts.last).values
