"""Read typed values from one table of a case, and record what was resolved."""

import math
import numbers
import reprlib
from collections.abc import Callable, Container, Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any, TypeVar

import numpy as np

from wsld_mpi.case.expression import Node, constant, parse, suggestion
from wsld_mpi.case.text import SPACES
from wsld_mpi.errors import InputError

T = TypeVar("T")
REQUIRED: Any = object()


@contextmanager
def naming(key: str) -> Iterator[None]:
    """Put `key`, if there is one, in front of any input error."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{key}: {error}" if key else str(error)) from None


def show(value: Any) -> str:
    return str(value).lower() if isinstance(value, bool) else reprlib.repr(value)


def as_word(raw: Any, words: Sequence[str], defined: Container[str] = ()) -> str | None:
    """Which of `words` is meant, in any letter case. A `defined` name keeps its meaning."""
    text = raw.translate(SPACES).strip() if isinstance(raw, str) else ""
    is_formula = all(name.strip() in defined for name in text.split("-"))
    return text.lower() if text.lower() in words and not is_formula else None


def plain(value: Any) -> Any:
    """A value in the types that TOML has."""
    if isinstance(value, np.ndarray | np.generic):
        return value.tolist()
    if isinstance(value, Path):
        return str(value)
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    if isinstance(value, Mapping):
        return {key: plain(item) for key, item in value.items()}
    is_inexact = isinstance(value, numbers.Real) and type(value) not in (int, bool)
    return float(value) if is_inexact else value


class Table:
    def __init__(self, name: str, given: Any, definitions: dict[str, Node]) -> None:
        if not isinstance(given, Mapping):
            raise InputError(f"{name}: expected a table, as in [{name}], not {show(given)}")
        self.name = name
        self.given = given
        self.definitions = definitions
        self.resolved: dict[str, Any] = {}

    def __contains__(self, key: str) -> bool:
        return key in self.given

    def allow(self, keys: Sequence[str]) -> None:
        for key in self.given:
            if key not in keys:
                hint = suggestion(str(key), keys) or f"; the keys are {', '.join(keys)}"
                raise self.refuse(key, f"unknown key{hint}")

    def full_name(self, key: str) -> str:
        """A table inside a value has no name: the value's key is put in front later."""
        return f"{self.name}.{key}" if self.name else key

    def refuse(self, key: str, reason: str) -> InputError:
        return InputError(f"{self.full_name(key)}: {reason}")

    def read(self, key: str, convert: Callable[[Any], T], default: Any = REQUIRED) -> T:
        raw = self.given.get(key, default)
        if raw is REQUIRED:
            raise self.refuse(key, "is missing")
        with naming(self.full_name(key)):
            value = convert(raw)
        self.resolved[key] = raw
        return value

    def read_each(self, key: str, convert: Callable[[Any], T]) -> tuple[T, ...]:
        """An optional list."""
        return self.read(key, lambda raw: tuple(map(convert, as_list(raw)))) if key in self else ()

    def whole(self, key: str, lowest: int, highest: int, default: Any = REQUIRED) -> int:
        value = self.read(key, self.as_whole, default)
        if not lowest <= value <= highest:
            raise self.refuse(key, f"must be {lowest:,} to {highest:,}, not {value:,.15g}")
        self.resolved[key] = value
        return value

    def text(self, key: str, default: Any = "") -> str:
        if not isinstance(value := self.read(key, lambda raw: raw, default), str | Path):
            raise self.refuse(key, f"expected a name in quotes, not {show(value)}")
        return str(value)

    def choice(self, key: str, options: Sequence[str]) -> str:
        """One of `options`, of which the first is the default."""
        value = self.read(key, lambda raw: raw, options[0])
        if (word := as_word(value, options)) is None:
            listed = ", ".join(f'"{option}"' for option in options)
            hint = suggestion(str(value), options)
            raise self.refuse(key, f"must be one of {listed}, not {show(value)}{hint}")
        self.resolved[key] = word
        return word

    def as_node(self, raw: Any, variables: Sequence[str]) -> Node:
        if isinstance(raw, str):
            node = parse(raw, self.definitions)
        elif isinstance(raw, numbers.Real) and not isinstance(raw, bool):
            is_huge = isinstance(raw, int) and raw.bit_length() > 1023
            node = constant(math.inf if is_huge else float(raw))
        else:
            raise InputError(f"expected a number or an expression, not {show(raw)}")
        require_variables(node, variables)
        if not node.variables and not math.isfinite(node.value):
            raise InputError(f"{show(raw)} is not finite")
        return node

    def as_table(self, raw: Any) -> "Table":
        if not isinstance(raw, Mapping):
            raise InputError(f"expected a table in {{braces}}, not {show(raw)}")
        return Table("", raw, self.definitions)

    def as_number(self, raw: Any) -> float:
        return self.as_node(raw, ()).value

    def as_whole(self, raw: Any) -> int:
        value = self.as_number(raw)
        # An expression such as 1 / 0.1**2 misses its integer by round-off.
        if abs(value - round(value)) > 1e-14 * abs(value):
            raise InputError(f"expected a whole number, not {value!r}")
        return round(value)

    def as_numbers(self, raw: Any, count: int | None = None) -> tuple[float, ...]:
        return tuple(self.as_number(item) for item in as_list(raw, count))


def require_variables(node: Node, variables: Sequence[str]) -> Node:
    if foreign := sorted(node.variables - set(variables)):
        allowed = f"only on {', '.join(variables)}" if variables else "on no variable"
        may_be_series = "t" in variables and node.data and node.variables == {"x"}
        hint = '. If its data is a series in time, add along = "t"' if may_be_series else ""
        raise InputError(f"depends on {', '.join(foreign)}, but may depend {allowed} here{hint}")
    return node


def as_list(raw: Any, count: int | None = None) -> list[Any]:
    if not isinstance(raw, list | tuple) and not (isinstance(raw, np.ndarray) and raw.ndim):
        raise InputError(f"expected a list in [brackets], not {show(raw)}")
    if count is not None and len(raw) != count:
        raise InputError(f"expected a list of {count}, not {show(raw)}")
    return list(raw)
