"""Find a case's text, read it as TOML, and apply overrides."""

import re
import unicodedata
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property, reduce
from operator import getitem
from pathlib import Path
from typing import Any

import tomli

from wsld_mpi import examples
from wsld_mpi.case.expression import suggestion
from wsld_mpi.case.schema import build_setup
from wsld_mpi.case.setup import Document, Setup
from wsld_mpi.case.text import SPACES, decode
from wsld_mpi.errors import InputError

MAX_FILE_BYTES = 1 << 20
_MAX_DOTS_IN_KEY = 100  # the TOML reader's time and memory are quadratic in them
# Overriding a key drops the keys that it stands in place of.
_REPLACES = {
    "times": ("snapshots",),
    "snapshots": ("times",),
    "riesz": ("left", "right"),
}
# A string or a comment of TOML. One that is left open ends with its line, or with the text.
_VERBATIM = re.compile(
    r'("""(?:\\.|[^\\])*?(?:"{3,5}|\\?\Z)|"(?:\\.|[^"\\\n])*"?'
    r"|'''.*?(?:'{3,5}|\Z)|'[^'\n]*'?|#[^\n]*)",
    re.DOTALL,
)


@dataclass(frozen=True)
class Source:
    """A case as it was given, not yet validated."""

    name: str
    folder: Path
    document: Document
    text: str = ""  # of its file, without the overrides
    line_end: str = "\n"

    def build(self) -> Setup:
        return self._setup

    @cached_property
    def _setup(self) -> Setup:
        return build_setup(self.document, self.folder)

    def override(self, settings: Mapping[str, Any]) -> "Source":
        document = self.document
        for key, value in settings.items():
            path = key.split(".")
            if not all(path) or len(path) > 3 + 2 * (path[0] == "species"):
                raise InputError(f"{key}: unknown key; keys are written like x.cells")
            document = _with_value(document, path, value)
            for dropped in _REPLACES.get(path[-1], ()) if path[0] != "define" else ():
                if ".".join([*path[:-1], dropped]) not in settings:
                    reduce(getitem, path[:-1], document).pop(dropped, None)
        return replace(self, document=document)


def load_source(case: str | Path) -> Source:
    """Read a TOML file or, if there is none of that name, a bundled example."""
    path = Path(case)
    try:
        if str(case) in examples.names() and not path.is_file():
            text = examples.text(str(case))
            return Source(str(case), Path.cwd(), read_toml(text, str(case)), text)
        with path.open("rb") as file:
            data = file.read(MAX_FILE_BYTES + 1)
    except FileNotFoundError:
        hint = suggestion(str(case), examples.names()) or "; `examples` lists the bundled ones"
        raise InputError(f"{case}: no such case file or example{hint}") from None
    except OSError as error:
        raise InputError(f"{case}: cannot read the case file: {error.strerror}") from None
    if data.startswith(b"\x89HDF"):
        raise InputError(f"{case}: this is an HDF5 file, not a TOML case file")
    if len(data) > MAX_FILE_BYTES:
        raise InputError(f"{case}: the file is too large: the limit for a case file is 1 MiB")
    text = _with_plain_spaces(decode(data))
    line_end = "\r\n" if b"\r" in data else "\n"
    return Source(path.stem, path.absolute().parent, read_toml(text, str(case)), text, line_end)


def read_toml(text: str, origin: str) -> Document:
    if re.search(rf"\.(?:[^.=,\n#]{{0,200}}\.){{{_MAX_DOTS_IN_KEY}}}", _keys_only(text)):
        raise InputError(f"{origin}: a key is nested too deeply")
    try:
        return tomli.loads(text)
    except RecursionError:
        raise InputError(f"{origin}: lists or tables are nested too deeply") from None
    except ValueError as error:
        raise InputError(f"{origin}: not valid TOML: {error}{_explain(text, error)}") from None


def parse_settings(assignments: list[str]) -> dict[str, Any]:
    """Read KEY=VALUE pairs, where VALUE is TOML or else a plain string."""
    settings: dict[str, Any] = {}
    for assignment in assignments:
        key, equals, text = (part.strip() for part in assignment.partition("="))
        if not equals or not key:
            raise InputError(f"--set {assignment}: expected KEY=VALUE, as in x.cells=512")
        try:
            (settings[key],) = read_toml(_with_plain_spaces(f"value = {text}"), key).values()
        except ValueError:
            settings[key] = text
        if hasattr(settings[key], "isoformat"):  # 01:30:00 is a duration here, not a time of day
            settings[key] = text
    return settings


def _with_plain_spaces(text: str) -> str:
    """Web pages and word processors put in others. Within quotes, one may be part of a name."""
    parts = _VERBATIM.split(text)
    parts[::2] = [part.translate(SPACES) for part in parts[::2]]
    return "".join(parts)


def _keys_only(text: str) -> str:
    return "\n".join(re.split("[=#]", line, maxsplit=1)[0] for line in text.split("\n"))


def _with_value(table: Any, path: list[str], value: Any) -> Document:
    table = dict(table) if isinstance(table, Mapping) else {}
    table[path[0]] = _with_value(table.get(path[0]), path[1:], value) if path[1:] else value
    return table


def _explain(text: str, error: ValueError) -> str:
    """Show the line that TOML refused, and name what a word processor or locale did to it."""
    found = re.search(r"line (\d+)", str(error))
    line = text.split("\n")[int(found.group(1)) - 1 if found else -1]
    code = line.partition("#")[0]
    hint = ""
    if odd := re.search(r"[^\t -~]", code):
        name = unicodedata.name(odd.group(), "a control character").lower()
        hint = f"; replace {odd.group()!r} ({name}) with plain ASCII"
    elif re.search(r"=\s*-?\d+,\d", code):
        hint = "; decimals are written 1.5"
    elif "\\" in code:
        hint = "; write paths with / or in 'single quotes'"
    elif "=" in code and '"' not in code and "overwrite" not in str(error):
        hint = '; expressions and words need "quotes"'
    return f" in {line.strip()[:80]!r}{hint}" if line.strip() else ""
