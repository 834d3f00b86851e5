"""Refine a case, measure its order of accuracy, and look for the cause if that is low."""

import math
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from itertools import pairwise

from mpi4py import MPI

from wsld_mpi.case.setup import AUTO_DAMPED_STEPS, Setup
from wsld_mpi.case.source import Source
from wsld_mpi.case.variants import TOLERANCE_PER_OCTAVE, with_time
from wsld_mpi.errors import Error, InputError
from wsld_mpi.grid import Array, Block, magnitude
from wsld_mpi.parallel import ownership
from wsld_mpi.parallel.transpose import Transpose
from wsld_mpi.planning.sizing import require_memory
from wsld_mpi.running import measures
from wsld_mpi.running.job import build_together
from wsld_mpi.running.simulation import Simulation
from wsld_mpi.running.track import Track

_ROUND_OFF = 1e-12  # of max|u|
_SHORTFALL = 0.35  # of an order, which coarse grids may miss for no deeper reason


@dataclass(frozen=True)
class Solved:
    """The final state of one species, as this rank's slab."""

    setup: Setup
    values: Array
    largest: float  # max|u| on all ranks
    variation: float
    error: float | None
    contacts: list[measures.WallContact]


@dataclass(frozen=True)
class Level:
    """Of one species."""

    setup: Setup
    species: str
    error: float | None  # against `exact`, or else against the level before
    order: float | None
    share: float | None  # the error, over how much the species varies


def solve_species(setup: Setup, comm: MPI.Comm) -> dict[str, Solved]:
    simulation = Simulation(setup, comm)
    with simulation.running():
        while simulation.step < setup.time.steps:
            simulation.advance()
        return {name: _solved(track) for name, track in simulation.tracks.items()}


def solve_to_end(setup: Setup, comm: MPI.Comm, species: str = "") -> Solved:
    return solve_species(setup, comm)[species]


def _solved(track: Track) -> Solved:
    setup, model, values = track.setup, track.plan.model, track.solution()
    exact, contacts = setup.problem.exact, measures.wall_contacts(model, values)
    error = None if exact is None else measures.max_error(model, values, exact, setup.time.last)
    largest = track.comm.allreduce(magnitude(values), op=MPI.MAX)
    return Solved(setup, values, largest, track.state.variation or largest, error, contacts)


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
        first = build_together(source, comm)
        if first.time.tolerance and refine != "space":
            raise InputError(
                "time.tolerance: chooses its own steps, so they have no order; remove it, or use "
                "--refine space"
            )
        if first.time.is_steady and refine == "time":
            raise InputError("time.steady: has no steps to refine; use --refine space")
        members = first.members.values()
        in_space = min(each.order_in_space for each in members)
        self.expected = first.time.order if refine == "time" else in_space
        if any(each.has_boundary_values for each in members) and refine != "time":
            self.expected = min(self.expected, 4)  # that of the cubic beyond the ends
        if refine != "time" and any(each.problem.domain for each in first.members.values()):
            self.expected = 1  # the edge is a staircase
        # The time error must fall at least as fast as the spatial one.
        both = 2 ** math.ceil(in_space / first.time.order)
        steps = {"both": both, "space": 1, "time": 2}[refine]
        cells = 1 if refine == "time" else 2
        self._setups = [
            self._resized([n * cells**k for n in first.grid.cells], first.time.steps * steps**k)
            for k in range(count or (4 if first.grid.dimension == 1 else 3))
        ]
        require_memory(self._setups[-1], comm)
        self.has_exact = all(each.problem.exact for each in members)
        self.levels: dict[str, list[Level]] = {name: [] for name in first.members}
        self._solved: list[dict[str, Solved]] = []  # the last two

    def run(self) -> Iterator[Level]:
        for setup in self._setups:
            self._solved = [*self._solved[-1:], solve_species(setup, self._comm)]
            for name, levels in self.levels.items():
                solved = self._solved[-1][name]
                error, order = solved.error, None
                if error is None and levels:
                    error = difference(self._solved[-2][name], solved, self._comm)
                if error and levels and (earlier := levels[-1].error):
                    order = math.log2(earlier / error)
                share = error and error / (solved.variation or error)
                levels.append(Level(solved.setup, name, error, order, share))
                yield levels[-1]

    @property
    def _worst(self) -> str:
        """The species of the lowest order. One that is exact to round-off has none to speak of."""

        def rank(name: str) -> tuple[bool, bool, float]:
            level, least = self.levels[name][-1], _ROUND_OFF * self._solved[-1][name].largest
            return level.order is None, (level.error or 0) < least, level.order or 0

        return min(self.levels, key=rank)

    @property
    def _last(self) -> list[Solved]:
        return [each[self._worst] for each in self._solved]

    def _solve(self, setup: Setup) -> Solved:
        return solve_to_end(setup, self._comm, self._worst)

    def verdict(self) -> list[str]:
        level = self.levels[self._worst][-1]
        error, order = level.error, level.order
        if error is None or order is None:
            return ["No order can be measured: the errors are zero, or there are too few levels."]
        observed = f"The observed order {order:.2f}"
        observed += f" of {level.species}, the lowest of all species," * bool(level.species)
        if order > self.expected - _SHORTFALL:
            return [f"{observed} meets the scheme's {self.expected}."]
        heading = f"{observed} is below the scheme's {self.expected}."
        for check in (self._tolerance, self._time_error, self._damping, self._walls, self._floor):
            with suppress(Error):  # a trial that fails shows nothing
                if cause := check(error, order):
                    return [heading, f"Likely cause: {cause}"]
        rough = "in time" if self._refine == "time" else "(a jump, a kink, a point release)"
        lines = [
            heading,
            f"Further runs show no cause. Look for a field that is not smooth {rough}, or an exact "
            "solution that does not fit the case; or add levels, since these may be too coarse.",
        ]
        if level.setup.is_conservative and self._refine != "time":
            lines.append(
                "In the flux form, expect an order of 1 to 4 once u reaches an end, and 2 with "
                "coefficients that vary along their own axis."
            )
        if (given := self._setups[-1].problem.laplacian) and self._refine != "time":
            lines.append(
                "With [laplacian], once u reaches a wall or the edge of a domain, expect an order "
                f"of {given.alpha / 2:g} beside it, and of 1 further in."
            )
        return lines

    def _tolerance(self, error: float, order: float) -> str | None:
        finest, comm = self._last[-1], self._comm
        setup, largest = self._setups[-1], finest.largest
        if error >= max(setup.solver.rtol, 1e-15) * largest * setup.time.steps:
            return None
        tighter = replace(setup, solver=replace(setup.solver, rtol=setup.solver.rtol / 100))
        is_round_off = error < _ROUND_OFF * largest
        if is_round_off or difference(finest, self._solve(tighter), comm) > error / 4:
            return "the solver's tolerance, or round-off. Lower solver.rtol, or refine less."
        return None

    def _time_error(self, error: float, order: float) -> str | None:
        """Without `exact`, levels with the same steps share most of it, and it cancels."""
        if self._refine == "time" or self._setups[0].time.is_steady:
            return None

        def shorter(setup: Setup) -> Setup:
            tolerance = setup.time.tolerance and setup.time.tolerance / TOLERANCE_PER_OCTAVE
            return with_time(setup, steps=2 * setup.time.steps, tolerance=tolerance)

        (after,) = self._errors_with(shorter, 1)
        if abs(after - error) < error / 4:
            return None
        return (
            f"time error: twice the steps change the last error to {after:.1e}. Take more steps or "
            "set time.order = 4."
        )

    def _damping(self, error: float, order: float) -> str | None:
        if self._refine != "time":
            return None
        for steps in {0, AUTO_DAMPED_STEPS} - {self._setups[-1].time.damped_steps}:
            errors = self._errors_with(partial(with_time, damped_steps=steps), 2)
            if min(errors) > 0 and (found := math.log2(errors[0] / errors[1])) > order + _SHORTFALL:
                cause = "a start that rings" if steps else "the damped steps, of lower order"
                return f"{cause}. With time.damped_steps = {steps} the order is {found:.2f}."
        return None

    def _walls(self, error: float, order: float) -> str | None:
        finest = self._last[-1]
        rough = [
            contact
            for contact in finest.contacts
            if contact.exponent < self.expected - _SHORTFALL
            and contact.height * finest.largest > error / 4
        ]
        if self._refine == "time" or not rough:
            return None
        contact = min(rough, key=lambda each: each.exponent)
        found = (
            f"a solution that is not smooth at the ends: at the wall {contact.wall} it falls like "
            f"distance^{max(contact.exponent, 0):.1f}."
        )
        if self._setups[-1].scheme.walls == "corrected":
            return f'{found} With scheme.walls = "corrected" expect an order of 3 at best.'
        if contact.exponent < measures.SINGULAR_EXPONENT:
            return f'{found} Set scheme.walls = "corrected", or widen the domain.'
        return f"{found} Order {self.expected} needs distance^{self.expected}."

    def _floor(self, error: float, order: float) -> str | None:
        """On a fixed grid, the error in space shows only against `exact`."""
        if self._refine != "time" or self._last[-1].error is None:
            return None
        change = difference(self._last[-2], self._last[-1], self._comm) / (2**self.expected - 1)
        if change > error / 2:
            return None
        return (
            f"the error in space, which more steps cannot lower: they now leave only {change:.1e}. "
            "Use more cells."
        )

    def _errors_with(self, change: Callable[[Setup], Setup], count: int) -> list[float]:
        """Of the last `count` levels, changed."""
        has_exact, comm = self._last[-1].error is not None, self._comm
        setups = self._setups[-count - (not has_exact) :]
        solved = [self._solve(change(setup)) for setup in setups]
        if has_exact:
            return [each.error or 0.0 for each in solved]
        return [difference(coarse, fine, comm) for coarse, fine in pairwise(solved)]

    def _resized(self, cells: list[int], steps: int) -> Setup:
        settings = {f"{name}.cells": n for name, n in zip("xyz", cells, strict=False)}
        try:
            return build_together(
                self._source.override(settings | {"time.steps": steps}), self._comm
            )
        except InputError as error:
            raise InputError(f"cannot refine this case: {error}") from None
