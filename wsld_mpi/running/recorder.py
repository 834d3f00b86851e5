"""Put a simulation's snapshots, probes and statistics into a store, in an order that is safe."""

from collections.abc import Sequence

import numpy as np
from mpi4py import MPI

from wsld_mpi.grid import Array, magnitude
from wsld_mpi.results.format import CONTROLLER, entries
from wsld_mpi.results.records import Choices, Estimate, Status, encode_choices
from wsld_mpi.results.stores import Rows, Store
from wsld_mpi.running import measures
from wsld_mpi.running.simulation import Simulation, Step

_MOST_WAITING_STEPS = 1000


class Recorder:
    """Every method is collective. `complete` snapshots are already stored, and stay as they are."""

    def __init__(self, simulation: Simulation, store: Store, complete: int) -> None:
        self._simulation, self._store = simulation, store
        self._begin(complete)

    def _begin(self, complete: int) -> None:
        self._complete, self._step = complete, self._simulation.step
        self._waiting: list[tuple[int, float, int]] = []
        self._end_fluxes: list[Array] = []
        self._current = 0, 0.0
        is_on_time = self._simulation.state.position.is_between_steps
        self._probe_rows: list[Array] = [self._simulation.probe_shares] if is_on_time else []
        self._choices: Choices = {}

    def after_step(self, step: Step) -> None:
        """Substeps add up to one row for each of the case's steps."""
        iterations, seconds = self._current
        self._current = max(iterations, step.iterations), seconds + step.seconds
        position = self._simulation.state.position
        if step.is_accepted and position.is_between_steps:
            self._step += 1
            self._waiting.append((*self._current, position.substeps))
            self._current = 0, 0.0
            self._probe_rows.append(self._simulation.probe_shares)
            if self._simulation.setup.is_conservative:
                budget, tau = self._simulation.budget, self._simulation.setup.time.tau
                self._end_fluxes.append(self._by_end(budget.totals - budget.at_step) / tau)
            if len(self._waiting) >= _MOST_WAITING_STEPS:
                self.flush()

    def start_over(self) -> None:
        """Take back all that was stored; the times first, since they mark what is complete."""
        blank = entries(self._simulation.setup)
        for name in ("t", "diagnostics/iterations", "diagnostics/end_flux", "probes/u"):
            if name in blank:
                self._store.put({name: (0, blank[name].first_values(range(blank[name].shape[0])))})
        self._begin(0)
        self.flush()

    def snapshot_if_due(self) -> bool:
        simulation, setup, index = self._simulation, self._simulation.setup, self._complete
        model, state, budget = simulation.plan.model, simulation.state, simulation.budget
        is_due = setup.output.snapshot_steps[index : index + 1] == (simulation.step,)
        if not (is_due and state.position.is_between_steps):
            return False
        values = simulation.solution()
        self._store.put_snapshot(index, model.layouts.slab, values)
        found = {
            "mass": budget.mass if setup.is_conservative else measures.mass(model, values),
            "inflow": self._by_end(budget.totals),
            "added": budget.totals[-1],
            "bound": simulation.bound,
        }
        if setup.problem.storage:
            found["stored"] = simulation.stored
        if setup.time.alpha < 1:  # they do not add up to the change of mass
            found |= {name: np.nan * np.asarray(found[name]) for name in ("inflow", "added")}
        if exact := setup.problem.exact:
            found["max_error"] = measures.max_error(model, values, exact, simulation.t)
        if setup.time.order == 4:  # Richardson's estimate of the error of the finer run
            own = magnitude(state.u - state.fields["fine/u"])
            found["time_error"] = simulation.comm.allreduce(own, op=MPI.MAX)
        if setup.time.tolerance:
            found |= {f"controller_{n}": getattr(state.position, n) for n in CONTROLLER}
        self.flush({f"diagnostics/{name}": (index, [value]) for name, value in found.items()})
        self._store.put({"t": (index, [simulation.t])})  # last: it marks all that as complete
        self._complete += 1
        return True

    def flush(self, more: Rows | None = None) -> None:
        setup = self._simulation.setup
        rows, first = dict(more or {}), self._step - len(self._waiting)
        if self._end_fluxes:
            rows["diagnostics/end_flux"] = first, self._end_fluxes
        names = ["iterations", "seconds", "substeps"][: 3 if setup.time.tolerance else 2]
        for column, name in reversed(list(enumerate(names))):  # iterations mark a step as done
            rows[f"diagnostics/{name}"] = first, [row[column] for row in self._waiting]
        if self._choices != self._simulation.plan.choices:
            self._choices = self._simulation.plan.choices
            rows["diagnostics/choices"] = 0, encode_choices(self._choices)
        if setup.output.probes and self._probe_rows:
            summed = self._simulation.comm.reduce(np.array(self._probe_rows))
            rows["probes/u"] = self._step + 1 - len(self._probe_rows), summed
        self._waiting, self._end_fluxes, self._probe_rows = [], [], []
        self._store.put(rows)

    def set_status(self, status: Status, notes: Sequence[str] = ()) -> None:
        self.flush(status_rows(status, notes))

    def _by_end(self, masses: Array) -> Array:
        is_counted = [[axis.is_conservative] for axis in self._simulation.setup.axes]
        return np.where(is_counted, masses[:-1].reshape(-1, 2), np.nan)


def status_rows(status: Status, notes: Sequence[str]) -> Rows:
    message = "\n".join(notes).encode()
    return {"diagnostics/message": (0, message), "diagnostics/status": (0, int(status))}


def estimate_rows(estimate: Estimate) -> Rows:
    return {
        "diagnostics/estimate_message": (0, f"{estimate.summary}\n{estimate.warning}".encode()),
        "diagnostics/error_estimate": (0, estimate.error),
    }
