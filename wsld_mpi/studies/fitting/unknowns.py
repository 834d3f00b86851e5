"""The numbers that a fit varies."""

import math
import numbers
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from wsld_mpi.case.expression import NAME, suggestion
from wsld_mpi.case.source import Source
from wsld_mpi.case.table import show
from wsld_mpi.errors import InputError
from wsld_mpi.grid import Array


@dataclass(frozen=True)
class Unknowns:
    sources: Sequence[Source]  # each has the names that it defines
    names: tuple[str, ...]
    start: Array
    bounds: Array  # (unknowns, 2): the user's, or infinite

    def defined_in(self, source: Source) -> list[int]:
        return [k for k, name in enumerate(self.names) if name in source.document.get("define", {})]

    def cases_at(self, values: Array) -> list[Source]:
        return [
            source.override(
                {f"define.{self.names[k]}": float(values[k]) for k in self.defined_in(source)}
            )
            for source in self.sources
        ]


def read_unknowns(sources: Sequence[Source], vary: Any) -> Unknowns:
    """`vary` is a list of names, or a mapping from names to (low, high). None is no bound."""
    names = tuple([vary] if isinstance(vary, str) else vary)
    if not names:
        raise InputError("vary: name at least one number of [define]")
    tables = [t for each in sources for key, t in each.document.items() if key != "fitted"]
    used = {name for text in _texts(tables) for name in NAME.findall(text)}
    start, bounds = [], []
    for name in names:
        holders = [each for each in sources if name in each.document.get("define", {})]
        value, *_ = (_starting_value(each, name) for each in holders or sources)
        if names.count(name) > 1:
            raise InputError(f"vary {name}: is named twice")
        if name not in used:
            raise InputError(f'vary {name}: the case never uses it. Use it, as in left = "{name}"')
        low, high = as_bounds(f"vary {name}", vary[name] if isinstance(vary, Mapping) else None)
        if not low <= value <= high:
            raise InputError(
                f"vary {name}: starts at {value:.15g}, outside its bounds {low:.15g} to "
                f"{high:.15g}. Change the bounds, or define.{name}"
            )
        start.append(value)
        bounds.append((low, high))
    return Unknowns(sources, names, np.array(start), np.array(bounds))


def _starting_value(source: Source, name: Any) -> float:
    defined = source.document.get("define", {})
    if name not in defined:
        hint = suggestion(str(name), defined) or (
            '. Give the number a name there, as in a = 1.5, and use that, as in alpha = "a"'
        )
        raise InputError(f"vary {name}: is not in [define]{hint}")
    try:
        return float(defined[name] if isinstance(defined[name], numbers.Real | str) else "")
    except ValueError:
        raise InputError(
            f"vary {name}: must be a plain number in [define], not {show(defined[name])}"
        ) from None


def as_bounds(key: str, given: Any) -> tuple[float, float]:
    try:
        low, high = (None, None) if given is None else given
        low, high = (
            float(-math.inf if low is None else low),
            float(math.inf if high is None else high),
        )
    except (TypeError, ValueError):
        raise InputError(f"{key}: expected bounds (low, high), not {show(given)}") from None
    if not low < high:
        raise InputError(
            f"{key}: the lower bound must be below the upper, not {low:.15g}:{high:.15g}"
        )
    return low, high


def _texts(value: Any) -> Iterator[str]:
    if isinstance(value, str):
        yield value
    elif isinstance(value, Mapping | list | tuple):
        for item in value.values() if isinstance(value, Mapping) else value:
            yield from _texts(item)
