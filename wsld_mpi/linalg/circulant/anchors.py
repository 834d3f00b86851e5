"""Choose the circulants of the interpolated preconditioner, and each node's weights.

A node with coefficients c has the symbol m(θ) = 1 − Σ c_term symbol_term(θ). Its weights φ make
Σ_k φ_k / m_k(θ) the least-squares fit, in relative terms, to 1 / m(θ), where m_k is the symbol
at anchor k. The node that is fitted worst becomes the next anchor.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from mpi4py import MPI

from wsld_mpi.grid import Array

_LATTICE_STEP = 0.04  # nodes whose coefficients differ by less than about 4% share their weights
_CANDIDATES = 2000  # kinds of node among which one rank picks the anchors; bounds its work
_RIDGE = 1e-9  # keeps the normal equations solvable where two anchors nearly agree
_CHUNK = 4096  # kinds of node at a time, which bounds the memory


@dataclass(frozen=True)
class Interpolation:
    anchors: Array  # (circulants, terms): their coefficients
    table: Array  # (circulants, kinds of node): the weights
    kinds: Array  # of each node


def strength(coefficient: Array, norm: float) -> Array:
    """A scale on which equal distances change the step matrix by equal shares."""
    return np.arcsinh(coefficient * norm)


def interpolate(
    coefficients: Sequence[Array], symbols: Array, comm: MPI.Comm, tolerance: float, most: int
) -> Interpolation:
    """`symbols` is (terms, sample angles). The ranks of `comm` get the same anchors."""
    points, kinds = _classify(coefficients, np.abs(symbols).max(axis=1))
    count = min(len(points), max(_CANDIDATES // comm.size, 8))
    offered = points[np.linspace(0, len(points) - 1, count).astype(int)]
    gathered = comm.gather(offered)
    anchors = None
    if comm.rank == 0:
        anchors = _choose(np.concatenate(gathered), symbols, tolerance, most)
    anchors = comm.bcast(anchors)
    table = np.empty((len(anchors), len(points)))
    for start in range(0, len(points), _CHUNK):
        chunk = slice(start, start + _CHUNK)
        table[:, chunk] = _fit(1 - points[chunk] @ symbols, 1 - anchors @ symbols)[0].T
    return Interpolation(anchors, table, kinds)


def _classify(coefficients: Sequence[Array], norms: Array) -> tuple[Array, Array]:
    """The coefficients of one node of each kind, and every node's kind."""
    kinds = np.zeros(1, dtype=np.int64)
    for coefficient, norm in zip(coefficients, norms, strict=True):
        level = np.rint(strength(coefficient, norm) / _LATTICE_STEP).astype(np.int64)
        level -= level.min(initial=0)
        keys = kinds * (level.max(initial=0) + 1) + level
        _, first, kinds = np.unique(keys, return_index=True, return_inverse=True)
        kinds = kinds.reshape(keys.shape)
    points = [np.broadcast_to(coefficient, kinds.shape).flat[first] for coefficient in coefficients]
    return np.stack(points, axis=1), kinds


def _choose(points: Array, symbols: Array, tolerance: float, most: int) -> Array:
    steps = 1 - points @ symbols
    chosen = [int(np.argmax(np.abs(steps).max(axis=1)))]
    while len(chosen) < most:
        errors = _fit(steps, steps[chosen])[1]
        worst = int(np.argmax(errors))
        if errors[worst] < tolerance or worst in chosen:
            break
        chosen.append(worst)
    return points[chosen]


def _fit(steps: Array, anchor_steps: Array) -> tuple[Array, Array]:
    """The weights for each row of `steps`, and the largest relative error that they leave."""
    inverses = 1 / anchor_steps
    count = len(inverses)
    products = (inverses.conj()[:, None] * inverses).real.reshape(count * count, -1)
    gram = (np.abs(steps) ** 2 @ products.T).reshape(-1, count, count)
    gram[:, np.arange(count), np.arange(count)] *= 1 + _RIDGE
    weights = np.linalg.solve(gram, (steps @ inverses.T).real[..., None])[..., 0]
    return weights, np.abs(steps * (weights @ inverses) - 1).max(axis=1)
