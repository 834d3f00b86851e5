"""Find the steady state that a long run would reach. All is collective.

Where there can be only one, it is solved for at once. Otherwise implicit Euler steps follow the
flow in pseudo-time, and grow until nothing changes. They stay short enough for the path to be
about right, and for no growing wave to be damped.
"""

import math
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress

import numpy as np

from wsld_mpi.errors import NoConvergence, RunError
from wsld_mpi.grid import Array
from wsld_mpi.model.state import SMALLEST_SCALE
from wsld_mpi.parallel.faults import Faults
from wsld_mpi.stepping.steady import stability
from wsld_mpi.stepping.steady.closed import closed_box, require_finite_zones
from wsld_mpi.stepping.steady.newton import NOISY, Newton
from wsld_mpi.stepping.steady.reactions import Reactions
from wsld_mpi.stepping.steady.species import Fields, SteadySpecies

_ENDLESS = 1e18  # τ × the fastest rate, at which the step's own term is below round-off
_LONGEST = 1e14  # the same for a step of the flow; double precision knows no slower change
_NEGLIGIBLE = 1e-9  # of the terms of the equation, in an endless step's own
_AT_REST = 1e-7  # of a species' scale, in the last step
_FADED = 1e-6, 1e-2  # of its peak: a species' least scale for the solves, and for the path
_EXTINCT = 1e-12  # of its peak
_BOUNDLESS = 1e30  # times the first scale; a seed may well grow by 1e20
_LOOSE, _TIGHT = 1e-3, 1e-8  # a step's residual; where the start is remembered, its error stays
_IN_A_STEP, _FROM_AFAR = 12, 50  # Newton's iterations
_MOST_STEPS = 4000  # a front takes about ten to move by its own width
_MOST_FAILURES = 20  # in a row; the step has then shrunk by 12 orders of magnitude
_MOST_UNSOLVED = 100  # steps in all; the search then only crawls
_REJECTED = 2  # times the path's tolerance
_ENDLESS_STEPS = 8  # of the longest, after which a change that does not shrink never will
_LEVELS = 33  # of u, at which a reaction is tried for growth
_FOLLOWED = 0.5  # τ × growth rate; from 1 on, a step turns the wave over
_SHORTEST_TURN = 0.05  # radians in a step, however weakly an oscillation grows
_CURE = "Run it without time.steady to see how"


class Search:
    """Of one species, or of those that react with each other."""

    def __init__(
        self, species: Mapping[str, SteadySpecies], start: Sequence[Fields], faults: Faults
    ) -> None:
        self._names, self._species, self._faults = (
            [n or "u" for n in species],
            [*species.values()],
            faults,
        )
        self.fields, self.warning = list(start), ""
        self._tested, self._unsolved = 0.0, 0
        self.reactions = Reactions({name: each.model for name, each in species.items()}, faults)
        self._newton = Newton(self._species, self.reactions, faults)
        self._setup, self._peaks = self._species[0].model.setup, np.zeros(len(species))
        self._is_drained = all(each.is_drained for each in self._species)

    def close(self) -> None:
        self._newton.close()

    def run(self) -> Iterator[None]:
        """It yields after each step, so that the run can be stopped."""
        self._adopt(self.fields)
        self._faults.agree()
        own = zip(self._species, self.reactions.sizes(), strict=True)
        rates = (max(e.fastest_rate, e.largest((r + e.diagonal(0)) / e.capacity)) for e, r in own)
        self._fastest, start = max(rates) or 1.0, self.fields
        with suppress(NoConvergence):  # the flow will tell why
            if not self._growth and self._leap():
                return
        for each in () if self._is_drained else self._species:
            require_finite_zones(each)
        self._peaks[:] = 0
        self._adopt(start)
        yield from self._follow()

    def _adopt(self, fields: list[Fields]) -> None:
        self.fields, values = fields, [each["u"] for each in fields]
        self._sizes = np.array([e.largest(u) for e, u in zip(self._species, values, strict=True)])
        fed = [each.model.scales.fed for each in self._species]
        self._peaks = np.maximum(self._peaks, np.maximum(self._sizes, fed))
        scales = np.maximum(self._sizes, _FADED[0] * self._peaks)
        scales = np.where(self._sizes > 0, scales, self._peaks)
        self.reactions.scales = np.where(scales > SMALLEST_SCALE, scales, scales.max() or 1.0)
        self._growth = self._growth_at(values)

    def _growth_at(self, values: list[Array]) -> float:
        self.reactions.linearise(values)
        sinks = [each.diagonal(0) for each in self._species]
        return self.reactions.growth([each.capacity for each in self._species], sinks)

    def _leap(self) -> bool:
        """Try one endless step. It serves only if no other steady state is within reach."""
        sigma, start = self._fastest / _ENDLESS, [each["u"] for each in self.fields]
        if self.reactions.is_linear and len(start) == 1:
            return self._solve_linear(sigma)
        rtol = self._setup.solver.rtol
        for _ in range(3 * self._is_drained):  # again, if the start was too far for that rtol
            new = self._newton.step(self.fields, sigma, rtol, _FROM_AFAR)
            self._faults.agree()
            if new is None:
                return False
            before = self._sizes
            self._adopt(self._after(new, 0.0))
            if (before <= 10 * self._sizes).all() or self._newton.unrest(self.fields) < 1:
                break
        else:
            return False
        if self._sizes.max() > _LONGEST * max(before.max(), self._least_scale()):
            return False
        return self.reactions.is_linear or (len(start) == 1 and self._never_grows(start[0]))

    def _least_scale(self) -> float:
        return max(each.model.scales.size(each.model.scales.typical) for each in self._species)

    def _never_grows(self, start: Array) -> bool:
        """Then a long run gets no further from the steady state than it starts."""
        (only,), u = self._species, self.fields[0]["u"]
        reach, lowest = only.largest(u - start), 0 if only.model.kinetics.keeps_sign else -np.inf
        shifts = np.linspace(-reach, reach, _LEVELS)
        return not any(self._growth_at([np.maximum(u + each, lowest)]) for each in shifts)

    def _solve_linear(self, sigma: float) -> bool:
        (only,), (fields,) = self._species, self.fields
        held = np.where(only.inside, 0, fields["u"])
        sink = only.diagonal(0) - self.reactions.times([np.ones(only.shape)])[0]
        has_sink, is_connected = only.anywhere(only.inside * sink > 0), only.is_connected
        is_closed = only.is_closed and is_connected and not has_sink
        sinks_everywhere = not only.anywhere(only.inside * (sink <= 0))
        if not (self._is_drained or is_closed or sinks_everywhere or (has_sink and is_connected)):
            return False
        rate = only.transport(held, with_data=True).values + only.source.values
        rate = only.inside * (rate + self.reactions.rates([held])[0])
        if is_closed:
            u = closed_box(only, self._names[0], fields, rate)
        else:
            if has_sink and not self._is_drained:  # it may be slower than the transport's round-off
                mean = only.mass(only.inside * sink) / only.mass(only.inside * only.capacity)
                sigma = min(sigma, mean / _LONGEST)
            only.prepare(np.maximum(sink, 0) + sigma * only.capacity)
            u = only.solve(rate)
        self._faults.agree()
        self.fields = self._after([held + u], 0.0)
        return is_closed or only.largest(sigma * only.capacity * u) <= _NEGLIGIBLE * only.largest(
            rate
        )

    def _after(self, values: list[Array], sigma: float) -> list[Fields]:
        parts = zip(self._species, self.fields, values, strict=True)
        return [each.fields_after(old, u, sigma) for each, old, u in parts]

    def _follow(self) -> Iterator[None]:
        tau, longest = 1 / self._fastest, _LONGEST / self._fastest
        self._trend, last_change = [0 * each["u"] for each in self.fields], math.inf
        first_scale, elapsed, failures = self._peaks.max() or 1.0, 0.0, 0
        swings = [stability.Swings() for _ in self._species]
        for _ in range(_MOST_STEPS):
            yield
            tau = self._for_growth(tau)
            error = self._try_step(
                tau, is_first=not elapsed, is_last=failures >= _MOST_FAILURES // 2
            )
            if error > _REJECTED:
                failures, tau = failures + 1, tau / 4
                if failures > _MOST_FAILURES or tau < elapsed / _LONGEST:
                    raise self._failure("{} blows up, or its reaction is not finite")
                continue
            failures, elapsed = 0, elapsed + tau
            change = tau * self._share(self._trend, self.reactions.scales)
            is_shrinking = change < last_change / 2
            if change < _AT_REST and self._newton.unrest(self.fields) < (
                1 if is_shrinking else NOISY
            ):
                return self._conclude(tau)
            is_endless = tau >= longest and elapsed > _ENDLESS_STEPS * tau and not is_shrinking
            if is_endless or self._sizes.max() > _BOUNDLESS * first_scale:
                raise self._failure("{} keeps growing, since too little takes it away")
            for own, each, fields in zip(swings, self._species, self.fields, strict=True):
                if own.persist_with(each.mass(fields["u"])):
                    raise self._failure("the solution oscillates")
            # Round-off in a sum that is kept grows with the step, so one that is fast enough stays.
            is_fast = change < last_change / 8 and not self._is_drained
            most = 1 if is_fast else 2 if self._growth else 4
            tau, last_change = min(tau * min(most, 0.9 / math.sqrt(error + 1e-9)), longest), change
        raise self._failure(f"the solution still changes after {_MOST_STEPS} steps in pseudo-time")

    def _for_growth(self, tau: float) -> float:
        """That length, or a shorter one that damps no growing wave. Tested whenever it doubles."""
        self._tested = min(self._tested, tau)
        if tau * self._growth < _FOLLOWED / 4 or tau < 2 * self._tested:
            return tau
        waves = self._growing_waves(tau, self._trend)
        if len(waves) and self.reactions.is_linear:
            raise self._failure(f"{self._unstable(waves)}, and nothing limits it")
        self._tested = tau = min(tau, _longest_step(waves))
        return tau

    def _try_step(self, tau: float, is_first: bool, is_last: bool) -> float:
        """Its error over the tolerance. It is taken unless that is above `_REJECTED`."""
        before, peaks, grew = self.fields, self._peaks, self._growth
        try:
            new = self._newton.step(
                before, 1 / tau, _LOOSE if self._is_drained else _TIGHT, _IN_A_STEP
            )
            self._faults.agree()
        except NoConvergence:
            if is_last:
                raise
            new = None
        error, self._unsolved = math.inf, self._unsolved + (new is None)
        if self._unsolved > _MOST_UNSOLVED:
            raise RunError(
                "time.steady: Newton's method keeps failing, as it may on a reaction that jumps or "
                "on very fast ones between species that move. Run the case without time.steady"
            )
        if new is not None:
            trend = [(u - old["u"]) / tau for u, old in zip(new, before, strict=True)]
            bends = [tau / 2 * (now - then) for now, then in zip(trend, self._trend, strict=True)]
            scales = np.maximum(self._sizes, _FADED[1] * peaks * (not grew))
            self._adopt(self._after(new, 1 / tau))
            is_forgotten = self._is_drained and not (grew or self._growth)
            is_free = self.reactions.is_linear or is_forgotten or is_first
            error = 0 if is_free else self._share(bends, scales) / self._setup.time.path_tolerance
        if error > _REJECTED:
            self._peaks = peaks
            self._adopt(before)
        else:
            self._trend = trend
        return error

    def _share(self, values: list[Array], scales: Array) -> float:
        """The largest, of each species' scale then or now."""
        sizes = [each.largest(v) for each, v in zip(self._species, values, strict=True)]
        faint = _FADED[1] * self._sizes.max() * (scales < _FADED[0] * self._sizes.max())
        return float(np.max(sizes / np.max([scales, self.reactions.scales, faint], axis=0)))

    def _conclude(self, tau: float) -> None:
        is_left = self._sizes > _EXTINCT * self._peaks
        parts = zip(self.fields, is_left, strict=True)
        self._adopt(self._after([fields["u"] * is_kept for fields, is_kept in parts], 0.0))
        if not self._growth:
            return
        if not self._sizes.any():
            noise = [np.ones(each.shape) for each in self._species]
            if len(self._growing_waves(_FOLLOWED / self._growth, noise, np.ones(len(noise)))):
                self.warning = (
                    "the steady state is 0 only because the run starts there: any trace would "
                    "grow. Give problem.initial a value to find the other one"
                )
            return
        for length in _FOLLOWED / self._growth, tau:
            if len(waves := self._growing_waves(length, self._trend)):
                raise RunError(
                    f"time.steady: the start leads to a state that is unstable: "
                    f"{self._unstable(waves)}. Disturb problem.initial, or run it without "
                    "time.steady"
                )

    def _growing_waves(self, tau: float, trend: list[Array], present: Array | None = None) -> Array:
        """Their rates. A species that is nowhere stays so, whatever it would do."""
        comm, newton = self._faults.comm, self._newton
        present = self._sizes > 0 if present is None else present
        if not present.any():
            return np.zeros(0, complex)
        chance = np.random.default_rng(comm.rank)
        noise = [
            chance.normal(1, 1, e.shape) * own
            for e, own in zip(self._species, present, strict=True)
        ]
        parts = newton.joined(noise, 0), newton.joined(trend)
        start = np.sum([p / (math.sqrt(comm.allreduce(p @ p)) or 1) for p in parts], axis=0)
        mask = newton.joined([np.array(float(each)) for each in present], 0)
        amplified = newton.amplifier(self.fields, 1 / tau, stability.SOLVE_RTOL)
        waves = stability.growing_waves(lambda x: mask * amplified(x), start, comm)
        self._faults.agree()
        return waves.astype(complex) / tau

    @staticmethod
    def _unstable(waves: Array) -> str:
        return f"a disturbance grows at the rate {waves.real.max():.3g}"

    def _failure(self, cause: str) -> RunError:
        """{} stands for the largest species."""
        cause = cause.format(self._names[int(self._sizes.argmax())])
        return RunError(f"time.steady: no steady state is reached: {cause}. {_CURE}")


def _longest_step(waves: Array) -> float:
    """That amplifies them all: |1 − τλ| < 1."""
    turns = np.maximum(_FOLLOWED * waves.real / np.abs(waves), _SHORTEST_TURN)
    return float(np.min(turns / np.abs(waves), initial=math.inf))
