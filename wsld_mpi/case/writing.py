"""A case as TOML, as compact as a person would write it: a line for each key."""

from collections.abc import Mapping
from typing import Any

import tomli_w

_WIDTH = 100


def as_toml(document: Mapping[str, Mapping[str, Any]]) -> str:
    """Data stays in its place in [define], where the order of the names matters."""
    tables: dict[str, Mapping[str, Any]] = {}
    for name, table in document.items():
        own = {f"species.{_key(key)}": table[key] for key in table} if name == "species" else {}
        tables |= own or {name: table}
    return "\n".join(
        f"[{name}]\n" + "".join(f"{_entry(key, value)}\n" for key, value in table.items())
        for name, table in tables.items()
    )


def _entry(key: str, value: Any) -> str:
    line = _pair(key, value)
    if len(line) <= _WIDTH or not isinstance(value, list):
        return line
    rows = ["   "]
    for item in map(_inline, value):
        if rows[-1].strip() and len(rows[-1]) + len(item) + 2 > _WIDTH:
            rows.append("   ")
        rows[-1] += f" {item},"
    return "\n".join([_pair(key, []).removesuffix("]"), *rows, "]"])


def _pair(key: str, value: Any) -> str:
    return f"{_key(key)} = {_inline(value)}"


def _key(key: str) -> str:
    return tomli_w.dumps({key: 0}).removesuffix(" = 0\n")


def _inline(value: Any) -> str:
    if isinstance(value, Mapping):
        return f"{{ {', '.join(_pair(*each) for each in value.items())} }}"
    if isinstance(value, list | tuple):
        return f"[{', '.join(map(_inline, value))}]"
    return tomli_w.dumps({"v": value}).removeprefix("v = ").removesuffix("\n")
