"""The equation on its grid and its ranks: u_t = L u + f + R(u), with a capacity and zones."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np

from wsld_mpi.case.fields import Field
from wsld_mpi.case.setup import Release, Setup
from wsld_mpi.case.switches import Switches
from wsld_mpi.grid import Array, Block, magnitude
from wsld_mpi.linalg.operator import AxisOperator, GridOperator
from wsld_mpi.linalg.options import SolverSettings
from wsld_mpi.linalg.vector import Vector
from wsld_mpi.model.boundary import Boundary
from wsld_mpi.model.flux_operator import FluxOperator
from wsld_mpi.model.laplacian_operator import LaplacianOperator
from wsld_mpi.model.ledger import Ledger
from wsld_mpi.model.outside import Outside
from wsld_mpi.model.paper_operator import PaperOperator
from wsld_mpi.model.reaction import Kinetics, Network, Reaction
from wsld_mpi.model.sources import Sources, released
from wsld_mpi.model.state import Scales
from wsld_mpi.model.storage import Medium, Storage
from wsld_mpi.parallel.faults import Faults
from wsld_mpi.parallel.layouts import Layouts


@dataclass(frozen=True)
class Model:
    """It holds no array of the grid's size, but builds its terms for whoever advances it.

    Its methods are collective. A term's local failures wait in the `faults` that it was given.
    """

    setup: Setup  # in the run's frame: counted from its start, and from its offset
    layouts: Layouts
    boundary: Boundary
    switches: Mapping[Field, Switches]
    scales: Scales
    kinetics: Kinetics
    medium: Medium
    network: Network | None = None  # of the species that react with each other, if it is one

    @property
    def is_coupled(self) -> bool:
        """Whether terms at the nodes may hold u in balance with the transport."""
        reacts = self.setup.problem.reaction is not None and not self.kinetics.only_decays
        problem = self.setup.problem
        return reacts or self.setup.has_memory or bool(problem.coupling or problem.domain)

    @property
    def has_fast_zones(self) -> bool:
        """Whether one trades with u within a step, as those of a power always do."""
        return self.setup.time.tau * self.medium.exchange_rate > 1

    @cached_property
    def ledger(self) -> Ledger:
        return Ledger(self.setup)

    def transport(self, factor: float, settings: SolverSettings, faults: Faults) -> GridOperator:
        """factor × L, with the products that the solver needs."""
        setup, layouts, t = self.setup, self.layouts, self.setup.time.at(0.5)
        scales_rows = self.kinetics.may_be_stiff or not self.medium.is_uniform
        axes: list[AxisOperator] = [
            FluxOperator(setup, layouts, self.boundary, axis, settings, faults, scales_rows)
            if axis in self.boundary.closures
            else PaperOperator(setup, layouts, ends, settings, faults)
            for axis, ends in enumerate(self.boundary.ends)
        ]
        for each in axes:
            each.update(t, factor, None)
        kind = (
            partial(LaplacianOperator, setup, faults) if setup.problem.laplacian else GridOperator
        )
        operator = kind(axes, layouts, self.mass_of, t, factor)
        faults.agree()
        return operator

    def sources(self, axis: int, faults: Faults) -> Sources:
        """f, in the layout of that axis."""
        return Sources(self.setup, self.layouts, self.boundary, self.switches, axis, faults)

    def reaction(self, faults: Faults) -> Reaction:
        """R, of a case that has one."""
        field = self.setup.problem.reaction
        assert field is not None
        return Reaction(field, self.setup.grid, self.layouts.state, self.kinetics, faults)

    def storage(self) -> Storage:
        return Storage(self.setup, self.layouts.state)

    def outside(self, block: Block) -> Outside | None:
        return Outside(self.setup, block) if self.setup.problem.domain else None

    def start(self, faults: Faults) -> Array:
        """u at the start, with the releases that are due then."""
        setup, block, t = self.setup, self.layouts.state, self.setup.time.start
        u, due = np.zeros(block.shape), [each for each in setup.problem.releases if each.time == t]
        with faults.deferred():
            for slab in block.slabs():
                u[block.index(slab)] = setup.problem.initial.sampler(setup.grid, slab)(t=t)
        return self.release(u, due, setup.time.at(0.5), faults)[0].values

    def release(
        self, u: Array, releases: Iterable[Release], t: float, faults: Faults
    ) -> tuple[Vector, float]:
        """Add them to u. Also gives a bound on what that adds at a node."""
        with faults.deferred():
            masses = released(self.setup, self.layouts, self.boundary, releases, t)
            if not (self.setup.problem.capacity or self.setup.problem.domain):
                return masses.added_to(
                    Vector(u, self.layouts.last, self.layouts), 1
                ), masses.largest
            rise = masses.added_to(Vector(np.zeros(u.shape), self.layouts.last, self.layouts), 1)
            storage = self.storage()
            rise.values *= storage.inside / storage.capacity
            return rise.like(u + rise.values, rise.moved), magnitude(rise.values)
        return Vector(u, self.layouts.last, self.layouts), 0.0

    def on_all_nodes(self, u: Array, t: float, faults: Faults) -> Array:
        """This rank's slab of a solution, with its end nodes."""
        layouts, slab = self.layouts, self.layouts.to_slab(u)
        self.boundary.extrapolate(slab, layouts.slab, layouts.comm)
        with faults.deferred():
            self.boundary.fill(slab, layouts.slab, t)
            if outside := self.outside(layouts.slab):
                slab = outside.held(slab, t)
        self.boundary.repeat(slab, layouts.slab, layouts.comm)
        return slab

    def mass_of(self, values: Array) -> float:
        """This rank's share, of values laid out like a state."""
        return self.boundary.mass_rule.weigh(values, self.layouts.state)
