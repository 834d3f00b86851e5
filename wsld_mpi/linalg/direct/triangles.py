"""The stencils of a line operator in the form that the recurrences take."""

from dataclasses import replace
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from wsld_mpi.grid import Array
from wsld_mpi.kernels.sizes import Triangle
from wsld_mpi.operators.exponentials import TURNS, ExponentialSum, fit_stencil
from wsld_mpi.operators.line import LineOperator
from wsld_mpi.operators.stencil import Stencil

_Stencils = tuple[tuple[float, Stencil], ...]


class Generators(NamedTuple):
    size: int
    lower: Triangle
    upper: Triangle
    centres: Array  # each term's entry on the diagonal

    @property
    def states(self) -> int:
        return self.lower.states + self.upper.states

    @property
    def seam_values(self) -> int:
        """What each triangle carries across the seam of a periodic line: a state and a value."""
        return self.states + 2


def generators_of(operator: LineOperator, tolerance: float, lag: bool = False) -> Generators:
    """With `lag`, of the stencils that give the same result from x_i − x_(i−1)."""
    stencils = tuple(stencil for (stencil,) in (term.stencils for term in operator.terms))
    reach = operator.size * (TURNS if operator.is_periodic else 1)
    return _generators(stencils, operator.size, reach, tolerance, lag)


@lru_cache(maxsize=64)
def _generators(
    stencils: _Stencils, size: int, reach: int, tolerance: float, lag: bool
) -> Generators:
    # Each term's entry at the offset d is factor × fit.entry(direction × d − shift).
    terms = []
    for weight, stencil in stencils:
        fit = fit_stencil(
            replace(stencil, power=stencil.power - lag, mirrored=False), reach, tolerance
        )
        is_turned = stencil.mirrored and lag
        terms.append((-weight if is_turned else weight, fit, 1 - 2 * stencil.mirrored, is_turned))
    centres = np.array([factor * fit.entry(-shift) for factor, fit, _, shift in terms])
    return Generators(size, _triangle(terms, 1), _triangle(terms, -1), centres)


def _triangle(terms: list[tuple[float, ExponentialSum, int, bool]], side: int) -> Triangle:
    reaches = [
        fit.stop - 1 + shift if direction == side else -fit.first - shift
        for _, fit, direction, shift in terms
    ]
    band = max(1, *reaches)
    near = [
        factor * fit.entry(direction * side * distance - shift)
        for distance in range(1, band + 1)
        for factor, fit, direction, shift in terms
    ]
    owner, far, decays = 0, np.zeros(band), np.zeros(band)
    for term, (factor, fit, direction, shift) in enumerate(terms):
        if direction == side and len(fit.decays):
            assert len(decays) == band, "one fractional derivative starts from each end"
            owner, decays = term, np.append(decays, fit.decays)
            far = np.append(far, factor * fit.tail_weights(band + 1 - shift))
    return Triangle(len(terms), band, len(decays), owner, np.array(near), far, decays)
