"""What happens when: where a step must be cut, and after which moments it is damped."""

import enum
from bisect import bisect_left
from collections.abc import Iterable, Mapping, Sequence
from itertools import pairwise

import numpy as np

from wsld_mpi.case.fields import Field
from wsld_mpi.case.setup import AUTO_DAMPED_STEPS, Release, Setup, Span
from wsld_mpi.case.switches import Switches
from wsld_mpi.grid import Array
from wsld_mpi.model.state import Position

# Each cut costs new matrices. A source that switches faster than this is averaged instead.
_MOST_SOURCE_CUTS = 4
# Of coefficients and the reaction: a few pulses. More are a record that the steps may sample.
_MOST_KINK_CUTS = 16
# Fast zones take up a sudden mass within a sliver of a step, so the next two are cut at these ages.
# That lowers the error tenfold at 128 steps, and up to the third they are damped.
_GRADED = np.array([1 / 128, 1 / 16, 1 / 4, 3 / 8, 1 / 2, 3 / 4, 1, 3 / 2])


class Damping(enum.Enum):
    NONE = enum.auto()
    FIRST = enum.auto()  # the state is still rough
    AFTER_RELEASE = enum.auto()  # the same, with a spike in it
    LATER = enum.auto()  # the state is smooth by now


class Timeline:
    def __init__(
        self,
        setups: Sequence[Setup],
        switches: Mapping[Field, Switches],
        rough_times: Iterable[float],
        damped_steps: int,
        longest_substep: float,
        has_fast_zones: bool,
    ) -> None:
        """`rough_times`: when the state or a boundary value jumps, releases aside."""
        self.damped_steps, self.longest_substep = damped_steps, longest_substep
        self._time = time = setups[0].time
        problems, axes = (
            [each.problem for each in setups],
            [a for each in setups for a in each.axes],
        )
        self._release_times = np.unique([each.time for p in problems for each in p.releases])
        self._rough_times = np.union1d(list(rough_times), self._release_times)
        sources = [f for p in problems for f in (p.source, *(well.rate for well in p.wells))]
        always = [field for axis in axes for field in axis.boundary] + sources * bool(
            time.tolerance
        )
        always += [field for each in problems for field in each.outside]
        at_jumps = [field for each in setups for field in each.coefficients]
        at_jumps += filter(None, (each.any_reaction for each in problems))
        cuts = [switches[f].times for f in always] + [switches[f].jumps for f in at_jumps]
        self._graded = self._rough_times[:0]
        if has_fast_zones and damped_steps == AUTO_DAMPED_STEPS and not time.tolerance:
            sudden = [time.start, *self._release_times]
            self._graded = np.intersect1d(self._rough_times, sudden)
            cuts.append(np.add.outer(self._graded, time.tau * _GRADED).ravel())
        self._ungraded = np.setdiff1d(self._rough_times, self._graded)
        self._cuts = np.unique(np.concatenate([self._release_times, *cuts]))
        self._source_cuts = np.unique(np.concatenate([switches[f].jumps for f in sources]))
        self._kinks = np.unique(np.concatenate([switches[f].times for f in at_jumps]))

    def pieces(self, step: int) -> list[Span]:
        """The case's step after `step` others, cut where something switches."""
        time = self._time
        start, end = time.at(step), time.at(step + 1)
        inside = start + time.instant, end - time.instant
        cuts = _within(self._cuts, *inside)
        for times, most in (self._source_cuts, _MOST_SOURCE_CUTS), (self._kinks, _MOST_KINK_CUTS):
            if 0 < len(optional := _within(times, *inside)) <= most:
                cuts = np.union1d(cuts, optional)
        if not len(cuts):
            return [Span(start, end, time.length(step))]
        cuts = cuts[np.diff(cuts, prepend=-np.inf) > time.instant]
        return [Span(a, b, b - a) for a, b in pairwise([start, *cuts.tolist(), end])]

    def time_at(self, position: Position) -> float:
        if position.is_between_steps:
            return self._time.at(position.step)
        return self.pieces(position.step)[position.piece].part(position.done, 0).start

    def due(self, releases: Sequence[Release], piece: Span) -> list[Release]:
        """Of releases in order of time, those due as the piece begins.

        The ones at the run's start are in the first state.
        """
        first, last = (
            bisect_left(releases, t - self._time.instant, key=lambda release: release.time)
            for t in (piece.start, piece.end)
        )
        return [release for release in releases[first:last] if release.time != self._time.start]

    def turns_rough(self, t: float) -> bool:
        instant = self._time.instant
        return bool(len(_within(self._rough_times, t - 2 * instant, t + 2 * instant)))

    def has_shock(self, t: float) -> bool:
        """Whether the run begins at t, or something jumps then that sets fast waves going."""
        instant = self._time.instant
        jumps = _within(self._source_cuts, t - 2 * instant, t + 2 * instant)
        return t == self._time.start or self.turns_rough(t) or bool(len(jumps))

    def since_release(self, t: float) -> float:
        past = _within(self._release_times, -np.inf, t + 2 * self._time.instant)
        return max(t - past[-1], 0.0)

    def damping(self, t: float, tau: float) -> Damping:
        """Of a step from t, in a run with equal steps of length τ."""

        def follows(times: Array, steps: float) -> bool:
            instant = 2 * self._time.instant
            return bool(len(_within(times, t - steps * tau + instant, t + instant)))

        is_graded = follows(self._graded, _GRADED[2] * self._time.tau / tau)
        if not (is_graded or follows(self._ungraded, self.damped_steps)):
            return Damping.LATER if self._is_damped_again(t, tau) else Damping.NONE
        if follows(self._release_times, AUTO_DAMPED_STEPS):
            return Damping.AFTER_RELEASE
        return Damping.FIRST if follows(self._rough_times, AUTO_DAMPED_STEPS) else Damping.LATER

    def _is_damped_again(self, t: float, tau: float) -> bool:
        """With time.alpha, short waves fade only like a power, and start to flip again and again.

        So steps 4, 8, 16 and so on after an event are damped too, which keeps the order.
        """
        past = _within(self._rough_times, -np.inf, t)
        if self._time.alpha == 1 or not (self.damped_steps and len(past)):
            return False
        age = int((t - past[-1] + 2 * self._time.instant) / tau)
        return age > AUTO_DAMPED_STEPS and age.bit_count() == 1


def _within(times: Array, lower: float, upper: float) -> Array:
    return times[slice(*np.searchsorted(times, [lower, upper]))] if len(times) else times
