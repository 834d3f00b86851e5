"""Refine a case, measure its order of accuracy, and look for the cause if that is low."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

from mpi4py import MPI

from wsld_mpi.case.model import Setup
from wsld_mpi.case.source import Source
from wsld_mpi.errors import InputError
from wsld_mpi.grid import Array, Block, magnitude
from wsld_mpi.parallel import ownership
from wsld_mpi.parallel.faults import together
from wsld_mpi.parallel.transpose import Transpose
from wsld_mpi.running import measures
from wsld_mpi.running.simulation import Simulation
from wsld_mpi.running.sizing import require_memory

_SHORTFALL = 0.35  # of an order, which coarse grids may miss for no deeper reason


@dataclass(frozen=True)
class Solved:
    """A run's final state, as this rank's slab."""

    setup: Setup
    values: Array
    error: float | None
    contacts: list[measures.WallContact]


@dataclass(frozen=True)
class Level:
    setup: Setup
    error: float | None  # against `exact`, or else against the level before
    order: float | None


def solve_to_end(setup: Setup, comm: MPI.Comm) -> Solved:
    simulation, exact = Simulation(setup, comm), setup.problem.exact
    with simulation.running():
        simulation.advance_to(setup.time.steps)
        values = simulation.solution()
    error = None if exact is None else measures.max_error(simulation, values, exact)
    return Solved(setup, values, error, measures.wall_contacts(simulation, values))


def difference(coarse: Solved, fine: Solved, comm: MPI.Comm) -> float:
    """The largest, on the nodes that both grids have."""
    grid, fine_grid = coarse.setup.grid, fine.setup.grid
    stride = fine_grid.cells[0] // grid.cells[0]
    slabs = ownership.slabs(fine_grid.whole, comm.size)
    shared = [
        Block(tuple(range(-(-n.start // stride), -(-n.stop // stride)) for n in s.nodes), s.order)
        for s in slabs
    ]
    own = slabs[comm.rank]
    picked = fine.values[
        tuple(slice(-own.nodes[a].start % stride, None, stride) for a in own.order)
    ]
    moved = Transpose(comm, shared, ownership.slabs(grid.whole, comm.size))(picked)
    return comm.allreduce(magnitude(moved - coarse.values), op=MPI.MAX)


class Refinement:
    """Each level halves h, τ or both. Every method is collective."""

    def __init__(self, source: Source, count: int | None, refine: str, comm: MPI.Comm) -> None:
        self._source, self._comm, self._refine = source, comm, refine
        with together(comm):
            first = source.build()
        self.expected = first.time.order if refine == "time" else first.scheme.shifts.order
        if first.has_boundary_values and refine != "time":
            self.expected = min(self.expected, 4)  # that of the cubic beyond the ends
        # The time error must fall at least as fast as the spatial one.
        both = 2 ** math.ceil(first.scheme.shifts.order / first.time.order)
        steps = {"both": both, "space": 1, "time": 2}[refine]
        cells = 1 if refine == "time" else 2
        self._setups = [
            self._resized([n * cells**k for n in first.grid.cells], first.time.steps * steps**k)
            for k in range(count or (4 if first.grid.dimension == 1 else 3))
        ]
        require_memory(self._setups[-1], comm)
        self.levels: list[Level] = []

    def run(self) -> Iterator[Level]:
        before = None
        for setup in self._setups:
            self._finest = solved = solve_to_end(setup, self._comm)
            error, order = solved.error, None
            if error is None and before is not None:
                error = difference(before, solved, self._comm)
            if error and self.levels and (earlier := self.levels[-1].error):
                order = math.log2(earlier / error)
            self.levels.append(Level(setup, error, order))
            before = solved
            yield self.levels[-1]

    def verdict(self) -> list[str]:
        error, order = self.levels[-1].error, self.levels[-1].order
        if error is None or order is None:
            return ["No order can be measured: the errors are zero, or there are too few levels."]
        if order > self.expected - _SHORTFALL:
            return [f"The observed order {order:.2f} meets the scheme's {self.expected}."]
        heading = f"The observed order {order:.2f} is below the scheme's {self.expected}."
        return [heading, *(f"Likely cause: {cause}" for cause in self._causes(error))]

    def _causes(self, error: float) -> list[str]:
        finest, setup, comm = self._finest, self._finest.setup, self._comm
        largest = comm.allreduce(magnitude(finest.values), op=MPI.MAX)
        if error < max(setup.solver.rtol, 1e-15) * largest * setup.time.steps:
            tighter = self._resized(
                list(setup.grid.cells), setup.time.steps, setup.solver.rtol / 100
            )
            if (
                error < 1e-12 * largest
                or difference(finest, solve_to_end(tighter, comm), comm) > error / 4
            ):
                return ["the solver's tolerance, or round-off. Lower solver.rtol, or refine less."]
        longer = self._resized(list(setup.grid.cells), max(1, setup.time.steps // 2))
        time_error = difference(finest, solve_to_end(longer, comm), comm) / (
            2**setup.time.order - 1
        )
        if setup.time.steps == 1 or time_error > error / 4:
            return [
                f"time error, about {time_error:.1e}. Take more steps or set time.order = 4; if "
                "the initial state is rough, set time.damped_steps = 2."
            ]
        if self._refine == "time":
            return ["the error in space, which more steps cannot lower. Use more cells."]
        rough = [
            contact
            for contact in finest.contacts
            if contact.exponent < self.expected - _SHORTFALL
            and contact.height * largest > error / 4
        ]
        if rough:
            return [self._wall_advice(min(rough, key=lambda contact: contact.exponent))]
        return [
            "a field that is not smooth (a jump, a kink, a point release), a grid that is still "
            "too coarse, or an exact solution that does not fit the case."
        ]

    def _wall_advice(self, contact: measures.WallContact) -> str:
        found = (
            f"a solution that is not smooth at the ends: at the wall {contact.wall} it falls like "
            f"distance^{max(contact.exponent, 0):.1f}."
        )
        if self._finest.setup.scheme.walls == "corrected":
            return f'{found} With scheme.walls = "corrected" expect an order of 3 at best.'
        if contact.exponent < measures.SINGULAR_EXPONENT:
            return f'{found} Set scheme.walls = "corrected", or widen the domain.'
        return f"{found} Order {self.expected} needs distance^{self.expected}."

    def _resized(self, cells: list[int], steps: int, rtol: float | None = None) -> Setup:
        settings: dict[str, float] = {
            f"{name}.cells": n for name, n in zip("xyz", cells, strict=False)
        }
        settings |= {"time.steps": steps} | ({"solver.rtol": rtol} if rtol else {})
        try:
            with together(self._comm):
                setup = self._source.override(settings).build()
        except InputError as error:
            raise InputError(f"cannot refine this case: {error}") from None
        return setup
