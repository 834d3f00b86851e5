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


def has_fluxes(result: Result) -> bool:
    """Whether anything has passed an end or a plane."""
    return any(np.nan_to_num(result.diagnostics.get(name, 0)).any() for name in FLUXES)


def with_fluxes(members: list[Result]) -> list[Result]:
    """Those of which something has passed an end; or else all."""
    return [*filter(has_fluxes, members)] or members


def budget_of(result: Result) -> BudgetSummary | None:
    found = result.diagnostics
    is_counted = "end_flux" in found or result.inside is not None
    if not (is_counted and len(result.t)) or np.isnan(found["added"][-1]):
        return None
    entered = {name: float(each[-1]) for name, each in _by_end(result, found["inflow"]).items()}
    added = {n.removeprefix("added_by_"): float(found[n][-1]) for n in ADDED if n in found}
    # An earlier release kept only their sum.
    masses, added = found["mass"], added or {"sources, reaction": float(found["added"][-1])}
    stored = float(found["stored"][-1]) if "stored" in found else None
    turnover = np.abs([*masses, *added.values(), stored or 0, *entered.values()]).max()
    return BudgetSummary(entered, added, float(masses[-1] - masses[0]), stored, float(turnover))


def _by_end(result: Result, values: Array) -> dict[str, Array]:
    return {
        f"{axis}={result.nodes(axis, -side):.12g}": values[:, number, side]
        for number, axis in enumerate(result.axes)
        for side in (0, 1)
        if not np.isnan(values[0, number, side])
    }
