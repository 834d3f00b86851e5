"""A numerical check of the condition behind Theorems 2.9 to 2.11: Re(symbol) ≤ 0."""

import numpy as np

from wsld_mpi.errors import InputError
from wsld_mpi.operators.dispersion import Dispersion
from wsld_mpi.operators.shifts import Shifts, working_shifts

# For α near 1 the real part is small at small angles, so those are sampled densely.
_ANGLES = np.concatenate([np.geomspace(1e-5, 0.01, 200), np.linspace(0.01, np.pi, 2000)])
_ROUND_OFF = 1e-12  # of the symbol's own size, angle^α


def unstable_angle(shifts: Shifts, dispersion: Dispersion) -> float | None:
    """The angle at which the symbol's real part is most positive, if it is positive at all."""
    growth = np.max([each.symbol(_ANGLES).real for each in set(dispersion.stencils(shifts))], 0)
    growing = growth > _ROUND_OFF * _ANGLES**dispersion.alpha
    if not growing.any():
        return None
    return float(_ANGLES[np.argmax(np.where(growing, growth, 0))])


def require_stable(shifts: Shifts, alpha: float) -> None:
    angle = unstable_angle(shifts, Dispersion(alpha))
    if angle is not None:
        growth = shifts.stencil(alpha).symbol(np.array([angle])).real[0]
        raise InputError(
            f"{shifts} is unstable at alpha = {alpha:g}: the real part of its symbol reaches "
            f"+{growth:.3g} at angle {angle:.3g}, so that wave grows. "
            + working_shifts(shifts.order)
        )


def is_unstably_tempered(shifts: Shifts, dispersion: Dispersion) -> bool:
    return bool(dispersion.tempering) and unstable_angle(shifts, dispersion) is not None
