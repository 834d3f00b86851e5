"""Write a changed case as its author would: with the comments and the layout kept."""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import tomli
import tomlkit

from wsld_mpi.case.source import Source
from wsld_mpi.case.writing import as_toml


def rewritten(source: Source, folder: Path) -> str:
    """The text of `source` with its overrides, for a file in `folder`."""
    wanted = {
        name: {key: _moved(value, source.folder, folder) for key, value in table.items()}
        for name, table in source.document.items()
    }
    try:
        layout = tomlkit.parse(source.text)
        _update(layout, tomli.loads(source.text), wanted)
        if tomli.loads(text := tomlkit.dumps(layout)) == wanted:
            return text
    except (ValueError, tomlkit.exceptions.TOMLKitError):
        pass  # syntax that is newer than tomlkit must not cost the values
    return as_toml(wanted)


def _moved(value: Any, old: Path, new: Path) -> Any:
    """With each data file's path leading from the folder `new`."""
    if isinstance(value, list):
        return [_moved(item, old, new) for item in value]
    if not isinstance(value, Mapping):
        return value
    moved = {key: _moved(item, old, new) for key, item in value.items()}
    name = value.get("file")
    if name and not Path(name).expanduser().is_absolute() and old.resolve() != new.resolve():
        path = old / name
        moved["file"] = os.path.relpath(path.parent.resolve() / path.name, new.resolve())
    return moved


def _update(layout: Any, old: Any, new: Any) -> None:
    """Touch only the values that differ."""
    keys: Any = range(len(new))
    if isinstance(new, dict):
        keys = list(new)
        for key in old.keys() - new.keys():
            del layout[key]
    for key in keys:
        before: Any = old.get(key) if isinstance(old, dict) else old[key]
        after = new[key]
        are_tables = isinstance(before, dict) and isinstance(after, dict)
        are_lists = isinstance(before, list) and isinstance(after, list)
        if are_tables or (are_lists and len(before) == len(after)):
            _update(layout[key], before, after)
        elif before != after:
            layout[key] = after
