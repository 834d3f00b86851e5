"""Choose a splitting in 3D, where none is both always stable and accurate."""

import itertools
import math

import numpy as np

from wsld_mpi.case.setup import Setup
from wsld_mpi.errors import InputError
from wsld_mpi.grid import Array
from wsld_mpi.model.model import Model
from wsld_mpi.operators.stencil import flow_stencil
from wsld_mpi.parallel.faults import on_root
from wsld_mpi.planning.sizing import fits_in_memory, solver_settings
from wsld_mpi.planning.values import checked_times, unequal_lines
from wsld_mpi.results.records import Choice, Choices
from wsld_mpi.stepping.schemes import HundsdorferVerwer

_NODES_PER_AXIS = 7  # with the angles, it sets the cost: up to 7³ × 12 × 24² waves
_ANGLES = 12  # from the longest wave to the shortest, in geometric progression
_HARMLESS_GROWTH = 1.1  # of any wave, over the whole run
_SMALL_SHIFT = 0.02  # there τ is about half the slowest wave's lifetime on each axis


def choose_splitting(
    model: Model, earlier: Choice | None, choices: Choices, warnings: list[str]
) -> str:
    """Its name. A resumed run keeps its `earlier` choice. Adds to the other two. Collective."""
    setup, comm, named = model.setup, model.layouts.comm, model.setup.scheme.splitting
    if setup.problem.laplacian:
        return "none"
    if named == "auto" and earlier:
        choices["splitting"] = earlier
    elif setup.grid.dimension == 3:
        unequal = unequal_lines(setup, model.layouts)
        if not (unequal or model.medium.is_uniform):
            what = "problem.domain" if setup.problem.domain else "the capacity"
            unequal = f"{what} differs between nodes"
        if named == "auto":
            best = on_root(comm, lambda: _best(model, unequal))
            choices["splitting"] = _affordable(model, best, unequal, warnings)
        elif doubt := on_root(comm, lambda: _doubt(model, unequal)):
            warnings.append(
                f'scheme.splitting = "{named}" may be unstable in 3D, since {doubt}. Use "auto"'
            )
    if named != "auto":
        return named
    return choices["splitting"].value if "splitting" in choices else "peaceman-rachford"


def _doubt(model: Model, unequal: str | None) -> str | None:
    """Of a splitting that the case names."""
    setup, named = model.setup, model.setup.scheme.splitting
    if named == "none" or not all(axis.has_transport for axis in setup.axes):
        return None
    if named == "peaceman-rachford":
        if _has_flux_data(setup):
            raise InputError(
                'scheme.splitting: in 3D, "peaceman-rachford" cannot take values or fluxes at the '
                'ends of the flux form; use "auto"'
            )
        return unequal
    if not _is_stable(setup, _frozen_waves(model), corrected=named != "douglas"):
        return "flow or skew on several axes makes a wave grow at this step"
    return unequal if named == "douglas" else None


def _has_flux_data(setup: Setup) -> bool:
    """The factored form's extra term would need a field that has these data, and none is known."""
    return setup.is_conservative and setup.has_boundary_values


def _affordable(model: Model, best: Choice, unequal: str | None, warnings: list[str]) -> Choice:
    """The next best splitting, where the unsplit scheme is chosen but cannot be had."""
    setup = model.setup
    if best.value != "none":
        return best
    if setup.solver.method == "direct":
        obstacle = "the direct solver needs lines"
    elif not fits_in_memory(setup, solver_settings(setup, "none"), model.layouts.comm):
        obstacle = "the unsplit scheme does not fit in memory"
    else:
        return best
    if not unequal and not _has_flux_data(setup):
        return Choice("peaceman-rachford", f"the axes commute, and {obstacle}")
    warnings.append(f"{best.reason}, and {obstacle}. Take more steps, or use more nodes")
    return Choice("hundsdorfer-verwer", obstacle)


def _best(model: Model, unequal: str | None) -> Choice:
    """`unequal` names a coefficient that differs between lines, so that the axes do not commute."""
    setup, kinetics, switches = model.setup, model.kinetics, model.switches
    if not all(axis.has_transport for axis in setup.axes):
        return Choice("peaceman-rachford", "at most two axes have transport")
    is_coupled = model.is_coupled
    if not (unequal or is_coupled or setup.is_driven):
        return Choice("peaceman-rachford", "the axes commute and nothing feeds the solution")
    if not unequal and is_coupled and not (kinetics.is_linear and kinetics.is_uniform):
        unequal = "the reaction differs between nodes"
    waves = _frozen_waves(model)
    problem, is_extrapolated = setup.problem, setup.time.order == 4
    # The factored form is symmetric in time, as extrapolation needs, but it shifts steady states.
    never_settles = "t" in problem.source.variables and not len(switches[problem.source].times)
    is_simple = not (unequal or is_coupled or problem.wells or setup.has_boundary_values)
    if is_simple and (never_settles or is_extrapolated) and _shift(setup, waves) < _SMALL_SHIFT:
        return Choice("peaceman-rachford", "the axes commute and the steps are short")
    if not unequal and _is_stable(setup, waves, corrected=False):
        return Choice("douglas", "the axes commute, and it keeps steady states")
    if _is_stable(setup, waves, corrected=True):
        return Choice("hundsdorfer-verwer", unequal or "flow or skew makes Douglas's unstable")
    return Choice("none", "flow or skew on several axes makes a splitting unstable at this step")


def _frozen_waves(model: Model) -> list[Array]:
    """The symbols of each L_k / M, as (nodes, angles), frozen at some nodes."""
    setup, switches = model.setup, model.switches
    grid, fields = setup.grid, [field for axis in setup.axes for field in axis.coefficients]
    picked = [np.unique(np.linspace(1, n - 1, _NODES_PER_AXIS).astype(int)) for n in grid.cells]
    samples: list[Array] = []
    for y, z in itertools.product(picked[1], picked[2]):
        line = grid.interior.plane(1, y).plane(2, z)
        samplers = [field.sampler(grid, line) for field in fields]
        for t in checked_times(setup.time, switches, *fields, count=3):
            values = [np.broadcast_to(each(t=t), line.shape).ravel() for each in samplers]
            samples += (np.transpose(values)[picked[0] - 1] / m for m in {*model.medium.in_a_step})
    nodes = np.unique(np.concatenate(samples), axis=0).reshape(-1, 3, 3, 1)
    waves, shifts = [], setup.scheme.shifts
    for number, (axis, spacing) in enumerate(zip(setup.axes, grid.spacing, strict=True)):
        longest = (2 if axis.is_periodic else 1) * np.pi / grid.cells[number]
        angles = np.geomspace(longest, np.pi, _ANGLES)
        left, right, flow = (nodes[:, number] * np.c_[[*axis.per_cell(spacing)]]).swapaxes(0, 1)
        stencils = *setup.dispersion(number).stencils(shifts), flow_stencil(shifts.order)
        of_left, of_right, of_flow = (each.symbol(angles) for each in stencils)
        wave = left * of_left + right * of_right.conj() - flow * of_flow
        # Turning all angles only conjugates the outcome, so one axis needs no negative ones.
        waves.append(np.hstack([wave, wave.conj()]) if number else wave)
    return waves


def _shift(setup: Setup, waves: list[Array]) -> float:
    """By what share the factored form misses the slowest wave of a steady state."""
    halves = np.array([-setup.time.tau / 2 * each[:, 0].real for each in waves])
    return float(np.max(halves.prod(axis=0) / np.maximum(halves.sum(axis=0), 1e-300)))


def _is_stable(setup: Setup, waves: list[Array], corrected: bool) -> bool:
    """Von Neumann's test of Douglas's scheme, or of Hundsdorfer and Verwer's."""
    theta, time = HundsdorferVerwer.theta if corrected else 0.5, setup.time
    # Under a tolerance the steps take any shorter length too.
    for tau in time.tau / 4.0 ** np.arange(12 if time.tolerance else 1):
        for node in zip(*waves, strict=True):
            x, y, z = np.ix_(*(tau * each for each in node))
            total, inverse = x + y + z, math.prod(1 / (1 - theta * each) for each in (x, y, z))
            change = total * inverse
            if corrected:
                change += (total + (0.5 * total - 1) * change) * inverse
            if np.abs(1 + change).max() > _HARMLESS_GROWTH ** (tau / time.duration):
                return False
    return True
