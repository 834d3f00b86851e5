"""A result's mass budget, and the fluxes through its ends. Both need the flux form."""

from typing import NamedTuple

import numpy as np

from wsld_mpi.errors import InputError
from wsld_mpi.grid import Array
from wsld_mpi.results.reader import Result


class BudgetSummary(NamedTuple):
    """From the start to the last snapshot."""

    entered: dict[str, float]  # by end
    added: float
    gained: float  # the change of mass
    stored: float | None  # in the zones, if there are any
    turnover: float  # the most mass so far, or the largest of those parts

    @property
    def discrepancy(self) -> float:
        return sum(self.entered.values()) + self.added - self.gained - (self.stored or 0)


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


def has_fluxes(result: Result) -> bool:
    """Whether anything has passed an end."""
    return bool(np.nan_to_num(result.diagnostics.get("end_flux", 0)).any())


def with_fluxes(members: list[Result]) -> list[Result]:
    """Those of which something has passed an end; or else all."""
    return [*filter(has_fluxes, members)] or members


def budget_of(result: Result) -> BudgetSummary | None:
    found = result.diagnostics
    is_counted = "end_flux" in found or result.inside is not None
    if not (is_counted and len(result.t)) or np.isnan(found["added"][-1]):
        return None
    entered = {name: float(each[-1]) for name, each in _by_end(result, found["inflow"]).items()}
    masses, added = found["mass"], float(found["added"][-1])
    stored = float(found["stored"][-1]) if "stored" in found else None
    turnover = np.abs([*masses, added, stored or 0, *entered.values()]).max()
    return BudgetSummary(entered, added, float(masses[-1] - masses[0]), stored, float(turnover))


def _by_end(result: Result, values: Array) -> dict[str, Array]:
    return {
        f"{axis}={result.nodes(axis, -side):.12g}": values[:, number, side]
        for number, axis in enumerate(result.axes)
        for side in (0, 1)
        if not np.isnan(values[0, number, side])
    }
