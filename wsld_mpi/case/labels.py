"""Read the table [units], and find the date of t = 0."""

from collections.abc import Mapping, Sequence
from itertools import pairwise

from wsld_mpi.case.data.dates import seconds_in
from wsld_mpi.case.table import Table, show
from wsld_mpi.errors import InputError
from wsld_mpi.labels import KEYS, SECONDS, Clock

_LONGEST = 40  # letters; more would not fit beside an axis


def read_units(table: Table, species: Sequence[str], clock: Clock | None) -> None:
    """A species may have a unit of its own."""
    table.allow([*KEYS, *species])
    for key in table.given:
        text = table.read(key, lambda raw: raw)
        if not (isinstance(text, str) and text.isprintable() and len(text) <= _LONGEST):
            raise table.refuse(key, f'expected a short text such as "m", not {show(text)}')
    if " since " in table.given.get("time", "").lower():  # readers would take t for dates
        raise table.refuse("time", 'give only the unit, such as "h"')
    if clock:
        require_same_unit(table.given, clock)


def require_same_unit(units: Mapping[str, str], clock: Clock) -> None:
    if seconds_in(units.get("time", "")) not in (None, SECONDS[clock.unit]):
        raise InputError(f'units.time: is "{units["time"]}", but dates count in "{clock.unit}"')


def common_clock(clocks: Sequence[Clock]) -> Clock | None:
    """None if they disagree: t then stands for no one date."""
    for one, other in pairwise(clocks):
        if one.unit != other.unit or one._replace(is_given=False).differs_by_chance(other):
            return None
    return clocks[0] if clocks else None
