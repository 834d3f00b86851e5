"""What `time.steady` ignores in a case, and what it refuses."""

from collections.abc import Sequence

from wsld_mpi.case.setup import Document, Species, Time
from wsld_mpi.case.table import Table, show
from wsld_mpi.errors import InputError

_IGNORED = {
    "time": ("end", "steps", "order", "damped_steps", "tolerance", "alpha"),
    "output": ("times", "snapshots"),
}


def is_steady(table: Table) -> bool:
    given = table.read("steady", lambda raw: raw) if "steady" in table else False
    if not isinstance(given, bool):
        raise table.refuse("steady", f"must be true or false, not {show(given)}")
    return given


def steady_time(table: Table, start: float) -> Time:
    """One step of length 1."""
    keep_ignored(table)
    return Time(start, start + 1, 1, 2, 0, None, is_steady=True)


def keep_ignored(table: Table) -> None:
    """So that the stored case runs in time again, once `steady` is taken out."""
    table.resolved |= {key: table.given[key] for key in _IGNORED[table.name] if key in table}


def ignored_keys(document: Document) -> list[str]:
    found = [
        f"{t}.{key}" for t, keys in _IGNORED.items() for key in keys if key in document.get(t, {})
    ]
    found += ["scheme.splitting"] * (document["scheme"]["splitting"] not in ("auto", "none"))
    return found + ["solver.method"] * (document["solver"]["method"] == "direct")


def require_constant_inputs(species: Sequence[Species]) -> None:
    for each in species:
        problem = each.problem
        if problem.releases or problem.skipped_releases:
            raise InputError(
                f"{f'species.{each.name}' if each.name else 'problem'}.releases: cannot go with "
                "time.steady. Give a lasting one as one of problem.wells, or a mass that stays as "
                "problem.initial"
            )
        for field in each.fields:
            if "t" in field.variables and not field.key.endswith((".initial", ".exact")):
                raise InputError(
                    f"{field.key}: depends on t, so nothing is steady. Give it the value that it "
                    "ends with, or leave time.steady out"
                )
