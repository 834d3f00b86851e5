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
from wsld_mpi.model.state import Position, RunState
from wsld_mpi.parallel.faults import Faults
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


@dataclass(frozen=True)
class Attempt:
    """One rank's view of a move forward, before the ranks have compared notes."""

    state: RunState  # if it is accepted
    span: Span
    is_plain: bool  # an ordinary step: not cut, not damped, with no release
    error: Array | None = None


class Control:
    """Equal steps, cut only where something switches. Every method is collective."""

    parts: tuple[int, ...] = (1,)  # into which each of its steppers cuts a step

    def __init__(self, model: Model, method: Method, faults: Faults) -> None:
        self._model, self._time, self._timeline = model, model.setup.time, method.timeline
        self.steppers = [method.stepper(model, method, faults, parts) for parts in self.parts]
        faults.agree()

    def close(self) -> None:
        for stepper in self.steppers:
            stepper.inverse.close()

    def fields_of(self, saved: Mapping[str, Array]) -> Mapping[str, Array]:
        """All that it keeps in a state, from the start's fields or from a checkpoint's."""
        return saved

    def attempt(self, state: RunState) -> Attempt:
        timeline, step = self._timeline, state.position.step
        pieces = timeline.pieces(step)
        is_plain = (
            len(pieces) == 1
            and not timeline.turns_rough(pieces[0].start)
            and timeline.damping(pieces[0].start, self._time.tau) is Damping.NONE
        )
        state = replace(self._through(pieces, state), position=Position(step + 1))
        return Attempt(state, pieces[-1], is_plain)

    def judge(self, attempt: Attempt, before: Position, error: float) -> tuple[bool, Position]:
        """Whether to accept, and where the run then stands. `error` is that of all ranks."""
        return True, attempt.state.position

    def _through(self, pieces: list[Span], state: RunState) -> RunState:
        return self._with(self.steppers[0], pieces, state)

    def _with(self, stepper: Stepper, pieces: list[Span], state: RunState) -> RunState:
        for piece in pieces:
            state = stepper.begin(state, piece)
            for span in piece.parts(stepper.parts):
                damping = self._timeline.damping(span.start, self._time.tau / stepper.parts)
                state = stepper.advance(state, span, damping)
        return state


class Extrapolation(Control):
    """Two runs with τ and τ/2 give Richardson's (4 u_τ/2 − u_τ) / 3, of order 4.

    Each goes on from its own fields, which a state keeps as "coarse/u" and "fine/u".
    """

    parts = 1, 2

    def fields_of(self, saved: Mapping[str, Array]) -> Mapping[str, Array]:
        return self._joined(*(_of_run(saved, run) or saved for run in ("coarse/", "fine/")))

    def _through(self, pieces: list[Span], state: RunState) -> RunState:
        coarse, fine = (
            self._with(stepper, pieces, replace(state, fields=_of_run(state.fields, run)))
            for stepper, run in zip(self.steppers, ("coarse/", "fine/"), strict=True)
        )
        fields, moved = (
            self._joined(coarse.fields, fine.fields),
            (4 * fine.moved - coarse.moved) / 3,
        )
        return replace(state, fields=fields, moved=moved, bound=max(coarse.bound, fine.bound))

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

    def attempt(self, state: RunState) -> Attempt:
        timeline, position, (coarse, fine) = self._timeline, state.position, self.steppers
        pieces, share = timeline.pieces(position.step), 1.0
        piece, fastest = pieces[position.piece], fine.fastest_rate
        longest = min(position.length or math.inf, timeline.longest_substep) * (1 + 1e-9)
        if (
            fine.inverse.is_split
            and fastest
            and not position.done
            and timeline.has_shock(piece.start)
        ):
            longest = min(longest, _STIFFEST_FIRST_SUBSTEP / fastest)
        while share * piece.length > longest or position.done % share:
            share /= 2
        span, damped = piece.part(position.done, share), position.damped
        if not position.done:
            state = fine.begin(state, piece)
            damped = timeline.damped_steps if timeline.turns_rough(span.start) else damped
        damping = Damping.FIRST if damped else Damping.NONE
        whole = coarse.advance(state, span, damping)
        for half in span.parts(2):
            state = fine.advance(state, half, damping)
        kept = 2 + (0 if position.is_between_steps else position.substeps)
        after = position._replace(
            done=position.done + share, damped=max(damped - 1, 0), substeps=kept
        )
        if after.done == 1:
            after = after._replace(piece=after.piece + 1, done=0.0)
        if after.piece == len(pieces):
            after = after._replace(step=after.step + 1, piece=0)
        # At order p, the two half steps err by their difference from the whole one over 2^p − 1.
        error = (whole.u - state.u) / (1 if damped else 3)
        state = replace(state, position=after, bound=max(state.bound, whole.bound))
        return Attempt(state, span, False, error)

    def judge(self, attempt: Attempt, before: Position, error: float) -> tuple[bool, Position]:
        state, tolerance, length = attempt.state, self._time.tolerance or 0, attempt.span.length
        # A rejected attempt counts too, or a solution that starts from zero would have no scale.
        counts = (error < state.variation or not before.peak) and math.isfinite(error)
        peak = max(before.peak, state.variation) if counts else before.peak
        # On a background that stays in the solves, their noise may exceed what u varies by.
        noise = min(1, _ABOVE_NOISE * self._model.setup.solver.rtol / tolerance) * state.largest
        size = max(state.variation, noise, _FADED * self._model.scales.size(peak))
        allowed = tolerance * size
        if error <= allowed < math.inf:
            self._rejections = 0
            wanted = 2 * length if _DOUBLING_MARGIN * error <= allowed else length
            return True, attempt.state.position._replace(
                length=max(before.length, wanted), peak=peak
            )
        self._give_up_if_futile(attempt, error, size if math.isfinite(size) else 0.0)
        halvings = _MOST_HALVINGS_AT_ONCE
        if 0 < allowed < error < math.inf:
            halvings = min(halvings, math.ceil(math.log(error / allowed, 8)))
        return False, before._replace(length=length / 2**halvings, peak=peak)

    def _give_up_if_futile(self, attempt: Attempt, error: float, size: float) -> None:
        """That is where the error is noise, or time itself has no digits left."""
        setup, span = self._model.setup, attempt.span
        self._rejections += 1
        if error <= max(2 * setup.solver.rtol, _ROUND_OFF) * size:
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
        where = f"{self._worst_place(attempt)}, t = {self._time.text(span.start)}"
        raise RunError(
            f"time.tolerance = {setup.time.tolerance:g} cannot be met at {where}: {cause}"
        )

    def _worst_place(self, attempt: Attempt) -> str:
        layouts, size, place = self._model.layouts, -1.0, ""
        if attempt.error is not None and attempt.error.size:
            errors = np.nan_to_num(np.abs(attempt.error), nan=np.inf)
            size = magnitude(errors)
            place = layouts.grid.locate(layouts.state, errors == errors.max())
        return max(layouts.comm.allgather((size, place)))[1]
