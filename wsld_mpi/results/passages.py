"""When a plume reaches each probe, and when it peaks there."""

from typing import NamedTuple

import numpy as np

from wsld_mpi.grid import Array, magnitude
from wsld_mpi.results.reader import Result, ends_of

_ARRIVED = 0.05  # of the whole rise; a usual grid ripples by about 1% ahead of a front
_NOISE = 1e-9  # of the size of u: ten times the solver's usual tolerance
_LEVEL = 1e-6  # of the whole rise: a curve that has come back by less is still at its height


class Passage(NamedTuple):
    """A curve that mostly falls from its first value has a trough for its peak."""

    at: Array
    first: float
    peak: float
    peak_time: float
    arrival: float | None  # None where nothing changes
    is_fall: bool = False
    has_passed: bool = False


def passages(result: Result) -> list[Passage]:
    """Of one species' probes."""
    probes = result.probes
    if probes is None or len(probes.t) < 2 or not len(result.t):
        return []
    volume = np.prod([np.ptp(ends_of(result, axis)) for axis in result.axes])
    size = max(magnitude(probes.u), magnitude(result.diagnostics["mass"]) / volume)
    curves = zip(probes.at, probes.u.T, strict=True)
    return [_passage(at, probes.t, u, _NOISE * size) for at, u in curves]


def _passage(at: Array, t: Array, u: Array, noise: float) -> Passage:
    is_fall = bool(u.max() - u[0] < _ARRIVED * (u[0] - u.min()))
    rise = u[0] - u if is_fall else u - u[0]
    top = int(rise.argmax())
    if rise[top] <= noise:
        return Passage(at, u[0], u[0], t[0], None)
    level = _ARRIVED * rise[top]
    after = int(np.argmax(rise >= level))
    arrival = np.interp(level, rise[after - 1 : after + 1], t[after - 1 : after + 1])
    if rise[-1] > (1 - _LEVEL) * rise[top]:
        return Passage(at, u[0], u[-1], t[-1], float(arrival), is_fall)
    # The vertex of the parabola through the three highest steps.
    up, down = rise[top] - rise[top - 1], rise[top] - rise[top + 1]
    time = t[top] + (t[top + 1] - t[top]) * (up - down) / (2 * (up + down))
    return Passage(at, u[0], u[top], time, float(arrival), is_fall, has_passed=True)
