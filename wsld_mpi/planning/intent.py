"""Warnings of data and functions that are valid, but likely not read as they were meant."""

import inspect
from itertools import combinations

import h5py
import tomli

from wsld_mpi.case.fields import Function
from wsld_mpi.case.schema import stored_time
from wsld_mpi.case.setup import Setup
from wsld_mpi.hdf5 import open_for_reading
from wsld_mpi.results.records import entry_of
from wsld_mpi.units import text_within


def constant_at_walls(setup: Setup) -> list[str]:
    """Warnings of ends whose datum is taken along their axis, where a series was meant."""
    warnings = []
    for axis, walls in zip(setup.axes, setup.grid.ranges, strict=True):
        for field, wall in zip(axis.boundary, walls, strict=True):
            place = f"{axis.name} = {text_within(wall, walls)}"
            taken = f"is taken at the wall's {place}, so it is a constant"
            if field.variables != {axis.name}:
                continue
            if isinstance(field, Function) and not inspect.isfunction(field.function):
                warnings.append(
                    f"{field.key}: the function's parameter is named {axis.name}. It {taken}. For "
                    "a value in time, write lambda t: f(t)"
                )
            elif any(data.stored.is_arranged for data in field.data):
                warnings.append(
                    f"{field.key}: its table is read as a profile along {axis.name}. It {taken}. "
                    'For a series in time, add along = "t"'
                )
    return warnings


def ends_at_the_box(setup: Setup) -> list[str]:
    """A note: the fractional Laplacian sees beyond the box, where only a constant can hold."""
    has_walls = len(setup.grid.periodic) < setup.grid.dimension
    return [
        f"{field.key} varies in space, so it holds only within the box. On its ends and beyond "
        "them, [laplacian] takes u as 0"
        for field in setup.problem.outside
        if setup.problem.laplacian and has_walls and field.variables - {"t"}
    ]


def unequal_clocks(setup: Setup) -> list[str]:
    """Two loggers seldom start together, but each one's first row is t = 0 by default."""
    dated = [(data.key, data.clock) for data in setup.data if data.clock]
    for (key, one), (other_key, other) in combinations(dated, 2):
        if one.unit != other.unit:
            return [
                f't is in "{one.unit}" for {key}, but in "{other.unit}" for {other_key}. Give both '
                "the same time_unit: that of the case's t, whatever the file's spacing"
            ]
        if one.differs_by_chance(other):
            return [
                f"t = 0 is {one.origin} for {key}, but {other.origin} for {other_key}. Give both "
                "an origin"
            ]
    return []


def lost_zones(setup: Setup) -> list[str]:
    """A snapshot holds only u, so a run cannot go on from it where the other one had memory."""
    for data in setup.problem.initial.data:
        if data.path and h5py.is_hdf5(data.path):
            with open_for_reading(data.path) as file:
                is_result = "wsld_mpi_version" in file.attrs
                has_zones = is_result and any(
                    entry_of(name, "diagnostics/stored") in file
                    for name in file.attrs.get("species", [""])
                )
                has_memory = is_result and stored_time(tomli.loads(file.attrs["case"])).alpha < 1
            if has_zones or has_memory:
                what = "its storage zones held" if has_zones else "its time.alpha remembered"
                return [
                    f"problem.initial: {data.name} holds only u, so what {what} is lost. To go on "
                    "with that run, run it again with a later time.end"
                ]
    return []
