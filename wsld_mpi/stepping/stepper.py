"""A step of an equation with no reaction, and the method that says how a model is advanced."""

import math
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

from wsld_mpi.case.setup import Span
from wsld_mpi.grid import Array
from wsld_mpi.linalg.inverses import Inverse
from wsld_mpi.linalg.options import SolverSettings
from wsld_mpi.linalg.vector import Vector
from wsld_mpi.model.model import Model
from wsld_mpi.model.sources import Forcing
from wsld_mpi.model.state import RunState
from wsld_mpi.parallel.faults import Faults
from wsld_mpi.stepping.damping import DampedSolves
from wsld_mpi.stepping.ends import Ends
from wsld_mpi.stepping.exchange import Exchange
from wsld_mpi.stepping.schemes import Scheme
from wsld_mpi.stepping.timeline import Damping, Timeline

if TYPE_CHECKING:
    from wsld_mpi.stepping.control import Control

CALM = "calm"  # a field while steps are damped: u as it was before the event that calls for them


@dataclass(frozen=True)
class Method:
    """Planning chooses it once. Each part calls the next."""

    control: type["Control"]  # cuts a case's step into the steps that are taken
    stepper: type["Stepper"]  # takes one, of the whole equation
    scheme: type[Scheme]  # gives the change by transport and sources
    inverse: type[Inverse]
    solver: SolverSettings
    splitting: str  # its name in a case
    timeline: Timeline


class Stepper:
    """u_t = L u + f. Every method is collective, and local failures wait in `faults`."""

    feeds_nodes = False  # whether f goes to each node's reaction, and not only to the first solve

    def __init__(self, model: Model, method: Method, faults: Faults, parts: int) -> None:
        """It will take `parts` steps for each of the case's."""
        self._model, self._timeline = model, method.timeline
        self._faults, self.parts = faults, parts
        self._storage, self.outside = model.storage(), model.outside(model.layouts.state)
        self.exchange = Exchange(self._storage, model.setup.time.tau / parts, False, faults.comm)
        factor = method.scheme.theta * (model.setup.time.tau / parts) / self.exchange.least
        self.operator = model.transport(factor, method.solver, faults)
        self.fastest_rate = self.operator.fastest_rate / model.medium.least  # at which u changes
        self.inverse = method.inverse(self.operator, method.solver, faults)
        self.ends = Ends(model, self.operator, self.inverse.is_split, faults)
        self._scheme = method.scheme(self.operator, self.inverse, self.ends)
        self._damped = DampedSolves(model, self.operator, self.inverse)
        axis = model.layouts.last if self.feeds_nodes else self.inverse.axis
        self._sources = model.sources(axis, faults)
        self._releases = sorted(model.setup.problem.releases, key=lambda release: release.time)

    def advance(self, state: RunState, span: Span, damping: Damping) -> RunState:
        if damping is Damping.NONE:
            return self.step(state, span)
        return self.damped_step(state, span, damping)

    def step(self, state: RunState, span: Span) -> RunState:
        u = self._prepare(state, span, self._scheme.theta * span.length)
        f = self._sources.over(span, span.middle)
        return state.advanced(self._scheme.step(u, f, span.length), span.length * f.largest)

    def damped_step(self, state: RunState, span: Span, damping: Damping) -> RunState:
        """Two implicit Euler steps of half the length (Rannacher, 1984)."""
        for half in span.parts(2):
            state = self._euler_step(state, half, span.middle, damping)
        return state

    def begin(self, state: RunState, piece: Span) -> RunState:
        """With the releases that are due as the piece begins."""
        due, is_later = (
            self._timeline.due(self._releases, piece),
            piece.start > self._model.setup.time.start,
        )
        if self._damped.may_shift and is_later and self._timeline.turns_rough(piece.start):
            state = replace(state, fields={CALM: state.u, **state.fields})
        if not due:
            return state
        cell = math.prod(self._model.setup.grid.spacing) * self._model.medium.least
        spikes = sum(abs(each.mass) for each in due) / cell
        u, rise = self._model.release(state.u.copy(), due, piece.middle, self._faults)
        return replace(state, variation=state.variation + spikes).advanced(u, rise)

    def undriven_step(self, u: Array, span: Span) -> Array:
        """Transport alone, with zero ends."""
        common, rows = self._by_capacity(self._exchange_over(span.length, is_damped=False))
        self.operator.prepare(span.middle, self._scheme.theta * span.length * common, rows)
        self.ends.prepare(None)
        return self._scheme.step(self.operator.vector(u), Forcing(None), span.length).values

    def _exchange_over(self, tau: float, is_damped: bool) -> Exchange:
        if self._storage.zones and self.exchange.key != (tau, is_damped):
            self.exchange = Exchange(self._storage, tau, is_damped, self._faults.comm)
        return self.exchange

    def _by_capacity(self, exchange: Exchange) -> tuple[float, Array | None]:
        """1 / M, as a factor that all nodes share, and one for each."""
        if self._model.medium.is_uniform:
            return 1 / exchange.least, None
        return 1.0, exchange.rows

    def _prepare(
        self, state: RunState, span: Span, factor: float, rows: Array | None = None
    ) -> Vector:
        """Make A = factor × diag(rows) × L, with its ends over the span. Returns u."""
        self.operator.prepare(span.middle, factor, rows)
        self.ends.prepare(span)
        return self.operator.vector(state.u)

    def _euler_step(self, state: RunState, span: Span, t: float, damping: Damping) -> RunState:
        """With the coefficients at t."""
        self.operator.prepare(t, span.length)
        self.ends.prepare(span)
        u, f = self.operator.vector(state.u), self._sources.over(span, span.end)
        new = self._solve_damped(state, f.added_to(u.copy(), span.length), damping)
        return state.advanced(new, span.length * f.largest)

    def _solve_damped(self, state: RunState, b: Vector, damping: Damping) -> Vector:
        """The x with x = b + A x."""
        smooth = state.u if damping is Damping.LATER else state.fields.get(CALM)
        return self._damped.solve(self.operator.vector(state.u), b, self.ends.held(), smooth)
