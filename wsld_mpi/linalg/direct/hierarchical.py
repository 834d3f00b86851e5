"""The inverse of one line's step matrix in hierarchical low-rank (HODLR) form.

The matrix is a product of a block diagonal and one low-rank update of the identity per level
of halving (Ambikasaran and Darve, 2013), so its inverse is a few batched GEMMs.
"""

import math

import numpy as np
from scipy import linalg

from wsld_mpi.grid import Array
from wsld_mpi.operators.line import LineOperator, Term

_LARGEST_LEAF = 128
_SAMPLES_PER_OCTAVE = 8


class HierarchicalInverse:
    """Acts on rows: each row of its argument is a line."""

    def __init__(self, operator: LineOperator, terms: tuple[Term, ...], tolerance: float) -> None:
        self._size = operator.size
        depth = max(0, math.ceil(math.log2(operator.size / _LARGEST_LEAF)))
        leaf = math.ceil(operator.size / 2**depth)
        self._padded = leaf << depth  # the added rows are those of the identity
        self._terms = terms
        self._coefficients = [self._pad(term.coefficient)[0] for term in terms]
        self._leaves = self._invert_leaves(leaf, operator.diagonal)
        self._levels: list[tuple[Array, Array, Array]] = []
        for level in range(depth):
            self._levels.append(self._factor_level(leaf << level, tolerance / depth))
        self._edge_nodes = list(operator.edge_nodes)
        self._edge = self._factor_edge()
        rank = max((bases.shape[-1] for bases, _, _ in self._levels), default=0)
        self.description = (
            f"direct solve by a hierarchical low-rank inverse: {depth} level(s), "
            f"leaves of {leaf}, rank up to {rank}"
        )

    def apply(self, x: Array, y: Array) -> None:
        y[...] = self._solve(self._pad(x))[:, : self._size]
        if self._edge_nodes:
            y += y[:, self._edge_nodes] @ self._edge

    def _pad(self, lines: Array) -> Array:
        padded = np.empty((len(lines), self._padded))
        padded[:, : self._size] = lines
        padded[:, self._size :] = 0
        return padded

    def _solve(self, lines: Array) -> Array:
        """Undo the factors found so far. Overwrites `lines`."""
        solved, update = np.empty_like(lines), lines
        leaf = self._leaves.shape[-1]
        np.matmul(_blocks(lines, leaf), self._leaves, out=_blocks(solved, leaf))
        for bases, mixing, responses in self._levels:
            pairs, half = len(mixing), bases.shape[1]
            halves = _blocks(solved, half).reshape(pairs, 2, -1, half)
            moments = (halves @ bases).swapaxes(1, 2).reshape(pairs, 1, len(lines), -1)
            np.matmul(moments @ mixing, responses, out=_blocks(update, half).reshape(halves.shape))
            solved += update
        return solved

    def _invert_leaves(self, leaf: int, diagonal: Array | None) -> Array:
        nodes = np.arange(leaf)
        blocks = np.tile(np.eye(leaf), (self._padded // leaf, 1, 1))
        for term, coefficient in zip(self._terms, self._coefficients, strict=True):
            blocks -= coefficient.reshape(-1, leaf, 1) * term.matrix(nodes, nodes)
        if diagonal is not None:
            blocks[:, nodes, nodes] -= self._pad(diagonal).reshape(-1, leaf)
        return np.linalg.inv(blocks.swapaxes(1, 2))

    def _factor_level(self, half: int, tolerance: float) -> tuple[Array, Array, Array]:
        """Woodbury's formula for the coupling of each pair of neighbouring blocks."""
        first, second = np.arange(half), np.arange(half, 2 * half)
        skeletons = [
            self._skeleton(second, first, tolerance),
            self._skeleton(first[::-1], second, tolerance),
        ]
        rank = max(len(columns) for columns, _ in skeletons)
        bases = np.zeros((2, half, rank))
        couplings = np.zeros((rank, self._padded // (2 * half), 2, half))
        for side, (columns, basis) in enumerate(skeletons):
            bases[side, :, : len(columns)] = basis
            for term, coefficient in zip(self._terms, self._coefficients, strict=True):
                entries = term.matrix((second, first)[side], columns).T[:, None]
                scaled = entries * coefficient.reshape(-1, 2, half)[:, 1 - side]
                couplings[: len(columns), :, 1 - side] += scaled
        # Each half responds to the other, and the factors so far keep the halves apart.
        solved = self._solve(couplings.reshape(rank, -1)).reshape(couplings.shape)
        responses = np.ascontiguousarray(solved.transpose(1, 2, 0, 3))
        capacitance = np.tile(np.eye(2 * rank), (len(responses), 1, 1))
        capacitance[:, :rank, rank:] = -responses[:, 1] @ bases[1]
        capacitance[:, rank:, :rank] = -responses[:, 0] @ bases[0]
        inverse = np.linalg.inv(capacitance)
        return bases, np.stack([inverse[..., rank:], inverse[..., :rank]], axis=1), responses

    def _skeleton(self, rows: Array, columns: Array, tolerance: float) -> tuple[Array, Array]:
        """A few columns of a Toeplitz block, and the weights that give all others from them.

        `rows` start at the diagonal. Entries vary ever more slowly away from it, so rows in
        geometric progression, each weighted by its gap, stand for all.
        """
        count = _SAMPLES_PER_OCTAVE * len(rows).bit_length()
        sampled = np.unique(np.rint(np.geomspace(1, len(rows), count)).astype(int)) - 1
        sampled = np.union1d(sampled, np.arange(min(len(rows), 24)))
        gaps = np.sqrt(np.gradient(sampled))[:, None]
        samples = [
            np.abs(coefficient).max() * gaps * term.matrix(rows[sampled], columns)
            for term, coefficient in zip(self._terms, self._coefficients, strict=True)
        ]
        upper, order = linalg.qr(np.concatenate(samples), mode="r", pivoting=True)
        sizes = np.abs(np.diagonal(upper))
        rank = int((sizes > max(tolerance, 1e-17 * sizes[0])).sum())
        basis = np.zeros((len(columns), max(rank, 1)))
        if rank:
            basis[order] = linalg.solve_triangular(upper[:rank, :rank], upper[:rank]).T
        return columns[order[: basis.shape[1]]], basis

    def _factor_edge(self) -> Array:
        if not self._edge_nodes:
            return np.empty((0, self._size))
        columns = np.sum([term.coefficient * term.edge for term in self._terms], axis=0)
        solved = self._solve(self._pad(columns))[:, : self._size]
        return np.linalg.solve(np.eye(len(solved)) - solved[:, self._edge_nodes], solved)


def _blocks(lines: Array, width: int) -> Array:
    """View (lines, n) as (blocks, lines, width)."""
    return lines.reshape(len(lines), -1, width).swapaxes(0, 1)
