"""Put a simulation's snapshots, probes and statistics into a store, in an order that is safe."""

import numpy as np

from wsld_mpi.grid import Array
from wsld_mpi.results.status import Status
from wsld_mpi.results.stores import Rows, Store
from wsld_mpi.running import measures
from wsld_mpi.running.simulation import Simulation, Step

_MOST_WAITING_STEPS = 1000


class Recorder:
    """Every method is collective. `complete` snapshots are already stored, and stay as they are."""

    def __init__(self, simulation: Simulation, store: Store, complete: int) -> None:
        self._simulation, self._store, self._complete = simulation, store, complete
        self._waiting: list[Step] = []
        self._probe_rows: list[Array] = [simulation.probe_shares]
        self._step = simulation.step
        self.reached_walls: dict[str, None] = {}

    def after_step(self, step: Step) -> None:
        self._step += 1
        self._waiting.append(step)
        self._probe_rows.append(self._simulation.probe_shares)
        if len(self._waiting) >= _MOST_WAITING_STEPS:
            self.flush()

    def snapshot_if_due(self) -> bool:
        simulation, setup, index = self._simulation, self._simulation.setup, self._complete
        if setup.output.snapshot_steps[index : index + 1] != (simulation.step,):
            return False
        values = simulation.solution()
        self._store.put_snapshot(index, simulation.layouts.slab, values)
        found = {"mass": measures.mass(simulation, values), "bound": simulation.bound}
        if setup.problem.exact is not None:
            found["max_error"] = measures.max_error(simulation, values, setup.problem.exact)
        if setup.time.order == 4:
            found["time_error"] = simulation.time_error()
        self.flush({f"diagnostics/{name}": (index, [value]) for name, value in found.items()})
        self._store.put({"t": (index, [simulation.t])})  # last: it marks all that as complete
        self._complete += 1
        if index:
            contacts = measures.wall_contacts(simulation, values)
            self.reached_walls |= {each.wall: None for each in contacts if each.is_singular}
        return True

    def flush(self, more: Rows | None = None) -> None:
        rows, first = dict(more or {}), self._step - len(self._waiting)
        rows["diagnostics/seconds"] = first, [step.seconds for step in self._waiting]
        rows["diagnostics/iterations"] = first, [step.iterations for step in self._waiting]
        if self._simulation.setup.output.probes and self._probe_rows:
            summed = self._simulation.comm.reduce(np.array(self._probe_rows))
            rows["probes/u"] = self._step + 1 - len(self._probe_rows), summed
        self._waiting, self._probe_rows = [], []
        self._store.put(rows)

    def set_status(self, status: Status, message: str = "") -> None:
        self.flush(status_rows(status, message))


def status_rows(status: Status, message: str) -> Rows:
    return {"diagnostics/message": (0, message.encode()), "diagnostics/status": (0, int(status))}
