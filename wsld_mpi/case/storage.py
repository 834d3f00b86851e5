"""Read a case's capacity and its storage zones."""

from typing import Any

from wsld_mpi.case.field_reader import FieldReader
from wsld_mpi.case.fields import Field, Formula
from wsld_mpi.case.setup import Time, Zone
from wsld_mpi.case.table import Table
from wsld_mpi.errors import InputError


def read_capacity(table: Table, fields: FieldReader) -> Field | None:
    """None if it is 1."""
    if "capacity" not in table:
        return None
    capacity = fields.read(table, "capacity", fields.grid.names)
    if (number := _number(capacity)) <= 0:
        raise table.refuse("capacity", f"must be above 0, not {number:g}")
    return None if number == 1 else capacity


def read_storage(table: Table, fields: FieldReader, time: Time) -> tuple[Zone, ...]:
    resolved = []

    def as_zone(raw: Any) -> Zone:
        zone = table.as_table(raw)
        resolved.append(zone.resolved)
        return _read_zone(zone, fields, table.full_name("storage"))

    zones = table.read_each("storage", as_zone)
    if zones and time.alpha < 1:
        raise table.refuse(
            "storage",
            "cannot go with time.alpha below 1, which is a storage of its own. Leave time.alpha "
            "out, and add a zone with a power in its place",
        )
    if zones:
        table.resolved["storage"] = resolved
    return zones


def _read_zone(zone: Table, fields: FieldReader, owner: str) -> Zone:
    def field(key: str, may_be_negative: bool = False) -> Field:
        found = fields.read_within(owner, zone, key, fields.grid.names)
        if _number(found) < 0 and not may_be_negative:
            raise zone.refuse(key, f"must be 0 or more, not {_number(found):g}")
        return found

    def rate(key: str) -> float:
        if (number := zone.read(key, zone.as_number, 0)) < 0:
            raise zone.refuse(key, f"must be 0 or more, not {number:g}")
        return number

    zone.allow(("capacity", "rate", "power", "tempering", "initial", "decay"))
    if "capacity" not in zone:
        raise zone.refuse("capacity", "is missing")
    if ("rate" in zone) == ("power" in zone):
        raise InputError(f"a zone has either a rate or a power{', not both' * ('rate' in zone)}")
    capacity, exchange, power, tempering = field("capacity"), None, 0.0, 0.0
    if "rate" in zone:
        if "tempering" in zone:
            raise zone.refuse("tempering", "goes only with a power, not with a rate")
        exchange = field("rate")
    else:
        power, tempering = zone.read("power", zone.as_number), rate("tempering")
        if not 0 < power < 1:
            raise zone.refuse("power", f"must lie between 0 and 1, not {power:g}")
    initial = field("initial", may_be_negative=True)
    return Zone(capacity, exchange, power, tempering, initial, rate("decay"))


def _number(field: Field) -> float:
    """NaN if it varies."""
    return field.node.value if isinstance(field, Formula) else float("nan")
