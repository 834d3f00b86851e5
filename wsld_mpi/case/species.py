"""Read a case's equations: one for each table [species.NAME], or else the only one."""

from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import replace
from typing import Any

from wsld_mpi.case import expression
from wsld_mpi.case.axes import read_axis
from wsld_mpi.case.boundary import read_forms
from wsld_mpi.case.domain import confined
from wsld_mpi.case.expression import constant
from wsld_mpi.case.field_reader import FieldReader, storable
from wsld_mpi.case.fields import UNROUND, Formula
from wsld_mpi.case.laplacian import read_laplacian
from wsld_mpi.case.problem import read_problem
from wsld_mpi.case.setup import Coupling, Species, Time, grid_of
from wsld_mpi.case.table import Table, as_word, show
from wsld_mpi.errors import InputError

# A result has these datasets and groups, and a formula's evaluation these parameters.
_RESERVED = (
    *("plane", "plane_axis", "plane_at", "end_water", "plane_water", "date", "probe_date"),
    *(f"added_by_{kind}" for kind in ("sources", "wells", "releases", "reaction", "laplacian")),
    *("diagnostics", "probes", "at", "probe", "probe_t", "axis", "end", "step", "step_end"),
    *("sigma", "mass", "stored", "inflow", "added", "bound", "end_flux", "plane_flux"),
    *("iterations", "seconds", "substeps", "status", "message", "choices", "max_error"),
    *("time_error", "error_estimate", "estimate_message", "controller_length", "controller_peak"),
    *("controller_damped", "data", "self", "x", "y", "z", "t"),
    *("species", "probe_sigma", "probe_x", "probe_y", "probe_z", "inside", "capacity"),
)
_OF_ALL = ("range", "cells")
_REPLACES = {"riesz": ("left", "right"), "left": ("riesz",), "right": ("riesz",)}


class _Inheriting(Table):
    """A species' table, which takes what it does not give from the case's own."""

    def __init__(self, own: Table, base: Table) -> None:
        replaced = {other for key in own.given for other in _REPLACES.get(key, ())}
        kept = {key: base.given[key] for key in base.given if key not in replaced}
        super().__init__(base.name, {**kept, **own.given}, base.definitions)
        self._own, self._inherited = own, kept.keys() - own.given.keys()
        self.resolved = {key: base.resolved[key] for key in _OF_ALL if key in base.resolved}

    def full_name(self, key: str) -> str:
        return super().full_name(key) if key in self._inherited else self._own.full_name(key)


def species_names(given: Any, defined: Collection[str]) -> list[str]:
    names = list(Table("species", given, {}).given)
    for name in names:
        if not isinstance(given[name], Mapping):
            raise InputError(
                f"species.{name}: expected a table, as in [species.a], not {show(given[name])}"
            )
        if not isinstance(name, str) or not expression.NAME.fullmatch(name):
            rule = "a name is made of letters, digits and _, with no digit first"
            raise InputError(f"species.{name}: {rule}")
        if name in (*_RESERVED, *expression.CONSTANTS, *expression.FUNCTIONS, *defined):
            owner = "is in [define] too" if name in defined else "already has a meaning"
            other = name.upper() if name.islower() and name.upper() not in defined else f"{name}_"
            raise InputError(f"species.{name}: {name} {owner}; choose another, such as {other}")
    return names


def read_species(
    tables: Mapping[str, Table],
    axis_names: Sequence[str],
    keys: Mapping[str, Sequence[str]],
    reader: Callable[[], FieldReader],
    time: Time,
) -> list[Species]:
    """`keys` are those of each table. With species, each table is stored as it was given."""
    axes, problem, all_own = [tables[n] for n in axis_names], tables["problem"], tables["species"]
    laplacian = tables.get("laplacian")
    if not all_own.given:
        return [_read_one("", axes, laplacian, problem, reader(), time)]
    found = []
    for name, given in all_own.given.items():
        own = Table(f"species.{name}", given, all_own.definitions)
        _allow(own, [*keys["problem"], "mobile", *axis_names, "laplacian"], keys)
        if not isinstance(is_mobile := given.get("mobile", True), bool):
            raise own.refuse("mobile", f"must be true or false, not {show(is_mobile)}")
        along = [_axis_of(own, base, is_mobile, keys) for base in axes]
        isotropic = _laplacian_of(own, laplacian, keys) if is_mobile else None
        species = _read_one(name, along, isotropic, _Inheriting(own, problem), reader(), time)
        found.append(replace(species, is_mobile=is_mobile))
    for table in *axes, *filter(None, [laplacian]), problem, all_own:
        table.resolved = storable(table.given) | table.resolved
    for base, *others in zip(axes, *(each.axes for each in found), strict=True):
        if {each.is_periodic for each in others} != {_is_periodic(base)}:
            raise InputError(
                f'species: boundary = "periodic" holds for all species at once, so only '
                f"[{base.name}] can give it, and then no species has ends of its own there"
            )
    return _with_reactions_sorted(found)


def _read_one(
    name: str,
    axis_tables: Sequence[Table],
    laplacian: Table | None,
    problem: Table,
    fields: FieldReader,
    time: Time,
) -> Species:
    forms = read_forms(axis_tables)
    axes = tuple(read_axis(*pair, fields) for pair in zip(axis_tables, forms, strict=True))
    fields.grid = grid_of(axes, fields.grid)
    if name:
        fields.own = Formula(name, frozenset({name}), expression.variable(name))
    equation = read_problem(problem, fields, time)
    if laplacian:
        equation = replace(equation, laplacian=read_laplacian(laplacian, fields))
    axes, equation = confined(problem, fields, axes, equation)
    return Species(name, axes, equation, tuple(fields.seen))


def _axis_of(own: Table, base: Table, is_mobile: bool, keys: Mapping[str, Sequence[str]]) -> Table:
    """What does not move has closed ends, so that every node is one of its unknowns."""
    table = Table(own.full_name(base.name), own.given.get(base.name, {}), own.definitions)
    _allow(table, [key for key in keys[base.name] if key not in _OF_ALL], keys)
    if not is_mobile:
        closed = "periodic" if _is_periodic(base) else [{"flux": 0}] * 2
        table.given = {"boundary": closed, "form": "flux", "alpha": 2, "tempering": 0}
        table.given |= dict.fromkeys(("left", "right", "velocity"), 0)
    return _Inheriting(table, base)


def _laplacian_of(
    own: Table, base: Table | None, keys: Mapping[str, Sequence[str]]
) -> Table | None:
    if "laplacian" not in own:
        return base
    table = Table(own.full_name("laplacian"), own.given["laplacian"], own.definitions)
    table.allow(keys["laplacian"])
    return _Inheriting(table, base or Table("laplacian", {}, own.definitions))


def _is_periodic(base: Table) -> bool:
    ends = base.given.get("boundary")
    return any(as_word(e, ["periodic"]) for e in (ends if isinstance(ends, list) else [ends]))


def _allow(table: Table, allowed: Sequence[str], keys: Mapping[str, Sequence[str]]) -> None:
    """A key of another table is sent there."""
    species = ".".join(table.name.split(".")[:2])
    for key in (key for key in table.given if key not in allowed):
        for home in (home for home in keys if key in keys[home]):
            if home == "problem":
                raise table.refuse(key, f"unknown key here; write {species}.{key}")
            if home in ("x", "laplacian") and key not in _OF_ALL:
                raise table.refuse(key, f"unknown key here; write {species}.{home}.{key}")
            raise table.refuse(key, f"is the same for all species; it belongs under [{home}]")
    table.allow(allowed)


def _with_reactions_sorted(species: list[Species]) -> list[Species]:
    """One that reacts with no other gets a reaction in u, and each of the rest a `Coupling`."""
    factors = {each.name: 1 + UNROUND * number for number, each in enumerate(species)}
    coupled: set[str] = set()
    for each in species:
        used = each.problem.reaction.variables if each.problem.reaction else set()
        if others := used & factors.keys() - {each.name}:
            coupled |= {each.name, *others}

    def sort(each: Species) -> Species:
        given = each.problem.reaction
        reaction = given or Formula(f"species.{each.name}.reaction", frozenset(), constant(0))
        if each.name in coupled:
            of_u = reaction.of_u(factors)
            problem = replace(each.problem, reaction=None, coupling=Coupling(reaction, of_u))
        else:
            of_u = reaction.of_u({each.name: 1})
            problem = replace(each.problem, reaction=given and of_u)
        fields = [field for field in each.fields if not field.variables & factors.keys()]
        return replace(each, problem=problem, fields=(*fields, of_u))

    return [*map(sort, species)]
