"""One species of a run, or its only field: its state, and what watches and measures that."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from mpi4py import MPI

from wsld_mpi import kernels
from wsld_mpi.grid import Array, magnitude
from wsld_mpi.model.budget import Budget, BudgetKeeper
from wsld_mpi.model.points import Probes
from wsld_mpi.model.state import Position, RunState, stacked, unstacked
from wsld_mpi.parallel.faults import Faults, together
from wsld_mpi.planning.plan import Plan
from wsld_mpi.results.checkpoint import SavedState
from wsld_mpi.running.findings import Findings
from wsld_mpi.running.guard import Guard
from wsld_mpi.stepping.control import Attempt, Control
from wsld_mpi.stepping.timeline import Damping


class Report(NamedTuple):
    """Of an attempt. The ranks then agree on the largest of each."""

    bound: float  # that the equation puts on |u|
    largest: float  # max|u|
    variation: float
    change: float  # max|u − u_old|
    error: float  # of a substep, under a tolerance
    floor: float  # a linear solve's relative residual, where round-off kept it above rtol
    iterations: float
    peclet_x: float = 0.0
    peclet_y: float = 0.0
    peclet_z: float = 0.0


class Track:
    """Every method is collective.

    Its `state` is in the run's frame. All else is on the case's clock, and has its background.
    """

    state: RunState

    def __init__(self, name: str, plan: Plan, faults: Faults) -> None:
        self.name, self.plan, self.setup = name, plan, plan.given
        self.comm, self._faults, self.findings = faults.comm, faults, Findings(plan)

    @property
    def step(self) -> int:
        return self.state.position.step

    @property
    def elapsed(self) -> float:
        return self.plan.method.timeline.time_at(self.state.position)

    @property
    def level(self) -> float:
        """The background, from which the variation of u is measured."""
        return self.plan.model.scales.offset + self.plan.model.scales.level

    @property
    def probe_shares(self) -> Array:
        """They add up over the ranks."""
        return self._probe_shares + self.plan.model.scales.offset * (self.comm.rank == 0)

    @property
    def budget(self) -> Budget:
        own, carried, offset = self.state.budget, self._carried, self.plan.model.scales.offset
        began = self.plan.model.setup.time.at(self.step - self.state.position.is_between_steps)
        totals, at_step = own.totals + self.elapsed * carried, own.at_step + began * carried
        mass = own.mass + offset * self._keeper.pore_volume
        return replace(own, totals=totals, at_step=at_step, mass=mass)

    @property
    def stored(self) -> float:
        """The mass that the storage zones have gained since the start."""
        return self._keeper.stored(self.state.fields)

    @property
    def bound(self) -> float:
        return self.state.bound + abs(self.plan.model.scales.offset)

    def solution(self) -> Array:
        """This rank's slab of the solution, end nodes included."""
        slab = self.plan.model.on_all_nodes(self.state.u, self.elapsed, self._faults)
        self._faults.agree()
        slab += self.plan.model.scales.offset
        return slab

    def open(self) -> None:
        model = self.plan.model
        kernels.load_for("direct" if self.plan.method.solver.is_direct else "gmres")
        self.guard = Guard(self.plan, self.findings, self._faults)
        self._keeper = BudgetKeeper(model.setup, model.layouts, model.boundary, self._faults)
        self._carried = self._keeper.of_offset(model.scales.offset)
        with together(self.comm):
            self._probes = Probes(
                model.setup, model.layouts.state, model.boundary, self.comm.rank == 0
            )

    def start(self, control: Control) -> None:
        self.findings.overshoot, nothing = 0.0, np.zeros_like(self._carried)
        u = self.plan.model.start(self._faults)
        fields = {"u": u} | self.plan.model.storage().start(u)
        bound = self.comm.allreduce(max(map(magnitude, fields.values())), op=MPI.MAX)
        self._adopt(control.fields_of(fields), Position(), nothing, nothing, bound)

    def saved(self) -> SavedState:
        offset, budget = self.plan.model.scales.offset, self.budget
        lines = {"totals": budget.totals.tolist(), "at_step": budget.at_step.tolist()}
        numbers = self.state.position._asdict() | lines | {"bound": self.bound}
        return SavedState(_raised(unstacked(self.state.fields, self.state.u.ndim), offset), numbers)

    def is_all_in_u(self, numbers: Mapping[str, Any], control: Control) -> bool:
        """Whether a snapshot with these numbers of a `SavedState` would be the whole state."""
        time, timeline = self.plan.model.setup.time, self.plan.method.timeline
        is_damped = numbers.get("damped", 0) > 0
        if not time.tolerance:
            is_damped = timeline.damping(time.at(numbers["step"]), time.tau) is not Damping.NONE
        keeps_calm = is_damped and control.steppers(self.name)[0].inverse.is_split
        return self.state.fields.keys() == {"u"} and not keeps_calm

    def restore(self, saved: SavedState, control: Control) -> None:
        """What `saved` leaves out is as at the start."""
        numbers, model = saved.numbers, self.plan.model
        position = Position(**{name: numbers[name] for name in Position._fields if name in numbers})
        t, began = self.plan.method.timeline.time_at(position), model.setup.time.at(position.step)
        totals = model.ledger.completed(numbers.get("totals")) - t * self._carried
        at_step = model.ledger.completed(numbers.get("at_step")) - began * self._carried
        fields = control.fields_of(stacked(_raised(saved.fields, -model.scales.offset)))
        self._adopt(fields, position, totals, at_step, numbers["bound"] - abs(model.scales.offset))

    def examine(self, attempt: Attempt, control: Control) -> Report:
        """This rank's view. The budget and the probes wait for `agreed` and `accept`."""
        model, before, steppers = self.plan.model, self.state, control.steppers(self.name)
        state, t, scales = attempt.states[self.name], attempt.span.end, model.scales
        largest, change = kernels.passes.magnitudes(state.u, before.u)
        at_ends = max(each.ends.largest for each in steppers)
        with self._faults.deferred():
            at_ends = max(at_ends, model.boundary.largest(model.layouts.slab, t))
            self._next_shares = self._probes.read(state.u, t)
        begins_step = before.position.is_between_steps
        self._next_budget = budget = self._keeper.after(
            before.budget, state.u, t, state.moved, begins_step
        )
        entered = self.guard.mean_inflow(before.budget, budget, steppers[0], t - self.elapsed)
        return Report(
            entered + max(at_ends, state.bound),
            largest,
            scales.variation(state.u) if scales.level else max(largest, scales.least),
            change,
            0.0 if attempt.errors is None else magnitude(attempt.errors[self.name]),
            max(each.inverse.effort.floor for each in steppers),
            max(each.inverse.effort.iterations for each in steppers),
            *(each.peclet for each in steppers[0].operator.axes),
        )

    def agreed(self, attempt: Attempt, report: Report) -> RunState:
        """The attempt's state, with the report of all ranks."""
        state, numbers = attempt.states[self.name], self.findings.peclet_numbers
        self.findings.peclet_numbers = [*map(max, numbers, report[-3:])]
        return RunState(state.fields, state.position, self._next_budget, *report[:3])

    def accept(self, state: RunState, t: float, report: Report) -> None:
        self.state, self._probe_shares = state, self._next_shares
        self.findings.after_step(self.plan, state, t, report.floor)

    def _adopt(
        self,
        fields: Mapping[str, Array],
        position: Position,
        totals: Array,
        at_step: Array,
        bound: float,
    ) -> None:
        model, t = self.plan.model, self.plan.method.timeline.time_at(position)
        budget, u = self._keeper.opened(fields["u"], t, totals, at_step), fields["u"]
        with self._faults.deferred():
            self._probe_shares = self._probes.read(u, t)
            at_ends = model.boundary.largest(model.layouts.slab, t)
        self._faults.agree()
        own = max(magnitude(u), at_ends), model.scales.variation(u)
        largest, variation = np.max(self.comm.allgather(own), axis=0).tolist()
        if model.scales.offset or position == Position() or not bound:
            bound = max(bound, largest)
        self.state = RunState(fields, position, budget, bound, largest, variation)


def _raised(fields: Mapping[str, Array], offset: float) -> Mapping[str, Array]:
    return {name: values + offset for name, values in fields.items()} if offset else fields
