"""An implicit Euler step, x = b + A x, with an inverse P⁻¹ that may be split. All is collective.

P⁻¹ b damps every wave, but shifts a steady state. So only the part of u that differs from some
reference ū is treated that way:

    x = ū + P⁻¹ (b − ū + A ū).

ū is a state that is known to be near rest, or else the background.
"""

from collections.abc import Sequence

import numpy as np

from wsld_mpi.grid import Array
from wsld_mpi.linalg.inverses import Inverse
from wsld_mpi.linalg.operator import EndData, GridOperator
from wsld_mpi.linalg.vector import Vector
from wsld_mpi.model.model import Model

_AT_REST = 0.01  # of the axes' separate rates, in their sum; a rough state has nearly all of them


class DampedSolves:
    def __init__(self, model: Model, operator: GridOperator, inverse: Inverse) -> None:
        self._operator, self._inverse, self._level = operator, inverse, model.scales.level
        # The splitting misses the ends' values, and what a node's other terms hold u at.
        self._needs_mending = model.setup.has_boundary_values or model.is_coupled
        self.may_shift = inverse.is_split and (
            model.is_coupled or model.setup.is_driven or model.setup.is_conservative
        )

    def solve(self, u: Vector, b: Vector, data: Sequence[EndData], smooth: Array | None) -> Vector:
        """`smooth` is a recent state that has nothing to damp, if there is one."""
        if not self.may_shift:
            return self._inverse.solve(b, data)
        reference = self._reference(u, b.copy().update(1, -1, u), data, smooth)
        if reference is None:
            x = self._inverse.solve(b.copy(), data)
        else:
            x = self._toward_unsplit(reference, b, data)
        is_done = not self._needs_mending or (
            reference is not None and reference.values is u.values
        )
        return x if is_done else self._toward_unsplit(x, b, data)

    def _toward_unsplit(self, guess: Vector, b: Vector, data: Sequence[EndData]) -> Vector:
        residual = self._operator.times(guess, data).update(1, 1, b, -1, guess)
        return self._inverse.solve(residual).update(1, 1, guess)

    def _reference(
        self, u: Vector, fed: Vector, data: Sequence[EndData], smooth: Array | None
    ) -> Vector | None:
        """None for a background of 0. `fed` is what a step adds besides the transport."""
        operator, background = self._operator, u.like(np.full(u.values.shape, self._level))
        candidate, unrest, separate = u if smooth is None else u.like(smooth), fed.copy(), 0.0
        for each in reversed(operator.axes):
            part = each.times(candidate.along(each.axis), data[each.axis])
            unrest, separate = part.copy().update(1, 1, unrest), separate + self._size(part)
        allowed = _AT_REST * separate
        if smooth is not None:
            allowed = max(allowed, self._size(operator.times(background, data).update(1, 1, fed)))
        if self._size(unrest) < allowed:
            return candidate
        return background if self._level else None

    def _size(self, x: Vector) -> float:
        return self._operator.comm.allreduce(float(np.abs(x.values).sum()))
