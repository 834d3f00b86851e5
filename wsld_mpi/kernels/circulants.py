"""What GMRES does around its FFTs, and for its guesses.

Arrays are tables. One of factors may have a single row for all, and a `padded` one longer rows.
Complex numbers are pairs of reals.
"""

from numba import types

from wsld_mpi.grid import Array
from wsld_mpi.kernels.compiling import given, inlined, kernel
from wsld_mpi.kernels.sizes import CHUNK

_DOUBLE, _FLAT = types.float64[:, ::1], types.float64[::1]
_TABLES = _DOUBLE, types.float32[:, ::1]


@inlined
def _product(a: Array, row: int, b: Array, other: int, i: int) -> tuple[float, float]:
    return (
        a[row, i] * b[other, i] - a[row, i + 1] * b[other, i + 1],
        a[row, i] * b[other, i + 1] + a[row, i + 1] * b[other, i],
    )


@inlined
def _add(y: Array, factor: float, x: Array) -> None:
    for i in range(len(y)):
        y[i] += factor * x[i]


@inlined
def _dot(x: Array, y: Array) -> float:
    total = 0.0
    for i in range(len(x)):
        total += x[i] * y[i]
    return total


@kernel([(given(_DOUBLE), given(table), table) for table in _TABLES])
def weigh(x: Array, weights: Array, padded: Array) -> None:
    """padded = weights × x."""
    for row in range(len(x)):
        own = row % len(weights)
        for i in range(x.shape[1]):
            padded[row, i] = weights[own, i] * x[row, i]


@kernel([(table, given(table), given(table)) for table in _TABLES])
def scale_spectrum(spectrum: Array, factors: Array, added: Array) -> None:
    """spectrum ← factors × spectrum + added, if that has rows."""
    for row in range(len(spectrum)):
        own = row % len(factors)
        for i in range(spectrum.shape[1] // 2):
            real, imaginary = _product(spectrum, row, factors, own, 2 * i)
            if len(added):
                real, imaginary = real + added[row, 2 * i], imaginary + added[row, 2 * i + 1]
            spectrum[row, 2 * i], spectrum[row, 2 * i + 1] = real, imaginary


@kernel([(table, given(table), given(table), types.boolean) for table in _TABLES])
def gather_spectrum(total: Array, factors: Array, spectrum: Array, is_first: bool) -> None:
    """total = factors × spectrum at first, and later += that."""
    for row in range(len(total)):
        own = row % len(factors)
        for i in range(total.shape[1] // 2):
            real, imaginary = _product(spectrum, row, factors, own, 2 * i)
            if not is_first:
                real, imaginary = real + total[row, 2 * i], imaginary + total[row, 2 * i + 1]
            total[row, 2 * i], total[row, 2 * i + 1] = real, imaginary


@kernel([(_DOUBLE, given(_DOUBLE), given(_DOUBLE), given(_DOUBLE))])
def subtract_scaled(y: Array, x: Array, factors: Array, padded: Array) -> None:
    """y = x − factors × padded, or y −= that if x has no rows."""
    for row in range(len(y)):
        own = row % len(factors)
        if len(x):
            for i in range(y.shape[1]):
                y[row, i] = x[row, i] - factors[own, i] * padded[row, i]
        else:
            for i in range(y.shape[1]):
                y[row, i] -= factors[own, i] * padded[row, i]


@kernel([(table, given(table), given(table)) for table in _TABLES])
def add_to_pairs(padded: Array, strengths: Array, profiles: Array) -> None:
    """padded += strengths @ profiles, where rows of the first two interleave two lines."""
    for row in range(len(padded)):
        for k in range(len(profiles)):
            first, second = strengths[row, 2 * k], strengths[row, 2 * k + 1]
            for i in range(profiles.shape[1]):
                padded[row, 2 * i] += first * profiles[k, i]
                padded[row, 2 * i + 1] += second * profiles[k, i]


@kernel([(given(_DOUBLE), given(_FLAT), _FLAT, _FLAT)])
def project_out(basis: Array, shares: Array, vector: Array, sums: Array) -> None:
    """vector −= shares @ basis. Then `sums` gains basis @ vector, and last vector @ vector."""
    for start in range(0, len(vector), CHUNK):
        part = vector[start : start + CHUNK]
        for k in range(len(basis)):
            _add(part, -shares[k], basis[k, start : start + CHUNK])
        for k in range(len(basis)):
            sums[k] += _dot(part, basis[k, start : start + CHUNK])
        sums[len(basis)] += _dot(part, part)


@kernel([(_DOUBLE, given(_FLAT), given(_FLAT), given(_FLAT), _FLAT)])
def mix_in(basis: Array, vector: Array, shares: Array, targets: Array, work: Array) -> None:
    """Row k of `basis` gains targets[k] × (shares @ the rows and then `vector`)."""
    for start in range(0, len(vector), len(work)):
        stop = min(start + len(work), len(vector))
        part = work[: stop - start]
        for i in range(len(part)):
            part[i] = 0
        _add(part, shares[len(basis)], vector[start:stop])
        for k in range(len(basis)):
            _add(part, shares[k], basis[k, start:stop])
        for k in range(len(basis)):
            _add(basis[k, start:stop], targets[k], part)
