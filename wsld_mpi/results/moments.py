"""Where a snapshot's mass lies, and how far it has spread."""

import numpy as np

from wsld_mpi.grid import Array
from wsld_mpi.results.reader import Result, slabs_of, within_domain

_CANCELS = 1e-9  # of ∫|u|: a smaller ∫u is the solver's noise


def moments(result: Result, snapshot: int) -> Array:
    """Each axis's mean and variance of the mass, by the trapezoidal rule. NaN without any."""
    nodes = [result.nodes(axis) for axis in result.axes]
    weights = [np.r_[0.5, np.ones(len(x) - 2), 0.5] for x in nodes]
    along, size = [np.zeros(len(x)) for x in nodes], 0.0
    for index in slabs_of(result):
        parts, values = index[::-1], within_domain(result, snapshot, index, 0).T  # x first
        values = values * (capacity[(0, *index)].T if (capacity := result.capacity) else 1)
        for factor in np.ix_(*(each[part] for each, part in zip(weights, parts, strict=True))):
            values = values * factor
        size += np.abs(values).sum()
        for axis, part in enumerate(parts):
            along[axis][part] += values.sum(tuple({*range(values.ndim)} - {axis}))
    found = np.full((len(nodes), 2), np.nan)
    if abs(total := along[0].sum()) > _CANCELS * size:
        for axis, (x, masses) in enumerate(zip(nodes, along, strict=True)):
            distance = x - x[0]  # a map's coordinates would cost digits
            mean = masses @ distance / total
            found[axis] = x[0] + mean, masses @ (distance - mean) ** 2 / total
    return found
