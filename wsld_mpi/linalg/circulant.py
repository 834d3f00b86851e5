"""Circulant preconditioners for the lines of one axis."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from mpi4py import MPI

from wsld_mpi.grid import Array
from wsld_mpi.linalg.anchors import interpolate
from wsld_mpi.linalg.product import Product, wrapped_spectrum
from wsld_mpi.operators.line import Term
from wsld_mpi.parallel.fft import LineTransform, Transform

_SAMPLE_ANGLES = 24
_FIT_TOLERANCE = 0.1
_MOST_CIRCULANTS = 16
_GHOSTS_PER_END = 4


def eigenvalues(kind: str, term: Term, transform: LineTransform) -> Array:
    """Of the circulant that stands for a term's Toeplitz matrix."""
    if kind == "circulant":
        return term.symbol(transform.angles())
    length = transform.length
    share = (lambda j: 2 * j < length) if kind == "strang" else (lambda j: 1 - j / length)
    return np.sum([w * wrapped_spectrum(transform, part, share) for w, part in term.stencils], 0)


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
        self._inverses = [self.inverse_spectrum(anchor) for anchor in anchors]
        self._input = np.empty_like(transform.data)
        self._total = np.empty_like(transform.spectrum)

    def inverse_spectrum(self, coefficients: Array) -> Array:
        step = 1 - sum(
            c * spectrum for c, spectrum in zip(coefficients, self._spectra, strict=True)
        )
        return np.asarray(1 / self.transform.length / step, self.transform.spectrum.dtype)

    def apply(self, x: Array, weights: Sequence[Array]) -> None:
        """Leaves the answer in the transform's result."""
        transform, total, last = self.transform, self._total, len(weights) - 1
        spectrum = transform.spectrum
        parts = total.view(self._input.dtype), spectrum.view(self._input.dtype)  # reals add faster
        self._input[...] = x
        for k, inverse in enumerate(self._inverses):
            np.multiply(self._input, weights[k], out=transform.data)
            transform.forward()
            np.multiply(spectrum, inverse, out=total if k == 0 < last else spectrum)
            if k:
                np.add(*parts, out=parts[k == last])
        transform.inverse()


class LinePreconditioner:
    def __init__(self, product: Product, kind: str, dtype: Any) -> None:
        self._packing = packing = product.packing
        has_edges = kind == "circulant" and bool(product.operator.edge_nodes)
        # More ghosts cost a slower FFT length, which pays only where the ends are modified.
        spare = 2 * _GHOSTS_PER_END if has_edges else 1
        self._transform = transform = packing.transform(packing.size + spare, dtype)
        terms = product.terms
        coefficients = [term.coefficient for term in terms]
        if kind == "circulant":
            angles = np.geomspace(np.pi / (packing.size + 1), np.pi, _SAMPLE_ANGLES)
            symbols = np.array([term.symbol(angles) for term in terms])
            fit = interpolate(coefficients, symbols, packing.comm, _FIT_TOLERANCE, _MOST_CIRCULANTS)
            anchors = fit.anchors
            weights = [packing.spread(row.astype(dtype)[fit.kinds]) for row in fit.table]
            self._weights = list(zip(*weights, strict=True))
        else:
            anchors = np.array([[mean_coefficient(c, packing.comm) for c in coefficients]])
            self._weights = [(np.ones((), dtype),)] * len(packing.batches)
        exact = (
            transform if kind == "circulant" else packing.transform(packing.size + 1, np.float64)
        )
        self._sum = CirculantSum(transform, anchors, [eigenvalues(kind, t, exact) for t in terms])
        self._ghosts: list[int] = []
        self._edge_nodes: tuple[int, ...] = ()
        if kind == "circulant":
            self._prepare_walls(product)
        if has_edges:
            count = len(packing.batches)
            distinct = 1 if all(len(each) == 1 for each in coefficients) else count
            cures = [self._edge_cure(product, batch) for batch in range(distinct)]
            self._edge_cures = cures * (count // distinct)
            self._edge_nodes = product.operator.edge_nodes
        self.description = describe(kind, len(anchors), dtype)

    def apply(self, batch: int, x: Array, y: Array) -> None:
        packing, transform = self._packing, self._transform
        self._sum.apply(x, self._weights[batch])
        if self._ghosts:
            leaked = packing.pick(transform.padded_result, self._ghosts)
            packing.add_multiples(transform.result, leaked, self._cures[batch])
        if self._edge_nodes:
            picked = packing.pick(transform.result, self._edge_nodes)
            packing.add_multiples(transform.result, picked, self._edge_cures[batch])
        y[...] = transform.result
        packing.clear_padding(y)

    def _prepare_walls(self, product: Product) -> None:
        """A circulant joins the two ends. Sources in the padding part them again.

        Their strengths make the answer vanish on the ghost nodes just outside each end.
        """
        size, length = self._packing.size, self._transform.length
        padding = range(size, length)
        self._ghosts = sorted({*padding[:_GHOSTS_PER_END], *padding[-_GHOSTS_PER_END:]})
        norms = np.array([term.norm for term in product.terms])
        cures: dict[bytes, Array] = {}
        self._cures = []
        for packed in zip(*product.coefficients, strict=True):
            picked = [self._packing.pick(each, (0, size - 1)).real.mean(axis=0) for each in packed]
            walls = np.transpose(picked)
            if len(padding) == 1:  # one ghost serves both walls, and the stiffer needs it more
                walls[:] = walls[np.argmax(np.abs(walls) @ norms)]
            if walls.tobytes() not in cures:
                cures[walls.tobytes()] = self._cure(walls)
            self._cures.append(cures[walls.tobytes()])

    def _cure(self, walls: Array) -> Array:
        """For each ghost node, the profile that cancels a unit value there."""
        packing, transform = self._packing, self._transform
        lower, upper = (self._sum.inverse_spectrum(wall) for wall in walls)
        responses, at_ghosts = [], []
        for ghost in self._ghosts:
            inverse = upper if 2 * ghost < packing.size + transform.length else lower
            transform.spectrum[...] = inverse * np.exp(-1j * ghost * transform.angles())
            transform.inverse()
            responses.append(packing.first_line(transform.result))
            at_ghosts.append(packing.pick(transform.padded_result, self._ghosts)[0].real)
        return _combine(-np.linalg.pinv(np.array(at_ghosts, dtype=float)), responses)

    def _edge_cure(self, product: Product, batch: int) -> Array:
        """Woodbury's formula for the edge columns. A batch's first line stands for all."""
        packing, result, nodes = self._packing, self._transform.result, product.operator.edge_nodes
        responses, at_nodes = [], []
        for column in range(len(nodes)):
            x = np.zeros(packing.shape)
            for term, coefficients in zip(product.terms, product.coefficients, strict=True):
                x += coefficients[batch] * packing.spread(term.edge[None, column])[0]
            self.apply(batch, x, x)
            responses.append(packing.first_line(result))
            at_nodes.append(packing.pick(result, nodes)[0].real)
        return _combine(np.linalg.pinv(np.eye(len(nodes)) - at_nodes), responses)


def _combine(strengths: Array, responses: list[Array]) -> Array:
    return np.tensordot(strengths, np.array(responses), 1).astype(responses[0].dtype)
