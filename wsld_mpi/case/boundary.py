"""Read an axis's ends, and which form of the equation they ask for."""

from collections.abc import Mapping, Sequence
from typing import Any

from wsld_mpi.case.ends import End, GivenFlux, HeldValue, Outflow, Periodic
from wsld_mpi.case.field_reader import FieldReader, storable
from wsld_mpi.case.fields import Field
from wsld_mpi.case.table import Table, as_list, as_word, plain, show
from wsld_mpi.errors import InputError

# The kinds of end besides a value: those written as a word, and as { key = datum }.
_WORDS: dict[str, type[End]] = {"no-flux": GivenFlux, "outflow": Outflow, "periodic": Periodic}
_KEYS: dict[str, type[End]] = {"flux": GivenFlux}
_CLOSED = 'write "no-flux" for a closed wall'
_JOINED = 'write boundary = "periodic", which joins the two ends'
_OTHER_WORDS = {
    "dirichlet": 'write the value itself, as in boundary = [1, 0], and "outflow" for a free outlet',
    "absorbing": "write 0 for a wall that absorbs",
    "neumann": f'{_CLOSED}, {{ flux = 1 }} for a given inflow, or "outflow" for a zero gradient',
    "robin": 'write { flux = "v * c" } for an inlet of concentration c',
    "flux": "write { flux = 1 }, with the total flux into the domain",
    **dict.fromkeys(("reflecting", "reflective", "closed", "noflux", "zeroflux"), _CLOSED),
    **dict.fromkeys(("periodic", "cyclic", "wrap"), _JOINED),
    **dict.fromkeys(("outflow", "outlet", "open"), 'write "outflow" for a free outlet'),
}


def read_forms(tables: Sequence[Table]) -> list[str]:
    """The flux form is every axis's default once any axis asks for it."""
    asks = [as_word(each.given.get("form"), ["flux"]) or _needs_flux_form(each) for each in tables]
    forms = []
    for table in tables:
        form = "paper"
        if any(asks) or "form" in table:
            form = table.choice("form", ("flux", "paper") if any(asks) else ("paper", "flux"))
        if form == "paper" and _needs_flux_form(table):
            raise table.refuse(
                "boundary", f'the paper\'s form has only values; set {table.name}.form = "flux"'
            )
        forms.append(form)
    return forms


def read_ends(table: Table, fields: FieldReader) -> tuple[tuple[type[End], ...], tuple[Field, ...]]:
    """Each end's kind, as the flux form has it, and its datum."""

    def as_end(raw: Any) -> tuple[type[End], Field]:
        kind = _kind(table, raw)
        if kind is not HeldValue and isinstance(raw, Mapping):
            table.as_table(raw).allow([key for key in _KEYS if _KEYS[key] is kind])
            (raw,) = raw.values()
        elif kind is not HeldValue:
            raw = 0
        elif isinstance(raw, Mapping) and not {"file", "data", "python"} & {*raw}:
            raise InputError(
                'an end is a value, { flux = … }, "no-flux", "outflow" or data with a file, not a '
                f"table of {', '.join(map(str, raw)) or 'nothing'}"
            )
        elif isinstance(raw, str) and not _is_defined(table, raw):
            _refuse_other_words(raw)
        return kind, fields.convert(table, "boundary", raw)

    def as_ends(raw: Any) -> list[tuple[type[End], Field]]:
        if as_word(raw, ["periodic"]):
            return [(Periodic, fields.convert(table, "boundary", 0))] * 2
        if isinstance(raw, str) and _advice(raw) == _JOINED:
            _refuse_other_words(raw)
        return [as_end(end) for end in as_list(raw, 2)]

    kinds, data = zip(*table.read("boundary", as_ends, [0, 0]), strict=True)
    if kinds.count(Periodic) == 1:
        raise table.refuse("boundary", f"one end alone cannot be periodic; {_JOINED}")
    given = table.resolved["boundary"]
    table.resolved["boundary"] = (
        "periodic" if Periodic in kinds else [_word(table, e) or storable(e) for e in given]
    )
    if "boundary" not in table:  # written out, the default would say that the ends are real
        del table.resolved["boundary"]
    return kinds, data


def read_far_ends(table: Table) -> bool | None:
    if "far_ends" not in table:
        return False if "boundary" in table else None
    if not isinstance(given := table.read("far_ends", plain), bool):
        raise table.refuse("far_ends", f"must be true or false, not {show(given)}")
    return given


def _advice(text: str) -> str | None:
    return _OTHER_WORDS.get("".join(filter(str.isalpha, text.lower())))


def _refuse_other_words(text: str) -> None:
    if advice := _advice(text):
        raise InputError(f'"{text}" is not a kind of end; {advice}')


def _needs_flux_form(table: Table) -> bool:
    ends = table.given.get("boundary")
    kinds = {_kind(table, end) for end in ends} if isinstance(ends, list | tuple) else set()
    return bool(kinds - {HeldValue, Periodic})


def _kind(table: Table, raw: Any) -> type[End]:
    if isinstance(raw, Mapping):
        return next((_KEYS[key] for key in raw if key in _KEYS), HeldValue)
    return _WORDS.get(_word(table, raw) or "", HeldValue)


def _word(table: Table, raw: Any) -> str | None:
    return as_word(raw, list(_WORDS), table.definitions)


def _is_defined(table: Table, text: str) -> bool:
    """Whether the text uses names from [define], which keep their meaning."""
    names = "".join(c if c.isalnum() or c == "_" else " " for c in text).split()
    return all(name in table.definitions for name in names if not name[0].isdigit())
