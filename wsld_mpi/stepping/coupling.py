"""A step in which the reaction and the transport see each other.

With F = L u + f + R(u), z = −τ × each node's decay rate, φ(z) = (e^z − 1)/z and s = 2φ′/φ,

    (I − τL/2 · s) G = F

is solved, split like any other step. Each node then integrates du/dt = R(u) + G − R(u_old).
G − R(u_old) is the transport's mean rate, so mass is kept. Both stages leave a state with F = 0
alone, so a steady state does not depend on τ. The step has order 2, and is exact for a reaction
alone. A damped half step has s = φ. The solvers scale rows, so their unknown is τ s G.

In the code `rate` is R(u_old), `pointwise` is R + f, `supply` is G − R(u_old), and `implicit_share`
is s. A source that changes within the step enters F at the time that a decaying node remembers,
which is `lead` × τ past the middle.

With a capacity M, as `exchange.py` gives it, f includes the zones' g, and τ / M stands for τ.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from mpi4py import MPI
from scipy.special import exprel

from wsld_mpi import kernels
from wsld_mpi.case.setup import Span
from wsld_mpi.grid import Array, magnitude
from wsld_mpi.linalg.vector import Vector
from wsld_mpi.model.sources import Forcing
from wsld_mpi.model.state import RunState
from wsld_mpi.stepping.exchange import Exchange
from wsld_mpi.stepping.reacting import Reacting
from wsld_mpi.stepping.reactions import NOTHING, Nodes, NonlinearIntegrator, lead
from wsld_mpi.stepping.timeline import Damping

# Leaving z out of the matrix changes the transport by z²/12: half a percent at this value.
_STIFF = 0.25
# Beyond this τ × growth rate a nonlinear reaction saturates before any ringing could grow.
_FAST_GROWTH = 0.5
_MISLED = 1e-3  # of the scale, between the change that the transport saw and the nodes' own
_HELD = 0.01  # τ s × the fastest transport, at a node on a kink; less would amplify a solve's noise
_MOST_ITERATIONS = 30  # each moves the edge of a kink's region by a node or more
_FORGOTTEN = -40  # below this z, e^z is lost in round-off


@dataclass(frozen=True)
class Scaling:
    weight: float = 1.0  # the solvers' unknown is weight × rows × τ G
    lead: Array | float = 0.0
    common: float = 1.0  # s, as a factor that all nodes share
    rows: Array | None = None  # times one for each node


class Stage(NamedTuple):
    """What a step knows before it solves."""

    state: RunState
    span: Span
    damping: Damping
    exchange: Exchange
    source: Vector  # f + g, laid out like a state, or else a single 0
    rise: float  # that f may give the bound
    drift: Array  # the change of the nodes outside the domain, and 0 inside


def implicit_share(z: Array) -> Array:
    """s = 1 − 2 × lead, which tends to −2/z and would cancel there."""
    return np.where(z < _FORGOTTEN, -2 / z, 1 - 2 * lead(z))


class Coupled(Reacting):
    feeds_nodes = True
    _kept: tuple[tuple[float, bool], Scaling] | None = None
    _product: tuple[Stage, Scaling, Vector] | None = None

    def step(self, state: RunState, span: Span) -> RunState:
        return self._coupled(self.open(state, span, Damping.NONE))

    def damped_step(self, state: RunState, span: Span, damping: Damping) -> RunState:
        for half in span.parts(2):
            state = self._coupled(self.open(state, half, damping))
        return state

    def _coupled(self, stage: Stage) -> RunState:
        state, span, damping, exchange, source, *_ = stage
        nodes, reaction = self._nodes(state, span, exchange), self._reaction
        trend = NOTHING  # f = source + trend × (t − the span's middle)
        if self._sources.depend_on_time and damping is Damping.NONE:
            trend = self._summed(self._sources.over(span, span.middle, 0, 2 / span.length)).values
        scaling = self._scaling(nodes, source.values, exchange, damping is not Damping.NONE)
        if isinstance(reaction, NonlinearIntegrator) and self._model.kinetics.has_kinks:
            lag = self._factor(stage, scaling) * (
                np.ones(()) if scaling.rows is None else scaling.rows
            )
            rate = reaction.rate_at_kinks(nodes, self.supply_now(stage, scaling), lag)
        else:
            rate = reaction.rate(nodes)
        if trend.ndim and np.any(scaling.lead):
            rate += span.length * scaling.lead * trend
        supply = self.supply(stage, scaling, rate)
        new = reaction.follow(nodes, supply.values, trend)
        if isinstance(reaction, NonlinearIntegrator) and self._model.kinetics.has_kinks:
            seen = span.length * scaling.common * (supply.values + rate)
            seen = seen if scaling.rows is None else scaling.rows * seen
            change = new - state.u  # s / φ lies between ½ and 2
            excess = np.maximum(np.abs(seen - 1.25 * change) - 0.75 * np.abs(change), 0)
            if self._worst(excess) > _MISLED * nodes.scale:
                if damping is Damping.NONE:  # a kink that comes or goes would leave it ringing
                    return self.damped_step(state, span, Damping.LATER)
                new, supply = self._by_newton(stage, reaction, new, supply)
        return self.close(stage, new, supply)

    def _by_newton(
        self, stage: Stage, reaction: NonlinearIntegrator, new: Array, supply: Vector
    ) -> tuple[Array, Vector]:
        """An implicit Euler step of the whole equation, from a first try that a kink has misled.

        s is then the share of a further supply that stays in a node: 0 where it rests on a kink.
        """
        state, span, _, exchange, *_ = stage
        nodes, by_capacity = self._nodes(state, span, exchange), span.length / exchange.capacity
        least = _HELD / (1 + span.length * self.operator.fastest_rate / exchange.least)
        for _ in range(_MOST_ITERATIONS):
            resistance = reaction.resistance(nodes._replace(u=new), supply.values)
            shares = np.fmax(1 / (1 + by_capacity * resistance), least)
            rate = (new - state.u) / (by_capacity * shares) - supply.values
            supply = self.supply(stage, self.scaling_for(stage, shares), rate)
            new = reaction.by_implicit_euler(nodes, supply.values)
            seen = state.u + by_capacity * shares * (supply.values + rate)
            if not self._worst(new - seen) > _MISLED / 10 * nodes.scale:
                break
        return new, supply

    def _worst(self, values: Array) -> float:
        """Inside the domain."""
        values = np.where(self.outside.nodes, 0, values) if self.outside else values
        return self._faults.comm.allreduce(magnitude(values), op=MPI.MAX)

    def open(self, state: RunState, span: Span, damping: Damping) -> Stage:
        is_damped = damping is not Damping.NONE
        source = self._summed(self._sources.over(span, span.end if is_damped else span.middle))
        exchange = self._exchange_over(span.length, is_damped)
        rise = span.length * magnitude(source.values) / exchange.least
        if (returned := exchange.returned(state.fields)).ndim:
            source.values = source.values + returned / span.length
        state, drift = self._held(state, span)
        return Stage(state, span, damping, exchange, source, rise, drift)

    def _held(self, state: RunState, span: Span) -> tuple[RunState, Array]:
        """With the outside's values at the span's start, and their change during it."""
        if not (self.outside and self.outside.moves):
            return state, NOTHING
        inset = min(2 * self._model.setup.time.instant, span.length / 4)  # past a switch
        with self._faults.deferred():
            u, last = (
                self.outside.held(state.u, span.start + inset),
                self.outside.values(span.end - inset),
            )
            bound = max(state.bound, magnitude(last))
            drift = np.where(self.outside.nodes, last - u, 0)
            return replace(state, fields={**state.fields, "u": u}, bound=bound), drift
        return state, NOTHING

    def supply_now(self, stage: Stage, scaling: Scaling) -> Array:
        """L u + f, at the start of the step."""
        product = self._transport(stage, scaling)
        self._product = stage, scaling, product
        by_row = self._factor(stage, scaling) * (1 if scaling.rows is None else scaling.rows)
        now = product.along(product.layouts.last).values / by_row + stage.source.values
        return np.where(self.outside.nodes, 0, now) if self.outside else now

    def supply(self, stage: Stage, scaling: Scaling, rate: Array) -> Vector:
        """G − `rate`, where the transport takes that rate for the reaction's."""
        u, source = self.operator.vector(stage.state.u), stage.source
        unit = stage.span.length * scaling.weight
        pointwise = u.like(rate + source.values if source.values.ndim else rate, source.moved)
        if scaling.rows is not None:
            pointwise.values = scaling.rows * pointwise.values
        if stage.drift.ndim:  # as a part of the solves, it keeps a split step's change smooth
            pointwise.values += stage.drift / unit
        if stage.damping is Damping.NONE:
            explicit = self._transport(stage, scaling)
            explicit.update(unit / self._factor(stage, scaling), unit, pointwise)
            supply = self._scheme.change(u, explicit)
        else:
            self._prepare(stage.state, stage.span, self._factor(stage, scaling), scaling.rows)
            b = u.copy().update(1, unit, pointwise)
            supply = self._solve_damped(stage.state, b, stage.damping).update(1, -1, u)
        if scaling.rows is not None:
            supply.values /= scaling.rows
        if self.outside:
            held = scaling.weight * stage.exchange.capacity * stage.drift
            supply.values = np.where(self.outside.nodes, held, supply.values)
        return supply.update(1 / unit, -1, u.like(rate))

    def close(self, stage: Stage, new: Array, supply: Vector) -> RunState:
        """`new` is what the nodes made of that supply, whose array is used up."""
        state, tau, capacity = stage.state, stage.span.length, stage.exchange.capacity
        gained, self._product = supply.values, None  # M (new − u) − τ × supply
        if self.outside:
            new = np.where(self.outside.nodes, state.u + stage.drift, new)
            gained = np.where(self.outside.nodes, capacity * stage.drift / tau, gained)
        if capacity.size == 1:
            kernels.passes.update(gained, -tau, capacity.item(), new, -capacity.item(), state.u)
        else:
            kernels.passes.update(gained, -tau, 1, capacity * (new - state.u))
        after = replace(state, bound=state.bound + stage.rise)
        after = self._reacted(after, supply.like(new, tau * supply.moved), gained)
        return self._with_zones(state, after, stage.exchange)

    def scaling_for(self, stage: Stage, shares: Array) -> Scaling:
        """For that s. It stays the same object while it can, and so do the matrices."""
        common, rows = self._by_capacity(stage.exchange)
        if not shares.ndim:
            return Scaling(common * shares.item(), 0.0, common * shares.item(), rows)
        rows, old = shares if rows is None else shares * rows, self.operator.rows
        is_same = old is not None and np.array_equal(old, rows)
        return Scaling(
            common, 0.0, common, old if self._faults.comm.allreduce(is_same, op=MPI.LAND) else rows
        )

    def scaling_under_growth(self, stage: Stage, z: float) -> Scaling:
        """For a mild reaction that may grow by z in the step."""
        common, rows = self._by_capacity(stage.exchange)
        share = self._against_ringing(z, stage.span.length / stage.exchange.least, is_mild=True)
        return Scaling(common, 0.0, common * (share if stage.damping is Damping.NONE else 1), rows)

    def _factor(self, stage: Stage, scaling: Scaling) -> float:
        theta = self._scheme.theta if stage.damping is Damping.NONE else 1
        return scaling.common * stage.span.length * theta

    def _transport(self, stage: Stage, scaling: Scaling) -> Vector:
        """A u, as a new vector."""
        if self._product and self._product[0] is stage and self._product[1] is scaling:
            return self._product[2].copy()
        u = self._prepare(stage.state, stage.span, self._factor(stage, scaling), scaling.rows)
        data = self.ends.at(1, 0) if stage.damping is Damping.NONE else self.ends.held()
        return self.operator.times(u, data)

    def _with_zones(self, before: RunState, after: RunState, exchange: Exchange) -> RunState:
        """`after` has the new u."""
        if not self._storage.zones:
            return after
        fields, model = (
            {**after.fields, **exchange.zones_after(before.fields, after.u)},
            self._model,
        )
        decayed = model.mass_of(exchange.decayed(before.fields, fields))
        moved = after.moved - model.ledger.adding("reaction", decayed)
        return replace(after, fields=fields, moved=moved)

    def _summed(self, f: Forcing) -> Vector:
        """Laid out like a state, or else a single 0."""
        if f.axis is None:
            return self.operator.vector(NOTHING)
        zeros = self.operator.vector(np.zeros(self._model.layouts.blocks[f.axis].shape), f.axis)
        return f.added_to(zeros, 1).along(self._model.layouts.last)

    def _scaling(self, nodes: Nodes, source: Array, exchange: Exchange, is_damped: bool) -> Scaling:
        tau, kinetics = nodes.span.length, self._model.kinetics
        if self._kept is not None and self._kept[0] == (tau, is_damped):
            return self._kept[1]
        weight, rows = self._by_capacity(exchange)
        length, common = tau / exchange.least, weight
        if not is_damped:
            common *= self._against_ringing(
                length * kinetics.steepest_growth, length, kinetics.is_linear
            )
        scaling = Scaling(weight, 0.0, common, rows)
        if (rates := self._stiff_rates(nodes, source)) is not None:
            z = -tau * rates
            phi, ahead = exprel(z), lead(z)
            shares = phi if is_damped else implicit_share(z)
            if kinetics.shared_slope is None or rows is not None:
                scaling = Scaling(weight, ahead, common, shares if rows is None else shares * rows)
            else:  # solving for the change itself lets it follow a moving boundary value
                scaling = Scaling(weight * phi.item(), ahead, common * shares.item())
        if kinetics.is_linear:
            self._kept = (tau, is_damped), scaling
        return scaling

    def _stiff_rates(self, nodes: Nodes, source: Array) -> Array | None:
        """None if the matrix can do without them. Twice the steps make the same choice."""
        reaction, kinetics = self._reaction, self._model.kinetics
        limit = _STIFF / (self.parts * nodes.span.length)
        if kinetics.shared_slope is not None:
            return reaction.decay_rates(nodes, source)[0]
        if not kinetics.may_be_stiff or reaction.is_slower_than(limit, nodes, source):
            return None
        rates, fastest = reaction.decay_rates(nodes, source)
        return rates if fastest > limit else None

    def _against_ringing(self, z: float, tau: float, is_mild: bool) -> float:
        """Under growth a stiff wave is multiplied by 1 − 2φ/s, so s = φ keeps it from growing."""
        whole_z, whole_stiffness = self.parts * z, self.parts * tau * self.operator.fastest_rate
        is_at_risk = whole_z * whole_stiffness > 4  # else the wave's own decay outweighs the growth
        if is_at_risk and (is_mild or whole_z <= _FAST_GROWTH):
            return float(exprel(z))
        return 1.0
