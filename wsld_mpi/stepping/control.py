"""Ways to get through a case's step: in equal steps, or in as many as a tolerance needs."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from wsld_mpi import kernels
from wsld_mpi.case.setup import Span
from wsld_mpi.errors import RunError
from wsld_mpi.grid import Array, magnitude
from wsld_mpi.model.model import Model
from wsld_mpi.model.state import Position, RunState, States
from wsld_mpi.parallel.faults import Faults
from wsld_mpi.stepping.ensemble import Ensemble
from wsld_mpi.stepping.stepper import Method, Stepper
from wsld_mpi.stepping.timeline import Damping

_FADED = (
    1e-6  # of the largest variation so far or to come: the least that an error is measured against
)
# The error of a step of order 2 grows eightfold with its length; the rest is a margin.
_DOUBLING_MARGIN = 12
_MOST_HALVINGS_AT_ONCE = 4  # far from the tolerance, the error does not follow its order
_MOST_REJECTIONS = 100  # in a row: the substep has then shrunk by 30 orders of magnitude or more
# A split step barely moves a wave that is stiff along two axes, and nor do its halves. Up to this
# length × rate they still differ by a fifth of the wave, so that its error shows.
_STIFFEST_FIRST_SUBSTEP = 64
_FEWEST_ULPS = 256  # of t in a substep; its length is then known to under 1%
_ROUND_OFF = 1e-14
_ABOVE_NOISE = 100  # times solver.rtol: the least error that can be asked for

Verdict = tuple[bool, Mapping[str, Position]]  # whether to accept, and where the run then stands


@dataclass(frozen=True)
class Attempt:
    """One rank's view of a move forward, before the ranks have compared notes."""

    states: States  # if it is accepted
    span: Span
    is_plain: bool  # an ordinary step: not cut, not damped, with no release
    errors: Mapping[str, Array] | None = None
    warnings: tuple[str, ...] = ()


class Control:
    """Equal steps, cut only where something switches. Every method is collective."""

    parts: tuple[int, ...] = (1,)  # into which each of its steppers cuts a step

    def __init__(
        self, models: Mapping[str, Model], methods: Mapping[str, Method], faults: Faults
    ) -> None:
        self._models, self._time = models, next(iter(models.values())).setup.time
        self._timeline = next(iter(methods.values())).timeline
        self._ensembles = [Ensemble(models, methods, faults, parts) for parts in self.parts]
        faults.agree()

    def steppers(self, name: str) -> list[Stepper]:
        """Those of a species."""
        return [each.members[name] for each in self._ensembles]

    def close(self) -> None:
        for stepper in (stepper for name in self._models for stepper in self.steppers(name)):
            stepper.inverse.close()

    def fields_of(self, saved: Mapping[str, Array]) -> Mapping[str, Array]:
        """All that it keeps in a state, from the start's fields or from a checkpoint's."""
        return saved

    def attempt(self, states: States) -> Attempt:
        timeline, step = self._timeline, _position(states).step
        pieces = timeline.pieces(step)
        is_plain = (
            len(pieces) == 1
            and not timeline.turns_rough(pieces[0].start)
            and timeline.damping(pieces[0].start, self._time.tau) is Damping.NONE
        )
        states, after = self._through(pieces, states), Position(step + 1)
        return Attempt(
            {n: replace(states[n], position=after) for n in states}, pieces[-1], is_plain
        )

    def judge(self, attempt: Attempt, before: States, errors: Mapping[str, float]) -> Verdict:
        """`errors` are those of all ranks."""
        return True, {name: state.position for name, state in attempt.states.items()}

    def _through(self, pieces: list[Span], states: States) -> States:
        return self._with(self._ensembles[0], pieces, states)

    def _with(self, ensemble: Ensemble, pieces: list[Span], states: States) -> States:
        for piece in pieces:
            states = ensemble.begin(states, piece)
            for span in piece.parts(ensemble.parts):
                damping = self._timeline.damping(span.start, self._time.tau / ensemble.parts)
                states = ensemble.advance(states, span, damping)
        return states


def _position(states: States) -> Position:
    """All have the same, but for their peaks."""
    return next(iter(states.values())).position


class Extrapolation(Control):
    """Two runs with τ and τ/2 give Richardson's (4 u_τ/2 − u_τ) / 3, of order 4.

    Each goes on from its own fields, which a state keeps as "coarse/u" and "fine/u".
    """

    parts = 1, 2

    def fields_of(self, saved: Mapping[str, Array]) -> Mapping[str, Array]:
        return self._joined(*(_of_run(saved, run) or saved for run in ("coarse/", "fine/")))

    def _through(self, pieces: list[Span], states: States) -> States:
        def of_run(run: str) -> States:
            return {
                n: replace(each, fields=_of_run(each.fields, run)) for n, each in states.items()
            }

        def extrapolated(coarse: RunState, fine: RunState) -> RunState:
            fields, bound = self._joined(coarse.fields, fine.fields), max(coarse.bound, fine.bound)
            return replace(
                fine, fields=fields, moved=(4 * fine.moved - coarse.moved) / 3, bound=bound
            )

        coarse, fine = (
            self._with(ensemble, pieces, of_run(run))
            for ensemble, run in zip(self._ensembles, ("coarse/", "fine/"), strict=True)
        )
        return {name: extrapolated(coarse[name], fine[name]) for name in states}

    @staticmethod
    def _joined(coarse: Mapping[str, Array], fine: Mapping[str, Array]) -> dict[str, Array]:
        fields = {}
        for name in fine:
            fields[name] = kernels.passes.combined(-1 / 3, coarse[name], 4 / 3, fine[name])
            fields[f"coarse/{name}"], fields[f"fine/{name}"] = coarse[name], fine[name]
        return fields


def _of_run(fields: Mapping[str, Array], run: str) -> dict[str, Array]:
    return {name.removeprefix(run): fields[name] for name in fields if name.startswith(run)}


class StepDoubling(Control):
    """One step against two of half its length, from which the run goes on.

    Lengths are a piece's times powers of ½, so that they end with it and share their matrices.
    """

    parts = 1, 2
    _rejections = 0

    def attempt(self, states: States) -> Attempt:
        timeline, position, (coarse, fine) = self._timeline, _position(states), self._ensembles
        pieces, share = timeline.pieces(position.step), 1.0
        piece = pieces[position.piece]
        longest = min(position.length or math.inf, timeline.longest_substep) * (1 + 1e-9)
        fastest = max(each.fastest_rate * each.inverse.is_split for each in fine.members.values())
        if fastest and not position.done and timeline.has_shock(piece.start):
            longest = min(longest, _STIFFEST_FIRST_SUBSTEP / fastest)
        while share * piece.length > longest or position.done % share:
            share /= 2
        span, damped = piece.part(position.done, share), position.damped
        if not position.done:
            states = fine.begin(states, piece)
            damped = timeline.damped_steps if timeline.turns_rough(span.start) else damped
        damping = Damping.FIRST if damped else Damping.NONE
        whole = coarse.advance(states, span, damping)
        for half in span.parts(2):
            states = fine.advance(states, half, damping)
        kept = 2 + (0 if position.is_between_steps else position.substeps)
        after = position._replace(
            done=position.done + share, damped=max(damped - 1, 0), substeps=kept
        )
        if after.done == 1:
            after = after._replace(piece=after.piece + 1, done=0.0)
        if after.piece == len(pieces):
            after = after._replace(step=after.step + 1, piece=0)
        # At order p, the two half steps err by their difference from the whole one over 2^p − 1.
        errors = {name: (whole[name].u - states[name].u) / (1 if damped else 3) for name in states}
        states = {
            name: replace(state, position=after, bound=max(state.bound, whole[name].bound))
            for name, state in states.items()
        }
        return Attempt(states, span, False, errors)

    def judge(self, attempt: Attempt, before: States, errors: Mapping[str, float]) -> Verdict:
        tolerance, length, peaks, sizes = self._time.tolerance or 0, attempt.span.length, {}, {}
        for name, state in attempt.states.items():
            model, error, peak = self._models[name], errors[name], before[name].position.peak
            # A rejected attempt counts too, or what starts from zero would have no scale.
            counts = (error < state.variation or not peak) and math.isfinite(error)
            peaks[name] = max(peak, state.variation) if counts else peak
            # On a background that stays in the solves, their noise may exceed what u varies by.
            noise = min(1, _ABOVE_NOISE * model.setup.solver.rtol / tolerance) * state.largest
            size = max(state.variation, noise, _FADED * model.scales.size(peaks[name]))
            sizes[name] = size if math.isfinite(size) else 0.0
        shares = {name: errors[name] / sizes[name] if sizes[name] else math.inf for name in sizes}
        worst, position = max(shares, key=shares.__getitem__), _position(before)
        if is_accepted := (excess := shares[worst] / tolerance) <= 1:
            self._rejections, wanted = 0, 2 * length if _DOUBLING_MARGIN * excess <= 1 else length
            position = _position(attempt.states)._replace(length=max(position.length, wanted))
        else:
            self._give_up_if_futile(attempt, worst, shares[worst])
            halvings = math.ceil(min(_MOST_HALVINGS_AT_ONCE, math.log(excess, 8)))
            position = position._replace(length=length / 2**halvings)
        return is_accepted, {name: position._replace(peak=peaks[name]) for name in peaks}

    def _give_up_if_futile(self, attempt: Attempt, name: str, share: float) -> None:
        """That is where the error is noise, or time itself has no digits left."""
        setup, span = self._models[name].setup, attempt.span
        self._rejections += 1
        if share <= max(2 * setup.solver.rtol, _ROUND_OFF):
            cause = (
                "the error left is the linear solver's. Raise the tolerance, or lower solver.rtol"
            )
        elif span.length < _FEWEST_ULPS * math.ulp(span.end) or self._rejections > _MOST_REJECTIONS:
            cause = (
                f"the substeps have shrunk to {span.length:.1e}. The solution may blow up there, "
                "or a formula may be infinite"
            )
        else:
            return
        where = f"at {self._worst_place(attempt, name)}, t = {self._time.text(span.start)}"
        where = f"for {name} {where}" if name else where
        raise RunError(f"time.tolerance = {setup.time.tolerance:g} cannot be met {where}: {cause}")

    def _worst_place(self, attempt: Attempt, name: str) -> str:
        layouts, size, place = self._models[name].layouts, -1.0, ""
        if attempt.errors is not None and attempt.errors[name].size:
            errors = np.nan_to_num(np.abs(attempt.errors[name]), nan=np.inf)
            size = magnitude(errors)
            place = layouts.grid.locate(layouts.state, errors == errors.max())
        return max(layouts.comm.allgather((size, place)))[1]
