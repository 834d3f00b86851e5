"""An axis operator on a batch of lines: Toeplitz stencils, each scaled row by row."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, reduce

import numpy as np

from wsld_mpi.grid import Array
from wsld_mpi.operators.exponentials import periodic_column
from wsld_mpi.operators.stencil import Stencil


@dataclass(frozen=True, eq=False)
class Term:
    """diag(coefficient) × (Σ weight × stencil + edge columns) on each line."""

    stencils: tuple[tuple[float, Stencil], ...]
    coefficient: Array  # (lines, rows); the first axis has length 1 where all lines share it
    edge: Array  # (edge nodes, rows): what is added to the columns of the operator's edge nodes

    def symbol(self, angles: Array) -> Array:
        return np.sum([weight * stencil.symbol(angles) for weight, stencil in self.stencils], 0)

    @property
    def norm(self) -> float:
        return sum(abs(weight) * stencil.norm for weight, stencil in self.stencils)


@dataclass(frozen=True, eq=False)
class Scaling:
    """diag(s) D, which takes values on the faces to their scaled differences at the nodes."""

    below: Array  # s at the node below each face, shaped like a coefficient
    above: Array
    # (below or above, edge node, a term's edge column, edge node): how the scales at the edge
    # nodes combine the terms' edge columns into the operator's.
    mixing: Array


@dataclass(frozen=True, eq=False)
class LineOperator:
    """A = τ/2 · L_axis of equation (3.18), for the lines and rows that one rank owns."""

    size: int  # unknowns on a whole line
    lines: int
    rows: range  # all of 0 to size − 1, except in 1D on several ranks
    terms: tuple[Term, ...]
    edge_nodes: tuple[int, ...] = ()
    diagonal: Array | None = None  # shaped like a coefficient
    # For each end, how many powers of the distance it lets pass: none, constants, or slopes too.
    free_powers: tuple[int, ...] = (0, 0)
    is_periodic: bool = False  # the stencils wrap around without end, and so are circulants
    scaling: Scaling | None = None  # it acts before the terms; only LU factors take that

    @cached_property
    def norm(self) -> float:
        """A bound on the norm of A on this rank's rows."""
        return sum(float(np.abs(t.coefficient).max(initial=0)) * t.norm for t in self.terms)

    def dense(self, line: int) -> Array:
        """This rank's rows of A on one of its lines."""
        rows = np.array(self.rows, dtype=int)
        block = np.zeros((len(rows), self.size))
        for term in self.terms:
            matrix = self._entries(term, rows, np.arange(self.size))
            # On a short line both ends name the same nodes, and += would count each once.
            np.add.at(matrix.T, list(self.edge_nodes), term.edge)
            block += term.coefficient[line % len(term.coefficient), :, None] * matrix
        if self.diagonal is not None:
            block[np.arange(len(rows)), rows] += self.diagonal[line % len(self.diagonal)]
        return block

    def row_sizes(self) -> Array:
        """A bound on the norm of each row, shaped like a coefficient."""
        return reduce(np.add, (np.abs(term.coefficient) * term.norm for term in self.terms))

    def mapped(self, change: Callable[[Array], Array]) -> "LineOperator":
        """With a change to each array that is shaped like a coefficient."""
        terms = tuple(replace(term, coefficient=change(term.coefficient)) for term in self.terms)
        diagonal, scaling = None if self.diagonal is None else change(self.diagonal), self.scaling
        if scaling:
            scaling = replace(scaling, below=change(scaling.below), above=change(scaling.above))
        return replace(self, terms=terms, diagonal=diagonal, scaling=scaling)

    def main_diagonal(self) -> Array:
        diagonal = np.zeros((self.lines, len(self.rows)))
        on_edge = np.equal.outer(self.edge_nodes, self.rows)
        for term in self.terms:
            centre = self._entries(term, np.array([0]), np.array([0]))
            diagonal += term.coefficient * (centre + (term.edge * on_edge).sum(axis=0))
        return diagonal if self.diagonal is None else diagonal + self.diagonal

    def _entries(self, term: Term, rows: Array, columns: Array) -> Array:
        """Of a term's stencils."""
        if not self.is_periodic:
            return np.sum([w * stencil.matrix(rows, columns) for w, stencil in term.stencils], 0)
        column = np.sum([w * periodic_column(part, self.size) for w, part in term.stencils], 0)
        return column[np.subtract.outer(rows, columns) % self.size]
