"""Read the table [laplacian], and refuse what cannot go with it."""

from wsld_mpi.case.field_reader import FieldReader, storable
from wsld_mpi.case.setup import Laplacian, Setup
from wsld_mpi.case.table import Table
from wsld_mpi.errors import InputError

KEYS = ("alpha", "coefficient")


def read_laplacian(table: Table, fields: FieldReader) -> Laplacian | None:
    """None if its coefficient is 0."""
    alpha = table.read("alpha", table.as_number)
    if not 0 < alpha <= 2:
        raise table.refuse("alpha", f"must be above 0 and at most 2, not {alpha:g}")
    coefficient = table.read(
        "coefficient", lambda raw: fields.convert(table, "coefficient", raw), 1
    )
    table.resolved["coefficient"] = storable(table.resolved["coefficient"])
    return None if coefficient.is_zero else Laplacian(alpha, coefficient)


def require_compatible(setup: Setup) -> None:
    members = [each for each in setup.members.values() if each.problem.laplacian]
    if not members:
        return
    for member in members:
        _require_even_surroundings(member)
    others = (each for each in setup.members.values() if not each.problem.laplacian)
    serves_others = any(axis.has_diffusion for each in others for axis in each.axes)
    scheme, solver, whole = setup.scheme, setup.solver, "is solved on the whole grid, not on lines"
    splitting = scheme.splitting if setup.grid.dimension > 1 else "auto"
    for key, value, allowed, reason in (
        ("solver.method", solver.method, ("auto", "gmres"), whole),
        ("scheme.splitting", splitting, ("auto", "none"), whole),
        (
            "solver.preconditioner",
            solver.preconditioner,
            ("auto", "circulant", "none"),
            "has its own",
        ),
        ("solver.matrix", solver.matrix, ("fft",), "couples every node with every other"),
        (
            "scheme.walls",
            "auto" if serves_others else scheme.walls,
            ("auto", "plain"),
            "has no correction for its walls",
        ),
    ):
        if value not in allowed:
            raise InputError(
                f'{key}: "{value}" cannot go with [laplacian], which {reason}; use "{allowed[0]}"'
            )


def _require_even_surroundings(setup: Setup) -> None:
    for axis in (axis for axis in setup.axes if not axis.is_periodic):
        for kind, datum in zip(axis.kinds, axis.boundary, strict=True):
            if not (kind.holds_value and (datum.is_zero or datum.key.endswith(".outside"))):
                raise InputError(
                    f"{datum.key}: [laplacian] needs u everywhere beyond the box, so an end cannot "
                    "have a value or a flux of its own. Leave it out and give u there as a "
                    'constant problem.outside, or write boundary = "periodic"'
                )
