"""Read `output.planes`, and refuse those through which no flux can be counted."""

from typing import Any

from wsld_mpi.case.setup import Plane, Setup
from wsld_mpi.case.table import Table
from wsld_mpi.errors import InputError
from wsld_mpi.grid import Grid
from wsld_mpi.units import range_text, text_outside


def as_plane(table: Table, raw: Any, grid: Grid) -> Plane:
    entry = table.as_table(raw)
    entry.allow(grid.names)
    if len(entry.given) != 1:
        raise InputError("a plane lies across one axis, as in { x = 80 }")
    (name,) = entry.given
    axis, at = grid.names.index(name), entry.read(name, table.as_number)
    ends = grid.ranges[axis]
    if not ends[0] <= at <= ends[1]:
        raise InputError(
            f"{name} = {text_outside(at, ends)} lies outside the domain, {range_text(ends)}"
        )
    return Plane(axis, at)


def require_fluxes(setup: Setup) -> None:
    for plane in setup.output.planes:
        if setup.problem.laplacian:
            raise InputError(
                "output.planes: [laplacian] has no flux along an axis. Take output.probes, or "
                "riesz on each axis in its place"
            )
        if not (axis := setup.axes[plane.axis]).is_conservative:
            raise InputError(
                f'output.planes: only the flux form has a flux; write {axis.name}.form = "flux"'
            )
