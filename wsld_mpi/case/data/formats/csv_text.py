"""The lines and cells of a table in text, in whichever dialect it was saved."""

import csv
import re
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from wsld_mpi.case.text import SPACES, decode
from wsld_mpi.errors import InputError

MAX_BYTES = 64 << 20
_GROUP_MARKS = {".": ", '’", ",": ". '’"}  # by the decimal mark
_NUMBERS = {
    mark: re.compile(
        rf"[-+]?(?:[0-9]+[{mark}]?[0-9]*|[{mark}][0-9]+)(?:[eEdD][-+]?[0-9]+)?"
        rf"|[-+]?[1-9][0-9]{{0,2}}([{groups}])[0-9]{{3}}(?:\1[0-9]{{3}})*(?:[{mark}][0-9]+)?"
    )
    for mark, groups in _GROUP_MARKS.items()
}
_AS_PYTHON = {mark: str.maketrans(f"{mark}dD", ".ee", _GROUP_MARKS[mark]) for mark in ".,"}
COMMENT = re.compile(r"\s*#(?!N/A|NV\b|[A-Z/0]+[!?]|##+[,;\t])")  # not a spreadsheet's #DIV/0!
MISSING_WORDS = ("", "n/a", "na", "nan", "null", "none", "#n/a", "#nv", "?", "-")
_SAMPLED_LINES = 500
_DOUBTFUL = re.compile(r"[-+]?[1-9][0-9]{0,2}[.,][0-9]{3}")  # about 1, or about 1000
_OPEN_CELL = re.compile(r'(?:^|[,;\t])"(?:[^",;\t][^"]{0,500})?$')
_STARTS_ROW = re.compile(r'\s*"?[-+.]?[0-9]')
_UNIT = re.compile(r" *(\([^()]*\)|\[[^][]*\])")
_TYPOGRAPHY = SPACES | {ord("−"): "-", ord("–"): "-"}

Line = tuple[int, str]  # with its number in the file
Row = tuple[int, list[str]]
Cells = list[tuple[int, str]]  # of one column, with their line numbers


@dataclass(frozen=True)
class Dialect:
    delimiter: str
    decimal: str
    has_groups: bool = False  # so that even 1,250 is a thousand beside decimal points
    remarks: frozenset[int] = frozenset()  # columns of text, which are passed over

    def cells(self, text: str) -> list[str]:
        if self.delimiter == " ":
            text = " ".join(text.split())
        try:
            (row,) = csv.reader([text], delimiter=self.delimiter, skipinitialspace=True)
        except csv.Error:
            return [text]
        cells = [cell.strip() for place, cell in enumerate(row) if place not in self.remarks]
        while cells and not cells[-1]:
            cells.pop()
        return cells

    def names(self, text: str) -> list[str]:
        """The cells of a header, which may be a comment. A unit in brackets is no column."""
        is_counter = self.delimiter in ",;" and text.startswith(f"#{self.delimiter}")
        text = text.lstrip(" #%" if COMMENT.match(text) and not is_counter else " %")
        if self.delimiter == " " or len(self.cells(text)) != len(self.cells(without_units(text))):
            text = without_units(text)
        return self.cells(text)

    def is_number(self, cell: str) -> bool:
        if not (found := _NUMBERS[self.decimal].fullmatch(cell)) or not found[1]:
            return bool(found)
        # 0,5 100,5 is two numbers with a space between them, and not three with commas.
        is_split = found[1] == " " and self.delimiter == "," and self.decimal not in cell
        return not is_split and (self.has_groups or not _DOUBTFUL.fullmatch(cell))

    def is_data(self, cells: list[str]) -> bool:
        return len(cells) > 1 and all(map(self.is_number, cells))

    def number(self, line: int, cell: str) -> float:
        if not self.is_number(cell):
            found = f"{cell[:40]!r} is not a number like the others" if cell else "a cell is empty"
            raise InputError(f"line {line}: {found}")
        value = float(cell.translate(_AS_PYTHON[self.decimal]))
        if abs(value) == float("inf"):
            raise InputError(f"line {line}: is not finite")
        return value

    def value(self, line: int, cell: str) -> float:
        """NaN where it is missing."""
        return float("nan") if cell.lower() in MISSING_WORDS else self.number(line, cell)


# Of those that fit equally well, the first is taken.
DIALECTS = [Dialect(d, mark, more) for d in ",;\t |" for more in (False, True) for mark in ".,"]


def read_lines(path: Path) -> list[Line]:
    """Those that are not blank."""
    if path.stat().st_size > MAX_BYTES:
        raise InputError("the limit for a CSV file is 64 MiB; save larger data as .npy or HDF5")
    text = decode(path.read_bytes()).translate(_TYPOGRAPHY)
    lines: list[Line] = []
    for number, line in enumerate(text.split("\n"), 1):
        # A quoted cell may hold line breaks. A row of numbers is never taken for a part of one.
        last = lines[-1][1] if lines else ""
        if last.count('"') % 2 and _OPEN_CELL.search(last) and not _STARTS_ROW.match(line):
            lines[-1] = lines[-1][0], f"{last} {line}"
        elif line.strip(' \t,;|"'):
            lines.append((number, line))
    return lines


def sample_of(lines: list[Line]) -> list[Line]:
    return lines[:_SAMPLED_LINES] + lines[_SAMPLED_LINES:][-_SAMPLED_LINES:]


def without_units(text: str) -> str:
    return _UNIT.sub("", text)


def looks_numeric(cell: str) -> bool:
    return any(pattern.fullmatch(cell) for pattern in _NUMBERS.values())


def is_units(cells: Sequence[str]) -> bool:
    """A pure number's unit may be written 1 or -, but a broken row must not pass for units."""
    words = [cell for cell in cells if cell not in ("", "1", "-")]
    is_broken = any(
        cell.lower() in MISSING_WORDS or looks_numeric(cell) or re.search(r"^#|\d[-/.,:]\d", cell)
        for cell in words
    )
    return not is_broken and (cells[:1] != ["1"]) and (bool(words) or "1" not in cells)


def columns_named(wanted: str, names: Sequence[str]) -> list[int]:
    """As written, or else regardless of case and spaces, or else of units too."""

    def plain(name: str) -> str:
        return " ".join(name.casefold().split())

    for form in (str, plain, lambda name: plain(without_units(name))):
        if found := [place for place, name in enumerate(names) if form(name) == form(wanted)]:
            return found
    return []


def find_column(wanted: str, header: Row) -> int:
    number, names = header
    found = columns_named(wanted, names)
    if len(found) != 1:
        listed = f"line {number} names {', '.join(map(repr, names[:12]))}"
        problem = f"{len(found) or 'no'} columns are named {wanted!r}"
        raise InputError(f"{problem}; {listed if names else 'the file has no header'}")
    return found[0]


def refuse_thousands(cells: Cells, dialect: Dialect, doubts_points: bool = False) -> None:
    """Unless one of the numbers shows what its mark means. A lone point usually is a decimal."""
    for mark, name in (",", "comma"), (".", "point"):
        marked = [(number, cell) for number, cell in cells if mark in cell]
        is_suspect = marked and ("," in (mark, dialect.decimal) or doubts_points)
        if is_suspect and all(_DOUBTFUL.fullmatch(cell) for _, cell in marked):
            raise InputError(
                f"line {marked[0][0]}: the {name} in {marked[0][1]!r} may mark decimals or "
                "thousands; save the file with decimal points and no thousands separator"
            )


def describe_cell(row: Row, column: int, width: int) -> str:
    number, cells = row
    if column >= len(cells):
        return f"line {number}: has {len(cells)} value(s) where other rows have {width}"
    found = f"{cells[column][:40]!r} stands for no value" if cells[column] else "a cell is empty"
    return f"line {number}: {found}"
