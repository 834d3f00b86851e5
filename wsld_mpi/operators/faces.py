"""The stencils as fluxes through the faces between nodes, and a solution's shape at a flux wall.

Face j lies between nodes j and j + 1, and d_j = u_{j+1} − u_j. Each stencil is the difference of
a face flux K d + mean × (u_j + u_{j+1}) / 2, in which K is Toeplitz too.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.special import zeta

from wsld_mpi.grid import Array
from wsld_mpi.operators.dispersion import Sides
from wsld_mpi.operators.stencil import Stencil
from wsld_mpi.operators.walls import NEAR_ROWS, errors_near_wall, power_fit, wall_exponent


@dataclass(frozen=True)
class FaceStencil:
    whole: Stencil  # from node to node, or from face to face
    of_differences: Stencil  # K
    mean: float = 0.0

    def mirror(self) -> "FaceStencil":
        return FaceStencil(self.whole.mirror(), self.of_differences.mirror(), -self.mean)

    @property
    def of_nodes(self) -> tuple[float, Stencil]:
        """The whole flux as a weighted stencil, from node j to face j."""
        whole = self.whole
        summed = replace(whole, power=whole.power - 1, first=whole.first + whole.mirrored)
        return -1.0 if whole.mirrored else 1.0, summed


def dispersive_flux(stencil: Stencil) -> FaceStencil:
    """Divides by the second difference, ζ⁻¹(1 − ζ)²."""
    return FaceStencil(stencil, replace(stencil, power=stencil.power - 2, first=stencil.first + 1))


def advective_flux(stencil: Stencil) -> FaceStencil:
    """Of a first difference. The mean gives the central one, and K the rest."""
    reach = max(1, -stencil.first)
    rest = stencil.entries(-reach, 2 * reach + 1).copy()
    rest[reach - 1 : reach + 2] -= 0.5, 0, -0.5
    return FaceStencil(stencil, Stencil(0.0, 1 - reach, tuple(rest.cumsum().cumsum()[:-2])), 1.0)


@dataclass(frozen=True)
class WallShape:
    """u − u(end) = Σ a_k distance^(powers[k]), fitted to the nearest nodes. None: a plain wall."""

    powers: tuple[float, ...] = ()

    @classmethod
    def of(cls, alpha: float, share: float, with_flow: bool) -> "WallShape":
        """`share` is that of the derivative which starts at this wall."""
        sigma = float(wall_exponent(alpha, np.array(share)))
        return cls(tuple(sigma + more for more in (0, 1, alpha, *[alpha - 1] * with_flow)))

    @property
    def nodes(self) -> int:
        """How many neighbours of the end it reads."""
        return len(self.powers) + 1

    @cached_property
    def half_cell(self) -> Array:
        """The weights of the end and its neighbours in the half cell's mass, over h.

        The trapezoidal rule errs by ζ(−power) on each power (Navot, 1961).
        """
        powers = np.array(self.powers)
        neighbours = -power_fit(powers) @ zeta(-powers) if self.powers else np.zeros(1)
        return np.append(0.5 - neighbours.sum(), neighbours)

    @cached_property
    def flat(self) -> Array:
        """The neighbours' weights in the u(end) at which the steepest power vanishes."""
        weights = power_fit(np.array(self.powers))[:, 0] if self.powers else np.ones(1)
        return weights / weights.sum()

    def corrections(self, sides: Sides, flow: Stencil, faces: Array) -> Array:
        """What makes the left, right and advective fluxes exact on the powers, at a lower wall.

        Returns (3, nodes, faces): the columns of the first differences d. The stencils' errors
        at the nodes are summed from afar, so that they stay fluxes and mass stays exact.
        """
        if not self.powers:
            return np.zeros((3, 0, len(faces)))
        stencil, powers = sides[0], np.array(self.powers)
        summed = replace(stencil, power=stencil.power - 1, first=stencil.first + 1)
        rows = np.append(faces, NEAR_ROWS) + 1
        below, at, above = (summed.matrix(rows, np.array([j]))[:, 0] for j in (1, 0, -1))
        fluxes = np.zeros((3, len(powers), len(rows)))
        fluxes[0] = np.outer(zeta(-powers - 1), (above - below) / 2) - np.outer(zeta(-powers), at)
        errors = np.array(errors_near_wall(sides, flow, powers))
        near = fluxes[..., -1:] - errors[..., ::-1].cumsum(axis=-1)[..., ::-1]
        fluxes = fluxes[..., :-1]
        fluxes[..., faces < NEAR_ROWS] = near[..., faces[faces < NEAR_ROWS]]
        return (power_fit(powers) @ fluxes)[:, ::-1].cumsum(axis=1)[:, ::-1]
