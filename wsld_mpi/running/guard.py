"""Watch a run for a wave that the scheme amplifies. Every method is collective."""

import math

import numpy as np

from wsld_mpi.case.fields import check_field
from wsld_mpi.case.setup import Span
from wsld_mpi.errors import RunError
from wsld_mpi.grid import Array, magnitude
from wsld_mpi.model.budget import Budget
from wsld_mpi.model.state import SMALLEST_SCALE, RunState
from wsld_mpi.parallel.faults import Faults, together
from wsld_mpi.planning.plan import Plan
from wsld_mpi.running.findings import SUSPICIOUS_OVERSHOOT, Findings
from wsld_mpi.stepping.control import Attempt
from wsld_mpi.stepping.stepper import Stepper

# Crank-Nicolson may overshoot a rough state about threefold; instability soon goes far beyond.
_MARGIN = 4
_SMALLEST_CHANGE = 1e-4  # of the variation, in a step; a wave below this has not yet done harm
_WINDOW = 6  # steps, over which the beats of stable waves even out
_FEWEST_STEPS_BETWEEN_TRIALS = 24  # so that trials cost a short run at most half its time
_RIPPLES = 3  # mass that has just entered one node ripples, so that Σ|u| exceeds it


class Guard:
    """Stops a run that leaves the equation's bound, and finds a growing wave long before that.

    With steady data, the change in a step can only shrink. When it has doubled instead, that
    change is stepped on its own, with no source or reaction, to see whether the transport is why.
    """

    def __init__(self, plan: Plan, findings: Findings, faults: Faults) -> None:
        self._plan, self._findings, self._faults = plan, findings, faults
        self._setup = setup = plan.model.setup
        varies = any(f.variables - {"t"} for f in setup.coefficients)
        varies = varies or not plan.model.medium.is_uniform
        is_proved = setup.grid.dimension < 3 or plan.method.splitting in (
            "peaceman-rachford",
            "none",
        )
        self._tries_waves = (varies or not is_proved) and not setup.time.tolerance
        self._smallest, self._next_trial, self._has_overshot = math.inf, 0, False

    def check(
        self, before: RunState, state: RunState, attempt: Attempt, change: float, stepper: Stepper
    ) -> Plan | None:
        """Of an accepted attempt. Gives the plan to start over with, if the splitting must go."""
        findings = self._findings
        size = state.budget.mean_size if self._setup.is_conservative else state.largest
        overshoot = size / max(state.bound, SMALLEST_SCALE) if state.bound else 0.0
        findings.overshoot = max(findings.overshoot, overshoot)
        is_suspect = not findings.has_growth and self._suspects(
            state, attempt.is_plain, change, overshoot
        )
        with np.errstate(all="ignore"):
            grows = is_suspect and self._grows(stepper, state.u - before.u, attempt.span)
        if grows:
            reason = f"the splitting grew unstable in step {state.position.step}"
            if plan := self._plan.unsplit(reason):
                return plan
            findings.note_growth(self._cure(is_unstable=True))
        if overshoot > _MARGIN:
            measure = "'s mean size" * self._setup.is_conservative
            raise RunError(
                f"the solution{measure} grew to {size:.3g}, but the equation bounds it by "
                f"{state.bound:.3g}, so the scheme is unstable here. "
                + self._cure(findings.has_growth)
            )
        return None

    def mean_inflow(
        self, before: Budget, after: Budget, stepper: Stepper, duration: float
    ) -> float:
        """By how much the ends' data can have raised the mean of |u|.

        An unstable mode can draw mass through an open end, so an end that holds a value gets
        credit only up to what that value can do to one cell.
        """
        grid, credit = self._setup.grid, 0.0
        by_value = stepper.ends.largest * duration * stepper.operator.fastest_rate
        for end in (
            end for each in self._plan.model.boundary.closures.values() for end in each.ends
        ):
            line = 2 * end.axis + end.side
            entered = _RIPPLES * abs(after.totals[line] - before.totals[line]) / grid.volume
            most = math.inf if end.takes_flux else by_value / grid.cells[end.axis]
            credit += min(entered, most) if end.has_data else 0.0
        if self._setup.is_conservative and self._setup.problem.outside:
            by_value = self._plan.model.scales.fed * duration * stepper.operator.fastest_rate
            credit += min(_RIPPLES * abs(after.mass - before.mass) / grid.volume, by_value)
        return credit / stepper.exchange.least

    def require_finite_source(self, span: Span) -> None:
        """Name the source if that is what made the solution infinite."""
        setup, layouts = self._setup, self._plan.model.layouts
        with together(layouts.comm):
            for share in (0.5, 0.25, 0.75, 1.0):
                t = span.start + share * span.length
                check_field(setup.problem.source, setup.grid, layouts.state, t)

    def _suspects(self, state: RunState, is_plain: bool, change: float, overshoot: float) -> bool:
        step = state.position.step
        self._smallest = min(self._smallest, change) if is_plain else math.inf
        has_doubled = change > max(2 * self._smallest, _SMALLEST_CHANGE * state.variation)
        is_due = has_doubled and (step >= self._next_trial or step == self._setup.time.steps)
        is_news = overshoot > (_MARGIN if self._has_overshot else SUSPICIOUS_OVERSHOOT)
        if not (self._tries_waves and (is_due or is_news)):
            return False
        self._has_overshot |= is_news
        self._smallest, self._next_trial = change, step + max(step, _FEWEST_STEPS_BETWEEN_TRIALS)
        return True

    def _grows(self, stepper: Stepper, wave: Array, span: Span) -> bool:
        """Whether the wave keeps growing until it has doubled, which the equation never allows."""
        sums = self._setup.is_conservative  # a flow may raise the maximum, but not the sum
        peaks: list[float] = []
        for _ in range(self._setup.time.steps // _WINDOW + 4):
            sizes = []
            for _ in range(_WINDOW):
                wave = stepper.undriven_step(wave, span)
                sizes.append(
                    np.abs(stepper.exchange.capacity * wave).sum() if sums else magnitude(wave)
                )
            by_rank = np.array(self._faults.comm.allgather(sizes))
            peaks.append(by_rank.sum(axis=0).max() if sums else by_rank.max())
            if len(peaks) > 1 and not peaks[-2] < peaks[-1] <= 2 * peaks[0]:
                break
        self._faults.agree()
        return bool(peaks[-1] > 2 * peaks[0])

    def _cure(self, is_unstable: bool) -> str:
        setup, note = self._setup, ""
        for axis in (axis for axis in setup.axes if axis.is_conservative and axis.alpha < 2):
            if axis.name in axis.left.variables | axis.right.variables:
                note = (
                    ". In the flux form the equation itself can grow where left or right changes "
                    "sharply along its axis, and then only smoothing helps"
                )
        given = setup.problem.laplacian
        if given and setup.is_conservative and given.coefficient.variables - {"t"}:
            note += (
                f". The equation itself can grow where {given.coefficient.key} varies and the flow "
                "converges, since mass is then not conserved"
            )
        if not is_unstable:
            return f"Take more steps, or set time.tolerance or scheme.order = 1{note}"
        rough = (
            f"for coefficients that jump or are rough, set scheme.order = 1 or smooth them{note}"
        )
        if setup.grid.dimension == 1 or self._plan.method.solver.is_unsplit:
            return f"The operator in space is the cause, which more steps do not cure: {rough}"
        return f'Set scheme.splitting = "none" or take more steps; {rough}'
