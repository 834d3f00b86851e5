"""A case on wider and wider ranges, where its ends only stand for far away."""

from collections.abc import Collection, Iterator
from dataclasses import replace

import numpy as np

from wsld_mpi.case.fields import UNROUND, Field
from wsld_mpi.case.setup import Setup
from wsld_mpi.grid import Array, Grid, magnitude

Side = tuple[int, int]  # an axis, and 0 for its lower end

_MOST_DOUBLINGS = 5
_MOST_GROWTH = 4  # in nodes, of a grid that is not small: no check costs more than a finer run
_LATTICE = 4096  # points at which a field is tried
_TIMES = 5  # likewise
_UNFADED = 0.5  # of an input's largest value in the box


def far_ends(setup: Setup, real: Collection[Side] = ()) -> list[Side]:
    """Those that stand for far away, and beyond which the case makes sense."""
    mobile = [each for each in setup.members.values() if not each.member or each.member.is_mobile]
    sides = [(axis, side) for axis in range(setup.grid.dimension) for side in (0, 1)]
    return [
        end
        for end in sides
        if end not in real
        and mobile
        and all(_is_far(each, end) for each in mobile)
        and _reaches(setup, end, 1)
    ]


def widenings(setup: Setup, ends: Collection[Side], own: Grid | None = None) -> Iterator[Setup]:
    """With the same cells, and more of them. `own` is the grid that sets what is affordable."""
    most = _MOST_GROWTH * (own or setup.grid).whole.size
    for doublings in range(1, _MOST_DOUBLINGS + 1) if ends else ():
        wider = replace(setup, grid=widened(setup.grid, ends, doublings))
        is_affordable = doublings == 1 or wider.is_small or wider.grid.whole.size <= most
        if not (is_affordable and all(_reaches(setup, end, doublings) for end in ends)):
            return
        yield wider


def widened(grid: Grid, ends: Collection[Side], doublings: int) -> Grid:
    """If both ends of an axis move, its length doubles so many times. The nodes stay in place."""
    ranges, cells = [list(each) for each in grid.ranges], list(grid.cells)
    for axis, side in ends:
        more = -(-grid.cells[axis] // 2) * (2**doublings - 1)
        ranges[axis][side] += (2 * side - 1) * more * grid.spacing[axis]
        cells[axis] += more
    return replace(grid, ranges=tuple((a, b) for a, b in ranges), cells=tuple(cells))


def settings_text(grid: Grid, own: Grid) -> str:
    """The keys that turn `own` into that wider grid."""
    return ", ".join(
        f"{name}.range = [{lower:.12g}, {upper:.12g}] with {name}.cells = {cells}"
        for name, (lower, upper), cells, before in zip(
            grid.names, grid.ranges, grid.cells, own.cells, strict=True
        )
        if cells != before
    )


def _is_far(setup: Setup, end: Side) -> bool:
    axis, problem = setup.axes[end[0]], setup.problem
    if axis.far_ends is False:
        return False
    inside, beyond = setup.grid, _strip(setup.grid, end, 1, since=0.5)
    if axis.far_ends is None:  # a sine between two walls, or a uniform source, ends at real ones
        return all(
            magnitude(_tried(field, setup, beyond))
            <= _UNFADED * magnitude(_tried(field, setup, inside))
            for field in (problem.initial, problem.source)
        )
    # An end that feeds the domain is an inlet. One that only keeps a background is not.
    datum = axis.boundary[end[1]]
    if datum.is_zero or "t" in datum.variables:
        return datum.is_zero
    given, initial = (_tried(field, setup, beyond) for field in (datum, problem.initial))
    if axis.kinds[end[1]].takes_flux:
        initial = (1 - 2 * end[1]) * _tried(axis.velocity, setup, beyond) * initial
    return magnitude(given - initial) <= 0.01 * magnitude(given)


def _reaches(setup: Setup, end: Side, doublings: int) -> bool:
    """Whether the case's data and formulas hold that far."""
    grid, strip = setup.grid, _strip(setup.grid, end, doublings)
    name, place = grid.names[end[0]], strip.ranges[end[0]][end[1]]
    for member in setup.members.values():
        for field in (field for field in member.fields if name in field.variables):
            extents = [a.extent for data in field.data for a in data.space if a.name == name]
            if not all(lower <= place <= upper for lower, upper in extents):
                return False
            values = _tried(field, setup, strip)
            if field in _never_negative(member) and (values < 0).any():
                return False
            if not np.isfinite(values).all() and np.isfinite(_tried(field, setup, grid)).all():
                return False
    return True


def _never_negative(setup: Setup) -> list[Field | None]:
    problem = setup.problem
    return [
        *(field for axis in setup.axes for field in (axis.left, axis.right)),
        *(field for zone in problem.storage for field in (zone.capacity, zone.rate)),
        problem.laplacian.coefficient if problem.laplacian else None,
        problem.capacity,
    ]


def _strip(grid: Grid, end: Side, doublings: int, since: float = 0.0) -> Grid:
    """What a widening adds beyond one end, from a share of the way on."""
    axis, side = end
    near, far = grid.ranges[axis][side], widened(grid, [end], doublings).ranges[axis][side]
    ranges = list(grid.ranges)
    lower, upper = sorted([near + since * (far - near), far])
    ranges[axis] = lower, upper
    return replace(grid, ranges=tuple(ranges))


def _tried(field: Field, setup: Setup, grid: Grid) -> Array:
    points = grid.lattice(_LATTICE)
    shape = np.broadcast_shapes(*(each.shape for each in points.values()))
    sample, u = field.lenient.at_points(points), np.full(shape, UNROUND)
    times = np.linspace(setup.time.start, setup.time.end, _TIMES if "t" in field.variables else 1)
    with np.errstate(all="ignore"):
        return np.array([np.broadcast_to(sample(t=t, u=u), shape) for t in times.tolist()])
