"""Read the table of one axis."""

import math
from dataclasses import replace
from functools import partial
from typing import Any

from wsld_mpi.case.boundary import read_ends, read_far_ends
from wsld_mpi.case.field_reader import FieldReader
from wsld_mpi.case.setup import Axis, Setup
from wsld_mpi.case.table import REQUIRED, Table
from wsld_mpi.errors import InputError
from wsld_mpi.operators.dispersion import MOST_TEMPERING
from wsld_mpi.operators.stability import is_unstably_tempered
from wsld_mpi.units import position_text

MAX_CELLS = 1 << 40
_FEWEST_FLUX_CELLS = 4
_ADVISED_TEMPERING = 0.25  # λh at which the symbol of order 4 is right to 1% on long waves


def read_extent(table: Table) -> tuple[tuple[float, float], int]:
    lower, upper = table.read("range", lambda raw: table.as_numbers(raw, 2))
    if not lower < upper:
        given = f"[{position_text(lower, upper)}, {position_text(upper, lower)}]"
        raise table.refuse("range", f"the lower end must come first, not {given}")
    cells = table.whole("cells", 2, MAX_CELLS)
    spacing = (upper - lower) / cells
    if not 1e-100 < spacing < 1e100 or spacing < 4 * math.ulp(max(abs(lower), abs(upper))):
        raise table.refuse("range", f"a cell of width {spacing:g} is beyond double precision here")
    return (lower, upper), cells


def read_axis(table: Table, form: str, fields: FieldReader) -> Axis:
    needs_alpha = any(key in table for key in ("alpha", "left", "right", "riesz"))
    alpha = table.read("alpha", table.as_number, REQUIRED if needs_alpha else 2)
    if not 1 < alpha <= 2:
        raise table.refuse("alpha", f"must be above 1 and at most 2, not {alpha:g}")
    tempering: tuple[float, ...] = (0.0, 0.0)
    if "tempering" in table:
        tempering = table.read("tempering", partial(_as_rates, table))
    if "riesz" in table:
        if "left" in table or "right" in table:
            raise table.refuse("riesz", "replaces left and right; give only one or the other")
        left = right = fields.read(table, "riesz")
        scale = -1 / (2 * math.cos(math.pi * alpha / 2))
    else:
        left, right, scale = fields.read(table, "left"), fields.read(table, "right"), 1.0
    velocity = fields.read(table, "velocity")
    ends = *read_ends(table, fields), read_far_ends(table)
    axis = Axis(table.name, alpha, tempering, left, right, scale, velocity, form, *ends)
    if (
        axis.is_conservative
        and not axis.is_periodic
        and table.resolved["cells"] < _FEWEST_FLUX_CELLS
    ):
        raise table.refuse("cells", f"the flux form needs at least {_FEWEST_FLUX_CELLS}")
    return axis


def _as_rates(table: Table, raw: Any) -> tuple[float, ...]:
    """One for both sides, or a pair."""
    is_pair = isinstance(raw, list | tuple) or getattr(raw, "ndim", 0) > 0
    rates = table.as_numbers(raw if is_pair else [raw, raw], 2)
    if min(rates) < 0:
        raise InputError(f"must be 0 or more, not {min(rates):g}")
    return rates


def require_resolved_tempering(setup: Setup, axis: int, table: Table) -> None:
    dispersion, shifts = setup.dispersion(axis), setup.scheme.shifts
    rate = dispersion.tempering
    if rate > MOST_TEMPERING:
        problem = f"above {MOST_TEMPERING} the grid cannot resolve where the tail is cut off"
    elif is_unstably_tempered(shifts, dispersion):
        problem = f"{shifts} is unstable with it at alpha = {dispersion.alpha:g}"
    else:
        return
    factor = max(2, min(rate, MAX_CELLS) / _ADVISED_TEMPERING)
    while is_unstably_tempered(
        shifts, replace(dispersion, rates=(min(rate / factor, _ADVISED_TEMPERING),) * 2)
    ):
        factor *= 2
    cells = math.ceil(factor * setup.grid.cells[axis])
    raise table.refuse(
        "tempering",
        f"times the cell width is {rate:.3g}, and {problem}. Take {table.name}.cells = {cells} "
        "or more, or less tempering",
    )
