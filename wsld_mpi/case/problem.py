"""Read the table [problem]: its fields, releases and wells."""

from collections.abc import Callable
from typing import Any

from wsld_mpi.case.field_reader import FieldReader
from wsld_mpi.case.fields import Field, total
from wsld_mpi.case.setup import Point, Problem, Release, Time, Well
from wsld_mpi.case.storage import read_capacity, read_storage
from wsld_mpi.case.table import Table
from wsld_mpi.errors import InputError
from wsld_mpi.grid import Grid
from wsld_mpi.units import position_text, range_text, text_outside

# The keys of [problem] that add a rate R(u, x, t) at each node, and what reads each of them.
POINTWISE_TERMS: dict[str, Callable[[FieldReader, Table, str], Field]] = {
    "reaction": FieldReader.read_pointwise,
}


def read_problem(table: Table, fields: FieldReader, time: Time) -> Problem:
    def as_release(raw: Any) -> Release:
        release = table.as_table(raw)
        release.allow(("at", "mass", "time"))
        at = _read_place(release, fields.grid, "release")
        if time.start and "time" not in release:
            start = position_text(time.start, time.end)
            raise InputError(f"needs a time, since the run starts at {start} and not at 0")
        when = release.read("time", table.as_number, 0)
        when = time.start if abs(when - time.start) <= time.instant else when
        return Release(at, release.read("mass", table.as_number), when)

    stored_wells = []

    def as_well(raw: Any) -> Well:
        well = table.as_table(raw)
        well.allow(("at", "rate"))
        stored_wells.append(well.resolved)
        at = _read_place(well, fields.grid, "well's mass")
        if "rate" not in well:
            raise well.refuse("rate", "is missing")
        return Well(at, fields.read_within(table.full_name("wells"), well, "rate", ["t"]))

    initial, source = fields.read(table, "initial"), fields.read(table, "source")
    exact = fields.read(table, "exact") if "exact" in table else None
    reaction = total([read(fields, table, k) for k, read in POINTWISE_TERMS.items() if k in table])
    fields.seen += [reaction] if reaction and reaction not in fields.seen else []
    releases, wells = table.read_each("releases", as_release), table.read_each("wells", as_well)
    if wells:
        table.resolved["wells"] = stored_wells
    last = time.end - time.instant
    due = tuple(each for each in releases if time.start <= each.time < last)
    skipped = tuple(each for each in releases if not time.start <= each.time < last)
    if time.alpha < 1 and any(each.time > time.start for each in due):
        raise table.refuse(
            "releases",
            "with time.alpha below 1, u cannot jump after the start. Give a later one as a well "
            "that runs briefly, or use a zone with a power in place of time.alpha",
        )
    capacity, storage = read_capacity(table, fields), read_storage(table, fields, time)
    return Problem(initial, source, exact, reaction, due, wells, skipped, capacity, storage)


def as_point(table: Table, raw: Any, grid: Grid) -> Point:
    is_bare = grid.dimension == 1 and isinstance(raw, int | float | str)
    point = table.as_numbers([raw] if is_bare else raw, grid.dimension)
    for name, x, ends in zip(grid.names, point, grid.ranges, strict=True):
        if not ends[0] <= x <= ends[1]:
            raise InputError(
                f"{name} = {text_outside(x, ends)} lies outside the domain, {range_text(ends)}"
            )
    return point


def _read_place(entry: Table, grid: Grid, what: str) -> Point:
    at = entry.read("at", lambda raw: as_point(entry, raw, grid))
    walls = {(k, ends.index(at[k])) for k, ends in enumerate(grid.ranges) if at[k] in ends}
    if any(axis not in grid.periodic for axis, _ in walls - grid.solved_ends):
        raise InputError(
            f"{list(at)} lies on a wall, which would absorb the {what} at once. Only a wall that "
            "is closed or takes a flux can hold one"
        )
    return at
