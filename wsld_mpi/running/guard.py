"""Watch a run for signs of a wrong answer. Every method is collective."""

import math

import numpy as np
from mpi4py import MPI

from wsld_mpi.case.fields import check_field
from wsld_mpi.errors import BlowUp, RunError
from wsld_mpi.grid import Array, magnitude
from wsld_mpi.parallel.faults import together
from wsld_mpi.planning.plan import Plan
from wsld_mpi.stepping.stepper import Stepper
from wsld_mpi.stepping.timeline import Span

# Crank-Nicolson may overshoot a rough state about threefold; instability soon goes far beyond.
MARGIN = 4
SUSPICIOUS_OVERSHOOT = 1.5  # the ripples of a resolved front stay well below this
_LARGEST_PECLET = 2  # the classical limit of central differences
_SMALLEST_CHANGE = 1e-4  # of max|u| in a step; a wave below this has not yet done harm
_WINDOW = 6  # steps, over which the beats of stable waves even out
_FEWEST_STEPS_BETWEEN_TRIALS = 24  # so that trials cost a short run at most half its time
_HARMFUL_RIPPLE = 0.01  # of max|u|
_DIED_OUT = 1e-3  # of the bound
_HARMFUL_NOISE = 1e-3  # of max|u|, once growth has amplified it


class GrowthWatch:
    """Finds a wave that the scheme amplifies, long before it reaches the equation's bound.

    With steady data, the change in a step can only shrink. When it has doubled instead, that
    change is stepped on its own, with no source or reaction, to see whether the transport is why.
    """

    def __init__(self, plan: Plan) -> None:
        setup = plan.equation.setup
        self._steps, self._comm = setup.time.steps, plan.equation.layouts.comm
        self._sums = setup.is_conservative  # a flow may raise the maximum, but not the sum
        self._combine = np.sum if self._sums else np.max
        varies = any(f.variables - {"t"} for axis in setup.axes for f in axis.coefficients)
        is_proved = setup.grid.dimension < 3 or setup.scheme.splitting in (
            "peaceman-rachford",
            "none",
        )
        self.is_needed = (varies or not is_proved) and not setup.time.tolerance
        self._smallest, self._next_trial, self._has_overshot = math.inf, 0, False

    def suspects(
        self, step: int, change: float, largest: float, overshoot: float, is_plain: bool
    ) -> bool:
        self._smallest = min(self._smallest, change) if is_plain else math.inf
        has_doubled = change > max(2 * self._smallest, _SMALLEST_CHANGE * largest)
        is_due = has_doubled and (step >= self._next_trial or step == self._steps)
        is_news = overshoot > (MARGIN if self._has_overshot else SUSPICIOUS_OVERSHOOT)
        if not (self.is_needed and (is_due or is_news)):
            return False
        self._has_overshot |= is_news
        self._smallest, self._next_trial = change, step + max(step, _FEWEST_STEPS_BETWEEN_TRIALS)
        return True

    def grows(self, stepper: Stepper, wave: Array, span: Span) -> bool:
        """Whether the wave keeps growing until it has doubled, which the equation never allows."""
        peaks: list[float] = []
        for _ in range(self._steps // _WINDOW + 4):
            sizes = []
            for _ in range(_WINDOW):
                wave = stepper.undriven_step(wave, span)
                sizes.append(np.abs(wave).sum() if self._sums else magnitude(wave))
            peaks.append(np.max(self._combine(self._comm.allgather(sizes), axis=0)))
            if peaks[-1] > 2 * peaks[0]:
                return True
            if len(peaks) > 1 and not peaks[-1] > peaks[-2]:
                break
        return False


def instability_cure(plan: Plan) -> str:
    setup = plan.equation.setup
    rough = "for coefficients that jump or are rough, set scheme.order = 1 or smooth them"
    rough += _own_growth(plan)
    if setup.grid.dimension == 1 or setup.is_unsplit:
        return f"The operator in space is the cause, which more steps do not cure: {rough}"
    return f'Set scheme.splitting = "none" or take more steps; {rough}'


def _own_growth(plan: Plan) -> str:
    for axis in (axis for axis in plan.given.axes if axis.is_conservative and axis.alpha < 2):
        if axis.name in axis.left.variables | axis.right.variables:
            return (
                ". In the flux form the equation itself can grow where left or right changes "
                "sharply along its axis, and then only smoothing helps"
            )
    return ""


def require_finite(plan: Plan, span: Span) -> None:
    """Name the source if that is what made the solution infinite."""
    setup, layouts = plan.equation.setup, plan.equation.layouts
    with together(layouts.comm):
        for share in (0.5, 0.25, 0.75, 1.0):
            t = span.start + share * span.length
            check_field(setup.problem.source, setup.grid, layouts.state, t)


def overflowed() -> BlowUp:
    return BlowUp(
        "the solution is not finite: it overflowed. Scale the problem's numbers down, or check the "
        "source and the reaction"
    )


def out_of_bounds(plan: Plan, largest: float, bound: float, is_unstable: bool) -> RunError:
    cure = "Take more steps, or set time.tolerance or scheme.order = 1" + _own_growth(plan)
    measure = "'s mean size" * plan.given.is_conservative
    return RunError(
        f"the solution{measure} grew to {largest:.3g}, but the equation bounds it by {bound:.3g}, "
        f"so the scheme is unstable here. {instability_cure(plan) if is_unstable else cure}"
    )


def peclet_warnings(plan: Plan, numbers: list[float]) -> dict[str, str]:
    return {
        f"flow along {axis.name}": (
            f"the grid is too coarse for the flow along {axis.name}: the cell Péclet number "
            f"reaches {peclet:.3g}, and above {_LARGEST_PECLET} sharp fronts ripple. Raise "
            f"{axis.name}.cells"
        )
        for axis, peclet in zip(plan.given.axes, numbers, strict=True)
        if peclet > _LARGEST_PECLET * (1 + 1e-12)
    }


def negative_warning(plan: Plan, state: Array, largest: float, bound: float) -> str | None:
    """For a final state in which a growing reaction has fed on the scheme's ripples."""
    kinetics, comm = plan.equation.kinetics, plan.equation.layouts.comm
    if not kinetics.amplifies_ripples:
        return None
    lowest = comm.allreduce(float(state.min(initial=0)), op=MPI.MIN)
    if not lowest < -_HARMFUL_RIPPLE * largest or largest < _DIED_OUT * bound:
        return None
    return (
        f"u fell to {lowest:.2g}, though the equation keeps it positive: the reaction amplifies "
        "the scheme's negative ripples. Write max(u, 0) for u in problem.reaction, and use more "
        "cells or steps"
    )


def noise_matters(plan: Plan, t: float) -> bool:
    """Whether growth from t on could lift the noise of GMRES into sight."""
    setup, kinetics = plan.equation.setup, plan.equation.kinetics
    amplification = kinetics.growth_rate * (setup.time.end - t)
    is_harmful = amplification > math.log(_HARMFUL_NOISE / setup.solver.rtol)
    return kinetics.needs_tails and setup.solver.method != "direct" and is_harmful


def has_drowned_tails(plan: Plan, state: Array, largest: float) -> bool:
    noise = 10 * plan.equation.setup.solver.rtol * largest
    return plan.equation.layouts.comm.allreduce(bool(np.any(np.abs(state) < noise)), op=MPI.LOR)


def tails_warning(plan: Plan) -> str:
    cure = 'Set solver.method = "direct", which keeps them'
    if plan.direct_obstacle:
        cure = (
            f"The direct solver would keep them, but {plan.direct_obstacle}. Lower solver.rtol and "
            "compare, or shorten the run"
        )
    return (
        "the reaction amplifies small values, and the far tails lie below the noise of GMRES, so "
        f"fronts may run ahead. {cure}"
    )
