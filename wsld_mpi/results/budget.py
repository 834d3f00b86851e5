"""A result's mass budget, and the fluxes through its ends and planes. All need the flux form."""

from typing import NamedTuple

import numpy as np

from wsld_mpi.errors import InputError
from wsld_mpi.grid import Array
from wsld_mpi.results.reader import Result
from wsld_mpi.results.records import ADDED, FLUXES


class BudgetSummary(NamedTuple):
    """From the start to the last snapshot."""

    entered: dict[str, float]  # by end
    added: dict[str, float]  # by the kind of term
    gained: float  # the change of mass
    stored: float | None  # in the zones, if there are any
    turnover: float  # the most mass so far, or the largest of those parts

    @property
    def discrepancy(self) -> float:
        supplied = sum(self.entered.values()) + sum(self.added.values())
        return supplied - self.gained - (self.stored or 0)


def end_fluxes(result: Result) -> tuple[Array, dict[str, Array]]:
    """The times that bound the steps, and each end's mean rate of inflow during each step."""
    found = result.diagnostics.get("end_flux", ())
    if not len(found) or not len(result.t):
        raise InputError(
            f"{result.path}: holds no fluxes{f' of {result.name}' * bool(result.name)}; a run with "
            'form = "flux" records them at every step'
        )
    edges = np.append(result.t[0], result.diagnostics["step_end"])
    return edges, _by_end(result, np.asarray(found))


def plane_fluxes(result: Result) -> dict[str, Array]:
    """Toward the upper end, during the same steps."""
    found = result.diagnostics
    return {f"{a}={at:.12g}": found["plane_flux"][:, k] for k, (a, at) in enumerate(result.planes)}


def concentration(flux: Array, water: Array, is_end: bool) -> Array:
    """NaN where no water passes. At an end both count what leaves, and only that is sampled."""
    flows = water > 0 if is_end else water != 0
    return np.divide(flux, water, out=np.full(flux.shape, np.nan), where=flows)


def effluents(result: Result) -> dict[str, Array]:
    """During the same steps, at each outlet and each plane that water passes."""
    found, curves = result.diagnostics, {}
    if len(found.get("end_water", ())) and len(result.t):
        curves = _by_end(result, found["end_flux"])
        for end, water in _by_end(result, found["end_water"]).items():
            curves[end] = concentration(-curves[end], -water, is_end=True)
        for number, (at, flux) in enumerate(plane_fluxes(result).items()):
            curves[at] = concentration(flux, found["plane_water"][:, number], is_end=False)
    return {at: curve for at, curve in curves.items() if not np.isnan(curve).all()}


def with_effluents(members: list[Result], are_named: bool) -> list[Result]:
    """Those that have one. Each must, if the user has named them."""
    found = [*filter(effluents, members)]
    for each in members:
        if each not in found and (are_named or not found):
            raise InputError(
                f"{each.path}: holds no effluent{f' of {each.name}' * bool(each.name)}; a run with "
                'form = "flux" records it where a velocity leads out of an end or through a plane'
            )
    return found


def has_fluxes(result: Result) -> bool:
    """Whether anything has passed an end or a plane."""
    return any(np.nan_to_num(result.diagnostics.get(name, 0)).any() for name in FLUXES)


def with_fluxes(members: list[Result], are_named: bool) -> list[Result]:
    """Those of which something has passed, unless the user has named them."""
    return members if are_named else [*filter(has_fluxes, members)] or members


def budget_of(result: Result) -> BudgetSummary | None:
    found = result.diagnostics
    is_counted = "end_flux" in found or result.inside is not None
    if not (is_counted and len(result.t)) or np.isnan(found["added"][-1]):
        return None
    entered = {name: float(each[-1]) for name, each in _by_end(result, found["inflow"]).items()}
    added = {n.removeprefix("added_by_"): float(found[n][-1]) for n in ADDED if n in found}
    # An earlier release kept only their sum.
    masses, added = found["mass"], added or {"sources, reaction": float(found["added"][-1])}
    stored = float(found["stored"][-1]) if "stored" in found and not result.is_steady else None
    held = () if result.is_steady else masses
    turnover = np.abs([*held, *added.values(), stored or 0, *entered.values()]).max()
    return BudgetSummary(entered, added, float(masses[-1] - masses[0]), stored, float(turnover))


def _by_end(result: Result, values: Array) -> dict[str, Array]:
    return {
        f"{axis}={result.nodes(axis, -side):.12g}": values[:, number, side]
        for number, axis in enumerate(result.axes)
        for side in (0, 1)
        if not np.isnan(values[0, number, side])
    }
