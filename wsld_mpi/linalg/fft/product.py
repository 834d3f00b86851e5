"""The product with a step matrix I − A, by FFTs."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from mpi4py import MPI

from wsld_mpi import kernels
from wsld_mpi.grid import Array
from wsld_mpi.linalg.fft.packing import Packing
from wsld_mpi.linalg.fft.transforms import LineTransform, as_table
from wsld_mpi.linalg.matrix import LineMatrix
from wsld_mpi.operators.line import LineOperator, Term
from wsld_mpi.operators.stencil import Stencil

_PROPORTIONAL = 4e-15  # a few roundings of a coefficient


def wrapped_spectrum(
    transform: LineTransform, stencil: Stencil, share: Callable[[Array], Array]
) -> Array:
    """The eigenvalues of the circulant c_j = share(j) entry(j) + (1 − share(j)) entry(j − L)."""

    def kernel(starts: Array, count: int) -> Array:
        shares = share(starts[..., None] + np.arange(count))
        wrapped = stencil.entries(starts - transform.length, count)
        return shares * stencil.entries(starts, count) + (1 - shares) * wrapped

    return transform.spectrum_of(kernel)


class FFTProduct(LineMatrix):
    """Embeds each Toeplitz matrix in a circulant of twice its size. A periodic line's is one."""

    def __init__(self, operator: LineOperator, packing: Packing) -> None:
        self.packing, self.comm, self.batches = packing, packing.comm, packing.batches
        self.shape, self.natural_shape = packing.shape, (operator.lines, len(operator.rows))
        self.description = f"matrix-free, FFT products on {packing.description}"
        self._transform = packing.transform(2 * packing.size + 2, np.float64)
        self._spectrum_table = as_table(self._transform.spectrum)
        self._known_spectra: dict[Stencil, Array] = {}
        self.update(operator)

    def update(self, operator: LineOperator) -> None:
        packing = self.packing
        self.operator = operator
        self.terms = merge_terms(operator.terms, packing.comm)
        self.lines_differ = any(len(term.coefficient) > 1 for term in self.terms)
        self.coefficients = [packing.spread(term.coefficient) for term in self.terms]
        self._spectra = [
            as_table(np.sum([w * self._spectrum(stencil) for w, stencil in term.stencils], 0))
            for term in self.terms
        ]
        self._edges = [self._profiles(term.edge) for term in self.terms]
        self._kept = None if operator.diagonal is None else packing.spread(1 - operator.diagonal)
        self._saved = np.empty_like(self._spectrum_table) if len(self.terms) > 1 else None

    def pack(self, lines: Array, packed: Array) -> None:
        self.packing.pack(lines, packed)

    def unpack(self, packed: Array, lines: Array) -> None:
        self.packing.unpack(packed, lines)

    def multiply(self, batch: int, x: Array, y: Array, with_edges: bool = True) -> None:
        """y = (I − A) x on one packed batch."""
        transform, packing, edge_nodes = self._transform, self.packing, self.operator.edge_nodes
        transform.data[...] = x
        transform.forward()
        fused, spectrum = kernels.circulants, self._spectrum_table
        if self._saved is not None:
            self._saved[...] = spectrum
        picked = packing.pick(x, edge_nodes) if edge_nodes and with_edges else None
        if self._kept is not None:
            np.multiply(x, self._kept[batch], out=y)
        for term, coefficients in enumerate(self.coefficients):
            if term:
                fused.gather_spectrum(spectrum, self._spectra[term], self._saved, True)
            else:
                fused.scale_spectrum(spectrum, self._spectra[term], spectrum[:0])
            transform.inverse()
            if picked is not None:
                packing.add_multiples(transform.padded_result, picked, self._edges[term])
            rest = x[:0] if term or self._kept is not None else x
            fused.subtract_scaled(y, rest, coefficients[batch], transform.padded_result)

    def times_batch(self, batch: int, lines: Array, out: Array | None = None) -> Array:
        x, y = np.empty((2, *self.packing.shape))
        out = np.empty_like(lines) if out is None else out
        self.packing.pack(lines, x)
        self.multiply(batch, x, y)
        self.packing.unpack(np.subtract(x, y, out=y), out)
        return out

    def _profiles(self, columns: Array) -> Array:
        packed = (self.packing.spread(column[None]) for column in columns)
        return np.array([self.packing.first_line(each[0]) for each in packed if each])

    def _spectrum(self, stencil: Stencil) -> Array:
        if stencil.mirrored:
            return self._spectrum(stencil.mirror()).conj()
        if stencil not in self._known_spectra and self.operator.is_periodic:
            symbol = stencil.periodic_symbol(self._transform.angles())
            self._known_spectra[stencil] = self._transform.factors(symbol, stencil.power >= 1)
        elif stencil not in self._known_spectra:
            # Applying (1 − ζ)² analytically keeps the digits of the small eigenvalues, which
            # carry the solution on a fine grid.
            angles, size = self._transform.angles(), self.packing.size
            is_summed = stencil.power >= 1  # else its symbol does not vanish at the angle 0
            summed = replace(stencil, power=stencil.power - 2 * is_summed)
            spectrum = wrapped_spectrum(self._transform, summed, lambda j: j < size)
            if is_summed:
                spectrum *= -4 * np.sin(angles / 2) ** 2 * np.exp(-1j * angles)
            self._known_spectra[stencil] = spectrum / self._transform.length
        return self._known_spectra[stencil]


def merge_terms(terms: tuple[Term, ...], comm: MPI.Comm) -> tuple[Term, ...]:
    """Collective, so that the ranks of `comm` end with the same stencils."""
    merged: list[Term] = []
    for term in terms:
        for place, kept in enumerate(merged):
            ratio = _ratio(term.coefficient, kept.coefficient, comm)
            if ratio is not None:
                added = tuple((ratio * weight, stencil) for weight, stencil in term.stencils)
                edge = kept.edge + ratio * term.edge
                merged[place] = replace(kept, stencils=kept.stencils + added, edge=edge)
                break
        else:
            merged.append(term)
    return tuple(merged)


def _ratio(values: Array, base: Array, comm: MPI.Comm) -> float | None:
    values, base = np.broadcast_arrays(values, base)
    candidate = 0.0, 0.0
    if base.any():
        peak = np.unravel_index(np.argmax(np.abs(base)), base.shape)
        candidate = abs(float(base[peak])), float(values[peak] / base[peak])
    _, ratio = max(comm.allgather(candidate))
    fits = bool((np.abs(values - ratio * base) <= _PROPORTIONAL * np.abs(values)).all())
    return ratio if comm.allreduce(fits, op=MPI.LAND) else None
