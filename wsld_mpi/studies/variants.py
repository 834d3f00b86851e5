"""A case on another grid, or with other steps. Its data is interpolated from the first grid."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from wsld_mpi.case.model import Setup


def on_grid(setup: Setup, cells: Sequence[int]) -> Setup:
    return replace(setup, grid=replace(setup.grid, cells=tuple(cells)))


def with_time(setup: Setup, **changes: Any) -> Setup:
    return replace(setup, time=replace(setup.time, **changes))


def with_walls(setup: Setup, walls: str) -> Setup:
    return replace(setup, scheme=replace(setup.scheme, walls=walls))
