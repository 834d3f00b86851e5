"""Precondition I − Σ diag(c_j) T_j on the whole grid, where each T_j has a symbol. Collective.

As for lines, it is Σ_k C_k⁻¹ diag(φ_k), with the coefficients of C_k frozen at one node. Between
walls C_k is taken in sines, which vanish there. A term that drifts has no such symbol, so its axis
is padded with zeros, and a leak keeps what wraps around from coming back. A row of the identity
stays one.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from mpi4py import MPI

from wsld_mpi.grid import Array, magnitude
from wsld_mpi.linalg.circulant.anchors import interpolate, strength
from wsld_mpi.linalg.laplacian.convolution import convolution_on
from wsld_mpi.linalg.matrix import Preconditioner
from wsld_mpi.parallel.layouts import Layouts

_SAMPLE_ANGLES = {1: 24, 2: 9, 3: 5}  # per axis, by dimension
_FIT_TOLERANCE = 0.4  # on a smooth coefficient, 0.8 takes up to twice the iterations
_TOLERATED_DRIFT = 0.15  # of a coefficient, well within the fit's tolerance
_LEAK = 0.1  # of the slowest wave's rate; with a strong flow, 1 takes up to four times as long


@dataclass(frozen=True)
class Wave:
    """What a term does to a wave."""

    symbol: Callable[[Sequence[Array]], Array]  # of the angles along each axis
    drifts_along: int | None = None


class FrozenInverses(Preconditioner):
    def __init__(
        self,
        layouts: Layouts,
        waves: Sequence[Wave],
        coefficients: Callable[[], list[Array]],
        most: int,
    ) -> None:
        """`coefficients` gives the present ones, to broadcast over a state. k is up to `most`."""
        grid, self._comm = layouts.grid, layouts.comm
        self._waves, self._coefficients, self._shape = waves, coefficients, layouts.state.shape
        self._most = most
        self._bounded = {*range(grid.dimension)} - grid.periodic
        in_sines = self._bounded - {wave.drifts_along for wave in waves}
        self._convolution = convolution_on(layouts, in_sines)
        self._is_padded = bool(self._bounded) and (grid.dimension == 1 or in_sines != self._bounded)
        lowest = [(1 + (axis in grid.periodic)) * np.pi / n for axis, n in enumerate(grid.cells)]
        angles = [np.geomspace(each, np.pi, _SAMPLE_ANGLES[grid.dimension]) for each in lowest]
        # Turning all angles only conjugates a symbol, so one axis needs no negative ones.
        angles[1:] = (np.concatenate([-each, each]) for each in angles[1:])
        for axis in grid.periodic:
            angles[axis] = np.append(0, angles[axis])
        mesh = np.array([each.ravel() for each in np.meshgrid(*angles)])
        self._samples = self._symbols(mesh[:, mesh.any(axis=0)])
        if self._bounded:
            lowest = [each * (axis in self._bounded) for axis, each in enumerate(lowest)]
        self._slowest = np.abs(self._symbols(np.c_[lowest]))[:, 0]
        self._built_for: list[Array] = []

    def refresh(self) -> None:
        coefficients, norms = self._coefficients(), np.abs(self._samples).max(axis=1)
        strengths = [strength(*pair) for pair in zip(coefficients, norms, strict=True)]
        self._is_identity = np.broadcast_to(sum(map(np.abs, strengths)) == 0, self._shape)
        drifts = (magnitude(a - b) for a, b in zip(strengths, self._built_for, strict=False))
        if self._comm.allreduce(max(drifts, default=np.inf), op=MPI.MAX) > _TOLERATED_DRIFT:
            self._built_for = strengths
            self._build(coefficients)

    def apply(self, batch: int, x: Array, y: Array) -> None:
        np.multiply(self._direct, x, out=y)
        for weights, factors in self._parts:
            y += self._convolution.apply(factors, weights * x)
        np.copyto(y, x, where=self._is_identity)

    def _build(self, coefficients: list[Array]) -> None:
        fit = interpolate(coefficients, self._samples, self._comm, _FIT_TOLERANCE, self._most)
        symbols = [wave.symbol(self._convolution.angles) for wave in self._waves]
        pairs = zip(coefficients, self._slowest, strict=True)
        softness = np.broadcast_to(1 / sum((np.abs(c) * s for c, s in pairs), 1), self._shape)
        total, count = self._comm.allreduce(np.array([softness.sum(), softness.size]))
        self._direct: Array = np.zeros(())
        self._parts: list[tuple[Array, Array]] = []
        for anchor, weights in zip(fit.anchors, fit.table, strict=True):
            if anchor.any():
                step = self._step_symbol(anchor, symbols, total / count)
                self._parts.append((weights[fit.kinds], self._convolution.factors(1 / step)))
            else:
                self._direct = weights[fit.kinds]
        self.description = f"fast-transform preconditioner, {len(self._parts)} frozen inverse(s)"

    def _step_symbol(self, anchor: Array, symbols: list[Array], softness: float) -> Array:
        """`softness` is the mean over the nodes of 1 / (that symbol at the slowest wave)."""
        step = 1 - sum((c * each for c, each in zip(anchor, symbols, strict=True)), np.zeros(()))
        slowest = np.abs(anchor) @ self._slowest
        if self._is_padded:
            return step + np.maximum(1 + _LEAK * slowest - step.real, 0)
        if self._bounded:
            return step
        # On a torus only the rows that are near the identity hold the mean.
        is_mean = sum(map(np.abs, self._convolution.angles)) == 0
        return np.where(is_mean, (1 + slowest) * softness, step)

    def _symbols(self, angles: Array) -> Array:
        return np.array([wave.symbol(list(angles)) for wave in self._waves])
