"""Turn a case document into a validated `Setup`."""

import math
from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

from wsld_mpi.case import expression, fitted, labels, laplacian, steady
from wsld_mpi.case.axes import read_extent, require_resolved_tempering
from wsld_mpi.case.duration import parse_duration
from wsld_mpi.case.expression import Node
from wsld_mpi.case.field_reader import FieldReader, is_data, storable
from wsld_mpi.case.planes import as_plane, require_fluxes
from wsld_mpi.case.problem import POINTWISE_TERMS, as_point
from wsld_mpi.case.setup import (
    AUTO_DAMPED_STEPS,
    Axis,
    Discretization,
    Output,
    Setup,
    Solver,
    Time,
    grid_of,
)
from wsld_mpi.case.species import read_species, species_names
from wsld_mpi.case.table import Table, as_list, as_word, naming, plain
from wsld_mpi.errors import InputError
from wsld_mpi.grid import AXIS_NAMES, Grid
from wsld_mpi.operators.shifts import DEFAULT_SHIFTS, resolve_shifts
from wsld_mpi.operators.stability import require_stable
from wsld_mpi.units import position_text, range_text, text_outside

MAX_STEPS = 10**9
MAX_SNAPSHOTS = 10**6
SPLITTINGS = ("auto", "peaceman-rachford", "douglas", "hundsdorfer-verwer", "none")
_AXIS_KEYS = (
    *("range", "cells", "alpha", "tempering", "left", "right", "riesz"),
    *("velocity", "form", "boundary", "far_ends"),
)
KEYS = {
    **dict.fromkeys(AXIS_NAMES, _AXIS_KEYS),
    "laplacian": laplacian.KEYS,
    "problem": (
        *("initial", "source", "exact", *POINTWISE_TERMS),
        *("releases", "wells", "capacity", "storage", "domain", "outside"),
    ),
    "time": ("start", "end", "steps", "order", "damped_steps", "tolerance", "alpha", "steady"),
    "scheme": ("order", "shifts", "splitting", "walls"),
    "solver": ("method", "preconditioner", "matrix", "rtol", "guess"),
    "output": ("snapshots", "times", "probes", "planes", "bands", "checkpoint_every"),
    "units": labels.KEYS,
    "fitted": fitted.KEYS,
}
TABLES = ("define", *list(KEYS)[:5], "species", *list(KEYS)[5:])


def build_setup(document: Mapping[str, Any], folder: Path) -> Setup:
    """`folder` is where the paths of data files start."""
    tables = _open_tables(document)
    axis_tables = [tables[name] for name in AXIS_NAMES if name in tables]
    ranges, cells = zip(*map(read_extent, axis_tables), strict=True)
    grid = Grid(ranges, cells)
    time = _read_time(tables["time"])
    readers: list[FieldReader] = []

    def reader() -> FieldReader:
        readers.append(FieldReader(grid, time, folder, list(tables["species"].given) or ["u"]))
        return readers[-1]

    _read_definitions(tables, partial(reader().as_node, tables["define"]))
    species = read_species(tables, grid.names, KEYS, reader, time)
    if time.is_steady:
        steady.require_constant_inputs(species)
    releases = [release for each in species for release in each.problem.releases]
    if time.damped_steps is None and any(each.time == time.start for each in releases):
        time = replace(time, damped_steps=AUTO_DAMPED_STEPS)  # already certain, so it is shown
        tables["time"].resolved["damped_steps"] = AUTO_DAMPED_STEPS
    scheme = _read_scheme(tables["scheme"], [axis for each in species for axis in each.axes])
    solver = _read_solver(tables["solver"])
    output = _read_output(tables["output"], time, grid)
    data = tuple(data for each in readers for data in each.data)
    clocks = [*(each.clock for each in data), fitted.read_fitted(tables["fitted"])]
    clock = labels.common_clock([*filter(None, clocks)])
    labels.read_units(tables["units"], [*tables["species"].given], clock)
    resolved = {name: plain(table.resolved) for name, table in tables.items() if table.resolved}
    fields = tuple(field for each in species for field in each.fields)
    first = species[0]
    equation = grid_of(first.axes, grid), first.axes, first.problem
    setup = Setup(*equation, time, scheme, solver, output, fields, data, resolved, clock)
    setup = replace(setup, species=tuple(species)) if first.name else setup
    laplacian.require_compatible(setup)
    for member in setup.members.values():
        require_fluxes(member)
        for number, table in enumerate(axis_tables):
            require_resolved_tempering(member, number, table)
    return setup


def stored_time(document: Mapping[str, Any]) -> Time:
    """Of a result's case, whose data files may be gone."""
    return _read_time(_open_tables(document)["time"])


def _open_tables(document: Mapping[str, Any]) -> dict[str, Table]:
    for name, content in document.items():
        if name not in TABLES:
            homes = " or ".join(f"[{table}]" for table, keys in KEYS.items() if name in keys)
            if homes and not isinstance(content, Mapping):
                raise InputError(f"{name}: unknown key here; it belongs under {homes}")
            hint = expression.suggestion(name, TABLES) or f"; the tables are {', '.join(TABLES)}"
            raise InputError(f"{name}: unknown table{hint}")
    dimension = max([1, *(n for n, name in enumerate(AXIS_NAMES, 1) if name in document)])
    for name in (*AXIS_NAMES[:dimension], "time"):
        if name not in document:
            raise InputError(f"{name}: the table [{name}] is missing")
    definitions: dict[str, expression.Node] = {}
    absent = {*AXIS_NAMES[dimension:], *({"laplacian"} - {*document})}
    names = [name for name in TABLES if name not in absent]
    tables = {name: Table(name, document.get(name, {}), definitions) for name in names}
    for name in (name for name in names if name in KEYS and name != "units"):
        tables[name].allow(KEYS[name])
    for name in species_names(tables["species"].given, tables["define"].given):
        definitions[name] = expression.variable(name)
    # Data is read once the grid and the run are known, which may use the other definitions.
    _read_definitions(tables, lambda *_: expression.variable("data"))
    return tables


def _read_definitions(tables: Mapping[str, Table], open_data: Callable[..., Node]) -> None:
    table, variables = tables["define"], (*expression.VARIABLES, *tables["species"].given, "data")

    def as_node(name: str, raw: Any) -> Node:
        return open_data(name, raw, variables) if is_data(raw) else table.as_node(raw, variables)

    for name in table.given:
        if not isinstance(name, str) or not expression.NAME.fullmatch(name):
            raise table.refuse(name, "a name is made of letters, digits and _, with no digit first")
        if name in expression.VARIABLES or name in expression.CONSTANTS:
            raise table.refuse(name, f"{name} already has a meaning; choose another name")
        table.definitions[name] = table.read(name, partial(as_node, name))
        table.resolved[name] = storable(table.resolved[name])


def _read_time(table: Table) -> Time:
    start = table.read("start", table.as_number) if "start" in table else 0.0
    if steady.is_steady(table):
        return steady.steady_time(table, start)
    end = table.read("end", table.as_number)
    if not end > start:
        least = f"after time.start, {position_text(start, end)}" if start else "positive"
        raise table.refuse("end", f"must be {least}, not {position_text(end, start)}")
    steps = table.whole("steps", 1, MAX_STEPS)
    order = table.read("order", table.as_whole, 2)
    if order not in (2, 4):
        raise table.refuse("order", f"must be 2 or 4, not {order:g}")
    damped_steps = None
    if as_word(table.given.get("damped_steps", "auto"), ["auto"], table.definitions):
        table.resolved["damped_steps"] = "auto"
    else:
        damped_steps = table.whole("damped_steps", 0, MAX_STEPS)
    tolerance = _read_share(table, "tolerance") if "tolerance" in table else None
    if tolerance and order == 4:
        raise table.refuse(
            "tolerance", "cannot go with time.order = 4, which needs equal steps; give only one"
        )
    alpha = table.read("alpha", table.as_number) if "alpha" in table else 1.0
    if not 0 < alpha <= 1:
        raise table.refuse("alpha", f"must be above 0 and at most 1, not {alpha:g}")
    time = Time(start, end, steps, order, damped_steps, tolerance, alpha)
    if not time.instant < 1e-3 * time.tau < math.inf:
        when = position_text(end, start)
        raise table.refuse(
            "steps", f"a step of {time.tau:g} is beyond double precision at t = {when}"
        )
    return time


def _read_share(table: Table, key: str, default: float | None = None) -> float:
    share = table.read(key, table.as_number, default)
    if not 0 < share < 1:
        raise table.refuse(key, f"must lie between 0 and 1, not {share:g}")
    return share


def _read_scheme(table: Table, axes: list[Axis]) -> Discretization:
    order = table.whole("order", 1, max(DEFAULT_SHIFTS)) if "order" in table else None
    values = None
    if "shifts" in table:
        values = table.read("shifts", lambda raw: [table.as_whole(item) for item in as_list(raw)])
    with naming("scheme.shifts"):
        shifts = resolve_shifts(order, values)
        for axis in axes:
            require_stable(shifts, axis.alpha)
    table.resolved = {"order": shifts.order, "shifts": shifts.values}
    splitting = table.choice("splitting", SPLITTINGS)
    return Discretization(shifts, splitting, table.choice("walls", ("auto", "plain", "corrected")))


def _read_solver(table: Table) -> Solver:
    method = table.choice("method", ("auto", "gmres", "direct"))
    preconditioner = table.choice(
        "preconditioner", ("auto", "circulant", "multigrid", "strang", "chan", "none")
    )
    matrix = table.choice("matrix", ("fft", "dense"))
    rtol = _read_share(table, "rtol", 1e-10)
    guess = table.choice("guess", ("auto", "previous", "zero"))
    return Solver(method, preconditioner, matrix, rtol, guess)


def _read_output(table: Table, time: Time, grid: Grid) -> Output:
    steps = set[int]()
    if time.is_steady:
        steady.keep_ignored(table)
    elif "times" in table:
        if "snapshots" in table:
            raise table.refuse("times", "replaces output.snapshots; give only one of them")
        times = table.read("times", table.as_numbers)
        for t in times:
            if not time.start - time.instant <= t <= time.end + time.instant:
                run = time.start, time.end
                raise table.refuse(
                    "times", f"{text_outside(t, run)} lies outside the run, {range_text(run)}"
                )
        steps = {math.floor((t - time.start) / time.duration * time.steps + 0.5) for t in times}
    else:
        count = min(table.whole("snapshots", 0, MAX_SNAPSHOTS, 10), time.steps)
        steps = {(2 * k * time.steps + count) // (2 * count) for k in range(count)}
    has_bands = "bands" in table and table.read("bands", lambda raw: raw)
    if not isinstance(has_bands, bool) or (has_bands and not table.given.get("probes")):
        raise table.refuse("bands", "must be true or false, and true needs output.probes")
    return Output(
        snapshot_steps=(1,) if time.is_steady else tuple(sorted({0, time.steps, *steps})),
        probes=table.read_each("probes", lambda raw: as_point(table, raw, grid)),
        checkpoint_seconds=table.read("checkpoint_every", parse_duration, "10m"),
        has_bands=has_bands,
        planes=table.read_each("planes", lambda raw: as_plane(table, raw, grid)),
    )
