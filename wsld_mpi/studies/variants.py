"""A case on another grid, or with other steps. Its data is interpolated from the first grid."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from wsld_mpi.case.data.field import DataField
from wsld_mpi.case.fields import Field
from wsld_mpi.case.model import Setup


def on_grid(setup: Setup, cells: Sequence[int]) -> Setup:
    grid = setup.grid
    nodes = [grid.positions(axis, along) for axis, along in enumerate(grid.whole.nodes)]
    placed: dict[Field, Field] = {
        field: replace(field, data=replace(field.data, positions=nodes))
        for field in setup.fields
        if isinstance(field, DataField) and field.data.positions is None
    }

    def with_placed(part: Any) -> Any:
        fields = {name: value for name, value in vars(part).items() if isinstance(value, DataField)}
        return replace(part, **{name: placed.get(field, field) for name, field in fields.items()})

    axes = (replace(a, boundary=tuple(placed.get(f, f) for f in a.boundary)) for a in setup.axes)
    return replace(
        setup,
        grid=replace(grid, cells=tuple(cells)),
        axes=tuple(map(with_placed, axes)),
        problem=with_placed(setup.problem),
        fields=tuple(placed.get(field, field) for field in setup.fields),
    )


def with_time(setup: Setup, **changes: Any) -> Setup:
    return replace(setup, time=replace(setup.time, **changes))


def with_walls(setup: Setup, walls: str) -> Setup:
    return replace(setup, scheme=replace(setup.scheme, walls=walls))
