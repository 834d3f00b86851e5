"""The steady state of a linear case from which nothing leaves. Collective."""

import numpy as np

from wsld_mpi.errors import InputError, RunError
from wsld_mpi.grid import Array
from wsld_mpi.stepping.steady.species import Fields, SteadySpecies

_QUADRATURE = 4  # over cells²: what the nodes may make of smooth sources that add up to 0
_LONG = 1e12  # τ × the fastest rate; rounding then makes a mass of 1e-4 of a step's change
_INSTANT = 1e-100  # of that rate: slower than any zone
_MOST_STEPS, _SETTLED = 8, 1e-7  # each gains digits, so the error is far below the last change
_MOST_IMBALANCE = 1e-3  # of the sum of their sizes, on any grid


def closed_box(species: SteadySpecies, name: str, start: Fields, rate: Array) -> Array:
    """The one with the start's mass. `rate` feeds it."""
    setup = species.model.setup
    net, gross = species.mass(rate), species.mass(np.abs(rate))
    if abs(net) > min(_QUADRATURE / min(setup.grid.cells) ** 2, _MOST_IMBALANCE) * gross:
        raise RunError(
            f"time.steady: there is no steady state: nothing takes {name} away, and its sources "
            f"and ends add a mass of {net:.6g} per unit of time. Open an end, add a decay, or make "
            "them add up to 0"
        )
    require_finite_zones(species)
    species.prepare(species.fastest_rate / _LONG * species.capacity)
    resting = _settled(species, np.ones(species.shape), 0 * rate)
    fed = _settled(species, 0 * rate, rate - net / (gross or 1) * np.abs(rate))
    sigma = species.fastest_rate * _INSTANT
    held = species.diagonal(sigma) / sigma  # the capacity, with the zones that trade at all
    missing = species.mass(species.remembered(start, sigma) / sigma - held * fed)
    return fed + missing / species.mass(held * resting) * resting


def _settled(species: SteadySpecies, u: Array, rate: Array) -> Array:
    """After some long steps, whose rounding may change its mass."""
    for _ in range(_MOST_STEPS):
        change = species.solve(rate + species.transport(u).values)
        u = u + change
        if species.largest(change) <= _SETTLED * species.largest(u):
            break
    return u


def require_finite_zones(species: SteadySpecies) -> None:
    """Of a species whose mass may be kept."""
    if any(zone.is_bottomless for zone in species.model.setup.problem.storage):
        raise InputError(
            "problem.storage: a power with no tempering or decay never fills up, so a closed case "
            "has no steady state with it. Give that zone a tempering, or open an end"
        )
