"""Ways to get through a case's step: in equal steps, or in as many as a tolerance needs."""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np

from wsld_mpi.errors import RunError
from wsld_mpi.grid import Array, magnitude
from wsld_mpi.parallel.faults import Faults
from wsld_mpi.results.position import Position
from wsld_mpi.stepping.stepper import Equation, Stepper
from wsld_mpi.stepping.timeline import Damping, Span

_FADED = 1e-6  # of the largest max|u| so far: the least that an error is measured against
# The error of a step of order 2 grows eightfold with its length; the rest is a margin.
_DOUBLING_MARGIN = 12
_MOST_HALVINGS_AT_ONCE = 4  # far from the tolerance, the error does not follow its order
_MOST_REJECTIONS = 100  # in a row: the substep has then shrunk by 30 orders of magnitude or more
# A split step barely moves a wave that is stiff along two axes, and nor do its halves. Up to this
# length × rate they still differ by a fifth of the wave, so that its error shows.
_STIFFEST_FIRST_SUBSTEP = 64
_FEWEST_ULPS = 256  # of t in a substep; its length is then known to under 1%
_ROUND_OFF = 1e-14


@dataclass(frozen=True)
class Attempt:
    """One rank's view of a move forward, before the ranks have compared notes."""

    states: list[Array]
    span: Span
    position: Position  # if it is accepted
    is_plain: bool  # an ordinary step: not cut, not damped, with no release
    moved: Array  # the masses of a `Tally`
    error: Array | None = None


class March(ABC):
    """A solution is the sum of the states times `weights`."""

    weights: tuple[float, ...] = (1.0,)

    def __init__(self, equation: Equation) -> None:
        self._time, self._timeline = equation.setup.time, equation.timeline
        self._equation = equation
        self.steppers: list[Stepper] = []

    def open(self, faults: Faults) -> None:
        for parts in (1, 2) if self._time.order == 4 or self._time.tolerance else (1,):
            self.steppers.append(Stepper(self._equation, faults, parts))

    def close(self) -> None:
        while self.steppers:
            self.steppers.pop().sweeps.close()

    def time_at(self, position: Position) -> float:
        if position.is_between_steps:
            return self._time.at(position.step)
        return self._timeline.pieces(position.step)[position.piece].part(position.done, 0).start

    def damped_start(self, state: Array) -> Array | None:
        """What a damped first step would give the first state, if that step is not damped."""
        return None

    @abstractmethod
    def attempt(self, states: list[Array], position: Position) -> Attempt: ...

    def judge(
        self, attempt: Attempt, before: Position, error: float, largest: float
    ) -> tuple[bool, Position]:
        """Whether to accept, and where the run then stands. `error` and `largest` are global."""
        return True, attempt.position


class EqualSteps(March):
    """At order 4, two runs with τ and τ/2 give Richardson's (4 u_τ/2 − u_τ) / 3."""

    def __init__(self, equation: Equation) -> None:
        super().__init__(equation)
        self.weights = (-1 / 3, 4 / 3) if self._time.order == 4 else (1.0,)

    def attempt(self, states: list[Array], position: Position) -> Attempt:
        timeline, pieces = self._timeline, self._timeline.pieces(position.step)
        advanced = []
        for stepper, u in zip(self.steppers, states, strict=True):
            for piece in pieces:
                u = stepper.release(u, piece)
                for span in piece.parts(stepper.parts):
                    damping = timeline.damping(span.start, self._time.tau / stepper.parts)
                    u = stepper.step(u, span, damping)
            advanced.append(u)
        is_plain = (
            len(pieces) == 1
            and not timeline.turns_rough(pieces[0].start)
            and timeline.damping(pieces[0].start, self._time.tau) is Damping.NONE
        )
        moved = np.dot(self.weights, [stepper.sweeps.tally.take() for stepper in self.steppers])
        return Attempt(advanced, pieces[-1], Position(position.step + 1), is_plain, moved)

    def damped_start(self, state: Array) -> Array | None:
        timeline, stepper = self._timeline, self.steppers[0]
        if timeline.damping(self._time.start, self._time.tau) is not Damping.NONE:
            return None
        for piece in timeline.pieces(0):
            state = stepper.step(stepper.release(state, piece), piece, Damping.FIRST)
        stepper.sweeps.tally.take()
        return state


class Substeps(March):
    """Step doubling: one step against two of half its length, from which the run goes on.

    Lengths are a piece's times powers of ½, so that they end with it and share their matrices.
    """

    def __init__(self, equation: Equation, longest: float) -> None:
        super().__init__(equation)
        self._longest, self._rejections = longest, 0

    def attempt(self, states: list[Array], position: Position) -> Attempt:
        pieces, (coarse, fine), (u,) = self._timeline.pieces(position.step), self.steppers, states
        piece, share = pieces[position.piece], 1.0
        longest = min(position.length or math.inf, self._longest) * (1 + 1e-9)
        is_split = len(fine.sweeps.solved_axes) > 1 and fine.sweeps.fastest_rate
        if is_split and not position.done and self._timeline.has_shock(piece.start):
            longest = min(longest, _STIFFEST_FIRST_SUBSTEP / fine.sweeps.fastest_rate)
        while share * piece.length > longest or position.done % share:
            share /= 2
        span, damped = piece.part(position.done, share), position.damped
        if not position.done:
            u = fine.release(u, piece)
            damped = (
                self._timeline.damped_steps if self._timeline.turns_rough(span.start) else damped
            )
        damping = Damping.FIRST if damped else Damping.NONE
        whole = coarse.step(u, span, damping)
        coarse.sweeps.tally.take()
        for half in span.parts(2):
            u = fine.step(u, half, damping)
        after = position._replace(done=position.done + share, damped=max(damped - 1, 0))
        if after.done == 1:
            after = after._replace(piece=after.piece + 1, done=0.0)
        if after.piece == len(pieces):
            after = after._replace(step=after.step + 1, piece=0)
        # At order p, the two half steps err by their difference from the whole one over 2^p − 1.
        error = (whole - u) / (1 if damped else 3)
        return Attempt([u], span, after, False, fine.sweeps.tally.take(), error)

    def judge(
        self, attempt: Attempt, before: Position, error: float, largest: float
    ) -> tuple[bool, Position]:
        # A rejected attempt counts too, or a solution that starts from zero would have no scale.
        peak = max(before.peak, largest) if error < largest or not before.peak else before.peak
        peak = peak if math.isfinite(peak + error) else before.peak
        size, length = max(largest, _FADED * peak), attempt.span.length
        allowed = (self._time.tolerance or 0) * size
        if error <= allowed < math.inf:
            self._rejections = 0
            wanted = 2 * length if _DOUBLING_MARGIN * error <= allowed else length
            return True, attempt.position._replace(length=max(before.length, wanted), peak=peak)
        self._require_hope(attempt, error, size if math.isfinite(size) else 0.0)
        halvings = _MOST_HALVINGS_AT_ONCE
        if 0 < allowed < error < math.inf:
            halvings = min(halvings, math.ceil(math.log(error / allowed, 8)))
        return False, before._replace(length=length / 2**halvings, peak=peak)

    def _require_hope(self, attempt: Attempt, error: float, size: float) -> None:
        """Give up where the error is noise, or time itself has no digits left."""
        setup, span = self._equation.setup, attempt.span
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
        where = f"{self._worst_place(attempt)}, t = {span.start:.6g}"
        raise RunError(
            f"time.tolerance = {setup.time.tolerance:g} cannot be met at {where}: {cause}"
        )

    def _worst_place(self, attempt: Attempt) -> str:
        layouts, size, place = self._equation.layouts, -1.0, ""
        if attempt.error is not None and attempt.error.size:
            errors = np.nan_to_num(np.abs(attempt.error), nan=np.inf)
            size = magnitude(errors)
            place = layouts.grid.locate(layouts.state, errors == errors.max())
        return max(layouts.comm.allgather((size, place)))[1]
