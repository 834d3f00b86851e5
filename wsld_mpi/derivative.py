"""The WSLD operator on its own, for people who write their own solver."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import fft
from scipy.sparse.linalg import LinearOperator

from wsld_mpi.errors import InputError
from wsld_mpi.grid import Array
from wsld_mpi.operators.line import LineOperator, Term
from wsld_mpi.operators.shifts import resolve_shifts
from wsld_mpi.parallel import launch

if TYPE_CHECKING:
    from petsc4py import PETSc


class Operator:
    """L = left · D_left^α + right · D_right^α on the interior nodes of a line with zero ends.

    `left` and `right` are numbers, or have one value for each of the `cells` − 1 interior nodes.
    """

    def __init__(
        self,
        alpha: float,
        cells: int,
        spacing: float,
        *,
        left: ArrayLike = 0.0,
        right: ArrayLike = 0.0,
        order: int | None = None,
        shifts: Sequence[int] | None = None,
    ) -> None:
        if not (1 < alpha <= 2 and cells >= 2 and cells == int(cells) and 0 < spacing < np.inf):
            raise InputError(
                "expected 1 < alpha <= 2, two or more cells and a positive spacing, not "
                f"{alpha}, {cells} and {spacing}"
            )
        size = int(cells) - 1
        self.shape = size, size
        stencil = resolve_shifts(order, shifts).stencil(alpha)
        self._parts = [
            (stencil, _coefficient("left", left, size) / spacing**alpha),
            (stencil.mirror(), _coefficient("right", right, size) / spacing**alpha),
        ]
        self._length = fft.next_fast_len(2 * size, real=True)
        kernel = np.roll(stencil.entries(1 - size, self._length), 1 - size)
        self._spectra = fft.rfft(kernel), fft.rfft(kernel).conj()

    def apply(self, u: ArrayLike, axis: int = -1) -> Array:
        """L u along one axis of an array."""
        lines = np.moveaxis(np.asarray(u), axis, -1)
        if lines.shape[-1] != self.shape[0]:
            raise InputError(f"expected {self.shape[0]} interior nodes, not {lines.shape[-1]}")
        parts = zip(self._parts, self._spectra, strict=True)
        result = sum(c * self._toeplitz(spectrum, lines) for (_, c), spectrum in parts)
        return np.moveaxis(np.asarray(result), -1, axis)

    def __matmul__(self, u: ArrayLike) -> Array:
        return self.apply(u, axis=0)

    def as_linear_operator(self) -> LinearOperator:
        def transposed(u: Array) -> Array:
            parts = zip(self._parts, self._spectra, strict=True)
            return np.sum([self._toeplitz(s.conj(), c * u.ravel()) for (_, c), s in parts], axis=0)

        return LinearOperator(self.shape, self.__matmul__, transposed, self.__matmul__, float)

    def as_petsc(self, shift: float, comm: Any = None) -> tuple["PETSc.Mat", "PETSc.PC"]:
        """The distributed matrix I − shift · L and its circulant preconditioner. Collective."""
        if not 0 <= shift < np.inf or any((c < 0).any() for _, c in self._parts):
            raise InputError(
                "the preconditioner needs shift, left and right to be zero or positive"
            )
        size = self.shape[0]
        terms = [Term(((1.0, s),), shift * c[None], np.empty((0, size))) for s, c in self._parts]
        with launch.turn_on(comm) as comm:
            from wsld_mpi.linalg.standalone import distributed_line

            return distributed_line(LineOperator(size, 1, range(size), tuple(terms)), comm)

    def _toeplitz(self, spectrum: Array, lines: Array) -> Array:
        if np.iscomplexobj(lines):
            return self._toeplitz(spectrum, lines.real) + 1j * self._toeplitz(spectrum, lines.imag)
        transformed = spectrum * fft.rfft(lines.astype(float), self._length)
        return fft.irfft(transformed, self._length)[..., : self.shape[0]]


def _coefficient(name: str, given: ArrayLike, size: int) -> Array:
    values = np.asarray(given, dtype=float)
    if values.shape not in ((), (size,)) or not np.isfinite(values).all():
        raise InputError(f"{name}: expected a finite number or {size} of them, not {values.shape}")
    return np.broadcast_to(values, (size,))
