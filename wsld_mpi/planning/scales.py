"""Measure a case's scales from its start and its inputs, and find its background. Collective."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import replace

import numpy as np
from mpi4py import MPI

from wsld_mpi.case import frame
from wsld_mpi.case.evaluation import children_first
from wsld_mpi.case.fields import Field, Formula
from wsld_mpi.case.setup import Setup
from wsld_mpi.case.structure import constant_term
from wsld_mpi.case.switches import Switches
from wsld_mpi.grid import Array, Block, magnitude
from wsld_mpi.model.state import Scales
from wsld_mpi.model.storage import Medium
from wsld_mpi.parallel.faults import together
from wsld_mpi.parallel.layouts import Layouts
from wsld_mpi.planning.values import checked_times
from wsld_mpi.planning.visibility import signal_of

_TAIL = 0.05  # of the start's range: a plume with less at the edges still lies on its constant term
_ROUND_OFF = 1e-13  # of the background, in a datum from which it was subtracted
_FAINTEST = 1e-6  # of the background; a reaction's negligible share of that is a few roundings
_LATTICE_NODES, _TIMES = 27, 1024  # a search for an input's peak then takes a millisecond
_HALVINGS = 40  # of the way to a reaction's balance; it may lie a trillion times nearer

AllSwitches = Mapping[Field, Switches]


def measure_scales(
    setup: Setup, layouts: Layouts, switches: AllSwitches, medium: Medium
) -> tuple[Setup, AllSwitches, Scales]:
    """Also gives the case less its background, where that is the same problem, and its switches."""
    least, most = _extremes(setup, layouts, [(setup.problem.initial, layouts.state, 0.0)])
    background, in_zones = _background(setup, layouts, least, most), 0.0
    if zones := [(zone.initial, layouts.state, 0.0) for zone in setup.problem.storage]:
        emptiest, fullest = _extremes(setup, layouts, zones)
        background = min(background, emptiest)
        in_zones = (fullest - background) * (1 - medium.least / medium.in_a_step[1])
    held = [(field, layouts.state, setup.time.instant) for field in setup.problem.outside]
    if setup.problem.domain:
        background = min(background, _extremes(setup, layouts, held)[0] if held else 0.0)
    offset, own = _offset(setup, background), setup
    if offset:

        def is_zero(datum: Field, axis: int, side: int) -> bool:
            face = setup.grid.face(layouts.state, axis, side)
            given = setup.axes[axis].boundary[side]
            left, was = (_largest(setup, layouts, each, face, [0.0]) for each in (datum, given))
            return "t" not in datum.variables and left <= _ROUND_OFF * was

        own = frame.above(setup, offset, is_zero)
        pairs = zip(_shifted_fields(own), _shifted_fields(setup), strict=True)
        switches = {**switches, **{new: switches[old] for new, old in pairs}}
    level, spread = background - offset, max(most - background, background - least)
    fed, at_ends = _fed(own, layouts, switches, level, medium.in_a_step[1])
    for field in setup.problem.outside:
        times = checked_times(setup.time, switches, field)
        fed = max(fed, _largest(setup, layouts, field, layouts.state, times, level))
    fed = max(fed, in_zones)
    spikes = sum(abs(each.mass) for each in setup.problem.releases) / math.prod(setup.grid.spacing)
    typical = max(spread + spikes / medium.least, fed)
    floor = _FAINTEST * abs(background)
    scales = Scales(offset, level, max(fed, floor), at_ends, max(typical, floor))
    is_still = typical <= _ROUND_OFF * abs(background)
    return own, switches, replace(scales, least=abs(background)) if is_still else scales


def _shifted_fields(setup: Setup) -> list[Field]:
    ends = (field for axis in setup.axes for field in axis.boundary)
    return [setup.problem.initial, *ends, *filter(None, [setup.problem.reaction])]


def _faces(setup: Setup, layouts: Layouts) -> Iterator[tuple[int, int, Block]]:
    for axis in range(setup.grid.dimension):
        for side in () if axis in setup.grid.periodic else (0, 1):
            yield axis, side, setup.grid.face(layouts.state, axis, side)


def _extremes(
    setup: Setup, layouts: Layouts, places: list[tuple[Field, Block, float]]
) -> tuple[float, float]:
    """Of the finite values of fields, each on a block at a time."""
    own = np.full(2, -np.inf)
    with together(layouts.comm):
        for field, block, t in places if layouts.state.size else ():
            for slab in block.slabs():
                values = field.lenient.sampler(setup.grid, slab)(t=t)
                values = values[np.isfinite(values)]
                own = np.maximum(own, [-values.min(initial=np.inf), values.max(initial=-np.inf)])
    layouts.comm.Allreduce(MPI.IN_PLACE, own, op=MPI.MAX)
    return -float(own[0]), float(own[1])


def _largest(
    setup: Setup, layouts: Layouts, field: Field, block: Block, times: list[float], level: float = 0
) -> float:
    """Its distance from a level."""
    if field.is_zero:
        return abs(level)
    least, most = _extremes(setup, layouts, [(field, block, t) for t in times])
    return max(most - level, level - least, 0)


def _background(setup: Setup, layouts: Layouts, least: float, most: float) -> float:
    """The least that the start has at the edges of the box, or that an end holds then.

    A box with no edges takes the value in the start's range that is nearest to its constant term.
    """
    initial, faces, t = setup.problem.initial, list(_faces(setup, layouts)), setup.time.instant
    edge, _ = _extremes(setup, layouts, [(initial, face, 0.0) for *_, face in faces])
    plain = constant_term(initial.node) if isinstance(initial, Formula) else 0.0
    edge, spread = edge if faces else min(max(plain, least), most), most - least
    if not _TAIL * spread < abs(edge - plain) < np.inf:
        edge = plain
    ends = [
        (setup.axes[a].boundary[s], face, t)
        for a, s, face in faces
        if setup.axes[a].kinds[s].holds_value
    ]
    held, _ = _extremes(setup, layouts, ends)
    return held if held < edge - _ROUND_OFF * spread else edge


def _offset(setup: Setup, background: float) -> float:
    """What to subtract from u: its background, unless the problem is tied to another zero."""
    if (
        setup.problem.coupling
        or setup.problem.domain
        or any(zone.decay for zone in setup.problem.storage)
    ):
        return 0.0
    for axis in setup.axes:
        if axis.is_conservative and axis.name in axis.velocity.variables:
            return 0.0
        if axis.is_periodic:
            continue
        if axis.is_conservative and "t" in axis.velocity.variables:
            return 0.0
        if not axis.is_conservative and axis.alpha < 2 and axis.has_diffusion:
            return 0.0
        for kind, datum in zip(axis.kinds, axis.boundary, strict=True):
            feels_it = kind.holds_value or (kind.takes_flux and not axis.velocity.is_zero)
            if feels_it and datum.is_zero:
                return 0.0
    reaction = setup.problem.reaction
    if reaction is None or not background:
        return background
    sample = reaction.lenient.at_points(points := setup.grid.lattice(_LATTICE_NODES))

    def rate(u: float) -> Array:
        return sample(u=np.full((1,) * len(points), u), t=setup.time.at(0.5))

    # A level below the background at which the reaction rests, or a zero below which it fails.
    nodes = children_first(reaction.node) if isinstance(reaction, Formula) else []
    levels = sorted({0.0, *(node.value for node in nodes if not node.variables)}, key=abs)
    resting = (each for each in levels if abs(each) <= abs(background) and not rate(each).any())
    return next(resting, background if np.isfinite(rate(-_FAINTEST * background)).all() else 0.0)


def _fed(
    setup: Setup, layouts: Layouts, switches: AllSwitches, level: float, capacity: float
) -> tuple[float, float]:
    """What the inputs pile up in a step before it is taken away, and what the ends alone do."""
    grid, problem, time = setup.grid, setup.problem, setup.time
    lattice = grid.lattice(_LATTICE_NODES)

    def peak(field: Field, block: Block, points: Mapping[str, Array], level: float = 0) -> float:
        times = checked_times(time, switches, field, count=3)
        if "t" in field.variables and not field.data:
            many = np.linspace(time.start, time.end, _TIMES + 2)[1:-1]
            sizes = np.nan_to_num(np.abs(signal_of(field, points, level)(many)), posinf=0)
            times.append(float(many[sizes.argmax()]))
        return _largest(setup, layouts, field, block, times, level)

    held = entering = 0.0
    for axis, side, face in _faces(setup, layouts):
        given, points = setup.axes[axis], grid.face_lattice(_LATTICE_NODES, axis, side)
        if given.kinds[side].holds_value:
            held = max(held, peak(given.boundary[side], face, points, level))
        else:
            entering += peak(given.boundary[side], face, points) / grid.spacing[axis]
    # One of many wells is enough for a least value.
    point = Block((range(1),) * grid.dimension, grid.whole.order)
    wells = [
        peak(well.rate, point, lattice) for well in problem.wells[:: len(problem.wells) // 8 + 1]
    ]
    rate = (
        entering
        + peak(problem.source, layouts.state, lattice)
        + max(wells, default=0) / math.prod(grid.spacing)
    )
    units = [u for axis, h in zip(setup.axes, grid.spacing, strict=True) for u in axis.per_cell(h)]
    units += [min(grid.spacing) ** -problem.laplacian.alpha] if problem.laplacian else []
    with together(layouts.comm):
        fastest = sum(
            unit
            * magnitude(np.nan_to_num(field.lenient.at_points(lattice)(t=time.at(0.5)), posinf=0))
            for field, unit in zip(setup.coefficients, units, strict=True)
        )
        duration = time.tau / (capacity + time.tau * fastest)
        piled = (
            _balanced(setup, lattice, level, rate, duration)
            if problem.reaction
            else rate * duration
        )
    return max(held, float(piled)), max(held + abs(level), entering * duration)


def _balanced(
    setup: Setup, lattice: Mapping[str, Array], level: float, rate: float, duration: float
) -> float:
    """How far that rate and the reaction's own take u, until the reaction has changed as much."""
    assert setup.problem.reaction is not None
    sample, t = setup.problem.reaction.lenient.at_points(lattice), setup.time.at(0.5)
    at_level = np.nan_to_num(sample(u=np.full((1,) * len(lattice), level), t=t), posinf=0, neginf=0)
    rate += magnitude(at_level)
    reach = np.full((1,) * len(lattice), rate * duration)
    for _ in range(_HALVINGS if rate else 0):
        changes = (np.abs(sample(u=level + side * reach, t=t) - at_level) for side in (1, -1))
        if not any((change > 2 * rate).any() for change in changes):
            break
        reach /= 2
    return reach.item()
