"""Put a simulation's snapshots, probes and statistics into a store, in an order that is safe."""

from collections import defaultdict
from collections.abc import Sequence
from typing import Any

import numpy as np
from mpi4py import MPI

from wsld_mpi.case.setup import Setup
from wsld_mpi.grid import Array, Block, magnitude
from wsld_mpi.model.outside import inside_of
from wsld_mpi.results.format import CONTROLLER, entries, kinds_added
from wsld_mpi.results.records import (
    ADDED,
    FLUXES,
    Choices,
    Estimate,
    Status,
    encode_choices,
    entry_of,
)
from wsld_mpi.results.stores import Rows, Store
from wsld_mpi.running import measures
from wsld_mpi.running.simulation import Simulation, Step
from wsld_mpi.running.track import Track

_MOST_WAITING_STEPS = 1000


class Recorder:
    """Every method is collective. `complete` snapshots are already stored, and stay as they are."""

    def __init__(self, simulation: Simulation, store: Store, complete: int) -> None:
        self._simulation, self._store = simulation, store
        self._begin(complete)

    def _begin(self, complete: int) -> None:
        self._complete, self._step = complete, self._simulation.step
        self._waiting: list[tuple[int, float, int]] = []
        self._fluxes: dict[str, list[Array]] = defaultdict(list)
        self._current = 0, 0.0
        self._unseen = int(self._simulation.setup.time.is_steady)  # a first guess has no row
        is_on_time = self._simulation.position.is_between_steps and not self._unseen
        self._probe_rows: list[list[Array]] = [self._probe_shares()] if is_on_time else []
        self._choices: Choices = {}

    def after_step(self, step: Step) -> None:
        """Substeps add up to one row for each of the case's steps."""
        iterations, seconds = self._current
        self._current = max(iterations, step.iterations), seconds + step.seconds
        position = self._simulation.position
        if step.is_accepted and position.is_between_steps:
            self._step += 1
            self._waiting.append((*self._current, position.substeps))
            self._current = 0, 0.0
            self._probe_rows.append(self._probe_shares())
            for name, track in self._simulation.tracks.items():
                if track.setup.is_conservative:
                    for entry, rates in _fluxes(track).items():
                        self._fluxes[entry_of(name, f"diagnostics/{entry}")].append(rates)
            if len(self._waiting) >= _MOST_WAITING_STEPS:
                self.flush()

    def start_over(self) -> None:
        """Take back all that was stored; the times first, since they mark what is complete."""
        blank = entries(self._simulation.setup)
        marks = "t", "diagnostics/iterations", "probes/u", *(f"diagnostics/{n}" for n in FLUXES)
        for name in (entry_of(each, mark) for mark in marks for each in self._simulation.tracks):
            if name in blank:
                self._store.put({name: (0, blank[name].first_values(range(blank[name].shape[0])))})
        self._begin(0)
        self.flush()

    def snapshot_if_due(self) -> bool:
        simulation, setup, index = self._simulation, self._simulation.setup, self._complete
        is_due = setup.output.snapshot_steps[index : index + 1] == (simulation.step,)
        if not (is_due and simulation.position.is_between_steps):
            return False
        rows: Rows = {}
        for species, track in simulation.tracks.items():
            values, slab = track.solution(), track.plan.model.layouts.slab
            self._store.put_snapshot(entry_of(species, "u"), index, slab, values)
            for name, field in _fixed_fields(track.setup, slab).items() if not index else ():
                whole = np.broadcast_to(field, slab.shape).copy()
                self._store.put_snapshot(entry_of(species, f"diagnostics/{name}"), 0, slab, whole)
            for name, value in _diagnostics(track, values, simulation.t).items():
                rows[entry_of(species, f"diagnostics/{name}")] = index, [value]
        self.flush(rows)
        self._store.put({"t": (index, [simulation.t])})  # last: it marks all that as complete
        self._complete += 1
        return True

    def flush(self, more: Rows | None = None) -> None:
        setup = self._simulation.setup
        rows, first = dict(more or {}), self._step - len(self._waiting)
        rows |= {entry: (first, rates) for entry, rates in self._fluxes.items()}
        names = ["iterations", "seconds", "substeps"][: 3 if setup.time.tolerance else 2]
        for column, name in reversed(list(enumerate(names))):  # iterations mark a step as done
            rows[f"diagnostics/{name}"] = first, [row[column] for row in self._waiting]
        if self._choices != self._simulation.choices:
            self._choices = self._simulation.choices
            rows["diagnostics/choices"] = 0, encode_choices(self._choices)
        if setup.output.probes and self._probe_rows:
            summed = self._simulation.comm.allreduce(np.array(self._probe_rows)).swapaxes(0, 1)
            for name, curves in zip(self._simulation.tracks, summed, strict=True):
                first = self._step + 1 - self._unseen - len(curves)
                rows[entry_of(name, "probes/u")] = first, curves
        self._waiting, self._fluxes, self._probe_rows = [], defaultdict(list), []
        self._store.put(rows)

    def set_status(self, status: Status, notes: Sequence[str] = ()) -> None:
        self.flush(status_rows(status, notes))

    def _probe_shares(self) -> list[Array]:
        return [track.probe_shares for track in self._simulation.tracks.values()]


def _fixed_fields(setup: Setup, slab: Block) -> dict[str, Array]:
    """What a reader needs to weigh a snapshot."""
    found = {"inside": inside_of(setup, slab)} if setup.problem.domain else {}
    if (capacity := setup.problem.capacity) and capacity.variables:
        found["capacity"] = measures.capacity_of(setup, slab)
    return found


def _diagnostics(track: Track, values: Array, t: float) -> dict[str, Any]:
    """Of a snapshot with those values."""
    setup, model, state, budget = track.setup, track.plan.model, track.state, track.budget
    found: dict[str, Any] = {
        "mass": budget.mass if setup.is_conservative else measures.mass(model, values),
        "inflow": _by_end(track, budget.totals),
        "added": budget.totals[model.ledger.added].sum(),
        "bound": track.bound,
    }
    by_kind = dict(zip(ADDED, budget.totals[model.ledger.added], strict=True))
    found |= {name: by_kind[name] for name in kinds_added(setup)}
    if setup.problem.storage:
        found["stored"] = track.stored
        if setup.time.is_steady and any(z.is_bottomless for z in setup.problem.storage):
            found["stored"] = np.nan
    if setup.time.alpha < 1:  # they do not add up to the change of mass
        found |= {name: np.nan * found[name] for name in ("inflow", "added", *kinds_added(setup))}
    if exact := setup.problem.exact:
        found["max_error"] = measures.max_error(model, values, exact, t)
    if setup.time.order == 4:  # Richardson's estimate of the error of the finer run
        own = magnitude(state.u - state.fields["fine/u"])
        found["time_error"] = track.comm.allreduce(own, op=MPI.MAX)
    if setup.time.tolerance:
        found |= {f"controller_{n}": getattr(state.position, n) for n in CONTROLLER}
    return found


def _fluxes(track: Track) -> dict[str, Array]:
    """Their means during the step that has just ended."""
    rates = (track.budget.totals - track.budget.at_step) / track.setup.time.tau
    found = {"end_flux": _by_end(track, rates)}
    if track.setup.output.planes:
        found["plane_flux"] = rates[track.plan.model.ledger.planes]
    return found


def _by_end(track: Track, masses: Array) -> Array:
    is_counted = [[axis.is_conservative] for axis in track.setup.axes]
    return np.where(is_counted, masses[track.plan.model.ledger.ends].reshape(-1, 2), np.nan)


def status_rows(status: Status, notes: Sequence[str]) -> Rows:
    message = "\n".join(notes).encode()
    return {"diagnostics/message": (0, message), "diagnostics/status": (0, int(status))}


def estimate_rows(estimate: Estimate) -> Rows:
    name = "diagnostics/error_estimate"
    own: Rows = {
        entry_of(species, name): (0, error) for species, error in estimate.by_species.items()
    }
    return own | {
        "diagnostics/estimate_message": (0, estimate.encode()),
        "diagnostics/error_estimate": (0, estimate.error),
    }
