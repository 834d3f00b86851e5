"""A step of the case's whole equation: transport, sources, boundary values and reaction."""

import math
from dataclasses import dataclass, replace
from functools import partial
from itertools import pairwise

import numpy as np
from scipy.special import exprel

from wsld_mpi.case.setup import Setup
from wsld_mpi.grid import Array, magnitude
from wsld_mpi.model.boundary import Boundary
from wsld_mpi.model.points import PointMass
from wsld_mpi.parallel.faults import Faults
from wsld_mpi.parallel.layouts import Layouts
from wsld_mpi.stepping.coupling import Coupling, implicit_share
from wsld_mpi.stepping.end_terms import EndTerms
from wsld_mpi.stepping.reactions import Kinetics, LinearReaction, NonlinearReaction, Reaction, lead
from wsld_mpi.stepping.schemes import Drive, scheme_of
from wsld_mpi.stepping.sources import Sources
from wsld_mpi.stepping.sweeps import Sweeps
from wsld_mpi.stepping.timeline import Damping, Span, Timeline

_NOTHING = np.zeros(())
_FELT_BY_A_SPIKE = 0.02  # τ × its decay rate, which is about the share of its mass at stake
_STEPS_PER_DOUBLING = 3  # of a spike's age; each wave then meets steps that damp it a millionfold


@dataclass(frozen=True)
class Equation:
    """A case with every "auto" decided, on its ranks."""

    setup: Setup
    layouts: Layouts
    boundary: Boundary
    timeline: Timeline
    kinetics: Kinetics


class Stepper:
    """Cuts each span into `parts` steps. Local failures wait in `faults`."""

    def __init__(self, equation: Equation, faults: Faults, parts: int) -> None:
        setup, layouts, kinetics = equation.setup, equation.layouts, equation.kinetics
        self._equation, self._faults, self.parts = equation, faults, parts
        self.scale = 1.0  # a typical size of u
        self.bound = 0.0  # on |u|; a step raises it by what sources and the reaction add
        scheme = scheme_of(setup)
        factor = scheme.theta * (setup.time.tau / parts)
        self.sweeps = Sweeps(setup, layouts, equation.boundary, faults, factor, kinetics)
        self.ends = EndTerms(setup, equation.boundary, self.sweeps, faults)
        self._scheme = scheme(self.sweeps, self.ends)
        field = setup.problem.reaction
        self._reaction: Reaction | None = None
        if field is not None:
            where = field, setup.grid, layouts.state, faults
            is_linear = kinetics.is_linear
            self._reaction = (
                LinearReaction(*where) if is_linear else NonlinearReaction(*where, kinetics)
            )
            self._coupling = Coupling(self._reaction, kinetics, self._scheme, self.sweeps, parts)
        self._decay = self._reaction.plain_decay if self._reaction else None
        is_local = self._reaction is not None and self._decay is None
        self._source_axis = layouts.last if is_local else self._scheme.first_axis
        with faults.deferred():
            block = layouts.blocks[self._source_axis]
            self._sources = Sources(setup, equation.boundary, block, equation.timeline.switches)
        faults.agree()
        switches = [equation.timeline.switches[f] for axis in setup.axes for f in axis.boundary]
        self._ends_switch = any(len(each.times) for each in switches)

    def release(self, u: Array, piece: Span) -> Array:
        """`u` with the releases that are due as the piece begins."""
        equation = self._equation
        for release in equation.timeline.releases_in(piece):
            u = u.copy()
            with self._faults.deferred():
                point = PointMass(
                    equation.setup,
                    equation.boundary,
                    release.at,
                    piece.middle,
                    equation.layouts.state,
                )
                self.bound += point.add_to(u, release.mass)
                self.sweeps.tally.masses += release.mass * point.masses
        return u

    def step(self, u: Array, span: Span, damping: Damping) -> Array:
        reaction, kinetics = self._reaction, self._equation.kinetics
        if reaction is None:
            return self._transport(u, span, damping)
        if damping is Damping.AFTER_RELEASE and not reaction.is_shared:
            return self._after_release(reaction, u, span)
        if kinetics.only_decays:  # the only steady state is 0, which Strang's splitting keeps
            first, second = span.parts(2)
            u = self._transport(self._react(reaction, u, first), span, damping)
            return self._react(reaction, u, second)
        if self._decay is not None and damping is Damping.NONE and not self.ends.depend_on_time:
            return self._decaying(u, span, self._decay)
        for part in span.parts(1 if damping is Damping.NONE else 2):
            u = self._coupled(u, part, damping)
        return u

    def undriven_step(self, u: Array, span: Span) -> Array:
        """Transport alone, with zero ends."""
        self.sweeps.prepare(span.middle, self._scheme.theta * span.length)
        with self.sweeps.tally.weighted(0):
            return self._scheme.step(u, Drive())

    def _after_release(self, reaction: Reaction, u: Array, span: Span) -> Array:
        """A spike spreads within a sliver of the step, and its reaction changes as fast."""
        _, fastest = reaction.decay_rates(u, _NOTHING, span, self.scale)
        if fastest * span.length * self.parts > _FELT_BY_A_SPIKE and self.sweeps.fastest_rate:
            age = self._equation.timeline.since_release(span.start)
            first, last = max(age, 1 / self.sweeps.fastest_rate), age + span.length
            count = math.ceil(_STEPS_PER_DOUBLING * math.log2(max(last / first, 1)))
            inner = span.start - age + np.geomspace(first, last, count + 1)[int(first == age) : -1]
            for start, end in pairwise([span.start, *inner.tolist(), span.end]):
                u = self.step(u, Span(start, end, end - start), Damping.NONE) if end > start else u
            return u
        self.sweeps.prepare(span.middle, span.length / 2)
        for half in span.parts(2):
            u = self._damped(u, self._drive(half, half.end), Damping.AFTER_RELEASE)
            u = self._react(reaction, u, half)
        return u

    def _transport(self, u: Array, span: Span, damping: Damping) -> Array:
        if damping is Damping.NONE:
            self.sweeps.prepare(span.middle, self._scheme.theta * span.length)
            return self._scheme.step(u, self._drive(span, span.middle))
        self.sweeps.prepare(span.middle, span.length / 2)
        for half in span.parts(2):
            u = self._damped(u, self._drive(half, half.end), damping)
        return u

    def _damped(self, u: Array, drive: Drive, damping: Damping) -> Array:
        """Axis after axis damps best, but shifts a steady state and misses the boundary values."""
        setup, scheme = self._equation.setup, self._scheme
        is_coupled = self._reaction is not None and not self._equation.kinetics.only_decays
        if len(self.sweeps.solved_axes) == 1 or not (setup.has_boundary_values or is_coupled):
            return scheme.damped_step(u, drive)
        is_smooth = damping is Damping.LATER and setup.grid.dimension == 2
        with self.sweeps.tally.weighted(0):
            guess = u if is_smooth else scheme.damped_step(u, drive)
        return scheme.improve_damped(u, guess, drive)

    def _decaying(self, u: Array, span: Span, rate: float) -> Array:
        """`Coupling`'s step for R = −rate × u, in the form of a step with no reaction.

        Its change is φ/s times that of a step of length sτ whose source has the further term R.
        """
        tau, z = span.length, -span.length * rate
        phi, ahead, s = (float(each(np.array(z))) for each in (exprel, lead, implicit_share))
        tally = self.sweeps.tally
        self.sweeps.prepare(span.middle, s * tau * self._scheme.theta)

        def add_source(values: Array, factor: float) -> None:
            length = factor * s * tau
            with self._faults.deferred():
                added, masses = self._sources.add_to(
                    values, span, span.middle, length, 2 * ahead * length
                )
                self.bound += added / (factor * s)
                tally.masses += masses / (factor * s)

        drive = replace(self._drive(span, span.middle), add_source=add_source)
        with tally.weighted(1 / s):
            new = self._scheme.step(u, replace(drive, gain=s * z, share=phi / s))
        before, after = self._mass(u), self._mass(new)
        tally.masses[-1] += z * before + (after - before) * (1 - 1 / phi)
        return new

    def _coupled(self, u: Array, span: Span, damping: Damping) -> Array:
        setup, is_damped = self._equation.setup, damping is not Damping.NONE
        source, masses = self._source(span, span.end if is_damped else span.middle)
        self.sweeps.tally.masses += span.length * masses
        trend = _NOTHING
        self.bound += span.length * magnitude(source)
        fields = setup.problem.source, *(well.rate for well in setup.problem.wells)
        if not is_damped and any("t" in field.variables for field in fields):
            trend, _ = self._source(span, span.middle, 0.0, 2 / span.length)
        damped = partial(self._damped, damping=damping) if is_damped else None
        drive = self._drive(span, span.middle)
        new, added = self._coupling.step(u, source, trend, span, drive, self.scale, damped)
        self._raise_bound(u, new, added)
        self.sweeps.tally.masses[-1] += self._mass(added)
        return new

    def _react(self, reaction: Reaction, u: Array, span: Span) -> Array:
        new = reaction.follow(u, _NOTHING, _NOTHING, span, self.scale)
        if not self._equation.kinetics.only_decays:
            self._raise_bound(u, new, new - u)
        self.sweeps.tally.masses[-1] += self._mass(new) - self._mass(u)
        return new

    def _mass(self, values: Array) -> float:
        return self._equation.boundary.mass_rule.weigh(values, self._equation.layouts.state)

    def _raise_bound(self, old: Array, new: Array, added: Array) -> None:
        """By what the reaction added, but not for the part of a node that was out of bounds."""
        bound = self.bound = max(self.bound, self.ends.largest)
        if magnitude(new) > bound:
            beyond = np.abs(new) > bound
            old, new, added = old[beyond], new[beyond], added[beyond]
            outward = np.sign(new) * added * np.fmin(1, bound / np.abs(old))
            self.bound += float(np.minimum(np.abs(new) - bound, outward).max(initial=0))

    def _source(
        self, span: Span, t: float, factor: float = 1.0, rise: float = 0.0
    ) -> tuple[Array, Array]:
        """Its values, and its masses for the tally."""
        problem, layouts, masses = self._equation.setup.problem, self._equation.layouts, _NOTHING
        if problem.source.is_zero and not problem.wells:
            return _NOTHING, masses
        values = np.zeros(layouts.blocks[self._source_axis].shape)
        with self._faults.deferred():
            _, masses = self._sources.add_to(values, span, t, factor, rise)
        return layouts.move(values, self._source_axis, layouts.last), masses

    def _drive(self, span: Span, t: float) -> Drive:
        """`t` is where a source with no switch is taken."""
        setup, layouts, counted = self._equation.setup, self._equation.layouts, False

        def add_source(values: Array, factor: float) -> None:
            nonlocal counted
            added, masses, length = 0.0, _NOTHING, factor * span.length
            if self._reaction is None:
                with self._faults.deferred():
                    added, masses = self._sources.add_to(values, span, t, length)
            elif (found := self._source(span, t))[0] is not _NOTHING:
                values += layouts.move(length * found[0], layouts.last, self._scheme.first_axis)
                added, masses = length * magnitude(found[0]), length * found[1]
            if not counted:
                self.bound += added / factor
                self.sweeps.tally.masses += masses / factor
            counted = True

        if not setup.has_boundary_values:
            return Drive(add_source)
        # A value that switches at the span's start or end counts from inside the span.
        inset = min(2 * setup.time.instant, span.length / 4) if self._ends_switch else 0.0
        return Drive(add_source, (span.start + inset, span.end - inset))
