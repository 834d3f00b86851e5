"""An array as its file has it, and what a case asks of it."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

from wsld_mpi.case.data.dates import Dates
from wsld_mpi.errors import InputError
from wsld_mpi.grid import Array

# One rank reads all values once, for the digest that a resumed run compares. These take minutes.
MAX_VALUES = 10**10
MAX_POSITIONS = 10**8  # along one axis; every rank holds them

Index = tuple[slice, ...]


@dataclass(frozen=True)
class Dimension:
    size: int
    name: str = ""
    axis: str | None = None  # x, y, z or t, where the file tells
    positions: Array | Dates | None = None
    bounds: Array | Dates | None = None  # of its cells, or of the outermost, where the file tells
    is_hint: bool = False  # its positions may be in other units, and count only if they fit
    seconds: float | None = None  # in a unit of its times, where the file tells


@dataclass(frozen=True)
class Stored:
    dimensions: tuple[Dimension, ...]
    read: Callable[[Index], Any]
    attributes: Mapping[str, Any] = field(default_factory=dict)  # as in the CF conventions
    has_usual_order: bool = True  # whether dimensions that do not tell their axis are [z, y, x]
    is_arranged: bool = False  # whether `along` has been applied already
    is_result: bool = False
    describe_gap: Callable[[tuple[int, ...]], str] | None = None  # by its line, in a text

    @classmethod
    def in_memory(cls, values: Array, dimensions: Sequence[Dimension], **more: Any) -> "Stored":
        return cls(tuple(dimensions), values.__getitem__, **more)


@dataclass(frozen=True)
class Request:
    axes: tuple[str, ...]  # the case's own
    along: str = ""
    dataset: str = ""
    column: str = ""
    time_column: str = ""
    date_order: str = ""
    has_time_unit: bool = False
    is_signal: bool = False  # only a series in time would do
    curves: int = 0  # the columns of values that a fit expects


def require_real(dtype: Any) -> None:
    if getattr(dtype, "kind", "O") not in "fiub":
        raise InputError(f"the array must hold real numbers, not {dtype}")


def require_size(shape: Sequence[int], kind: str, most: int = MAX_VALUES) -> None:
    if math.prod(shape) > most or max(shape, default=0) > MAX_POSITIONS:
        raise InputError(
            f"the array of shape {tuple(shape)} is too large: the limit for {kind} is {most:,} "
            f"values, and {min(most, MAX_POSITIONS):,} along an axis. Crop it to the domain"
        )


def choose_dataset(wanted: str, candidates: Sequence[str]) -> str:
    """The only one, where none is named. A name that is not there has been tried already."""
    if not wanted and len(candidates) == 1:
        return candidates[0]
    problem = f"has no dataset {wanted!r}" if wanted else 'needs dataset = "…"'
    raise InputError(f"{problem}; it holds {', '.join(candidates[:10]) or 'no array of numbers'}")
