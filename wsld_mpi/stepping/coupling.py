"""A step in which the reaction and the transport see each other.

With F = L u + f + R(u), z = −τ × each node's decay rate, φ(z) = (e^z − 1)/z and s = 2φ′/φ,

    (I − τL/2 · s) G = F

is solved, split like any other step. Each node then integrates du/dt = R(u) + G − R(u_old).
G − R(u_old) is the transport's mean rate, so mass is kept. Both stages leave a state with F = 0
alone, so a steady state does not depend on τ. The step has order 2, and is exact for a reaction
alone. A damped half step has s = φ. The solvers scale rows, so their unknown is τ s G.

In the code `rate` is R(u_old), `explicit` is τF, and `supply` is G − R(u_old). `implicit_share` is
s. A source that changes within the step enters F at the time that a decaying node remembers, which
is `lead` × τ past the middle.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from scipy.special import exprel

from wsld_mpi import kernels
from wsld_mpi.grid import Array
from wsld_mpi.stepping.reactions import Kinetics, Reaction, lead
from wsld_mpi.stepping.schemes import Drive, Scheme
from wsld_mpi.stepping.sweeps import Sweeps
from wsld_mpi.stepping.timeline import Span

# Leaving z out of the matrix changes the transport by z²/12: half a percent at this value.
_STIFF = 0.25
# Beyond this τ × growth rate a nonlinear reaction saturates before any ringing could grow.
_FAST_GROWTH = 0.5
_FORGOTTEN = -40  # below this z, e^z is lost in round-off


@dataclass(frozen=True)
class _Scaling:
    weight: Array | float = 1.0  # of τF in the right-hand side
    lead: Array | float = 0.0
    common: float = 1.0  # s, as a factor that all nodes share
    rows: Array | None = None  # times one for each node


def implicit_share(z: Array) -> Array:
    """s = 1 − 2 × lead, which tends to −2/z and would cancel there."""
    return np.where(z < _FORGOTTEN, -2 / z, 1 - 2 * lead(z))


class Coupling:
    def __init__(
        self,
        reaction: Reaction,
        kinetics: Kinetics,
        scheme: Scheme,
        sweeps: Sweeps,
        parts: int,
    ) -> None:
        """A run with `parts` steps for each of another's makes the same choices as that one."""
        self._reaction, self._kinetics = reaction, kinetics
        self._scheme, self._sweeps = scheme, sweeps
        self._parts = parts
        self._kept: tuple[tuple[float, bool], _Scaling] | None = None

    def step(
        self,
        u: Array,
        source: Array,
        trend: Array,
        span: Span,
        drive: Drive,
        scale: float,
        damped: Callable[[Array, Drive], Array] | None,
    ) -> tuple[Array, Array]:
        """The new state, and what the reaction added to it. f = source + trend × (t − middle)."""
        scheme, layouts, tau = self._scheme, self._sweeps.layouts, span.length
        scaling = self._scaling(u, source, span, scale, damped is not None)
        counted = self._sweeps.tally.weighted
        factor = scaling.common * tau * (1 if damped else scheme.theta)
        self._sweeps.prepare(span.middle, factor, scaling.rows)
        rate = self._reaction.rate(u, span.middle, scale)
        if damped:
            explicit: Array = rate + source
        else:
            with counted(tau / factor):
                moved = scheme.transport(u, drive.before)
            explicit = layouts.move(moved, scheme.first_axis, layouts.last)
            if scaling.rows is not None:
                explicit /= scaling.rows
            kernels.passes.update(explicit, 1 / factor, 1, rate, 1, source if source.ndim else None)
        explicit *= tau * scaling.weight
        leads = trend.ndim and np.any(scaling.lead)
        if leads:
            explicit += tau**2 * scaling.weight * scaling.lead * trend
        explicit = layouts.move(explicit, layouts.last, scheme.first_axis)

        def add_explicit(values: Array, share: float) -> None:
            values += share * explicit

        # A tally already leaves the rows' factors out.
        with counted(1 / np.asarray(scaling.weight).item() if scaling.rows is None else 1):
            if damped:
                supply = damped(u, replace(drive, add_source=add_explicit)) - u
            else:
                supply = scheme.change(u, explicit, drive)
        supply /= tau * scaling.weight
        supply -= rate
        if leads:
            supply -= tau * scaling.lead * trend
        new = self._reaction.follow(u, supply, trend, span, scale)
        added = supply  # its array is reused, for new − u − τ × supply
        kernels.passes.update(added, -tau, 1, new, -1, u)
        return new, added

    def _scaling(self, u: Array, source: Array, span: Span, scale: float, damped: bool) -> _Scaling:
        tau, kinetics = span.length, self._kinetics
        if self._kept is not None and self._kept[0] == (tau, damped):
            return self._kept[1]
        scaling = _Scaling(common=1.0 if damped else self._against_ringing(tau))
        is_shared = self._reaction.is_shared
        rates = self._stiff_rates(u, source, span, scale)
        if rates is not None:
            z = -tau * rates
            phi, ahead = exprel(z), lead(z)
            rows = phi if damped else implicit_share(z)
            scaling = _Scaling(rows, ahead, scaling.common, rows)
            if is_shared:  # solving for the change itself lets it follow a moving boundary value
                scaling = _Scaling(phi, ahead, scaling.common * rows.item())
        if kinetics.is_linear:
            self._kept = (tau, damped), scaling
        return scaling

    def _stiff_rates(self, u: Array, source: Array, span: Span, scale: float) -> Array | None:
        """None if the matrix can do without them."""
        reaction, limit = self._reaction, _STIFF / (self._parts * span.length)
        if not reaction.is_shared and (
            not self._sweeps.can_scale_rows
            or reaction.is_slower_than(limit, u, source, span, scale)
        ):
            return None
        rates, fastest = reaction.decay_rates(u, source, span, scale)
        return rates if reaction.is_shared or fastest > limit else None

    def _against_ringing(self, tau: float) -> float:
        """Under growth a stiff wave is multiplied by 1 − 2φ/s, so s = φ keeps it from growing."""
        z = tau * self._kinetics.growth_rate
        whole_z, whole_stiffness = self._parts * z, self._parts * tau * self._sweeps.fastest_rate
        is_at_risk = whole_z * whole_stiffness > 4  # else the wave's own decay outweighs the growth
        if is_at_risk and (self._kinetics.is_linear or whole_z <= _FAST_GROWTH):
            return float(exprel(z))
        return 1.0
