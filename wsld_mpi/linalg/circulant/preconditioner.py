"""Circulant preconditioners for the lines of one axis.

The default is P = Σ_k C_k⁻¹ diag(φ_k). Each C_k is the circulant of the step matrix with the
coefficients frozen at one node, its *anchor*, and φ_k are weights; `anchors` chooses both. Then
`ghosts` separates the ends, and `edges` adds the ends' own columns. A periodic line needs
neither, and with constant coefficients its one circulant is the inverse itself.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
from mpi4py import MPI

from wsld_mpi import kernels
from wsld_mpi.grid import Array
from wsld_mpi.linalg.circulant import edges, ghosts
from wsld_mpi.linalg.circulant.anchors import Interpolation, interpolate, strength
from wsld_mpi.linalg.fft.product import FFTProduct, wrapped_spectrum
from wsld_mpi.linalg.fft.transforms import LineTransform, Transform, as_table
from wsld_mpi.linalg.matrix import Preconditioner
from wsld_mpi.operators.line import LineOperator, Term

_SAMPLE_ANGLES = 24  # about two an octave on a line of 4,096 cells; more save no iteration
_FIT_TOLERANCE = 0.2  # on the paper's coefficients, 0.05 saves at most one iteration; 0.8 adds ten
_MEAN_LEAK = 1e-4  # of the slowest wave's decay: far above single precision, too small to matter
_MOST_CIRCULANTS = 16  # bounds the cost, since each takes an FFT in every iteration
_SINGLE_PRECISION_NORM = 2e5  # the matrix multiplies a preconditioner's round-off by its norm
_TOLERATED_DRIFT = 0.15  # a little less than the error to which the preconditioner is fitted
EXACT = "circulant preconditioner, the exact inverse, applied by FFT in float64"


def precision(norm: float, flexible: bool) -> Any:
    """Single precision is not quite linear, which only a flexible Krylov method allows."""
    return np.float32 if flexible and norm < _SINGLE_PRECISION_NORM else np.float64


def is_stale(
    built_for: Sequence[LineOperator], now: Sequence[LineOperator], comm: MPI.Comm
) -> bool:
    """Whether a preconditioner has become a poor one, or was never built. Collective."""
    changes = (
        np.abs(strength(a.coefficient, a.norm) - strength(b.coefficient, b.norm)).max(initial=0)
        for old, new in zip(built_for, now, strict=False)
        for a, b in zip(old.terms, new.terms, strict=True)
        if old is not new
    )
    return comm.allreduce(not built_for or max(changes, default=0) > _TOLERATED_DRIFT, op=MPI.LOR)


def is_circulant(operators: Sequence[LineOperator], comm: MPI.Comm) -> bool:
    """Whether they are periodic, with constant coefficients. Collective."""
    if not all(each.is_periodic for each in operators):
        return False
    coefficients = (term.coefficient for each in operators for term in each.terms)
    own = [(-each.min(initial=np.inf), each.max(initial=-np.inf)) for each in coefficients]
    return not np.max(comm.allgather(own), axis=0).sum(axis=1).any()


def eigenvalues(kind: str, term: Term, transform: LineTransform, is_periodic: bool) -> Array:
    """Of the circulant that stands for a term's Toeplitz matrix."""
    if kind == "circulant" or is_periodic:
        return term.symbol(transform.angles())
    length = transform.length
    share = (lambda j: 2 * j < length) if kind == "strang" else (lambda j: 1 - j / length)
    return np.sum([w * wrapped_spectrum(transform, part, share) for w, part in term.stencils], 0)


def _leaky_symbol(term: Term, angles: Array, length: int) -> Array:
    """Lets the mean decay a little, or after a huge step it would drown all else in round-off."""
    slowest = sum(w * (2 * np.pi / length) ** s.power for w, s in term.stencils if s.power > 1)
    return np.where(angles == 0, -_MEAN_LEAK * slowest, term.symbol(angles))


def mean_coefficient(coefficient: Array, comm: MPI.Comm) -> float:
    return comm.allreduce(float(coefficient.sum())) / max(1, comm.allreduce(coefficient.size))


def describe(kind: str, count: int, dtype: Any) -> str:
    name = {
        "circulant": f"interpolated circulant preconditioner, {count} circulant(s)",
        "strang": "Strang's circulant preconditioner of the mean coefficients",
        "chan": "T. Chan's circulant preconditioner of the mean coefficients",
    }[kind]
    return f"{name}, applied by FFT in {np.dtype(dtype).name}"


class CirculantSum:
    """Σ_k C_k⁻¹ diag(φ_k), after Pan, Ke, Ng and Sun (2014) but with the weights first."""

    def __init__(self, transform: Transform, anchors: Array, spectra: Sequence[Array]) -> None:
        self.transform = transform
        self._spectra = spectra
        self.inverses = [self.inverse_spectrum(anchor) for anchor in anchors]
        self._tables = [as_table(each) for each in self.inverses]
        self._data, self._spectrum = as_table(transform.padded_data), as_table(transform.spectrum)
        self._total = np.empty_like(self._spectrum)

    def inverse_spectrum(self, coefficients: Array) -> Array:
        step: Any = 1 - sum(
            c * spectrum for c, spectrum in zip(coefficients, self._spectra, strict=True)
        )
        return np.ascontiguousarray(self.transform.factors(1 / step), self.transform.spectrum.dtype)

    def apply(self, x: Array, weights: Sequence[Array]) -> None:
        """`weights` are tables. Leaves the answer in the transform's result."""
        transform, fused, last = self.transform, kernels.circulants, len(weights) - 1
        x, spectrum, total = as_table(x), self._spectrum, self._total
        for k, inverse in enumerate(self._tables):
            fused.weigh(x, weights[k], self._data)
            transform.forward()
            if k < last:
                fused.gather_spectrum(total, inverse, spectrum, k == 0)
            else:
                fused.scale_spectrum(spectrum, inverse, total if k else total[:0])
        transform.inverse()


class LineCirculants(Preconditioner):
    def __init__(self, product: FFTProduct, kind: str, flexible: bool) -> None:
        self._product, self._packing = product, product.packing
        self._kind, self._flexible, self.description = kind, flexible, "circulant preconditioner"
        self._built_for: list[LineOperator] = []
        self._corrections: list[ghosts.Correction] = []

    def refresh(self) -> None:
        product, kind = self._product, self._kind
        if product.batches and is_circulant([product.operator], product.comm):
            self._built_for, self._corrections = [], []
            self._average(product, kind, np.float64)
            self.description = EXACT
            return
        if not (product.batches and is_stale(self._built_for, [product.operator], product.comm)):
            return
        self._built_for, dtype = [product.operator], precision(product.norm(), self._flexible)
        self._corrections = []
        if kind == "circulant":
            self._interpolate(product, dtype)
        else:
            self._average(product, kind, dtype)
        self.description = describe(kind, len(self._sum.inverses), dtype)

    def apply(self, batch: int, x: Array, y: Array) -> None:
        self._transform_result(batch, x)
        y[...] = self._sum.transform.result
        self._packing.clear_padding(y)

    def apply_transposed(self, batch: int, x: Array, y: Array) -> None:
        """Of a single line: Σ_k diag(φ_k) C_k⁻ᵀ, after the corrections in reverse."""
        transform = self._sum.transform
        transform.data[...] = x
        for correction in reversed(self._corrections):
            assert isinstance(correction, ghosts.SharedCorrection)
            correction.transposed()
        transform.forward()
        spectrum, transform.padded_data[...], y[...] = transform.spectrum.copy(), 0, 0
        for weights, inverse in zip(self._weights[batch], self._sum.inverses, strict=True):
            np.multiply(spectrum, inverse.conj(), out=transform.spectrum)
            transform.inverse()
            y += weights * transform.result
        self._packing.clear_padding(y)

    def _transform_result(self, batch: int, x: Array) -> None:
        self._sum.apply(x, self._weights[batch])
        for correction in self._corrections:
            correction(batch)

    def _average(self, product: FFTProduct, kind: str, dtype: Any) -> None:
        packing, terms = self._packing, product.terms
        means = [mean_coefficient(term.coefficient, packing.comm) for term in terms]
        exact = packing.transform(packing.size + 1, np.float64)
        spectra = [eigenvalues(kind, term, exact, product.operator.is_periodic) for term in terms]
        transform = packing.transform(packing.size + 1, dtype)
        self._sum = CirculantSum(transform, np.array([means]), spectra)
        self._weights = [(np.ones((1, packing.shape[1]), dtype),)] * len(packing.batches)

    def _interpolate(self, product: FFTProduct, dtype: Any) -> None:
        packing, terms, has_edges = self._packing, product.terms, bool(product.operator.edge_nodes)
        # A full set of ghosts costs a slower FFT length, which plain, equal lines can do without.
        spare = 2 * ghosts.GHOSTS_PER_END if has_edges or product.lines_differ else 1
        transform = packing.transform(packing.size + spare, dtype)
        # The mean must be fitted too, or the ghosts could not cancel it.
        angles = np.append(0, np.geomspace(2 * np.pi / transform.length, np.pi, _SAMPLE_ANGLES))
        symbols = np.array([_leaky_symbol(term, angles, transform.length) for term in terms])
        coefficients = [term.coefficient for term in terms]
        fit = interpolate(coefficients, symbols, packing.comm, _FIT_TOLERANCE, _MOST_CIRCULANTS)
        weights = [packing.spread(row.astype(dtype)[fit.kinds]) for row in fit.table]
        self._weights = list(zip(*weights, strict=True))
        spectra = [_leaky_symbol(term, transform.angles(), transform.length) for term in terms]
        self._sum = CirculantSum(transform, fit.anchors, spectra)
        if not product.operator.is_periodic:
            self._correct_ends(product, transform, fit)

    def _correct_ends(
        self, product: FFTProduct, transform: LineTransform, fit: Interpolation
    ) -> None:
        if product.lines_differ:
            at_walls = fit.table.T[fit.kinds[:, [0, -1]]]
            correction = ghosts.separation_by_line(product, transform, self._sum.inverses, at_walls)
        else:
            correction = ghosts.shared_separation(product, transform, self._sum.inverse_spectrum)
        self._corrections.append(correction)
        if product.operator.edge_nodes:
            make = (
                edges.edge_correction_by_line
                if product.lines_differ
                else edges.shared_edge_correction
            )
            self._corrections.append(make(product, transform, self._transform_result))
