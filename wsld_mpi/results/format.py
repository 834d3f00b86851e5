"""What a result holds. docs/results.md describes it for users."""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from wsld_mpi.case.setup import Setup
from wsld_mpi.case.water import into_ends, through_planes
from wsld_mpi.results.records import ADDED, Status, entry_of

MESSAGE_BYTES = 2048
CONTROLLER = ("length", "peak", "damped")  # what a `Position` holds between steps


@dataclass(frozen=True)
class Entry:
    shape: tuple[int, ...]
    scales: tuple[str, ...] = ()  # the entry that labels each dimension
    dtype: str = "<f8"
    fill: Any = math.nan  # None: never filled
    values: Any = None  # where they are known from the start: a function of a range of rows
    unit: str = ""

    def first_values(self, rows: range | None = None) -> Any:
        """Of those rows, or of the whole entry."""
        if not self.shape:
            return np.array(self.fill, self.dtype)
        rows = range(self.shape[0]) if rows is None else rows
        given = self.values(rows) if self.values else self.fill
        return np.full((len(rows), *self.shape[1:]), given, self.dtype)

    @property
    def nbytes(self) -> int:
        return math.prod(self.shape) * np.dtype(self.dtype).itemsize


def entries(setup: Setup) -> dict[str, Entry]:
    found = {
        entry_of(species, name): replace(entry, unit=member.labels.unit(name.rpartition("/")[2]))
        for species, member in setup.members.items()
        for name, entry in _of_one(member).items()
    }
    return {"diagnostics/error_estimate": Entry(())} | found


def _of_one(setup: Setup) -> dict[str, Entry]:
    grid, steps, snapshot_steps = setup.grid, setup.time.steps, setup.output.snapshot_steps
    per_snapshot = Entry((len(snapshot_steps),), ("t",))
    per_step = (steps,), ("diagnostics/step",)
    by_end = "diagnostics/axis", "diagnostics/end"
    text = Entry((), dtype=f"S{MESSAGE_BYTES}", fill=b"")
    found = {
        "t": Entry(per_snapshot.shape),
        **{
            name: Entry((grid.cells[axis] + 1,), values=lambda r, a=axis: grid.positions(a, r))
            for axis, name in enumerate(grid.names)
        },
        "diagnostics/step": Entry((steps,), dtype="<i8", fill=0, values=lambda r: _numbers(r) + 1),
        "diagnostics/iterations": Entry(*per_step, dtype="<i4", fill=-1),
        "diagnostics/seconds": Entry(*per_step),
        "diagnostics/mass": per_snapshot,
        "diagnostics/bound": per_snapshot,
        "diagnostics/axis": Entry((grid.dimension,), dtype="<i8", fill=0, values=_numbers),
        "diagnostics/end": Entry((2,), dtype="<i8", fill=0, values=_numbers),
        "diagnostics/inflow": Entry((len(snapshot_steps), grid.dimension, 2), ("t", *by_end)),
        "diagnostics/added": per_snapshot,
        "diagnostics/status": Entry((), dtype="<i4", fill=int(Status.STARTED)),
        "diagnostics/message": text,
        "diagnostics/choices": text,
        "diagnostics/error_estimate": Entry(()),
        "diagnostics/estimate_message": text,
    }
    if setup.is_conservative:
        found["diagnostics/end_flux"] = Entry((steps, grid.dimension, 2), (*per_step[1], *by_end))
        found["diagnostics/step_end"] = Entry(
            *per_step, values=lambda r: setup.time.at(_numbers(r) + (not setup.time.is_steady))
        )
    found |= {f"diagnostics/{name}": per_snapshot for name in kinds_added(setup)}
    if planes := setup.output.planes:
        by_plane, axes, places = (
            ("diagnostics/plane",),
            [p.axis for p in planes],
            [p.at for p in planes],
        )
        found |= {
            "diagnostics/plane": Entry((len(planes),), dtype="<i8", fill=0, values=_numbers),
            "diagnostics/plane_axis": Entry(
                (len(planes),), by_plane, "<i8", 0, lambda r: axes[r.start : r.stop]
            ),
            "diagnostics/plane_at": Entry(
                (len(planes),), by_plane, values=lambda r: places[r.start : r.stop]
            ),
            "diagnostics/plane_flux": Entry((steps, len(planes)), (*per_step[1], *by_plane)),
        }
    if any(axis.is_conservative and not axis.velocity.is_zero for axis in setup.axes):
        for kind, flows in ("end", into_ends(setup)), ("plane", through_planes(setup)):
            if flux := found.get(f"diagnostics/{kind}_flux"):
                found[f"diagnostics/{kind}_water"] = replace(flux, values=flows)
    if setup.time.tolerance:
        found["diagnostics/substeps"] = Entry(*per_step, dtype="<i8", fill=-1)
        found |= {f"diagnostics/controller_{name}": per_snapshot for name in CONTROLLER}
    if setup.problem.storage:
        found["diagnostics/stored"] = per_snapshot
    if setup.problem.exact is not None:
        found["diagnostics/max_error"] = per_snapshot
    if setup.time.order == 4:
        found["diagnostics/time_error"] = per_snapshot
    if probes := setup.output.probes:
        times = 1 if setup.time.is_steady else steps + 1
        found |= {
            "probes/t": Entry((times,), values=lambda r: setup.time.at(_numbers(r))),
            "probes/probe": Entry((len(probes),), dtype="<i8", fill=0, values=_numbers),
            "probes/axis": Entry((grid.dimension,), dtype="<i8", fill=0, values=_numbers),
            "probes/at": Entry(
                (len(probes), grid.dimension),
                ("probes/probe", "probes/axis"),
                values=lambda r: probes[r.start : r.stop],
            ),
            "probes/u": Entry((times, len(probes)), ("probes/t", "probes/probe")),
        }
    if setup.output.has_bands:
        found["probes/sigma"] = found["probes/u"]
    if (capacity := setup.problem.capacity) and capacity.variables:
        found["diagnostics/capacity"] = Entry((1, *grid.whole.shape), fill=None)
    if setup.problem.domain:
        found["diagnostics/inside"] = Entry((1, *grid.whole.shape), fill=None)
    shape = (*per_snapshot.shape, *grid.whole.shape)
    return found | {"u": Entry(shape, ("t", *reversed(grid.names)), fill=None)}


def kinds_added(setup: Setup) -> list[str]:
    """The parts of `added` that a result has."""
    return [name for name in ADDED if setup.problem.laplacian or name != "added_by_laplacian"]


def file_bytes(setup: Setup) -> int:
    return sum(entry.nbytes for entry in entries(setup).values()) + (16 << 10)


def _numbers(numbers: range) -> Any:
    return np.arange(numbers.start, numbers.stop)
