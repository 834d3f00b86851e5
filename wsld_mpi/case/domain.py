"""Read `problem.domain` and `problem.outside`, and confine a case's fields to that domain."""

from dataclasses import replace

import numpy as np

from wsld_mpi.case.expression import constant
from wsld_mpi.case.field_reader import FieldReader
from wsld_mpi.case.fields import Field, Formula, combined
from wsld_mpi.case.setup import Axis, Domain, Problem
from wsld_mpi.case.structure import separated
from wsld_mpi.case.table import Table

_ZERO = Formula("", frozenset(), constant(0))


def confined(
    table: Table, fields: FieldReader, axes: tuple[Axis, ...], problem: Problem
) -> tuple[tuple[Axis, ...], Problem]:
    """Outside, nothing feeds or reacts, and u starts with the value that it is held at."""
    if "domain" not in table and "outside" not in table:
        return axes, problem
    inside = fields.read(table, "domain", fields.grid.names) if "domain" in table else None
    outside = fields.read(table, "outside")
    is_constant = not outside.variables - {"t"}
    if problem.laplacian and is_constant:
        axes = tuple(_with_ends_at(axis, outside) for axis in axes)
    if inside is None:
        if not (outside.is_zero or (problem.laplacian and is_constant)):
            raise table.refuse(
                "outside", "needs problem.domain, or every node is inside. Ends take x.boundary"
            )
        return axes, problem

    def within(field: Field, other: Field = _ZERO) -> Field:
        if field.is_zero and other.is_zero:
            return field
        found = combined(field.key, np.where, inside, field, other)
        is_signal = isinstance(field, Formula) and "t" in field.variables and separated(field.node)
        if is_signal and field is problem.source and not field.is_gridded:
            # A product stays a sum of signals with profiles, which costs far less.
            ones = combined(field.key, np.where, inside, replace(_ZERO, node=constant(1)), _ZERO)
            found = combined(field.key, np.multiply, ones, field)
        fields.seen[:] = [*(each for each in fields.seen if each is not field), found]
        return found

    def ends(axis: Axis) -> Axis:
        """A value where a fractional derivative starts has no effect, as the cells shrink."""
        is_free = axis.is_conservative or axis.alpha == 2
        data = (
            within(datum, outside) if kind.holds_value and (is_free or start.is_zero) else datum
            for kind, datum, start in zip(
                axis.kinds, axis.boundary, (axis.left, axis.right), strict=True
            )
        )
        return replace(axis, boundary=tuple(data))

    return axes if problem.laplacian else tuple(map(ends, axes)), replace(
        problem,
        domain=Domain(inside, outside),
        initial=within(problem.initial, outside),
        source=within(problem.source),
        exact=problem.exact and within(problem.exact, outside),
        reaction=problem.reaction and within(problem.reaction),
        storage=tuple(replace(zone, capacity=within(zone.capacity)) for zone in problem.storage),
    )


def _with_ends_at(axis: Axis, value: Field) -> Axis:
    """Those that have no datum of their own."""
    ends = zip(axis.kinds, axis.boundary, strict=True)
    return replace(
        axis, boundary=tuple(value if k.holds_value and d.is_zero else d for k, d in ends)
    )
