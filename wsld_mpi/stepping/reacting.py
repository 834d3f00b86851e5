"""Steps of an equation with a reaction: what they share, and Strang's splitting."""

import math
from dataclasses import replace
from itertools import pairwise

import numpy as np

from wsld_mpi.case.setup import Span
from wsld_mpi.grid import Array, magnitude
from wsld_mpi.linalg.vector import Vector
from wsld_mpi.model.model import Model
from wsld_mpi.model.state import RunState
from wsld_mpi.parallel.faults import Faults
from wsld_mpi.stepping.exchange import Exchange
from wsld_mpi.stepping.reactions import NOTHING, LinearIntegrator, Nodes, NonlinearIntegrator
from wsld_mpi.stepping.stepper import Method, Stepper
from wsld_mpi.stepping.timeline import Damping

_FELT_BY_A_SPIKE = 0.02  # τ × its decay rate, which is about the share of its mass at stake
_STEPS_PER_DOUBLING = 3  # of a spike's age; each wave then meets steps that damp it a millionfold


class Reacting(Stepper):
    def __init__(self, model: Model, method: Method, faults: Faults, parts: int) -> None:
        super().__init__(model, method, faults, parts)
        is_linear = model.kinetics.is_linear or model.setup.problem.reaction is None
        kind = LinearIntegrator if is_linear else NonlinearIntegrator
        self._reaction = kind(model, faults)

    def advance(self, state: RunState, span: Span, damping: Damping) -> RunState:
        if damping is Damping.AFTER_RELEASE and self._model.kinetics.shared_slope is None:
            return self._after_release(state, span)
        return super().advance(state, span, damping)

    def _nodes(self, state: RunState, span: Span, exchange: Exchange) -> Nodes:
        return Nodes(state.u, span, self._model.scales.size(state.variation), exchange.capacity)

    def _after_release(self, state: RunState, span: Span) -> RunState:
        """A spike spreads within a sliver of the step, and its reaction changes as fast."""
        model, rate = self._model, max(self.fastest_rate, self._model.medium.exchange_rate)
        nodes = self._nodes(state, span, self._exchange_over(span.length, is_damped=False))
        _, fastest = self._reaction.decay_rates(nodes, NOTHING)
        if fastest * span.length * self.parts > _FELT_BY_A_SPIKE and self.fastest_rate:
            age = self._timeline.since_release(span.start)
            first, last = max(age, 1 / rate), age + span.length
            count = math.ceil(_STEPS_PER_DOUBLING * math.log2(max(last / first, 1)))
            inner = span.start - age + np.geomspace(first, last, count + 1)[int(first == age) : -1]
            for start, end in pairwise([span.start, *inner.tolist(), span.end]):
                state = self.step(state, Span(start, end, end - start)) if end > start else state
            return state
        if model.setup.has_memory or model.setup.problem.capacity or self.outside:
            return self.damped_step(state, span, Damping.AFTER_RELEASE)
        for half in span.parts(2):
            state = self._euler_step(state, half, span.middle, Damping.AFTER_RELEASE)
            state = self._react(state, half)
        return state

    def _react(self, state: RunState, span: Span) -> RunState:
        """The reaction alone."""
        new = self._reaction.follow(self._nodes(state, span, self.exchange), NOTHING, NOTHING)
        return self._reacted(state, self.operator.vector(new), new - state.u)

    def _reacted(self, state: RunState, new: Vector, gained: Array) -> RunState:
        """`gained` is the reaction's part of M × the change. It raises the bound and adds mass."""
        model, bound = self._model, max(state.bound, self.ends.largest)
        new.moved = new.moved + model.ledger.adding("reaction", model.mass_of(gained))
        if not model.kinetics.only_decays and magnitude(new.values) > bound:
            beyond = np.abs(new.values) > bound
            gained = gained * self.exchange.inverse_capacity
            old, values, gained = state.u[beyond], new.values[beyond], gained[beyond]
            # The part of a node that was already out of bounds gets no credit.
            outward = np.sign(values) * gained * np.fmin(1, bound / np.abs(old))
            bound += float(np.minimum(np.abs(values) - bound, outward).max(initial=0))
        return replace(state, bound=bound).advanced(new)


class Strang(Reacting):
    """Half the reaction, the transport, and the other half. It keeps no steady state but 0."""

    def step(self, state: RunState, span: Span) -> RunState:
        first, second = span.parts(2)
        return self._react(super().step(self._react(state, first), span), second)

    def damped_step(self, state: RunState, span: Span, damping: Damping) -> RunState:
        first, second = span.parts(2)
        return self._react(super().damped_step(self._react(state, first), span, damping), second)
