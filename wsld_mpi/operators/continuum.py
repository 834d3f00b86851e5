"""A power of the time derivative, as a few storage zones with first-order exchange.

G(s) = (s + λ)^γ − λ^γ is the sum of β r s / (s + r) over zones with the rates r = λ + ρ, where

    dβ = sin(πγ)/π · ρ^(γ+1) / r² · d log ρ.

The trapezoidal rule in log ρ errs by about 5 exp(−π² / spacing). The zones beyond each end of the
range are lumped into one that has the same first moments.
"""

import math
from typing import NamedTuple

import numpy as np

from wsld_mpi.grid import Array

_FAR = 40  # in log ρ beyond the range; from there on the terms are a geometric series
_SLOWEST = 5  # times √accuracy, over the duration: the slow lump then errs by that accuracy


class Continuum(NamedTuple):
    capacities: Array
    rates: Array
    instant: float  # a further capacity that is always in equilibrium


def continuum(
    power: float,
    tempering: float,
    duration: float,
    fastest: float,
    accuracy: float,
    has_instant: bool = False,
) -> Continuum:
    """Right to that accuracy up to the duration, at frequencies well below the `fastest` rate."""
    spacing, shift = math.pi**2 / math.log(5 / accuracy), tempering * duration
    first = math.floor(math.log(_SLOWEST * math.sqrt(accuracy)) / spacing) + 1
    last = math.ceil(math.log(fastest * duration) / spacing)
    far = math.ceil((_FAR + math.log1p(shift)) / spacing)
    rho = np.exp(spacing * np.arange(first - far, last + far))
    rates = shift + rho
    density = math.sin(math.pi * min(power, 1 - power)) / math.pi * spacing
    capacities = density * rho ** (power + 1) / rates**2

    def moment(order: int, outward: slice, falloff: float) -> float:
        terms = (capacities * rates**order)[outward]
        return float(terms.sum() + terms[-1] / math.expm1(falloff * spacing))

    slow = [moment(k, slice(far - 1, None, -1), power - 1 + k) for k in (1, 2)]
    fast = [moment(-k, slice(-far, None), 1 - power + k) for k in (0, 1, 2)]
    # With an instant part, that is the Gauss-Radau rule in 1/r.
    delayed = fast[1] ** 2 / fast[2] if has_instant else fast[0]
    capacities = np.r_[slow[0] ** 2 / slow[1], capacities[far:-far], delayed]
    rates = np.r_[slow[1] / slow[0], rates[far:-far], delayed / fast[1]]
    unit = duration ** (1 - power)
    return Continuum(unit * capacities, rates / duration, unit * (fast[0] - delayed))
