"""Make a field of whatever a case gives for it."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from wsld_mpi.case.data.dataset import Data
from wsld_mpi.case.data.formats.objects import is_data_object
from wsld_mpi.case.data.interpolation import as_node
from wsld_mpi.case.data.reading import read_data
from wsld_mpi.case.expression import Node, variable
from wsld_mpi.case.fields import Field, Formula, Function
from wsld_mpi.case.setup import Time
from wsld_mpi.case.table import Table, require_variables
from wsld_mpi.grid import Grid


class FieldReader:
    def __init__(self, grid: Grid, time: Time, folder: Path, unknowns: Sequence[str]) -> None:
        """`unknowns` are the names that a reaction may use."""
        self.grid = grid
        self.own = Formula("u", frozenset("u"), variable("u"))  # the unknown, for pointwise terms
        self.seen: list[Field] = []
        self.data: list[Data] = []
        self._time, self._folder, self._unknowns = time, folder, unknowns
        self._variables = (*grid.names, "t")
        self._owner = ""  # the key of the list whose entries are being read

    def read(self, table: Table, key: str, variables: Sequence[str] = ()) -> Field:
        field = table.read(key, lambda raw: self.convert(table, key, raw, variables), 0)
        table.resolved[key] = storable(table.resolved[key])
        return field

    def convert(self, table: Table, key: str, raw: Any, variables: Sequence[str] = ()) -> Field:
        """`variables` are those that it may use, if not the axes and t."""
        name, variables = table.full_name(key), variables or self._variables
        if callable(raw):
            self.seen.append(Function.of(name, raw, variables))
        else:
            node = self.as_node(table, key, raw, variables)
            self.seen.append(Formula(name, node.variables, node))
        return self.seen[-1]

    def as_node(self, table: Table, key: str, raw: Any, variables: Sequence[str]) -> Node:
        if not is_data(raw):
            return table.as_node(raw, variables)
        given = table.as_table(raw if isinstance(raw, Mapping) else {"data": raw})
        where = self._folder, self.grid, self._time
        name = table.full_name(key) if table.name else self._owner
        self.data.append(read_data(name, given, *where, is_signal=[*variables] == ["t"]))
        return require_variables(as_node(self.data[-1]), variables)

    def read_pointwise(self, table: Table, key: str) -> Field:
        """A field that may also use the unknowns."""
        return self.read(table, key, (*self._variables, *self._unknowns))

    def read_within(self, owner: str, entry: Table, key: str, variables: Sequence[str]) -> Field:
        """Of an entry in the list `owner`."""
        self._owner = owner
        self.seen[-1] = replace(self.read(entry, key, variables), key=f"{owner}: {key}")
        return self.seen[-1]


def is_data(raw: Any) -> bool:
    return isinstance(raw, Mapping) or is_data_object(raw)


def storable(raw: Any) -> Any:
    """What stands in the stored case for a value that TOML cannot hold."""
    if isinstance(raw, Mapping):
        return {key: storable(item) for key, item in raw.items()}
    if isinstance(raw, list | tuple):
        return [*map(storable, raw)]
    if is_data_object(raw):
        return {"python": "array"}
    return {"python": getattr(raw, "__name__", "function")} if callable(raw) else raw
