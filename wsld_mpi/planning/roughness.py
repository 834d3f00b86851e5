"""Find the moments after which Crank-Nicolson would ring: a rough start, and switches."""

from collections.abc import Iterator, Mapping
from contextlib import suppress
from itertools import pairwise
from typing import Any

import numpy as np

from wsld_mpi.case.fields import Field, Formula
from wsld_mpi.case.setup import Setup
from wsld_mpi.case.structure import branchings
from wsld_mpi.case.switches import Switches
from wsld_mpi.grid import Array, Block, Grid, magnitude
from wsld_mpi.model.boundary import Boundary
from wsld_mpi.parallel.faults import together
from wsld_mpi.parallel.layouts import Layouts

_NOTICEABLE = 1e-3  # of the range of values; a jump rings with its own height
_SUSPECTS = 256  # cells searched for a jump, in each slab and direction
_HALVINGS = 40  # a cell shrinks to 1e-12 of itself, across which only a jump is left
# Data has no values between its nodes. There a jump is a change this many times its neighbours',
# and this share of the range.
_DATA_CONTRAST, _DATA_SHARE = 8, 0.05
_FACE_NODES = 4096  # every node of a face of up to 64²


def rough_start(setup: Setup, layouts: Layouts, boundary: Boundary) -> str | None:
    """Why the first steps need damping, if they do. Collective."""
    initial, grid, t = setup.problem.initial, setup.grid, setup.time.start
    if any(release.time == t for release in setup.problem.releases):
        return "the start has a release"
    if isinstance(initial, Formula) and initial.node.is_lookup and initial.data[0].stored.is_result:
        # A result, which an earlier run has already smoothed.
        switches = any(_jumps_at(setup, field, points, t) for field, points in _signals(setup))
        return "a boundary value or a well switches at the start" if switches else None
    inset = t + 2 * setup.time.instant
    if any(well.rate.at_points({})(t=inset) for well in setup.problem.wells):
        return "a well starts"
    extremes, mismatch, jump, fluxes = [], 0.0, 0.0, []
    with together(layouts.comm):
        for slab in layouts.slab.overlap(grid.unknowns).slabs():
            values = initial.sampler(grid, slab)(t=t)
            extremes += [values.min(), values.max()]
        for axis, end, face in _faces(setup, layouts.slab):
            given = boundary.values(boundary.ends[axis][end], face, inset)
            if boundary.ends[axis][end].takes_flux:
                later = boundary.values(boundary.ends[axis][end], face, setup.time.at(1))
                fluxes.append((axis, end, face, given, magnitude(later)))
                continue
            extremes += [given.min(), given.max()]
            with suppress(Exception):  # a field need only work at the interior nodes
                difference = initial.sampler(grid, face)(t=t) - given
                mismatch = max(mismatch, magnitude(np.nan_to_num(difference)))
    everywhere = layouts.comm.allreduce([min(extremes), max(extremes)] if extremes else [])
    # Values that differ only by round-off have no range to speak of.
    spread = max(np.ptp(everywhere), 1e-9 * np.abs(everywhere).max())
    has_kink = any(_differs_from_flow(setup, spread, *each) for each in fluxes)
    for slab in layouts.slab.slabs():
        for axis in (axis for axis, given in enumerate(setup.axes) if given.has_transport):
            with suppress(Exception), np.errstate(all="ignore"):
                jump = max(jump, _largest_jump(initial, grid, slab, axis, t, spread))
    mismatch, jump, kink = np.max(layouts.comm.allgather((mismatch, jump, has_kink)), axis=0)
    if kink:
        return "the start disagrees with the flux at an end"
    if mismatch > _NOTICEABLE * spread:
        return "the start disagrees with a boundary value"
    return "the start has a jump" if jump > _NOTICEABLE * spread else None


def switch_times(setup: Setup, switches: Mapping[Field, Switches]) -> list[float]:
    """When a boundary value or a well's rate jumps."""
    first, last = setup.time.start + setup.time.instant, setup.time.end - setup.time.instant
    found = []
    for field, points in _signals(setup):
        times = switches[field].jumps
        times = times[(first < times) & (times < last)]
        if isinstance(field, Formula) and field.variables == {"t"}:  # a logger's are many
            found += times[_jumps_at(setup, field, {}, times)].tolist()
        else:
            found += [t for t in times.tolist() if _jumps_at(setup, field, points, t)]
    return found


def _signals(setup: Setup) -> Iterator[tuple[Field, Mapping[str, Array]]]:
    """The wells' rates and the ends' data that change in time, with points to sample them at."""
    signals: list[tuple[Field, Mapping[str, Array]]] = [(w.rate, {}) for w in setup.problem.wells]
    for axis, given in enumerate(setup.axes):
        signals += [
            (field, setup.grid.face_lattice(_FACE_NODES, axis, side))
            for side, field in enumerate(given.boundary)
        ]
    return ((f, at) for f, at in signals if "t" in f.variables)


def _jumps_at(setup: Setup, field: Field, points: Mapping[str, Array], t: Any) -> Any:
    """Over the instants before and after, a continuous value changes about as much as across t."""
    sample = field.at_points(points)
    with suppress(Exception), np.errstate(all="ignore"):  # it need not work before the start
        values = [sample(t=t + count * setup.time.instant) for count in (-3, -1, 1, 3)]
        size = np.abs if np.ndim(t) else magnitude
        before, across, after = (size(b - a) for a, b in pairwise(values))
        return across > 10 * np.maximum(before, after)
    return np.zeros(np.shape(t), bool)


def _faces(setup: Setup, slab: Block) -> Iterator[tuple[int, int, Block]]:
    for axis, given in enumerate(setup.axes):
        for end in (0, 1) if given.has_transport else ():
            face = setup.grid.face(setup.grid.unknowns, axis, end).overlap(slab)
            if face.size and not given.kinds[end].is_outlet:
                yield axis, end, face


def _differs_from_flow(
    setup: Setup, spread: float, axis: int, side: int, face: Block, flux: Array, later: float
) -> bool:
    """Whether a flux is not what the flow carries there, so that dispersion must make it up.

    `later` is the flux's size after a step, which gives a scale to one that rises from zero.
    """
    fields, t = (setup.axes[axis].velocity, setup.problem.initial), setup.time.start
    with suppress(Exception), np.errstate(all="ignore"):  # a velocity need only work at the faces
        velocity, u = (field.sampler(setup.grid, face)(t=t) for field in fields)
        scale = max(magnitude(flux), later, magnitude(velocity) * spread)
        return magnitude(flux - (1 - 2 * side) * velocity * u) > _NOTICEABLE * scale
    return True


def _largest_jump(
    field: Field, grid: Grid, slab: Block, axis: int, t: float, spread: float
) -> float:
    """Between neighbours along `axis`."""
    nodes = slab.nodes[axis]
    block = slab.with_nodes(
        axis, range(grid.cells[axis] + 1)[max(nodes.start - 2, 0) : nodes.stop + 2]
    )
    is_smooth = isinstance(field, Formula) and not any(b.jumps for b in branchings(field.node))
    if is_smooth and not field.is_gridded:
        return 0.0
    along = block.order.index(axis)
    values = np.moveaxis(np.broadcast_to(field.sampler(grid, block)(t=t), block.shape), along, 0)
    if not field.is_gridded:
        return _bisect(field, grid, block, axis, t, values)
    changes = np.nan_to_num(np.abs(np.diff(values, axis=0)))
    padded = np.pad(changes, [(1, 1)] + [(0, 0)] * (changes.ndim - 1), mode="reflect")
    stands_out = changes > _DATA_CONTRAST * np.maximum(padded[:-2], padded[2:])
    if block.nodes[axis].start:  # the outermost changes lack a neighbour; another slab has both
        stands_out[0] = False
    if block.nodes[axis].stop <= grid.cells[axis]:
        stands_out[-1] = False
    return magnitude(changes[stands_out & (changes > _DATA_SHARE * spread)])


def _bisect(field: Field, grid: Grid, block: Block, axis: int, t: float, values: Array) -> float:
    """A steep but smooth change shrinks as its cell is halved, and a jump does not."""
    name, along, width = grid.names[axis], block.order.index(axis), grid.spacing[axis]
    starts = grid.coordinates(block.with_nodes(axis, block.nodes[axis][:-1]))
    shape = np.broadcast_shapes(*(each.shape for each in starts.values()))
    before, after = (np.moveaxis(each, 0, along) for each in (values[:-1], values[1:]))
    middle = field.at_points(starts | {name: starts[name] + width / 2})(t=t)
    bends = np.nan_to_num(np.abs(before + after - 2 * middle)).ravel()
    count = min(_SUSPECTS, bends.size)
    chosen = np.unravel_index(np.argpartition(-bends, count - 1)[:count], shape)
    column = (-1,) + (1,) * (grid.dimension - 1)
    points = {key: np.broadcast_to(x, shape)[chosen].reshape(column) for key, x in starts.items()}
    before, after = before[chosen].reshape(column), after[chosen].reshape(column)
    for _ in range(_HALVINGS):
        width /= 2
        middle = field.at_points(points | {name: points[name] + width})(t=t)
        is_upper = np.abs(after - middle) > np.abs(middle - before)
        points[name] = points[name] + is_upper * width
        before, after = np.where(is_upper, middle, before), np.where(is_upper, after, middle)
    return magnitude(np.nan_to_num(after - before))
