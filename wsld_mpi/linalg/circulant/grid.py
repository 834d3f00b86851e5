"""A multilevel circulant preconditioner for the matrix of the whole grid."""

import numpy as np

from wsld_mpi.grid import Array
from wsld_mpi.linalg import options
from wsld_mpi.linalg.balance import STIFF
from wsld_mpi.linalg.circulant.anchors import interpolate, strength
from wsld_mpi.linalg.circulant.preconditioner import (
    EXACT,
    CirculantSum,
    describe,
    eigenvalues,
    is_circulant,
    is_stale,
    mean_coefficient,
    precision,
)
from wsld_mpi.linalg.fft.grid_transform import GridTransform
from wsld_mpi.linalg.fft.product import merge_terms
from wsld_mpi.linalg.fft.transforms import PairTransform, as_table
from wsld_mpi.linalg.matrix import Preconditioner
from wsld_mpi.linalg.operator import GridOperator
from wsld_mpi.operators.line import LineOperator, Term

_SAMPLE_ANGLES = {2: 9, 3: 5}  # per axis, by dimension
_FIT_TOLERANCE = 0.4  # on the paper's case 0.2 saves no iteration at twice the cost; 0.8 adds ten
_MOST_CIRCULANTS = 16  # bounds the cost, since each takes an FFT of the whole grid
_WIDEST_SPREAD = 5  # of the terms' strengths; it takes so many circulants that they cost a V-cycle


def suit_circulants(operator: GridOperator, is_steady: bool = False) -> bool:
    """Whether they are likely to be faster than multigrid. Collective."""
    operators, comm = [each.on_nodes for each in operator.axes], operator.comm
    if is_circulant(operators, comm):
        return True
    terms = [term for each in operators for term in merge_terms(each.terms, comm)]
    sizes = [strength(term.coefficient, term.norm) for term in terms]
    own = [(-each.min(initial=np.inf), each.max(initial=-np.inf)) for each in sizes]
    spread = float(np.max(comm.allgather(own), axis=0).sum())
    if not is_steady and operator.norm() < STIFF:
        return spread < _WIDEST_SPREAD
    # Near a steady state, mirror images hold only where nothing has a direction.
    is_even = all(np.isreal(np.real_if_close(t.symbol(np.ones(1)) / t.norm)) for t in terms)
    return is_even and spread < _FIT_TOLERANCE


class GridCirculants(Preconditioner):
    def __init__(self, operator: GridOperator, kind: str) -> None:
        self._operator, self._kind = operator, kind
        self._built_for: list[LineOperator] = []

    def refresh(self) -> None:
        operators = [each.on_nodes for each in self._operator.axes]
        if is_circulant(operators, self._operator.comm):
            self._build(operators, "strang", np.float64)  # that of a circulant is itself
            self._built_for, self.description = [], f"{len(operators)}-level {EXACT}"
        elif is_stale(self._built_for, operators, self._operator.comm):
            dtype = precision(self._operator.norm(), options.is_flexible())
            self._build(operators, self._kind, dtype)
            self._built_for = operators

    def apply(self, batch: int, x: Array, y: Array) -> None:
        self._sum.apply(x, self._weights)
        y[...] = self._sum.transform.result

    def _build(self, operators: list[LineOperator], kind: str, dtype: type) -> None:
        whole, comm = self._operator, self._operator.comm
        mirrors = [each.mirror for each in whole.axes] if kind == "circulant" else None
        transform = GridTransform(whole.layouts, dtype, mirrors)
        terms = [
            (axis, term)
            for axis, operator in enumerate(operators)
            for term in merge_terms(operator.terms, comm)
        ]
        coefficients = [whole.as_state(axis, term.coefficient) for axis, term in terms]
        if kind == "circulant":
            symbols = self._sample_symbols(terms)
            fit = interpolate(coefficients, symbols, comm, _FIT_TOLERANCE, _MOST_CIRCULANTS)
            anchors = fit.anchors
            self._weights = [as_table(row.astype(dtype)[fit.kinds]) for row in fit.table]
        else:
            anchors = np.array([[mean_coefficient(each, comm) for each in coefficients]])
            self._weights = [np.ones((1, whole.shape[-1]), dtype)]
        lines = [PairTransform(1, 1, length, np.float64) for length in transform.lengths]
        spectra = [
            transform.own_part(a, eigenvalues(kind, term, lines[a], operators[a].is_periodic))
            for a, term in terms
        ]
        self._sum = CirculantSum(transform, anchors, spectra)
        levels = len(operators)
        self.description = f"{levels}-level {describe(kind, len(anchors), dtype)}"

    def _sample_symbols(self, terms: list[tuple[int, Term]]) -> Array:
        cells = self._operator.layouts.grid.cells
        angles = [np.geomspace(np.pi / n, np.pi, _SAMPLE_ANGLES[len(cells)]) for n in cells]
        for axis in self._operator.layouts.grid.periodic:  # its mean is a wave too
            angles[axis] = np.append(0, angles[axis])
        # Turning all angles only conjugates a symbol, so one axis needs no negative ones.
        mesh = np.meshgrid(angles[0], *(np.concatenate([-each, each]) for each in angles[1:]))
        return np.array([term.symbol(mesh[axis].ravel()) for axis, term in terms])
