"""Find out what kind of reaction a case has, by its formula and by sampling it."""

from collections.abc import Iterator, Mapping
from dataclasses import replace

import numpy as np

from wsld_mpi.case.fields import Field, Formula
from wsld_mpi.case.setup import Setup
from wsld_mpi.case.structure import branchings, is_linear
from wsld_mpi.case.switches import Switches
from wsld_mpi.grid import Array, Block
from wsld_mpi.model.reaction import Kinetics, continues_downward, linear_parts
from wsld_mpi.model.state import Scales
from wsld_mpi.model.storage import Medium
from wsld_mpi.parallel.faults import together
from wsld_mpi.parallel.layouts import Layouts
from wsld_mpi.planning.values import checked_times

_SIGN_TIMES = 65  # more than for other checks, since no step checks the sign again
_ROUND_OFF = 1e-9  # of a field's largest value: sin(pi) is not meant to be negative
# Of the solution's size. The larger survives a formula's cancellation, as in 1 − exp(−u); the
# smaller sees a slope that keeps rising toward 0, as that of −u log u.
_NUDGES = (1e-7, 1e-20)
_TENFOLD = np.log(10)


def survey_reaction(
    setup: Setup,
    layouts: Layouts,
    switches: Mapping[Field, Switches],
    scales: Scales,
    medium: Medium,
) -> Kinetics:
    """Collective."""
    field, grid = setup.problem.reaction, setup.grid
    if field is None:
        return Kinetics(is_linear=True, is_uniform=True, shared_slope=0.0, vanishes_at_zero=True)
    node = field.node if isinstance(field, Formula) else None
    linear = node is not None and "t" not in field.variables and is_linear(node, "u")
    size = scales.size(scales.typical + abs(scales.level))
    times = checked_times(setup.time, switches, field)
    keeps_sign = not linear and inputs_are_positive(setup, layouts, switches)
    with together(layouts.comm):
        growth, lowest, highest, amplifies = _near_zero(setup, field, layouts.state, times, size)
        is_uniform = not field.variables & set(grid.names)
        decays = is_uniform and _decays(field, grid.dimension, times, size, keeps_sign)
    found = np.array(layouts.comm.allgather([growth, not decays, highest, -lowest, amplifies]))
    growth, persists, adds, takes, amplifies = found.max(axis=0).tolist()
    has_storage = setup.has_memory or setup.problem.capacity or setup.problem.domain
    only_decays = not (persists or adds or takes or setup.is_driven or has_storage)
    least, most = _slopes(setup, field, layouts) if linear else (0.0, np.nan)
    kinetics = Kinetics(
        is_linear=linear,
        shared_slope=least if np.isclose(least, most, rtol=1e-12, atol=0) else None,
        vanishes_at_zero=not (adds or takes),
        has_kinks=node is None or any("u" in each.branch.variables for each in branchings(node)),
        is_uniform=is_uniform,
        keeps_sign=keeps_sign and not takes,
        amplifies_ripples=keeps_sign and not takes and bool(growth and amplifies),
        only_decays=only_decays,
        may_be_stiff=not (only_decays or (linear and is_uniform)),
    )
    return growth_kinetics(kinetics, growth, setup, medium)


def growth_kinetics(kinetics: Kinetics, slope: float, setup: Setup, medium: Medium) -> Kinetics:
    """With that largest ∂R/∂u at u = 0."""
    rate, time = slope / medium.least, setup.time
    if time.alpha < 1:  # D^γ u = k u grows at the rate k^(1/γ), and M is about R τ^(1−γ)
        rate = min(slope * time.tau / medium.in_a_step[0], 1) ** (1 / time.alpha) / time.tau
    needs_tails = bool(rate * time.duration > _TENFOLD)
    return replace(kinetics, steepest_growth=slope, growth_rate=rate, needs_tails=needs_tails)


def _slopes(setup: Setup, field: Field, layouts: Layouts) -> tuple[float, float]:
    """The least and the largest, of a linear reaction."""
    with together(layouts.comm):
        slope, _ = linear_parts(field, setup.grid, layouts.state)
    least, most = np.transpose(
        layouts.comm.allgather((slope.min(initial=np.inf), slope.max(initial=-np.inf)))
    )
    return float(least.min()), float(most.max())


def _near_zero(
    setup: Setup, field: Field, block: Block, times: list[float], size: float
) -> tuple[float, float, float, bool]:
    """The largest slope at u = 0, the range of the value, and whether negative values grow."""
    growth, lowest, highest, amplifies = 0.0, 0.0, 0.0, False
    for slab in block.slabs():
        sample = field.sampler(setup.grid, slab)
        for t in times:
            value = sample(u=np.zeros(slab.shape), t=t)
            lowest = min(lowest, float(np.nan_to_num(value).min()))
            highest = max(highest, float(np.nan_to_num(value).max()))
            sides = (sample(u=np.full(slab.shape, k * _NUDGES[0] * size), t=t) for k in (-1, 1))
            amplifies |= bool(continues_downward(*sides).any())
            for nudge in _NUDGES:
                with np.errstate(all="ignore"):
                    slope = (
                        (sample(u=np.full(slab.shape, nudge * size), t=t) - value) / nudge / size
                    )
                growth = max(growth, float(np.nan_to_num(slope, posinf=0).max()))
    return growth, lowest, highest, amplifies


def _decays(field: Field, dimension: int, times: list[float], size: float, sign: bool) -> bool:
    """Whether a uniform reaction draws every value within twice `size` toward 0."""
    u = size * np.append(np.geomspace(1e-12, 1e-2, 64), np.linspace(0.01, 2, 200))
    u = (u if sign else np.append(u, -u)).reshape((-1,) + (1,) * (dimension - 1))
    sample = field.at_points(dict.fromkeys("xyz"[:dimension], np.zeros_like(u)))
    return all((np.sign(u) * sample(u=u, t=t) <= 0).all() for t in times)


def inputs_are_positive(setup: Setup, layouts: Layouts, switches: Mapping[Field, Switches]) -> bool:
    problem, grid, time = setup.problem, setup.grid, setup.time
    places = [(problem.source, layouts.state), *((w.rate, layouts.state) for w in problem.wells)]
    places += [(field, layouts.state) for field in problem.outside]
    for axis, given in enumerate(setup.axes):
        faces = (grid.face(layouts.state, axis, end) for end in (0, 1))
        places += zip(given.boundary, faces, strict=True)
    checks = [
        (f, block, checked_times(time, switches, f, count=_SIGN_TIMES)) for f, block in places
    ]
    starts = [problem.initial, *(zone.initial for zone in problem.storage)]
    for check in [(field, layouts.state, [time.start]) for field in starts] + checks:
        with together(layouts.comm):
            own = [(each.min(), each.max()) for each in _values(setup, *check)]
        extremes = layouts.comm.allgather((np.min(own, initial=0), np.max(own, initial=0)))
        if np.min(extremes) < -_ROUND_OFF * np.max(extremes):
            return False
    return all(release.mass >= 0 for release in problem.releases)


def _values(setup: Setup, field: Field, block: Block, times: list[float]) -> Iterator[Array]:
    for slab in () if field.is_zero else block.slabs():
        sample = field.sampler(setup.grid, slab)
        yield from (sample(t=t) for t in times)
