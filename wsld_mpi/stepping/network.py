"""A step of species that react with each other. All is collective.

It is the step of `coupling.py`. Each species' transport is solved alone, and sees a rate ρ of its
reaction, with a share s of its own supply T:

    y = τ s (T + ρ) / M,    T = L (u + y/2) + f.

Each node then integrates all its reactions with those supplies, which gives the change δ. So mass
is kept, whatever ρ and s are. For mild reactions, ρ = R(u) and s = 1 give order 2. For stiff ones
ρ is iterated toward y = δ, and s only speeds that up. It is how much of a supply stays in u; but
species that use each other up get equal s L, since only then does their difference converge fast.
"""

import math
from collections.abc import Mapping
from dataclasses import replace

import numpy as np
from mpi4py import MPI

from wsld_mpi.case.setup import Span
from wsld_mpi.errors import BlowUp
from wsld_mpi.grid import Array, magnitude
from wsld_mpi.linalg.vector import Vector
from wsld_mpi.model.mixture import Mixture
from wsld_mpi.model.model import Model
from wsld_mpi.model.state import SMALLEST_SCALE, States
from wsld_mpi.parallel.faults import Faults
from wsld_mpi.stepping.anderson import Anderson
from wsld_mpi.stepping.coupling import Coupled, Stage
from wsld_mpi.stepping.reactions import NOTHING
from wsld_mpi.stepping.rosenbrock import TOLERANCE
from wsld_mpi.stepping.timeline import Damping
from wsld_mpi.stepping.vessels import Survey, Vessels

_STIFF = 1.0  # τ × a rate; up to here, s = 1 changes the transport by less than the step's error
_SETTLED = 1e-3  # of δ, in its last change: that error has order 1, but lies far below the step's
_NOISE = 1e-9  # of a species' scale: the linear solver's
_STALLED = 10  # times the pointwise tolerance
_MOST_ITERATIONS = 12  # the next step goes on from the last, so the rest is an error like any other
_NEARLY_LINEAR = 1e-3  # of the scales, in δ: near rest, where slow waves would delay a steady state
_MOST_HALVINGS = 8  # of a step whose iteration diverges
_SUPPLIES = 1, 1e-2  # of a species' scale, with which s is measured: a chord and about a tangent
_ROUGHLY = 1e-2  # the tolerance of that measurement
_LEAST_SHARE, _MOST_SHARE = 1e-4, 100  # the first hides in that tolerance; the second would stall
_SHARES_PER_OCTAVE = 8  # s is rounded to these, so that steps can share their matrices


class NetworkStepper:
    def __init__(
        self, models: Mapping[str, Model], members: Mapping[str, Coupled], faults: Faults
    ) -> None:
        self._models, self._members, self._faults = models, members, faults
        self._mixture = Mixture(models, faults)

    def advance(self, states: States, span: Span, damping: Damping) -> States:
        for part in span.parts(1 if damping is Damping.NONE else 2):
            states = self._step(states, part, damping, _MOST_HALVINGS)
        return states

    def _step(self, states: States, span: Span, damping: Damping, halvings: int) -> States:
        members, faults = self._members, self._faults
        stages = {name: members[name].open(states[name], span, damping) for name in members}
        step = _Step(self._models, members, stages, self._mixture, faults)
        limit = _STIFF / (next(iter(members.values())).parts * span.length)
        if (survey := step.vessels.survey(limit)).fastest <= limit:
            return step.mild(survey)
        found, diverges = step.stiff(survey)
        if diverges and not halvings:
            faults.first = faults.first or BlowUp(
                "the reactions and the transport of the species could not be brought to agree. "
                "Take more steps, or set time.tolerance"
            )
        if not diverges or faults.comm.allreduce(faults.first is not None, op=MPI.LOR):
            return found
        for half in span.parts(2):
            states = self._step(states, half, damping, halvings - 1)
        return states


class _Step:
    def __init__(
        self,
        models: Mapping[str, Model],
        members: Mapping[str, Coupled],
        stages: Mapping[str, Stage],
        mixture: Mixture,
        faults: Faults,
    ) -> None:
        self._members, self._stages, self._mixture, self._faults = members, stages, mixture, faults
        self._mobile = [name for name, model in models.items() if model.setup.has_transport]
        span, time = next(iter(stages.values())).span, next(iter(models.values())).setup.time
        self._tau, inset = span.length, min(2 * time.instant, span.length / 4)
        self._inverses = {name: each.exchange.inverse_capacity for name, each in stages.items()}
        self._drift = mixture.drift(span.start + inset, span.end - inset)
        u = mixture.states(
            {name: each.state.u for name, each in stages.items()}, span.start + inset
        )
        scales = [models[name].scales.size(each.state.variation) for name, each in stages.items()]
        self.vessels = Vessels(
            mixture, u, mixture.inverses(self._inverses), np.c_[scales], span, faults
        )

    def mild(self, survey: Survey) -> States:
        """Under growth, s = 1 would let the stiffest waves grow as they flip."""
        tau, rates = self._tau, self._mixture.scattered(self.vessels.rates())
        growth = tau * survey.growth + (tau * survey.fastest) ** 2 / 6
        rounded = 2.0 ** math.ceil(math.log2(growth)) if growth > 0 else 0.0
        supplies = {}
        for name, stage in self._stages.items():
            member = self._members[name]
            if name in self._mobile:
                scaling = member.scaling_under_growth(stage, rounded)
                supplies[name] = member.supply(stage, scaling, rates[name])
        supplies = {name: supplies.get(name) or self._unmoved(name) for name in self._stages}
        return self._closed(supplies, self._followed(supplies))

    def stiff(self, survey: Survey) -> tuple[States, bool]:
        """With whether the iteration diverges."""
        members, stages, mobile = self._members, self._stages, self._mobile
        self.vessels = replace(self.vessels, is_stiff=True)
        supplies = {name: self._unmoved(name) for name in stages}
        new = self._followed(supplies)
        scales = np.maximum(self.vessels.scales, self._largest(new - self.vessels.u))
        self.vessels, shares = replace(self.vessels, scales=scales), self._equal_shares(survey)
        shares = shares or {name: self._share(name, supplies) for name in mobile}
        scalings = {name: members[name].scaling_for(stages[name], shares[name]) for name in mobile}

        units = {name: self._tau * shares[name] * self._inverses[name] for name in mobile}
        sizes = dict(zip(stages, scales[:, 0].tolist(), strict=True))
        anderson = Anderson({n: units[n] / sizes[n] for n in mobile}, self._faults.comm)

        def rates_after(new: Array) -> dict[str, Array]:
            """The ρ with which the present supplies would give y = δ."""
            changes = self._mixture.scattered(new - self.vessels.u)
            return {name: changes[name] / units[name] - supplies[name].values for name in mobile}

        now = {name: members[name].supply_now(stages[name], scalings[name]) for name in mobile}
        rates, moves = self._first_rates(now, rates_after(new)), list[float]()
        for _ in range(_MOST_ITERATIONS if mobile else 0):
            supplies |= {n: members[n].supply(stages[n], scalings[n], rates[n]) for n in mobile}
            last, new = new, self._followed(supplies)
            scales = np.maximum(scales, self._largest(new - self.vessels.u) * (not moves))
            moves.append(float((self._largest(new - last) / scales).max()))
            change = float((self._largest(new - self.vessels.u) / scales).max())
            # Moves that no longer shrink, and are that small, come from the integration's error.
            noise = _STALLED * min(TOLERANCE, _SETTLED * change)
            is_noise = len(moves) > 1 and moves[-2] / 2 < moves[-1] < noise
            if is_noise or not math.inf > moves[-1] > _SETTLED * change * (len(moves) > 1) + _NOISE:
                return self._closed(supplies, new), False
            ahead = rates_after(new)
            rates = anderson.next(rates, ahead) if change < _NEARLY_LINEAR else ahead
        return self._closed(supplies, new), bool(moves) and moves[-1] > max(
            moves[1], change / 10, _NEARLY_LINEAR
        )

    def _first_rates(
        self, now: Mapping[str, Array], else_: Mapping[str, Array]
    ) -> Mapping[str, Array]:
        """R(u) is about the last step's ρ, and keeps a steady state. Far from rest it is huge."""
        vessels, mixture = self.vessels, self._mixture
        rates, units = vessels.rates(), self._tau / vessels.scales
        units = units * (1 if vessels.inverse is None else vessels.inverse)
        supplies = mixture.gathered({name: now.get(name, NOTHING) for name in self._stages})
        is_mobile = np.c_[[name in now for name in self._stages]]
        sizes = [np.abs(units * is_mobile * each).max(axis=0) for each in (rates, supplies)]
        own = mixture.scattered(np.where(sizes[0] < 1 + 2 * sizes[1], rates, np.nan))
        return {name: np.where(np.isnan(own[name]), else_[name], own[name]) for name in now}

    def _equal_shares(self, survey: Survey) -> dict[str, Array]:
        """None, unless two species that move use each other, and both react fast."""
        names = list(self._stages)
        fast = [
            names.index(n) for n in self._mobile if self._tau * survey.own[names.index(n)] > _STIFF
        ]
        uses = self._mixture.uses[np.ix_(fast, fast)]
        if not np.triu(uses & uses.T, 1).any():
            return {}
        rates = {
            name: self._members[name].operator.fastest_rate / self._stages[name].exchange.least
            for name in self._mobile
        }
        most = max(rates.values())
        return {
            n: np.array(min(most / (own or most or 1), _MOST_SHARE) or 1)
            for n, own in rates.items()
        }

    def _share(self, name: str, supplies: Mapping[str, Vector]) -> Array:
        """How much of a further supply stays in that species."""
        own, number = supplies[name], list(supplies).index(name)
        if (scale := float(self.vessels.scales[number, 0])) <= SMALLEST_SCALE:
            return np.ones(())
        base, share = self._followed(supplies, _ROUGHLY * min(_SUPPLIES)), np.array(_LEAST_SHARE)
        for size in _SUPPLIES:
            more = own.like(own.values + size * scale / (self._tau * self._inverses[name]))
            gain = self._followed({**supplies, name: more}, _ROUGHLY * size) - base
            share = np.fmax(share, self._mixture.scattered(gain / (size * scale))[name])
        share = 2 ** (np.round(_SHARES_PER_OCTAVE * np.log2(share)) / _SHARES_PER_OCTAVE)
        most, by_least = self._largest(np.array([share, 1 / share]))[:, 0].tolist()
        return np.array(min(most, _MOST_SHARE)) if not most * by_least >= 2 else share

    def _unmoved(self, name: str) -> Vector:
        """Its supply without any transport."""
        source = self._stages[name].source
        return source.like(np.zeros(self._stages[name].state.u.shape) + source.values, source.moved)

    def _followed(self, supplies: Mapping[str, Vector], tolerance: float = TOLERANCE) -> Array:
        feed = self._mixture.gathered({name: each.values for name, each in supplies.items()})
        if self.vessels.inverse is not None:
            feed *= self.vessels.inverse
        return self.vessels.followed(feed if self._drift is None else feed + self._drift, tolerance)

    def _closed(self, supplies: Mapping[str, Vector], new: Array) -> States:
        own = self._mixture.scattered(new)
        return {n: self._members[n].close(self._stages[n], own[n], supplies[n]) for n in own}

    def _largest(self, values: Array) -> Array:
        """Of each row, as a column."""
        own = np.array([[magnitude(row)] for row in values])
        self._faults.comm.Allreduce(MPI.IN_PLACE, own, op=MPI.MAX)
        return own
