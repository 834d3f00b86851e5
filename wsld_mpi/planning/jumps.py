"""Find the times at which an end's datum or a well's rate jumps."""

from collections.abc import Iterator, Mapping
from itertools import pairwise
from typing import Any

import numpy as np

from wsld_mpi.case.fields import Field, Formula
from wsld_mpi.case.setup import Setup
from wsld_mpi.case.switches import Switches
from wsld_mpi.grid import Array, magnitude

_FACE_NODES = 4096  # every node of a face of up to 64²


def jump_times(setup: Setup, switches: Mapping[Field, Switches]) -> list[float]:
    first, last = setup.time.start + setup.time.instant, setup.time.end - setup.time.instant
    found = []
    for field, points in _signals(setup):
        times = switches[field].jumps
        times = times[(first < times) & (times < last)]
        if not len(times):
            continue
        if isinstance(field, Formula) and field.variables == {"t"}:  # a logger's are many
            found += times[_jumps_at(setup, field, {}, times)].tolist()
        else:
            found += [t for t in times.tolist() if _jumps_at(setup, field, points, t)]
    return found


def _signals(setup: Setup) -> Iterator[tuple[Field, Mapping[str, Array]]]:
    """The wells' rates and the ends' data that change in time, with points to sample them at."""
    signals: list[tuple[Field, Mapping[str, Array]]] = [(w.rate, {}) for w in setup.problem.wells]
    signals += [(field, setup.grid.lattice(_FACE_NODES)) for field in setup.problem.outside]
    for axis, given in enumerate(setup.axes):
        signals += [
            (field, setup.grid.face_lattice(_FACE_NODES, axis, side))
            for side, field in enumerate(given.boundary)
        ]
    return ((f, at) for f, at in signals if "t" in f.variables)


def _jumps_at(setup: Setup, field: Field, points: Mapping[str, Array], t: Any) -> Any:
    """Over the instants before and after, a continuous value changes about as much as across t."""
    sample, size = field.lenient.at_points(points), np.abs if np.ndim(t) else magnitude
    with np.errstate(all="ignore"):
        values = [sample(t=t + count * setup.time.instant) for count in (-3, -1, 1, 3)]
        before, across, after = (size(b - a) for a, b in pairwise(values))
        return across > 10 * np.maximum(before, after)
