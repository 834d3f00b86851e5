"""The stencils of a line operator in the form that the recurrences take."""

from collections.abc import Sequence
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
    return _generators(stencils, operator.size, reach, tolerance, lag, bool(operator.scaling))


@lru_cache(maxsize=64)
def _generators(
    stencils: _Stencils, size: int, reach: int, tolerance: float, lag: bool, is_staggered: bool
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
    # From nodes to faces, the lower triangle starts with the node of the row's own number.
    lower = [(factor, fit, way, shift + way * is_staggered) for factor, fit, way, shift in terms]
    narrowest = 1 + is_staggered
    return Generators(
        size, _triangle(lower, 1, narrowest), _triangle(terms, -1, narrowest), centres
    )


def _triangle(
    terms: Sequence[tuple[float, ExponentialSum, int, int]], side: int, narrowest: int
) -> Triangle:
    reaches = [
        fit.stop - 1 + shift if direction == side else -fit.first - shift
        for _, fit, direction, shift in terms
    ]
    band = max(narrowest, *reaches)
    near = [
        factor * fit.entry(direction * side * distance - shift)
        for distance in range(1, band + 1)
        for factor, fit, direction, shift in terms
    ]
    owners, decays = [0, -1], np.zeros(band)
    reaching = [k for k, (_, fit, way, _) in enumerate(terms) if way == side and len(fit.decays)]
    if reaching:  # one fractional derivative starts from each end, so they share their decays
        decays = np.append(decays, terms[reaching[0]][1].decays)
    far = np.zeros((2, len(decays)))
    for place, term in enumerate(reaching):
        factor, fit, _, shift = terms[term]
        owners[place], far[place, band:] = term, factor * fit.tail_weights(band + 1 - shift)
    owner, partner = owners
    return Triangle(
        len(terms), band, len(decays), owner, partner, np.array(near), far[0], far[1], decays
    )
