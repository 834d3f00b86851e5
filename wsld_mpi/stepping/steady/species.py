"""One species' own terms in an implicit Euler step of length 1/σ. All is collective.

    L u + f + R(u) − D(σ) u + G(σ) = 0,

    D = σ M + Σ β r (σ + k) / (σ + r + k),    G = σ M u_old + Σ β r σ m_old / (σ + r + k).

With σ = 0 that is the steady state, in which a zone holds m = r u / (r + k).
"""

from collections.abc import Mapping

import numpy as np
from mpi4py import MPI

from wsld_mpi.case.setup import Span
from wsld_mpi.grid import Array, magnitude
from wsld_mpi.linalg.krylov import Effort
from wsld_mpi.linalg.vector import Vector
from wsld_mpi.model.model import Model
from wsld_mpi.model.storage import Zones
from wsld_mpi.parallel.faults import Faults
from wsld_mpi.stepping.stepper import Stepper

Fields = Mapping[str, Array]


class SteadySpecies:
    """Its arrays are laid out like a state. Its rates are 0 outside the domain."""

    def __init__(self, model: Model, stepper: Stepper, faults: Faults) -> None:
        self.model, self.comm, self._faults = model, faults.comm, faults
        self._operator, self._inverse = operator, _ = stepper.operator, stepper.inverse
        time, storage = model.setup.time, model.storage()
        self.shape, self.capacity, self.zones = operator.shape, storage.capacity, storage.zones
        self.inside = np.broadcast_to(storage.inside, self.shape)
        self.has_outside = self.anywhere(self.inside == 0)
        self.moves, self.fastest_rate = model.setup.has_transport, stepper.fastest_rate
        self.is_closed = (operator.is_closed or not self.moves) and not self.has_outside
        span = Span(time.start, time.end, time.duration)
        stepper.ends.prepare(span)
        self._data, zeros = stepper.ends.held(), operator.vector(np.zeros(self.shape))
        self.source = model.sources(zeros.axis, faults).over(span, span.middle).added_to(zeros, 1)
        self.iterations, self.floor = 0, 0.0
        self._diagonal: Array = np.array(operator.fastest_rate or 1.0)
        self._factor = 1 / self._diagonal.item()
        operator.prepare(span.middle, self._factor)
        self.row_sizes: Array = (operator.row_sizes() - 1) / self._factor

    @property
    def is_connected(self) -> bool:
        """Whether dispersion leads from each node to every other."""
        return all(self._spreading_axes())

    @property
    def is_drained(self) -> bool:
        """Whether the transport alone would empty every node, so that it forgets the start."""
        setup, spreads = self.model.setup, self._spreading_axes()
        for axis, own in zip(setup.axes, spreads, strict=True):
            if own and any(kind.holds_value for kind in axis.kinds):
                return True
        flows_out = (k.is_outlet and not a.velocity.is_zero for a in setup.axes for k in a.kinds)
        return all(spreads) and (self.has_outside or any(flows_out))

    def transport(self, u: Array, with_data: bool = False) -> Vector:
        """L u."""
        operator, x = self._operator, self._operator.vector(u)
        if not self.moves:
            return x.like(np.zeros(self.shape))
        product = (operator.times(x, self._data) if with_data else operator.times(x)).along(x.axis)
        found = x.like(product.values * self._diagonal, product.moved / self._factor)
        if self.is_closed:  # a long step would multiply the mass that rounding makes
            entered = np.ravel(found.moved)[self.model.ledger.ends].sum()
            made = self.comm.allreduce(self.model.mass_of(found.values) - entered)
            found.values -= made / self.mass(self.inside)
        found.values *= self.inside
        return found

    def diagonal(self, sigma: float) -> Array:
        """D."""
        return sum(
            (self._uptake(z, sigma) * (sigma + z.decay) for z in self.zones), sigma * self.capacity
        )

    def remembered(self, fields: Fields, sigma: float) -> Array:
        """G."""
        in_zones = (self._uptake(each, sigma) * fields[each.name][0] for each in self.zones)
        return sigma * sum(in_zones, self.capacity * fields["u"])

    def fields_after(self, fields: Fields, u: Array, sigma: float) -> dict[str, Array]:
        """At the step's end. A zone that neither trades nor decays stays as it is."""
        found = {"u": u}
        for each in self.zones:
            old, total = fields[each.name], sigma + each.rates + each.decay
            new = (sigma * old + each.rates * u) / np.where(total > 0, total, 1)
            found[each.name] = np.where(total > 0, new, old)
        return found

    def prepare(self, diagonal: Array) -> None:
        """For `solve` with that diagonal, which is above 0."""
        if not self.moves:
            self._diagonal = diagonal
            return
        least = self.comm.allreduce(float(diagonal.min(initial=np.inf)), op=MPI.MIN)
        is_even = not (self.has_outside or self.anywhere(diagonal != least))
        self._diagonal, self._factor = diagonal, 1 / least
        rows = None if is_even else self.inside * least / diagonal
        self._operator.prepare(self.model.setup.time.at(0.5), self._factor, rows)

    def solve(self, rate: Array) -> Array:
        """(diagonal − L)⁻¹ × it."""
        b = self.inside * rate / self._diagonal
        if not self.moves:
            return b
        self._inverse.effort = effort = Effort()
        x = self._inverse.solve(self._operator.vector(b)).values
        self.iterations, self.floor = self.iterations + effort.iterations, effort.floor
        return self.inside * x

    def mass(self, values: Array) -> float:
        return self.comm.allreduce(self.model.mass_of(values))

    def largest(self, values: Array) -> float:
        return self.comm.allreduce(float(np.nan_to_num(magnitude(values), nan=np.inf)), op=MPI.MAX)

    def anywhere(self, mask: Array) -> bool:
        return self.comm.allreduce(bool(self.inside.size and np.any(mask)), op=MPI.LOR)

    def _spreading_axes(self) -> list[bool]:
        """For each, whether dispersion acts along it everywhere."""
        setup, found = self.model.setup, []
        if laplacian := setup.problem.laplacian:
            sample = laplacian.coefficient.sampler(setup.grid, self.model.layouts.state)
            if not self.anywhere(self.inside * (sample() <= 0)):
                return [True] * setup.grid.dimension
        for each in self._operator.axes:
            rates = each.outline().rates
            spread = sum((rates[name] for name in rates if name != "flow"), np.zeros(()))
            is_cut = bool(self.model.layouts.blocks[each.axis].size and np.any(spread <= 0))
            found.append(not self.comm.allreduce(is_cut, op=MPI.LOR))
        return found

    @staticmethod
    def _uptake(zones: Zones, sigma: float) -> Array:
        """β r / (σ + r + k). A steady case has one zone in each stack."""
        rate = zones.rates[0]
        share = rate / np.where(rate > 0, sigma + rate + zones.decay, 1)
        return zones.shape * zones.capacities[0] * share
