"""A stencil as a few entries and then a sum of exponentials, which recurrences can apply."""

from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np

from wsld_mpi.grid import Array
from wsld_mpi.operators.stencil import Stencil

_SAMPLES_PER_OCTAVE = 6  # a few for each exponential, of which an octave needs about two
_LONGEST_HEAD = 48  # shifts span at most 32 entries, and the filter soon fades after them
_HEADS_PAST_BEST = 3  # a longer head saves an exponential only for the first few entries
# On a periodic line, a fit over this many turns has the symbol right to its tolerance at the grid's
# frequencies. Over one turn it errs by 1e-7, and over 32 it is no better.
TURNS = 8


@dataclass(frozen=True, eq=False)
class ExponentialSum:
    """entry(first + k) is head[k], and after the head Σ weights × decays^(k − len(head))."""

    first: int
    head: Array
    decays: Array
    weights: Array

    @property
    def stop(self) -> int:
        """The first offset past the head."""
        return self.first + len(self.head)

    def tail_weights(self, offset: int) -> Array:
        """Of the exponentials, for a head that stops at `offset` or before."""
        return self.weights * self.decays ** (offset - self.stop)

    def entry(self, offset: int) -> float:
        if offset >= self.stop:
            return float(self.tail_weights(offset).sum())
        return float(self.head[offset - self.first]) if offset >= self.first else 0.0

    def wrapped(self, size: int) -> Array:
        """Σ entry(d + m × size) over all m, for d from 0 to size − 1."""
        total, offsets = np.zeros(size), np.arange(size)
        for weight, decay in zip(self.weights, self.decays, strict=True):
            total += weight / (1 - decay**size) * decay**offsets
        total = np.roll(total, self.stop)
        np.add.at(total, np.arange(self.first, self.stop) % size, self.head)
        return total

    def differenced(self) -> "ExponentialSum":
        """Times 1 − ζ."""
        head = np.diff(np.append(self.head, self.entry(self.stop)), prepend=0)
        return ExponentialSum(self.first, head, self.decays, self.weights * (self.decays - 1))


def exact_tolerance(size: int) -> float:
    """A hundredth of the default solver.rtol, or what the rounding of a slow decay allows."""
    return max(1e-12, 1e-16 * size)


@lru_cache(maxsize=8)
def periodic_column(stencil: Stencil, size: int) -> Array:
    """The first column of its circulant. An inverse FFT would drown the small entries.

    Where the entries have no sum, it is right but for a constant.
    """
    if stencil.mirrored:
        return np.roll(periodic_column(stencil.mirror(), size)[::-1], 1)
    return fit_stencil(stencil, TURNS * size, exact_tolerance(size)).wrapped(size)


def fit_stencil(stencil: Stencil, size: int, tolerance: float) -> ExponentialSum:
    """For a line of `size` nodes. The stencil is not mirrored, and its power is above −1.

    The fit is made to its sums, of a power between −1 and 0, and then differenced. So the symbol
    keeps its relative accuracy on long waves, where it nearly vanishes.
    """
    if stencil.power % 1 == 0:
        head = np.trim_zeros(stencil.entries(stencil.first, len(stencil.taps) + 2), "b")
        return ExponentialSum(stencil.first, head, np.zeros(0), np.zeros(0))
    if stencil.power > 0:
        return fit_stencil(replace(stencil, power=stencil.power - 1), size, tolerance).differenced()
    fit = _shortest_fit(replace(stencil, first=0), size + _LONGEST_HEAD // 2, tolerance)
    step = np.exp(-stencil.fading)
    fading = step ** np.arange(len(fit.head) + 1)
    return ExponentialSum(
        stencil.first, fit.head * fading[:-1], fit.decays * step, fit.weights * fading[-1]
    )


@lru_cache(maxsize=32)
def _shortest_fit(stencil: Stencil, reach: int, tolerance: float) -> ExponentialSum:
    """The one with the fewest entries and exponentials in all, or else the most accurate."""
    found = []
    for head in range(1, min(_LONGEST_HEAD, reach - 8)):
        error, fit = _fit_after(stencil, head, reach, tolerance)
        found.append((max(error, tolerance), head + len(fit.decays), head, fit))
        error, _, best, _ = min(found)
        if error <= tolerance and head >= best + _HEADS_PAST_BEST:
            break
    return min(found)[-1]


def _fit_after(
    stencil: Stencil, head: int, reach: int, tolerance: float
) -> tuple[float, ExponentialSum]:
    """By the matrix pencil method (Hua and Sarkar, 1990), on distances in geometric progression.

    It fits the unfaded entries. Errors are measured against their envelope, near and far alike.
    """
    distances = _spaced(reach - head, 3 * _SAMPLES_PER_OCTAVE)
    scale = 1 / stencil.envelope(distances + head)
    wanted = scale * stencil.unfaded(head + distances, 1)[:, 0]
    rows = _spaced((reach - head) // 2 + 2, _SAMPLES_PER_OCTAVE)
    offsets, weight = head + np.add.outer(rows, rows), stencil.envelope(rows + head / 2) ** -0.5
    hankel, falls = np.outer(weight, weight) * _entries_and_falls(stencil, offsets)
    sizes, vectors = np.linalg.eigh(hankel)
    order = np.argsort(-np.abs(sizes))
    sizes, vectors = sizes[order], vectors[:, order]
    pencil = vectors.T @ falls @ vectors
    entries, none = stencil.unfaded(np.array(0), head), np.zeros(0)
    best = float(np.abs(wanted).max()), ExponentialSum(0, entries, none, none)
    fewest = max(1, int((np.abs(sizes) > 100 * tolerance).sum()))
    for count in range(fewest, min(fewest + 8, int(np.count_nonzero(sizes))) + 1):
        if best[0] <= tolerance:
            break
        roots = 1 + np.linalg.eigvals(pencil[:count, :count] / sizes[:count, None])
        decays = np.sort(roots[(roots.imag == 0) & (np.abs(roots) <= 1)].real)
        basis = scale[:, None] * decays ** distances[:, None]
        norms = np.linalg.norm(basis, axis=0)
        weights = np.linalg.lstsq(basis / norms, wanted, rcond=None)[0] / norms
        error = float(np.abs(basis @ weights - wanted).max())
        if error < best[0]:
            best = error, ExponentialSum(0, entries, decays, weights)
    return best


def _spaced(stop: int, per_octave: int) -> Array:
    return np.unique(np.rint(np.geomspace(1, stop, per_octave * stop.bit_length())).astype(int)) - 1


def _entries_and_falls(stencil: Stencil, offsets: Array) -> Array:
    """The unfaded entries, and their changes to the next, which a plain difference would blur."""
    distinct, places = np.unique(offsets, return_inverse=True)
    entries = stencil.unfaded(distinct, 1)
    differences = replace(stencil, power=stencil.power + 1).unfaded(distinct + 1, 1)
    falls = differences + np.expm1(stencil.fading) * entries
    return np.array([entries, falls])[:, places.ravel(), 0].reshape(2, *offsets.shape)
