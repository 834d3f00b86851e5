"""Make a field of whatever a case gives for it."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from wsld_mpi.case.data.field import DataField
from wsld_mpi.case.data.files import array_data, open_data
from wsld_mpi.case.fields import Computed, Field, Formula, Function
from wsld_mpi.case.table import Table
from wsld_mpi.grid import Grid


class FieldReader:
    def __init__(self, grid: Grid, folder: Path) -> None:
        self.grid = grid
        self.seen: list[Field] = []
        self._folder = folder
        self._variables = (*grid.names, "t")

    def read(self, table: Table, key: str) -> Field:
        field = table.read(key, lambda raw: self.convert(table, key, raw), 0)
        table.resolved[key] = storable(table.resolved[key])
        return field

    def convert(self, table: Table, key: str, raw: Any) -> Field:
        if isinstance(raw, Mapping):
            data = open_data(table.as_table(raw), self._folder, self.grid.dimension)
        elif isinstance(raw, np.ndarray):
            data = array_data(raw)
        else:
            return self._computed(table, key, raw, self._variables)
        self.seen.append(DataField.on(self.grid, table.full_name(key), data))
        return self.seen[-1]

    def read_reaction(self, table: Table) -> Computed | None:
        field = self.read_computed(table, "reaction", (*self._variables, "u"))
        return None if field.is_zero else field

    def read_computed(self, table: Table, key: str, variables: Sequence[str]) -> Computed:
        field = table.read(key, lambda raw: self._computed(table, key, raw, variables))
        table.resolved[key] = storable(table.resolved[key])
        return field

    def read_rate(self, well: Table) -> Computed:
        field = replace(self.read_computed(well, "rate", ["t"]), key="problem.wells: rate")
        self.seen[-1] = field
        return field

    def _computed(self, table: Table, key: str, raw: Any, variables: Sequence[str]) -> Computed:
        field: Computed
        if callable(raw):
            field = Function.of(table.full_name(key), raw, variables)
        else:
            node = table.as_node(raw, variables)
            field = Formula(table.full_name(key), node.variables, node)
        self.seen.append(field)
        return field


def storable(raw: Any) -> Any:
    """What stands in the stored case for a value that TOML cannot hold."""
    if isinstance(raw, np.ndarray):
        return {"python": "array"}
    return {"python": getattr(raw, "__name__", "function")} if callable(raw) else raw
