"""An axis operator on a batch of lines: Toeplitz stencils, each scaled row by row."""

from dataclasses import dataclass

import numpy as np

from wsld_mpi.grid import Array
from wsld_mpi.operators.stencil import Stencil


@dataclass(frozen=True)
class Term:
    """diag(coefficient) × stencil on each line."""

    stencil: Stencil
    coefficient: Array  # (lines, rows); the first axis has length 1 where all lines share it


@dataclass(frozen=True)
class LineOperator:
    """A = τ/2 · L_axis of equation (3.18), for the lines and rows that one rank owns."""

    size: int  # unknowns on a whole line
    lines: int
    rows: range  # all of 0 to size − 1, except in 1D on several ranks
    terms: tuple[Term, ...]

    def step_norm(self) -> float:
        """A bound on the norm of I − A, and so an estimate of its condition number."""
        return 1 + sum(
            float(np.abs(term.coefficient).max(initial=0)) * term.stencil.norm()
            for term in self.terms
        )

    def dense(self, rows: range, columns: range) -> Array:
        """A block of A for each line, or one block where the lines share it."""
        own = slice(rows.start - self.rows.start, rows.stop - self.rows.start)
        block = np.zeros((1, len(rows), len(columns)))
        for term in self.terms:
            block = block + term.coefficient[:, own, None] * term.stencil.matrix(rows, columns)
        return block

    def main_diagonal(self) -> Array:
        diagonal = np.zeros((1, len(self.rows)))
        for term in self.terms:
            diagonal = diagonal + term.coefficient * term.stencil.entries(0, 1)[0]
        return diagonal
