"""Which shifted Lubich operators a scheme combines, and with what weights."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from fractions import Fraction
from functools import lru_cache
from math import factorial

import numpy as np

from wsld_mpi.errors import InputError
from wsld_mpi.operators.stencil import Stencil, grunwald_stencil, wsld_stencil

DEFAULT_SHIFTS = {
    1: (1,),
    2: (1, 2),
    3: (1, 2, 1, -2),
    4: (1, 2, 1, 0, 1, 2, 1, -2),
    5: (-5, -1, 1, 2, 3),  # this and the next: the best that scripts/search_shifts.py finds
    6: (-5, -1, 1, 2, 4, 5),
}
LARGEST_SHIFT = 16
_TUPLE_ORDERS = {2: 2, 4: 3, 8: 4}  # length of a paper's tuple → its order
_LARGEST_WEIGHT = 1e6  # past this, cancellation costs more digits than the order gains
_GENERIC_ALPHA = Fraction(10**9 + 7, 10**9)  # no tuple of allowed shifts is singular only here


@dataclass(frozen=True)
class Shifts:
    """An order with a paper's tuple, or with as many distinct shifts as the order."""

    order: int
    values: tuple[int, ...]

    def __str__(self) -> str:
        return f"order {self.order} with shifts {list(self.values)}"

    def weights(self, alpha: float) -> dict[int, float]:
        distinct = sorted(set(self.values))
        try:
            if len(self.values) == self.order:
                weights = _vandermonde_weights(distinct, alpha)
            elif len(distinct) == self.order:
                # Equal to the nested formulas, and to their limit where they are 0/0.
                _nested_weights(self.values, _GENERIC_ALPHA)
                weights = _vandermonde_weights(distinct, alpha)
            else:
                nested = _nested_weights(self.values, Fraction(alpha))
                weights = {shift: float(weight) for shift, weight in nested.items()}
        except ZeroDivisionError:
            weights = {0: np.inf}
        if max(map(abs, weights.values())) > _LARGEST_WEIGHT:
            raise InputError(
                f"{self} is degenerate at alpha = {alpha:g}: two of its parts have the same "
                f"leading error, so no weights cancel it. {working_shifts(self.order)}"
            )
        return weights

    def stencil(self, alpha: float) -> Stencil:
        return _stencil(self, alpha)


@lru_cache(maxsize=16)  # a run asks for it many times, and the weights are checked in fractions
def _stencil(shifts: Shifts, alpha: float) -> Stencil:
    if shifts.order == 1:
        return grunwald_stencil(alpha, shifts.values[0])
    return wsld_stencil(alpha, shifts.weights(alpha))


def working_shifts(order: int) -> str:
    return f"Shifts {list(DEFAULT_SHIFTS[order])} work at order {order} for every alpha."


def resolve_shifts(order: int | None, values: Sequence[int] | None) -> Shifts:
    """Fill in whichever of the order and the shifts is missing, and check that they fit."""
    if order is not None and order not in DEFAULT_SHIFTS:
        raise InputError(f"the order must be 1 to {max(DEFAULT_SHIFTS)}, not {order}")
    if values is None:
        return Shifts(order or 4, DEFAULT_SHIFTS[order or 4])
    advice = working_shifts(order or 4)
    if set(values) == {0}:
        raise InputError(
            "the unshifted formula is unstable for every alpha in (1, 2]: its matrix is "
            f"triangular with a positive diagonal (the paper's Remark 2.1). {advice}"
        )
    if any(abs(shift) > LARGEST_SHIFT for shift in values):
        raise InputError(f"a shift may be at most {LARGEST_SHIFT} in size. {advice}")
    tuple_order = _TUPLE_ORDERS.get(len(values))
    if order is None:
        if tuple_order is None:
            raise InputError(
                f"{list(values)} has {len(values)} entries, but a tuple of the paper has 2, 4 or "
                f"8. For a set of distinct shifts, give the order too. {advice}"
            )
        order = tuple_order
    if len(set(values)) < order or order not in (len(values), tuple_order):
        raise InputError(
            f"{list(values)} is degenerate or of the wrong length for order {order}, which "
            f"needs {order} distinct shifts or the paper's tuple. {working_shifts(order)}"
        )
    return Shifts(order, tuple(values))


def _inverse_error_series(alpha: float, terms: int) -> list[float]:
    """Taylor coefficients of 1/G(z), where z^α G(z) is the unshifted symbol; see (2.5)."""
    # G = base^α, with base = (3/2 − 2e^−z + e^−2z / 2) / z.
    base = [(-2 * (-1) ** k + (-2) ** k / 2) / factorial(k) for k in range(1, terms + 1)]
    series = [1.0]
    for n in range(1, terms):  # Miller's recurrence for a power of a series
        series.append(
            sum((-alpha * k - (n - k)) * base[k] * series[n - k] for k in range(1, n + 1)) / n
        )
    return series


def _vandermonde_weights(shifts: Sequence[int], alpha: float) -> dict[int, float]:
    """Solve Σ w_p e^(pz) = 1/G(z) + O(z^k) for k distinct shifts."""
    series = _inverse_error_series(alpha, len(shifts))
    moments = [factorial(k) * term for k, term in enumerate(series)]
    powers = np.vander(np.array(shifts, dtype=float), increasing=True).T
    return dict(zip(shifts, np.linalg.solve(powers, moments).tolist(), strict=True))


def _leading_error(shifts: Sequence[int], alpha: Fraction) -> Fraction:
    """The first error term of a tuple of 1, 2 or 4 shifts, up to a factor common to its kind."""
    if len(shifts) == 1:
        return Fraction(shifts[0])
    if len(shifts) == 2:
        return 3 * shifts[0] * shifts[1] + 2 * alpha
    p, q, r, s = shifts
    a = r * s - p * q
    b = 6 * p * q * r * s * (r + s - p - q) + 4 * alpha * (r * s * (r + s) - p * q * (p + q))
    return (b + 9 * alpha * a) / a


def _nested_weights(shifts: Sequence[int], alpha: Fraction) -> dict[int, Fraction]:
    """Equations (2.6) to (2.10): weigh the two halves so that their leading errors cancel."""
    if len(shifts) == 1:
        return {shifts[0]: Fraction(1)}
    halves = shifts[: len(shifts) // 2], shifts[len(shifts) // 2 :]
    first, second = (_leading_error(half, alpha) for half in halves)
    if first == second == 0:
        # Both errors are linear in α and vanish here, so their ratio is the same at any α.
        first, second = (_leading_error(half, _GENERIC_ALPHA) for half in halves)
    weights: dict[int, Fraction] = defaultdict(Fraction)
    for half, share in zip(halves, (second, -first), strict=True):
        for shift, weight in _nested_weights(half, alpha).items():
            weights[shift] += weight * share / (second - first)
    return weights
