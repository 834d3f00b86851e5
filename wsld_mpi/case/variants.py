"""A case on another grid, or with other steps. Its data is interpolated from the first grid."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from wsld_mpi.case.setup import Setup

TOLERANCE_PER_OCTAVE = 8  # this much more lets a step of order 2 be twice as long


def on_grid(setup: Setup, cells: Sequence[int]) -> Setup:
    return replace(setup, grid=replace(setup.grid, cells=tuple(cells)))


def with_time(setup: Setup, **changes: Any) -> Setup:
    return replace(setup, time=replace(setup.time, **changes))


def with_walls(setup: Setup, walls: str) -> Setup:
    return replace(setup, scheme=replace(setup.scheme, walls=walls))


def doubled(setup: Setup, fewest_steps: int = 0) -> Setup:
    """With twice the cells, and steps half as long."""
    time, finer = setup.time, on_grid(setup, [2 * n for n in setup.grid.cells])
    tolerance = time.tolerance and time.tolerance / TOLERANCE_PER_OCTAVE
    return with_time(finer, steps=max(2 * time.steps, fewest_steps), tolerance=tolerance)
