"""What a run has noticed that calls for a warning. Every method is collective."""

from wsld_mpi.grid import Array
from wsld_mpi.planning.plan import Plan
from wsld_mpi.running import guard


class Findings:
    """Each topic is told once."""

    def __init__(self, plan: Plan) -> None:
        self.peclet_numbers = plan.peclet_numbers
        self.floor = self.overshoot = 0.0  # the worst so far
        self._found: dict[str, str] = {}
        self._advice: list[str] | None = None
        self._told: set[str] = set()

    @property
    def has_growth(self) -> bool:
        return "growth" in self._found

    def note_growth(self, plan: Plan) -> None:
        cure = guard.instability_cure(plan)
        self._found["growth"] = f"the scheme is unstable here: a wave keeps growing. {cure}"

    def check_tails(self, plan: Plan, state: Array, largest: float, t: float) -> None:
        is_at_risk = "tails" not in self._found and guard.noise_matters(plan, t)
        if is_at_risk and guard.has_drowned_tails(plan, state, largest):
            self._found["tails"] = guard.tails_warning(plan)

    def conclude(self, plan: Plan, state: Array, largest: float, bound: float) -> None:
        """Add those that give their worst figure, and so wait until the run is over."""
        if self.floor:
            self._found["floor"] = (
                f"the solver stopped at the round-off floor, a relative residual of "
                f"{self.floor:.1e}: solver.rtol cannot be reached on this grid in double precision"
            )
        if self.overshoot > guard.SUSPICIOUS_OVERSHOOT and not self.has_growth:
            self._found["overshoot"] = (
                f"the solution overshot the equation's bound {self.overshoot:.2g}-fold, so it "
                "rings or is unstable. Take more steps, or set time.tolerance or scheme.order = 1"
            )
        if text := guard.negative_warning(plan, state, largest, bound):
            self._found["negative"] = text

    def news(self, plan: Plan) -> list[str]:
        if self._advice is None:
            self._advice = plan.advice()
        found = {text: text for text in self._advice} | self._found
        found |= guard.peclet_warnings(plan, self.peclet_numbers)
        news = [text for topic, text in found.items() if topic not in self._told]
        self._told |= found.keys()
        return news
