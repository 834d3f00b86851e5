"""The WSLD operator on its own, for people who write their own solver."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import fft
from scipy.sparse.linalg import LinearOperator

from wsld_mpi.errors import InputError
from wsld_mpi.grid import Array
from wsld_mpi.operators.dispersion import MOST_TEMPERING, Dispersion
from wsld_mpi.operators.line import LineOperator, Term
from wsld_mpi.operators.shifts import Shifts, resolve_shifts
from wsld_mpi.parallel import launch

if TYPE_CHECKING:
    from petsc4py import PETSc


class Operator:
    """L = left · D_left^α + right · D_right^α on the interior nodes of a line with zero ends.

    `left` and `right` are numbers, or have one value for each of the `cells` − 1 interior nodes.
    `tempering` is a rate for both, or a pair. `walls` is "plain" or "corrected".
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
        tempering: ArrayLike = 0.0,
        walls: str = "plain",
    ) -> None:
        if not (1 < alpha <= 2 and cells >= 2 and cells == int(cells) and 0 < spacing < np.inf):
            raise InputError(
                "expected 1 < alpha <= 2, two or more cells and a positive spacing, not "
                f"{alpha}, {cells} and {spacing}"
            )
        if walls not in ("plain", "corrected"):
            raise InputError(f'walls: expected "plain" or "corrected", not {walls!r}')
        size, chosen = int(cells) - 1, resolve_shifts(order, shifts)
        self.shape = size, size
        dispersion = Dispersion(alpha, _rates(tempering, spacing * (alpha < 2)))
        first, second = dispersion.stencils(chosen)
        parts = (first, "left", left), (second.mirror(), "right", right)
        terms = (
            Term(((1.0, s),), _coefficient(name, c, size) / spacing**alpha, np.empty((0, size)))
            for s, name, c in parts
        )
        self._line = LineOperator(size, 1, range(size), tuple(terms))
        if walls == "corrected":
            self._line = _corrected(self._line, dispersion, chosen)
        self._length = fft.next_fast_len(2 * size, real=True)
        kernels = (np.roll(s.entries(1 - size, self._length), 1 - size) for s, *_ in parts)
        self._spectra = [fft.rfft(kernel) for kernel in kernels]

    def apply(self, u: ArrayLike, axis: int = -1) -> Array:
        """L u along one axis of an array."""
        lines = np.moveaxis(np.asarray(u), axis, -1)
        if lines.shape[-1] != self.shape[0]:
            raise InputError(f"expected {self.shape[0]} interior nodes, not {lines.shape[-1]}")
        line, result = self._line, self._diagonal * lines
        for term, spectrum in zip(line.terms, self._spectra, strict=True):
            at_walls = lines[..., list(line.edge_nodes)] @ term.edge
            result = result + term.coefficient[0] * (self._toeplitz(spectrum, lines) + at_walls)
        return np.moveaxis(result, -1, axis)

    def __matmul__(self, u: ArrayLike) -> Array:
        return self.apply(u, axis=0)

    def as_linear_operator(self) -> LinearOperator:
        def transposed(u: Array) -> Array:
            line, result = self._line, self._diagonal * u.ravel()
            for term, spectrum in zip(line.terms, self._spectra, strict=True):
                scaled = term.coefficient[0] * u.ravel()
                result += self._toeplitz(spectrum.conj(), scaled)
                np.add.at(result, list(line.edge_nodes), term.edge @ scaled)
            return result

        return LinearOperator(self.shape, self.__matmul__, transposed, self.__matmul__, float)

    def as_petsc(self, shift: float, comm: Any = None) -> tuple["PETSc.Mat", "PETSc.PC"]:
        """The distributed matrix I − shift · L and its circulant preconditioner. Collective."""
        if not 0 <= shift < np.inf or _has_negative(self._line):
            raise InputError(
                "the preconditioner needs shift, left and right to be zero or positive"
            )
        with launch.turn_on(comm) as comm:
            from wsld_mpi.linalg.standalone import distributed_line

            return distributed_line(self._line, shift, comm)

    @property
    def _diagonal(self) -> Array:
        return np.zeros(1) if self._line.diagonal is None else self._line.diagonal[0]

    def _toeplitz(self, spectrum: Array, lines: Array) -> Array:
        if np.iscomplexobj(lines):
            return self._toeplitz(spectrum, lines.real) + 1j * self._toeplitz(spectrum, lines.imag)
        transformed = spectrum * fft.rfft(lines.astype(float), self._length)
        return fft.irfft(transformed, self._length)[..., : self.shape[0]]


def _coefficient(name: str, given: ArrayLike, size: int) -> Array:
    values = np.asarray(given, dtype=float)
    if values.shape not in ((), (size,)) or not np.isfinite(values).all():
        raise InputError(f"{name}: expected a finite number or {size} of them, not {values.shape}")
    return np.broadcast_to(values, (1, size))


def _rates(tempering: ArrayLike, spacing: float) -> tuple[float, float]:
    """Per cell."""
    given = np.asarray(tempering, dtype=float)
    if given.shape not in ((), (2,)) or not ((given >= 0) & (given < np.inf)).all():
        raise InputError(f"tempering: expected a rate of 0 or more, or two, not {given}")
    left, right = np.broadcast_to(given * spacing, 2).tolist()
    if max(left, right) > MOST_TEMPERING:
        raise InputError(
            f"tempering: times the spacing is {max(left, right):.3g}, and above {MOST_TEMPERING} "
            "the grid cannot resolve where the tail is cut off. Take more cells"
        )
    return left, right


def _has_negative(line: LineOperator) -> bool:
    return any((term.coefficient < 0).any() for term in line.terms)


def _corrected(line: LineOperator, dispersion: Dispersion, shifts: Shifts) -> LineOperator:
    """As a run corrects its walls, on this rank alone."""
    launch.start_mpi()
    from mpi4py.MPI import COMM_SELF

    from wsld_mpi.model.wall_correction import WallCorrection
    from wsld_mpi.parallel.faults import Faults

    varies, faults = any(np.ptp(term.coefficient) for term in line.terms), Faults(COMM_SELF)
    walls = WallCorrection("x", dispersion, shifts, line.size, varies, (), COMM_SELF, COMM_SELF)
    if not _has_negative(line):
        corrected = walls.apply(line, ["left", "right"], faults)
        if not faults.first:
            return corrected
    raise InputError(
        'walls: "corrected" needs left and right to be zero or positive, and in one ratio at all '
        "nodes. With tempering it also needs an order above 1, alpha from 1.05, 13 cells, and "
        "tempering × spacing up to 0.2"
    )
