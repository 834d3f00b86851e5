"""Products with a line's step matrix S = I − A, its LU factors, and solves, in linear time.

S is quasi-separable (Eidelman and Gohberg, 1999). With a, b and e of the two `Triangle`s,

    S[i, j] = p_i a^(i−j−1) e  below the diagonal,    g_i b^(j−i−1) e  above it,

where p_i and g_i are minus the terms' weights times their coefficients at row i. From F = 0,

    pivot = S[i, i] − p_i F e,   q_i = e − a F e,   ĝ_i = (g_i − p_i F b) / pivot,
    F ← a F b + q_i ĝ_i.

L has the pivots on its diagonal, and q_j in place of e. U has ones, and ĝ_i in place of g_i.

With `scales`, A is the terms times diag(s) D, which takes column j to s_j at node j and to −s_(j+1)
at node j + 1. Those two values take the place of e, and the triangles meet between them.

On a periodic line, each recurrence starts with the state that endless turns would leave it.

Arrays hold groups of lines one after another, each of `size` rows. Where lines share their matrix,
`coefficients`, `diagonal` and the factors have plain numbers and a single group.
"""

import warnings
from typing import Any

from numba import types

from wsld_mpi.grid import Array
from wsld_mpi.kernels.compiling import given
from wsld_mpi.kernels.primitives import (
    FAILURE,
    FLUSH_DENORMALS,
    get,
    get_run,
    inlined,
    kernel,
    put,
    put_run,
    sum_of,
    swap_mode,
    zero_of,
    zero_run,
)
from wsld_mpi.kernels.sizes import RUN, Triangle

if FAILURE:
    warnings.warn(
        f"the direct solver will be very slow, since {FAILURE}. Install Numba 0.68, or set "
        'solver.method = "gmres"',
        RuntimeWarning,
        stacklevel=1,
    )

_INT, _REAL, _INTS = types.intp, types.float64, types.intp[::1]
_PLAIN, _WIDE = types.float64[::1], types.float64[:, ::1]
_TRIANGLE = types.NamedTuple((_INT,) * 5 + (_PLAIN,) * 4, Triangle)
_MOST_TERMS = 6  # left, right and flow, on both faces of a node; a constant lets the loop unroll
_LINE = _INT, _TRIANGLE, _TRIANGLE  # size, lower, upper
_FACTORS = (_PLAIN, _PLAIN), (_WIDE, _WIDE), (_WIDE, types.float32[:, ::1])  # coefficients, factors


@inlined
def _entry(side: Triangle, coefficients: Array, row: int, k: int) -> Any:
    """Of A, at the distance k + 1 within the band."""
    total = zero_of(coefficients)
    for term in range(_MOST_TERMS):
        if term < side.terms:
            weight = get(side.near, k * side.terms + term)
            total += weight * get(coefficients, row * side.terms + term)
    return total


@inlined
def _past_band(
    side: Triangle, coefficients: Array, row: int, far: Any, states: Array, first: int
) -> Any:
    """The exponentials' part of a row, given the owner's sum `far` of the state at `first`."""
    total = get(coefficients, row * side.terms + side.owner) * far
    if side.partner >= 0:
        far = zero_of(states)
        for k in range(side.band, side.states):
            far += get(side.partner_far, k) * get(states, first + k)
        total += get(coefficients, row * side.terms + side.partner) * far
    return total


@inlined
def _push(side: Triangle, coefficients: Array, row: int, state: Array, value: Any) -> Any:
    """state ← a state + e value. Returns −p_row state."""
    near = zero_of(state)
    for k in range(side.band):
        leaving = get(state, k)
        put(state, k, value)
        near += _entry(side, coefficients, row, k) * value
        value = leaving
    far = _feed_sums(side, side.far, 0, state, value)
    return near + _past_band(side, coefficients, row, far, state, 0)


@inlined
def _push_onto(side: Triangle, weights: Array, first: int, state: Array, value: Any) -> Any:
    """The same, but returns the state times the weights from `first` on."""
    near = zero_of(state)
    for k in range(side.band):
        leaving = get(state, k)
        put(state, k, value)
        near += get(weights, first + k) * value
        value = leaving
    return near + _feed_sums(side, weights, first, state, value)


@inlined
def _feed_sums(side: Triangle, weights: Array, first: int, state: Array, value: Any) -> Any:
    """The exponentials' part of a push, for the value that leaves the band."""
    total, k = zero_of(state), side.band
    if state.ndim == 1:
        sums = zero_run()
        while k + RUN <= side.states:
            run = get_run(side.decays, k) * get_run(state, k) + value
            put_run(state, k, run)
            sums, k = sums + get_run(weights, first + k) * run, k + RUN
        total = sum_of(sums)
    while k < side.states:
        new = get(side.decays, k) * get(state, k) + value
        put(state, k, new)
        total, k = total + get(weights, first + k) * new, k + 1
    return total


@inlined
def _spread(
    side: Triangle,
    coefficients: Array,
    row: int,
    states: Array,
    target: int,
    source: int,
    scale: float,
    q: Array,
    first: int,
    value: Any,
) -> Any:
    """target ← scale a source + q value, for two of the `states`. Returns −p_row target."""
    near = far = moved = zero_of(states)
    for k in range(side.band):
        new = moved + get(q, first + k) * value
        moved = scale * get(states, source + k)
        put(states, target + k, new)
        near += _entry(side, coefficients, row, k) * new
    k = side.band
    if states.ndim == 1:
        sums = zero_run()
        while k + RUN <= side.states:
            run = scale * get_run(side.decays, k) * get_run(states, source + k) + moved
            run += get_run(q, first + k) * value
            put_run(states, target + k, run)
            sums, k = sums + get_run(side.far, k) * run, k + RUN
        far = sum_of(sums)
    for rest in range(k, side.states):
        new = moved + get(q, first + rest) * value
        new += scale * get(side.decays, rest) * get(states, source + rest)
        put(states, target + rest, new)
        far += get(side.far, rest) * new
    return near + _past_band(side, coefficients, row, far, states, target)


@inlined
def _sum(values: Array, start: int, stop: int, stride: int) -> Any:
    total = zero_of(values)
    while start < stop:
        total, start = total + get(values, start), start + stride
    return total


@inlined
def _clear(state: Array) -> None:
    for k in range(len(state)):
        put(state, k, 0.0)


@inlined
def _begin(side: Triangle, seam: Array, first: int, state: Array) -> Any:
    """Set the state for the start of a line. Returns the value that lies before that start."""
    _clear(state)
    if not len(seam):
        return zero_of(state)
    for k in range(side.states):
        put(state, k, get(seam, first + k))
    return get(seam, first + side.states)


@inlined
def _difference(x: Array, start: int, size: int, lag: float, i: int) -> Any:
    return get(x, start + i % size) - lag * get(x, start + (i - 1) % size)


@inlined
def _keep_turns(side: Triangle, size: int, state: Array, seam: Array, first: int) -> None:
    """From the sums over one turn to those over all: a geometric series."""
    for k in range(side.states):
        put(seam, first + k, get(state, k) * (1 / (1 - get(side.decays, k) ** size)))


@kernel([(*_LINE, _REAL, given(data), data, data) for data in (_PLAIN, _WIDE)])
def wind(
    size: int, lower: Triangle, upper: Triangle, lag: float, x: Array, seam: Array, state: Array
) -> None:
    """What periodic lines carry across their seam: each triangle's state and its next value."""
    mode = swap_mode(FLUSH_DENORMALS)
    for start in range(0, len(x), size):
        first = start // size * (lower.states + upper.states + 2)
        _clear(state)
        for i in range(-1 - size - lower.band, -1):
            _push_onto(lower, lower.far, 0, state, _difference(x, start, size, lag, i))
        _keep_turns(lower, size, state, seam, first)
        put(seam, first + lower.states, _difference(x, start, size, lag, -1))
        first += lower.states + 1
        _clear(state)
        for i in range(size + upper.band, 0, -1):
            _push_onto(upper, upper.far, 0, state, _difference(x, start, size, lag, i))
        _keep_turns(upper, size, state, seam, first)
        put(seam, first + upper.states, get(x, start))
    swap_mode(mode)


@kernel(
    [
        (*_LINE, _PLAIN, _REAL, _INTS, _PLAIN, own, own, _REAL, _REAL, given(data), *[data] * 3)
        for own, data in ((_PLAIN, _PLAIN), (_PLAIN, _WIDE), (_WIDE, _WIDE))
    ]
)
def multiply(
    size: int,
    lower: Triangle,
    upper: Triangle,
    centres: Array,
    lag: float,
    edge_nodes: Array,
    edges: Array,
    coefficients: Array,
    diagonal: Array,
    kept: float,
    sign: float,
    x: Array,
    seam: Array,
    y: Array,
    state: Array,
) -> None:
    """y = kept x + sign A x. The stencils act on x_i − lag x_(i−1), and `edges` on x itself.

    `edges` is (rows × terms × edge nodes,). `diagonal` may be empty. So is `seam`, unless the
    lines are periodic.
    """
    mode, terms, columns = swap_mode(FLUSH_DENORMALS), len(centres), len(edge_nodes)
    for start in range(0, len(x), size):
        first = start if coefficients.ndim == 2 else 0
        at_seam = start // size * (lower.states + upper.states + 2)
        value = _begin(lower, seam, at_seam, state)
        before = get(x, start + size - 1) if len(seam) else zero_of(x)
        for i in range(size):
            total = _push(lower, coefficients, first + i, state, value)
            own = get(x, start + i)
            value, before = own - lag * before, own
            for term in range(terms):
                part = get(centres, term) * value
                for column in range(columns):
                    entry = get(edges, (i * terms + term) * columns + column)
                    if entry != 0:
                        part += entry * get(x, start + get(edge_nodes, column))
                total += get(coefficients, (first + i) * terms + term) * part
            if len(diagonal):
                total += get(diagonal, first + i) * own
            put(y, start + i, total)
        after = _begin(upper, seam, at_seam + lower.states + 1, state)
        for i in range(size - 1, -1, -1):
            own = get(x, start + i)
            total = _push(upper, coefficients, first + i, state, after - lag * own)
            total += get(y, start + i)
            put(y, start + i, kept * own + sign * total)
            after = own
    swap_mode(mode)


@kernel([(*_LINE, _PLAIN, own, own, own, kept, own) for own, kept in _FACTORS])
def factor(
    size: int,
    lower: Triangle,
    upper: Triangle,
    centres: Array,
    coefficients: Array,
    diagonal: Array,
    scales: Array,
    factors: Array,
    work: Array,
) -> None:
    """Of S without its edge columns. A group has each row's 1 / pivot and q, and then each ĝ.

    `work` holds the columns of F, then the sum of those of the exponentials, then q, then −p F.
    `scales` is empty, or has for each row those of the nodes below and above it.
    """
    mode, terms, rows, columns = swap_mode(FLUSH_DENORMALS), lower.terms, lower.states, upper.states
    summed, q, weighed = columns * rows, (columns + 1) * rows, (columns + 2) * rows
    for start in range(0, len(coefficients) // terms, size):
        _clear(work)
        for i in range(size):
            row, to_lower = start + i, start * (1 + rows + columns) + i * (1 + rows)
            to_upper = start * (1 + rows + columns) + size * (1 + rows) + i * columns
            if len(scales):
                below, above, picked = get(scales, 2 * row), get(scales, 2 * row + 1), summed
                pivot = 1.0 + below * (get(work, weighed) - _entry(lower, coefficients, row, 0))
                pivot -= above * (get(work, weighed + 1) - _entry(upper, coefficients, row, 0))
                for k in range(rows):
                    put(work, picked + k, below * get(work, k) - above * get(work, rows + k))
            else:
                pivot, picked = 1.0 + get(work, weighed), 0
                for term in range(terms):
                    pivot -= get(coefficients, row * terms + term) * get(centres, term)
            if len(diagonal):
                pivot -= get(diagonal, row)
            inverse = 1.0 / pivot
            put(factors, to_lower, inverse)
            put(work, q, 1.0)
            for k in range(1, rows):
                advanced = get(lower.decays, k) * get(work, picked + k)
                put(work, q + k, 0.0 - advanced - get(work, picked + min(k, lower.band) - 1))
            if len(scales):
                put(work, q, 0.0 - get(scales, 2 * row + 1))
                put(work, q + 1, get(work, q + 1) + get(scales, 2 * row))
            for k in range(rows):
                put(factors, to_lower + 1 + k, get(work, q + k))
                put(work, summed + k, _sum(work, upper.band * rows + k, summed, rows))
            owner, following = get(coefficients, row * terms + upper.owner), start + (i + 1) % size
            partner = get(coefficients, row * terms + max(upper.partner, 0))
            for m in range(columns):
                # Column m of F b is a multiple of one that is still unchanged.
                if m >= upper.band:
                    source, scale = m * rows, get(upper.decays, m)
                    g = scale * get(work, weighed + m) - get(upper.far, m) * owner
                    g -= get(upper.partner_far, m) * partner
                else:
                    source, scale, g = summed, 1.0, 0.0 - _entry(upper, coefficients, row, m)
                    if m + 1 < upper.band:
                        source, g = (m + 1) * rows, g + get(work, weighed + m + 1)
                    else:
                        g += _sum(work, weighed + upper.band, weighed + columns, 1)
                g *= inverse
                put(factors, to_upper + m, g)
                g = _spread(
                    lower, coefficients, following, work, m * rows, source, scale, work, q, g
                )
                put(work, weighed + m, g)
    swap_mode(mode)


@kernel(
    [
        (*_LINE, own, own, kept, given(data), data, data)
        for own, kept, data in [(_PLAIN, _PLAIN, _WIDE), *((*pair, pair[0]) for pair in _FACTORS)]
    ]
)
def solve(
    size: int,
    lower: Triangle,
    upper: Triangle,
    coefficients: Array,
    scales: Array,
    factors: Array,
    b: Array,
    x: Array,
    state: Array,
) -> None:
    """x = U⁻¹ L⁻¹ b."""
    mode, rows, columns = swap_mode(FLUSH_DENORMALS), lower.states, upper.states
    for start in range(0, len(x), size):
        first = start if coefficients.ndim == 2 else 0
        at, value = first * (1 + rows + columns), zero_of(x)
        _clear(state)
        for i in range(size):
            value = (get(b, start + i) + value) * get(factors, at)
            put(x, start + i, value)
            following = first + min(i + 1, size - 1)
            value = _spread(
                lower, coefficients, following, state, 0, 0, 1.0, factors, at + 1, value
            )
            at += 1 + rows
        _clear(state)
        value = zero_of(x)
        for i in range(size - 1, -1, -1):
            value = get(x, start + i) - _push_onto(upper, factors, at + i * columns, state, value)
            put(x, start + i, value)
            if len(scales):
                put(state, 0, get(state, 0) - get(scales, 2 * (first + i) + 1) * value)
                value = get(scales, 2 * (first + i)) * value
    swap_mode(mode)


@kernel(
    [
        (_INT, given(data), own, kept, data, data)
        for own, kept, data in [(_PLAIN, _PLAIN, _WIDE), *((*pair, pair[0]) for pair in _FACTORS)]
    ]
)
def add_responses(
    size: int, picked: Array, mixing: Array, responses: Array, x: Array, strengths: Array
) -> None:
    """x += responses × mixing × picked, where a group's responses are (rows × columns,)."""
    mode, count = swap_mode(FLUSH_DENORMALS), len(picked) * size // len(x)
    for start in range(0, len(x), size):
        first = start if mixing.ndim == 2 else 0
        for j in range(count):
            total = zero_of(x)
            for k in range(count):
                share = get(mixing, (first // size * count + j) * count + k)
                total += share * get(picked, start // size * count + k)
            put(strengths, j, total)
        for i in range(size):
            total = get(x, start + i)
            for j in range(count):
                total += get(responses, (first + i) * count + j) * get(strengths, j)
            put(x, start + i, total)
    swap_mode(mode)
