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
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy.special import exprel

from wsld_mpi import kernels
from wsld_mpi.case.setup import Span
from wsld_mpi.grid import Array, magnitude
from wsld_mpi.linalg.vector import Vector
from wsld_mpi.model.sources import Forcing
from wsld_mpi.model.state import RunState
from wsld_mpi.stepping.reacting import Reacting
from wsld_mpi.stepping.reactions import NOTHING, NonlinearIntegrator, lead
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
        trend = NOTHING  # f = source + trend × (t − the span's middle)
        if self._sources.depend_on_time and not is_damped:
            trend = self._summed(self._sources.over(span, span.middle, 0, 2 / tau)).values
        scaling = self._scaling(state, source.values, span, is_damped)
        factor = scaling.common * tau * (1 if is_damped else scheme.theta)
        u = self._prepare(state, span, factor, scaling.rows)

        product = None if is_damped else self.operator.times(u, self.ends.at(1, 0))
        reaction, size = self._reaction, self._size(state)
        if isinstance(reaction, NonlinearIntegrator) and self._model.kinetics.has_kinks:
            by_row = factor * (np.ones(()) if scaling.rows is None else scaling.rows)
            moved = (product or self.operator.times(u, self.ends.held())).along(u.axis).values
            rate = reaction.rate_at_kinks(
                state.u, moved / by_row + source.values, by_row, span, size
            )
        else:
            rate = reaction.rate(state.u, span.middle, size)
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

        new = reaction.follow(state.u, supply.values, trend, span, size)
        gained = supply.values  # its array is reused, for new − u − τ × supply
        kernels.passes.update(gained, -tau, 1, new, -1, state.u)
        state = replace(state, bound=state.bound + tau * magnitude(source.values))
        return self._reacted(state, u.like(new, tau * supply.moved), gained)

    def _summed(self, f: Forcing) -> Vector:
        """Laid out like a state, or else a single 0."""
        if f.axis is None:
            return self.operator.vector(NOTHING)
        zeros = self.operator.vector(np.zeros(self._model.layouts.blocks[f.axis].shape), f.axis)
        return f.added_to(zeros, 1).along(self._model.layouts.last)

    def _scaling(self, state: RunState, source: Array, span: Span, is_damped: bool) -> _Scaling:
        tau, kinetics = span.length, self._model.kinetics
        if self._kept is not None and self._kept[0] == (tau, is_damped):
            return self._kept[1]
        scaling = _Scaling(common=1.0 if is_damped else self._against_ringing(tau))
        rates = self._stiff_rates(state, source, span)
        if rates is not None:
            z = -tau * rates
            phi, ahead = exprel(z), lead(z)
            rows = phi if is_damped else implicit_share(z)
            if kinetics.shared_slope is None:
                scaling = _Scaling(1.0, ahead, scaling.common, rows)
            else:  # solving for the change itself lets it follow a moving boundary value
                scaling = _Scaling(phi.item(), ahead, scaling.common * rows.item())
        if kinetics.is_linear:
            self._kept = (tau, is_damped), scaling
        return scaling

    def _stiff_rates(self, state: RunState, source: Array, span: Span) -> Array | None:
        """None if the matrix can do without them. Twice the steps make the same choice."""
        reaction, kinetics = self._reaction, self._model.kinetics
        limit, where = (
            _STIFF / (self.parts * span.length),
            (state.u, source, span, self._size(state)),
        )
        if kinetics.shared_slope is not None:
            return reaction.decay_rates(*where)[0]
        if not kinetics.may_be_stiff or reaction.is_slower_than(limit, *where):
            return None
        rates, fastest = reaction.decay_rates(*where)
        return rates if fastest > limit else None

    def _against_ringing(self, tau: float) -> float:
        """Under growth a stiff wave is multiplied by 1 − 2φ/s, so s = φ keeps it from growing."""
        z = tau * self._model.kinetics.growth_rate
        whole_z, whole_stiffness = self.parts * z, self.parts * tau * self.operator.fastest_rate
        is_at_risk = whole_z * whole_stiffness > 4  # else the wave's own decay outweighs the growth
        if is_at_risk and (self._model.kinetics.is_linear or whole_z <= _FAST_GROWTH):
            return float(exprel(z))
        return 1.0
