"""The same case, counted from another zero: of its clock, or of u.

A run solves it in that frame. So no digit is lost to a Unix clock or to a background, and what is
constant there is known to be zero.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import cache

import numpy as np

from wsld_mpi.case.expression import constant
from wsld_mpi.case.fields import Field, Formula, combined
from wsld_mpi.case.setup import Axis, Coupling, Setup


def from_its_start(setup: Setup) -> Setup:
    """With t = 0 at time.start."""
    time, problem = setup.time, setup.problem
    if not time.start:
        return setup
    releases = tuple(replace(each, time=each.time - time.start) for each in problem.releases)
    return _with_fields(
        replace(
            setup,
            time=replace(time, start=0.0, end=time.duration, origin=time.start),
            problem=replace(problem, releases=releases),
        ),
        lambda field: replace(field.shifted("t", time.start), origin=time.start),
    )


def above(setup: Setup, offset: float, is_zero: Callable[[Field, int, int], bool]) -> Setup:
    """For u − offset. The transport must keep a constant, but for what it carries through an end.

    `is_zero` tells whether a datum of an axis and side is only round-off of that subtraction.
    """

    def less(field: Field, other: Field) -> Field:
        return combined(field.key, np.subtract, field, other)

    def datum(number: int, axis: Axis, side: int) -> Field:
        field, kind = axis.boundary[side], axis.kinds[side]
        if kind.holds_value:
            field = less(field, level)
        elif kind.takes_flux:
            carried = combined(field.key, np.multiply, axis.velocity, level)
            field = combined(field.key, np.add if side else np.subtract, field, carried)
        return _number(field.key, 0) if is_zero(field, number, side) else field

    level, problem = _number("", offset), setup.problem
    axes = tuple(
        replace(axis, boundary=(datum(number, axis, 0), datum(number, axis, 1)))
        for number, axis in enumerate(setup.axes)
    )
    reaction = problem.reaction and problem.reaction.shifted("u", offset)
    storage = tuple(replace(zone, initial=less(zone.initial, level)) for zone in problem.storage)
    initial = less(problem.initial, level)
    problem = replace(problem, initial=initial, reaction=reaction, storage=storage)
    return replace(setup, axes=axes, problem=problem)


def _number(key: str, value: float) -> Field:
    return Formula(key, frozenset(), constant(value))


def _with_fields(setup: Setup, change: Callable[[Field], Field]) -> Setup:
    change, problem = cache(change), setup.problem  # one field may serve as both left and right
    coupling, laplacian = problem.coupling, problem.laplacian
    axes = tuple(
        replace(
            axis,
            left=change(axis.left),
            right=change(axis.right),
            velocity=change(axis.velocity),
            boundary=tuple(map(change, axis.boundary)),
        )
        for axis in setup.axes
    )
    problem = replace(
        problem,
        initial=change(problem.initial),
        source=change(problem.source),
        exact=problem.exact and change(problem.exact),
        reaction=problem.reaction and change(problem.reaction),
        coupling=coupling and Coupling(change(coupling.field), change(coupling.as_scalar)),
        laplacian=laplacian and replace(laplacian, coefficient=change(laplacian.coefficient)),
        domain=problem.domain and replace(problem.domain, outside=change(problem.domain.outside)),
        wells=tuple(replace(well, rate=change(well.rate)) for well in problem.wells),
    )
    return replace(setup, axes=axes, problem=problem, fields=tuple(map(change, setup.fields)))
