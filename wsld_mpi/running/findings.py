"""What a run has noticed that calls for a warning. Every method is collective."""

import math
from collections.abc import Iterable

import numpy as np
from mpi4py import MPI

from wsld_mpi.model.state import RunState
from wsld_mpi.planning.plan import Plan

SUSPICIOUS_OVERSHOOT = 1.5  # the ripples of a resolved front stay well below this
_LARGEST_PECLET = 2  # the classical limit of central differences
_HARMFUL_RIPPLE = 0.01  # of max|u|
_DIED_OUT = 1e-3  # of the bound
_HARMFUL_NOISE = 1e-3  # of max|u|, once growth has amplified it


class Findings:
    """Each topic is told once."""

    def __init__(self, plan: Plan) -> None:
        self.peclet_numbers = plan.peclet_numbers
        self._floor = self.overshoot = 0.0  # the worst so far
        self._found: dict[str, str] = {}
        self._advice: list[str] | None = None
        self._told: set[str] = set()

    @property
    def has_growth(self) -> bool:
        return "growth" in self._found

    def note(self, warnings: Iterable[str]) -> None:
        self._found |= {text: text for text in warnings}

    def note_growth(self, cure: str) -> None:
        self._found["growth"] = f"the scheme is unstable here: a wave keeps growing. {cure}"

    def after_step(self, plan: Plan, state: RunState, t: float, floor: float) -> None:
        self._floor = max(self._floor, floor)
        if "tails" not in self._found and _has_drowned_tails(plan, state, t):
            cure = 'Set solver.method = "direct", which keeps them'
            if plan.method.solver.is_unsplit:
                cure = (
                    "The direct solver would keep them, but it solves along lines, and this run "
                    "has none. Lower solver.rtol and compare, or shorten the run"
                )
            self._found["tails"] = (
                "the reaction amplifies small values, and the far tails lie below the noise of "
                f"GMRES, so fronts may run ahead. {cure}"
            )

    def conclude(self, plan: Plan, state: RunState) -> None:
        """Add those that give their worst figure, and so wait until the run is over."""
        if self._floor:
            self._found["floor"] = (
                f"the solver stopped at the round-off floor, a relative residual of "
                f"{self._floor:.1e}: solver.rtol cannot be reached on this grid in double precision"
            )
        if self.overshoot > SUSPICIOUS_OVERSHOOT and not self.has_growth:
            self._found["overshoot"] = (
                f"the solution overshot the equation's bound {self.overshoot:.2g}-fold, so it "
                "rings or is unstable. Take more steps, or set time.tolerance or scheme.order = 1"
            )
        if plan.model.kinetics.amplifies_ripples and state.largest >= _DIED_OUT * state.bound:
            lowest = plan.model.layouts.comm.allreduce(float(state.u.min(initial=0)), op=MPI.MIN)
            if lowest < -_HARMFUL_RIPPLE * state.largest:
                self._found["negative"] = (
                    f"u fell to {lowest:.2g}, though the equation keeps it positive: the reaction "
                    "amplifies the scheme's negative ripples. Write max(u, 0) for u in "
                    "problem.reaction, and use more cells or steps"
                )

    def news(self, plan: Plan) -> list[str]:
        if self._advice is None:
            self._advice = plan.advice()
        found = {text: text for text in self._advice} | self._found
        for name, peclet in zip(plan.model.setup.grid.names, self.peclet_numbers, strict=True):
            if peclet > _LARGEST_PECLET * (1 + 1e-12):
                cure, laplacian = f"Raise {name}.cells", plan.model.setup.problem.laplacian
                if laplacian and laplacian.alpha <= 1:
                    cure += f" and add a small {name}.riesz, since at this alpha cells alone fail"
                found[f"flow along {name}"] = (
                    f"the grid is too coarse for the flow along {name}: the cell Péclet number "
                    f"reaches {peclet:.3g}, and above {_LARGEST_PECLET} sharp fronts ripple. {cure}"
                )
        news = [text for topic, text in found.items() if topic not in self._told]
        self._told |= found.keys()
        return news


def _has_drowned_tails(plan: Plan, state: RunState, t: float) -> bool:
    """Whether they lie in the noise of GMRES, which growth from t on could lift into sight."""
    model, solver = plan.model, plan.method.solver
    amplification = model.kinetics.growth_rate * (model.setup.time.end - t)
    is_harmful = amplification > math.log(_HARMFUL_NOISE / solver.rtol)
    if solver.is_direct or not (model.kinetics.needs_tails and is_harmful):
        return False
    is_drowned = bool(np.any(np.abs(state.u) < 10 * solver.rtol * state.largest))
    return model.layouts.comm.allreduce(is_drowned, op=MPI.LOR)
