"""Whether the grid sees what feeds a case and what hinders it, or that lies between its nodes."""

from collections.abc import Mapping
from functools import partial, reduce
from itertools import product

import numpy as np

from wsld_mpi.case.fields import Field
from wsld_mpi.case.setup import Setup
from wsld_mpi.case.switches import Switches
from wsld_mpi.grid import Array, Block
from wsld_mpi.parallel.faults import on_root, together
from wsld_mpi.parallel.layouts import Layouts
from wsld_mpi.planning.values import checked_times
from wsld_mpi.units import text_within

_MISSED = 0.1  # the edges of a box ten cells wide can miss this much
_POINTS = 1 << 20  # of the finer grid: some tens of milliseconds
_MOST_REFINEMENT = 256  # samples in a cell, along each axis
_OFF_NODE = 0.88  # of the way through a node's cell, where a grid is too large to refine
_LATTICE_NODES = 27  # the lines through them are searched for layers
_LINE_POINTS = 1 << 17  # on all those lines: a few milliseconds
_POINT_SAMPLES = 2  # a layer of no more is a coefficient that passes through 0, such as x²
_THIN = 2  # a layer that is only a cell wide has this many times what both its neighbours have
_SEALED = 1e-30  # of the largest coefficient; it stands in for 0, whose resistance is infinite
# In cells. Measured at α = 2: what an outflow end keeps of a spike errs by 10% or more up to 7
# cells away, and by 2% at most from 10.
_OUTLET_REACH = 10
_WARNED_REACH = 6  # further out, a coarser run differs enough for the estimate to tell


def unseen(setup: Setup, layouts: Layouts, switches: Mapping[Field, Switches]) -> list[str]:
    """Compare the source and the ends' data with their means over the cells. Collective."""
    grid, warnings = setup.grid, []
    if missed := _missed(setup, layouts, switches, setup.problem.source, None):
        warnings.append(
            f"the grid is too coarse for problem.source: it adds a mass of {missed[0]:.3g} per "
            f"unit of time, but {missed[1]:.3g} at the nodes. Use more cells, or give a narrow "
            "source as one of problem.wells"
        )
    for axis, given in enumerate(setup.axes if grid.dimension > 1 else ()):
        for side, field in enumerate(given.boundary):
            if missed := _missed(setup, layouts, switches, field, (axis, side)):
                warnings.append(
                    f"the grid is too coarse for {field.key}: its integral over the wall at "
                    f"{_place(setup, axis, grid.ranges[axis][side])} is {missed[0]:.3g}, but "
                    f"{missed[1]:.3g} at the nodes. Use more cells along that wall"
                )
    return warnings


def thin_layers(setup: Setup, layouts: Layouts, switches: Mapping[Field, Switches]) -> list[str]:
    """The next grids may get such a layer just as wrong, so no estimate would tell. Collective."""
    pairs = product(range(setup.grid.dimension), repeat=2)
    found = (on_root(layouts.comm, partial(_layer, setup, switches, *pair)) for pair in pairs)
    return list(filter(None, found))[:1]


def _layer(setup: Setup, switches: Mapping[Field, Switches], own: int, axis: int) -> str:
    """In the dispersion along `own`, across `axis`: a barrier if they are one, else a channel."""
    grid, given, name = setup.grid, setup.axes[own], setup.grid.names[axis]
    fields, cells, spacing = (given.left, given.right), grid.cells[axis], grid.spacing[axis]
    others = {n: at for n, at in grid.lattice(_LATTICE_NODES).items() if n != name}
    ratio = _LINE_POINTS // (cells * np.broadcast(0, 0, *others.values()).size)
    sizes = [a.size for f in fields for data in f.data for a in data.space if a.name == name]
    has_more = max(sizes, default=np.inf) > cells + 1  # data no finer than the grid hides nothing
    if ratio < 2 or not (has_more and any(name in each.variables for each in fields)):
        return ""
    is_staggered = own == axis and given.is_conservative
    taken = grid.ranges[axis][0] + spacing * np.arange(0.5 if is_staggered else 1, cells)
    between = np.add.outer(taken, spacing * ((np.arange(ratio) + 0.5) / ratio - 0.5))

    def weights(positions: Array, t: float) -> Array:
        """As (lines, cells, samples). Along the flux, it is the resistances that add up."""
        points = others | {name: grid.whole.along(axis, positions.ravel())}
        values = np.add(*(each.lenient.at_points(points)(t=t) for each in fields))
        values = np.moveaxis(values + 0 * points[name], grid.whole.order.index(axis), -1)
        values = values.reshape(-1, len(taken), positions.size // len(taken))
        return 1 / np.maximum(values, _SEALED * values.max()) if own == axis else values

    for t in checked_times(setup.time, switches, *fields, count=3):
        with np.errstate(all="ignore"):
            inside, is_missed = _thin_part(
                weights(taken, t)[..., 0], weights(between, t), is_staggered
            )
        if len(inside) > _POINT_SAMPLES:
            keys = " and ".join(dict.fromkeys(each.key for each in fields if not each.is_zero))
            place = _place(setup, axis, between.flat[inside].mean(), 4)
            needed = float(f"{cells * ratio / len(inside) / _MISSED:.2g}")
            return (
                f"the grid is too coarse for {keys}: a layer at {place} is only "
                f"{len(inside) * spacing / ratio:.2g} wide, so the run "
                f"{'understates' if is_missed else 'overstates'} it. Set {name}.cells = "
                f"{needed:.0f}, or widen the layer to whole cells and keep its width "
                f"{'over' if own == axis else 'times'} its coefficient"
            )
    return ""


def _thin_part(seen: Array, fine: Array, has_ends: bool) -> tuple[Array, bool]:
    """A layer's samples, if it upsets the sum over the cells; and whether that sum is too low."""
    beyond = 0 if has_ends else np.inf  # cells around nodes stop short of the walls
    means, around = fine.mean(axis=-1), np.pad(seen, [(0, 0), (1, 1)], constant_values=beyond)
    is_thin = np.maximum(seen, means) > _THIN * np.maximum(around[:, :-2], around[:, 2:])
    is_near = is_thin | np.roll(is_thin, 1, axis=1) | np.roll(is_thin, -1, axis=1)
    missed = ((means - seen) * is_near).sum(axis=0)
    if not abs(missed.sum()) > _MISSED * min(seen.sum(), means.sum()):
        return np.array([]), False
    first = max(int(np.abs(missed).argmax()) - 1, 0)
    profile = fine[:, first : first + 3].sum(axis=0).ravel()
    inside = np.flatnonzero(profile > (profile.max() + profile.min()) / 2)
    return first * fine.shape[-1] + inside, bool(missed.sum() > 0)


def _place(setup: Setup, axis: int, x: float, digits: int = 6) -> str:
    return f"{setup.grid.names[axis]} = {text_within(x, setup.grid.ranges[axis], digits)}"


def points_beside_outlets(setup: Setup) -> list[str]:
    """An outflow end takes u as smooth. It gets a spike wrong, and alike on the next grids."""
    grid, warnings = setup.grid, []
    places = [each.at for each in setup.problem.releases] + [
        each.at for each in setup.problem.wells
    ]
    for axis, given in enumerate(setup.axes):
        for side in (side for side in (0, 1) if given.kinds[side].is_outlet):
            wall = grid.ranges[axis][side]
            distance, at = min(((abs(at[axis] - wall), at) for at in places), default=(np.inf, ()))
            needed = _OUTLET_REACH * grid.cells[axis] * grid.spacing[axis] / distance
            cells = np.ceil(needed * (1 - 1e-9))
            if given.has_diffusion and distance < _WARNED_REACH * grid.spacing[axis]:
                warnings.append(
                    f"the release or well at {list(at)} lies within {_WARNED_REACH} cells of the "
                    f"outflow end at {_place(setup, axis, wall)}, which lets the wrong share of it "
                    f"out. Move that end further away, or set {given.name}.cells = {cells:.0f}"
                )
    return warnings


def _missed(
    setup: Setup,
    layouts: Layouts,
    switches: Mapping[Field, Switches],
    field: Field,
    wall: tuple[int, int] | None,
) -> tuple[float, float] | None:
    """The integral over the domain or a wall, and its sum at the nodes, if they differ much."""
    grid, block = setup.grid, layouts.state
    across = [axis for axis in range(grid.dimension) if not wall or axis != wall[0]]
    if not field.variables & {grid.names[a] for a in across}:
        return None
    times = checked_times(setup.time, switches, field, count=3)
    nodes = np.prod([len(grid.unknowns.nodes[axis]) for axis in across])
    ratio = int(np.clip((_POINTS / nodes) ** (1 / len(across)), 1, _MOST_REFINEMENT))
    shares = (np.arange(ratio) + 0.5) / ratio if ratio > 1 else np.array([_OFF_NODE])
    is_mine = not wall or grid.unknowns.nodes[wall[0]][-wall[1]] in block.nodes[wall[0]]
    block = grid.face(block, *wall) if wall else block
    totals = np.zeros((3, len(times)))  # at the nodes, between them, and of |f| between them
    with together(layouts.comm):
        for slab in block.slabs(max(1, (1 << 17) // ratio ** len(across))) if is_mine else ():
            points, widths = grid.coordinates(slab), {}
            for axis in across:
                first, width = _cells(setup, slab, axis)
                inside = first[:, None] + np.outer(width, shares)
                if axis in grid.periodic:  # half of the first cell lies at the upper end
                    inside[inside < grid.ranges[axis][0]] += np.ptp(grid.ranges[axis])
                points[grid.names[axis]], widths[axis] = slab.along(axis, inside.ravel()), width
            at_nodes, between = field.sampler(grid, slab), field.lenient.at_points(points)
            finer_widths = {axis: each.repeat(ratio) / ratio for axis, each in widths.items()}
            for number, t in enumerate(times):
                finer = between(t=t)
                if np.isnan(finer).any() if field.is_gridded else np.isnan(finer).all():
                    # Gaps that no node uses, or a function that works only at the nodes.
                    continue
                finer = np.nan_to_num(finer, posinf=0, neginf=0)
                totals[0, number] += _integral(at_nodes(t=t), slab, widths)
                totals[1:, number] += [
                    _integral(f, slab, finer_widths) for f in (finer, abs(finer))
                ]
    seen, whole, size = layouts.comm.allreduce(totals)
    worst = int(np.argmax(np.abs(seen - whole)))
    is_missed = abs(seen - whole)[worst] > 1.01 * _MISSED * size.max()
    return (whole[worst], seen[worst]) if is_missed else None


def _cells(setup: Setup, block: Block, axis: int) -> tuple[Array, Array]:
    """Where each node's cell begins, and its width. An outflow end's half cell joins the next."""
    grid, kinds = setup.grid, setup.axes[axis].kinds
    nodes, half = np.array(block.nodes[axis]), grid.spacing[axis] / 2
    edges = np.add.outer([-half, half], grid.positions(axis, block.nodes[axis]))
    for side, wall in enumerate(grid.ranges[axis]):
        if not (kinds[side].holds_value or axis in grid.periodic):
            edges[side, nodes == grid.unknowns.nodes[axis][-side]] = wall
    return edges[0], edges[1] - edges[0]


def _integral(values: Array, block: Block, widths: Mapping[int, Array]) -> float:
    """`values` broadcast over the block. Axes without `widths` have one node."""

    def summed(values: Array, axis: int) -> Array:
        weights = widths.get(axis, np.ones(1))
        return values @ weights if values.shape[-1] > 1 else values[..., 0] * weights.sum()

    return float(reduce(summed, reversed(block.order), values))
