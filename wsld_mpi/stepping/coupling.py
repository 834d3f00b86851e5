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

import numpy as np
from scipy.special import exprel

from wsld_mpi import kernels
from wsld_mpi.case.setup import Span
from wsld_mpi.grid import Array, magnitude
from wsld_mpi.linalg.vector import Vector
from wsld_mpi.model.budget import added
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
_FORGOTTEN = -40  # below this z, e^z is lost in round-off


@dataclass(frozen=True)
class _Scaling:
    weight: float = 1.0  # the solvers' unknown is weight × rows × τ G
    lead: Array | float = 0.0
    common: float = 1.0  # s, as a factor that all nodes share
    rows: Array | None = None  # times one for each node


def implicit_share(z: Array) -> Array:
    """s = 1 − 2 × lead, which tends to −2/z and would cancel there."""
    return np.where(z < _FORGOTTEN, -2 / z, 1 - 2 * lead(z))


class Coupled(Reacting):
    feeds_nodes = True
    _kept: tuple[tuple[float, bool], _Scaling] | None = None

    def step(self, state: RunState, span: Span) -> RunState:
        return self._coupled(state, span, Damping.NONE)

    def damped_step(self, state: RunState, span: Span, damping: Damping) -> RunState:
        for half in span.parts(2):
            state = self._coupled(state, half, damping)
        return state

    def _coupled(self, state: RunState, span: Span, damping: Damping) -> RunState:
        scheme, tau, is_damped = self._scheme, span.length, damping is not Damping.NONE
        source = self._summed(self._sources.over(span, span.end if is_damped else span.middle))
        exchange = self._exchange_over(tau, is_damped)
        nodes, rise = self._nodes(state, span, exchange), tau * magnitude(source.values)
        if (returned := exchange.returned(state.fields)).ndim:
            source.values = source.values + returned / tau
        trend = NOTHING  # f = source + trend × (t − the span's middle)
        if self._sources.depend_on_time and not is_damped:
            trend = self._summed(self._sources.over(span, span.middle, 0, 2 / tau)).values
        scaling = self._scaling(nodes, source.values, exchange, is_damped)
        factor = scaling.common * tau * (1 if is_damped else scheme.theta)
        u = self._prepare(state, span, factor, scaling.rows)

        product = None if is_damped else self.operator.times(u, self.ends.at(1, 0))
        reaction = self._reaction
        if isinstance(reaction, NonlinearIntegrator) and self._model.kinetics.has_kinks:
            by_row = factor * (np.ones(()) if scaling.rows is None else scaling.rows)
            moved = (product or self.operator.times(u, self.ends.held())).along(u.axis).values
            rate = reaction.rate_at_kinks(nodes, moved / by_row + source.values, by_row)
        else:
            rate = reaction.rate(nodes)
        if trend.ndim and np.any(scaling.lead):
            rate += tau * scaling.lead * trend
        pointwise = u.like(rate + source.values if source.values.ndim else rate, source.moved)
        if scaling.rows is not None:
            pointwise.values = scaling.rows * pointwise.values
        unit = tau * scaling.weight
        if product is None:
            supply = self._solve_damped(state, u.copy().update(1, unit, pointwise), damping)
            supply -= u
        else:
            supply = scheme.change(u, product.update(unit / factor, unit, pointwise))
        if scaling.rows is not None:
            supply.values /= scaling.rows
        supply.update(1 / unit, -1, u.like(rate))

        new = reaction.follow(nodes, supply.values, trend)
        gained = supply.values  # its array is reused, for M (new − u) − τ × supply
        if exchange.capacity.size == 1:
            kernels.passes.update(
                gained, -tau, exchange.capacity.item(), new, -exchange.capacity.item(), state.u
            )
        else:
            kernels.passes.update(gained, -tau, 1, exchange.capacity * (new - state.u))
        after = replace(state, bound=state.bound + rise / exchange.least)
        after = self._reacted(after, u.like(new, tau * supply.moved), gained)
        return self._with_zones(state, after, exchange)

    def _with_zones(self, before: RunState, after: RunState, exchange: Exchange) -> RunState:
        """`after` has the new u."""
        if not self._storage.zones:
            return after
        fields, model = (
            {**after.fields, **exchange.zones_after(before.fields, after.u)},
            self._model,
        )
        decayed = added(model.setup.grid, model.mass_of(exchange.decayed(before.fields, fields)))
        return replace(after, fields=fields, moved=after.moved - decayed)

    def _summed(self, f: Forcing) -> Vector:
        """Laid out like a state, or else a single 0."""
        if f.axis is None:
            return self.operator.vector(NOTHING)
        zeros = self.operator.vector(np.zeros(self._model.layouts.blocks[f.axis].shape), f.axis)
        return f.added_to(zeros, 1).along(self._model.layouts.last)

    def _scaling(
        self, nodes: Nodes, source: Array, exchange: Exchange, is_damped: bool
    ) -> _Scaling:
        tau, kinetics = nodes.span.length, self._model.kinetics
        if self._kept is not None and self._kept[0] == (tau, is_damped):
            return self._kept[1]
        weight, rows = self._by_capacity(exchange)
        common = weight * (1.0 if is_damped else self._against_ringing(tau / exchange.least))
        scaling = _Scaling(weight, 0.0, common, rows)
        if (rates := self._stiff_rates(nodes, source)) is not None:
            z = -tau * rates
            phi, ahead = exprel(z), lead(z)
            shares = phi if is_damped else implicit_share(z)
            if kinetics.shared_slope is None or rows is not None:
                scaling = _Scaling(weight, ahead, common, shares if rows is None else shares * rows)
            else:  # solving for the change itself lets it follow a moving boundary value
                scaling = _Scaling(weight * phi.item(), ahead, common * shares.item())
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

    def _against_ringing(self, tau: float) -> float:
        """Under growth a stiff wave is multiplied by 1 − 2φ/s, so s = φ keeps it from growing."""
        z = tau * self._model.kinetics.steepest_growth
        whole_z, whole_stiffness = self.parts * z, self.parts * tau * self.operator.fastest_rate
        is_at_risk = whole_z * whole_stiffness > 4  # else the wave's own decay outweighs the growth
        if is_at_risk and (self._model.kinetics.is_linear or whole_z <= _FAST_GROWTH):
            return float(exprel(z))
        return 1.0
