"""The transport with the term −K (−Δ)^(α/2) u, which no axis owns. All is collective."""

from collections.abc import Callable, Sequence
from functools import cached_property, partial

import numpy as np
from mpi4py import MPI

from wsld_mpi.case.fields import Field, require_valid
from wsld_mpi.case.setup import Setup
from wsld_mpi.grid import Array, magnitude
from wsld_mpi.linalg.laplacian.preconditioner import FrozenInverses, Wave
from wsld_mpi.linalg.laplacian.product import LaplacianProduct
from wsld_mpi.linalg.matrix import Preconditioner
from wsld_mpi.linalg.operator import NO_DATA, AxisOperator, EndData, GridOperator
from wsld_mpi.linalg.vector import Vector
from wsld_mpi.model.ledger import Ledger
from wsld_mpi.operators.stencil import Stencil, flow_stencil
from wsld_mpi.parallel.faults import Faults
from wsld_mpi.parallel.layouts import Layouts

# In the preconditioner, where each costs about a product. Only a strong flow that turns needs many.
_FEW_INVERSES, _MANY_INVERSES = 12, 48
_PATIENCE = 200  # iterations with few; a steady disk on 2,048² cells takes half as many


class LaplacianOperator(GridOperator):
    """Beyond the box u is the one constant that all ends hold. What jumps there is a sink."""

    def __init__(
        self,
        setup: Setup,
        faults: Faults,
        axes: Sequence[AxisOperator],
        layouts: Layouts,
        mass_of: Callable[[Array], float],
        t: float,
        factor: float,
    ) -> None:
        super().__init__(axes, layouts, mass_of, t, factor)
        assert setup.problem.laplacian
        self._setup, self._faults, self._given = setup, faults, setup.problem.laplacian
        self.description = "matrix-free, the fractional Laplacian by one FFT of the grid"
        self._product = LaplacianProduct(self._given.alpha, layouts, setup.scheme.walls == "auto")
        self._used = [each for each in axes if setup.axes[each.axis].has_transport]
        self._sampler = self._given.coefficient.sampler(setup.grid, layouts.state)
        self._sample()
        own = magnitude(self._rates) * self._product.norm
        self.fastest_rate = max(self.fastest_rate, self.comm.allreduce(own, op=MPI.MAX))
        is_even = not self._given.coefficient.variables - {"t"}
        self.is_closed = self.is_closed and is_even and len(setup.grid.periodic) == len(axes)
        self.is_counted = self.is_counted and (self.is_closed or setup.is_conservative)

    def prepare(self, t: float, factor: float, rows: Array | None = None) -> None:
        has_changed = t != self._t and "t" in self._given.coefficient.variables
        super().prepare(t, factor, rows)
        if has_changed:
            self._sample()
            self.axes[0].version += 1  # the solvers follow the axes' versions

    def times(self, x: Vector, data: Sequence[EndData] = NO_DATA) -> Vector:
        """A x, laid out like a state."""
        x = x.along(self.layouts.last)
        total = self._own_times(x.values - beyond if (beyond := self._beyond(data)) else x.values)
        for each in self._used:
            total += each.times(x.along(each.axis), data[each.axis])
        return total

    def add_data(self, x: Vector, data: Sequence[EndData]) -> None:
        super().add_data(x, data)
        if beyond := self._beyond(data):
            x += self._own_times(np.full(self.shape, -beyond))

    def moved_by(self, x: Vector) -> Array | float:
        own = self._own_times(x.values).moved if self._setup.is_conservative else 0.0
        return super().moved_by(x) + own

    def norm(self) -> float:
        own = magnitude(self._by_row(self._rates)) * self._product.norm
        return super().norm() + self.comm.allreduce(own, op=MPI.MAX)

    def row_sizes(self) -> Array:
        return super().row_sizes() + self._by_row(self._rates) * self._product.norm

    def diagonal(self) -> Array:
        return super().diagonal() + self._by_row(self._rates) * self._product.centre

    def own_preconditioners(self) -> list[tuple[Callable[[], Preconditioner], int | None]]:
        power, terms = self._product.power, self._axis_terms
        waves = [Wave(lambda angles: -power.symbol(angles)), *(wave for wave, *_ in terms)]
        build = partial(FrozenInverses, self.layouts, waves, self._frozen_coefficients)
        return [(partial(build, _FEW_INVERSES), _PATIENCE), (partial(build, _MANY_INVERSES), None)]

    def _sample(self) -> None:
        """K, per cell. After a fault it is zero."""
        grid, block, self._rates = (
            self._setup.grid,
            self.layouts.state,
            np.zeros((1,) * len(self.shape)),
        )
        with self._faults.deferred():
            values = self._sampler(t=self._t)
            require_valid(self._given.coefficient, values, grid, block, self._t, nonnegative=True)
            self._rates = values / min(grid.spacing) ** self._given.alpha

    def _by_row(self, rates: Array) -> Array:
        return self._factor * rates if self.rows is None else self._factor * rates * self.rows

    def _own_times(self, values: Array) -> Vector:
        product = self.vector(self._product.times(values))
        product.values *= -self._factor * self._rates
        if self._setup.is_conservative:
            product.moved = Ledger(self._setup).adding("laplacian", self.mass_of(product.values))
        if self.rows is not None:
            product.values *= self.rows
        return product

    def _beyond(self, data: Sequence[EndData]) -> float:
        """A rank with no nodes beside an end has 0 for its datum."""
        given = [datum for each in data for datum in each.values()]
        own = max((float(datum.flat[0]) for datum in given if datum.size), key=abs, default=0.0)
        return max(self.comm.allgather(own), key=abs) if given else 0.0

    @cached_property
    def _axis_terms(self) -> list[tuple[Wave, Field, float]]:
        """With each its coefficient, and what turns that into a rate."""
        setup, shifts, terms = self._setup, self._setup.scheme.shifts, []
        for number, axis in enumerate(setup.axes):
            left, right = setup.dispersion(number).stencils(shifts)
            spread, _, carried = axis.per_cell(setup.grid.spacing[number])
            parts = [([left], axis.left, spread), ([right.mirror()], axis.right, spread)]
            if axis.left is axis.right:
                parts = [([left, right.mirror()], axis.left, spread)]
            parts.append(([flow_stencil(shifts.order)], axis.velocity, -carried))
            for stencils, field, unit in (part for part in parts if not part[1].is_zero):
                is_even = len(stencils) == 2 or stencils[0].power == 2
                symbol = partial(_symbol_along, number, stencils, is_even)
                terms.append((Wave(symbol, None if is_even else number), field, unit))
        return terms

    def _frozen_coefficients(self) -> list[Array]:
        """Those of the axes only resemble theirs, which the flux form takes between the nodes."""
        rates = [self._rates]
        for _, field, unit in self._axis_terms:
            rates.append(np.zeros((1,) * len(self.shape)))
            with self._faults.deferred():
                values = field.lenient.sampler(self._setup.grid, self.layouts.state)(t=self._t)
                rates[-1] = unit * np.nan_to_num(values, posinf=0, neginf=0)
        return [self._by_row(each) for each in rates]


def _symbol_along(
    axis: int, stencils: Sequence[Stencil], is_even: bool, angles: Sequence[Array]
) -> Array:
    symbol = np.sum([each.symbol(angles[axis].ravel()) for each in stencils], axis=0)
    return (symbol.real if is_even else symbol).reshape(angles[axis].shape)
