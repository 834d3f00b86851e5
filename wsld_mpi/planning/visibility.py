"""Whether the steps see what feeds a case, or it passes between them."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace

import numpy as np

from wsld_mpi.case.fields import Field, Formula
from wsld_mpi.case.setup import Setup, Time
from wsld_mpi.case.structure import separated
from wsld_mpi.case.switches import Switches
from wsld_mpi.grid import Array

_MISSED_IN_TIME = 0.05  # of a signal; the error estimate warns from the same share
_LATTICE_NODES = 128  # each is sampled at thousands of times, so they must be few
# How often a signal is sampled: alone, on the lattice, and by calls to Python.
_SIGNAL_SAMPLES, _FIELD_SAMPLES, _FUNCTION_SAMPLES = 1 << 17, 1 << 13, 1 << 11

Signal = Callable[[Array], Array]


def steps_to_see(
    setup: Setup, switches: Mapping[Field, Switches], u: float
) -> dict[str, int | None]:
    """The smooth inputs that the case's steps miss, each with a number of steps that does not.

    A reaction is taken at that `u`.
    """
    missed: dict[str, int | None] = {}
    for key, signal, samples in _signals(setup, switches, u):
        with np.errstate(all="ignore"):
            needed = _steps_needed(signal, setup.time, samples)
            if needed != setup.time.steps:
                missed[key] = needed and max(needed, missed.get(key) or 0)
    return missed


def unseen_in_time(key: str, steps: int | None) -> str:
    cure = f"time.steps = {steps}, set time.tolerance" if steps else "far more time.steps"
    return (
        f"the steps are too long for {key}, which changes between the times at which they take "
        f"it. Use {cure}, or write a pulse with comparisons, as in (t > 1) * (t < 1.1)"
    )


def _signals(
    setup: Setup, switches: Mapping[Field, Switches], u: float
) -> Iterator[tuple[str, Signal, int]]:
    grid, source = setup.grid, setup.problem.source
    # A source that switches is integrated, and so needs no check.
    inputs = [] if len(switches[source].times) else [(source, grid.lattice(_LATTICE_NODES))]
    for axis, given in enumerate(setup.axes):
        for end, field in enumerate(given.boundary):
            if not len(switches[field].times):
                inputs.append((field, grid.face_lattice(_LATTICE_NODES, axis, end)))
    # These are judged whole, since a faint ripple on a steady rate does no harm.
    rates = [*setup.coefficients, setup.problem.any_reaction]
    rates = [rate for rate in dict.fromkeys(rates) if rate and not len(switches[rate].times)]
    for field, points in inputs + [(rate, grid.lattice(_LATTICE_NODES)) for rate in rates if rate]:
        if "t" not in field.variables:
            continue
        if not isinstance(field, Formula):
            yield field.key, signal_of(field, points, u), _FUNCTION_SAMPLES
        elif field in rates or (terms := separated(field.node)) is None:
            yield field.key, signal_of(field, points, u), _FIELD_SAMPLES
        else:
            for signal in (signal for signal, _ in terms if signal.variables):
                yield field.key, signal_of(replace(field, node=signal), {}, u), _SIGNAL_SAMPLES


def signal_of(field: Field, points: Mapping[str, Array], u: float) -> Signal:
    """Its sizes summed over the points, or else its own value, at many times."""
    sample, shape = field.lenient.at_points(points), (1,) * len(points)

    def at_once(times: Array) -> Array:
        values = sample(t=times.reshape(-1, *shape), u=u)
        return (np.abs(values) if points else values).reshape(len(times), -1).sum(axis=1)

    def by_calls(times: Array) -> Array:
        return np.array([np.abs(sample(t=t, u=np.full(shape, u))).sum() for t in times.tolist()])

    return at_once if isinstance(field, Formula) else by_calls


def _steps_needed(signal: Signal, time: Time, samples: int) -> int | None:
    """The case's steps times the least power of 2 at which the midpoint rule holds."""
    if 4 * time.steps > samples:
        return time.steps  # nothing finer could be told from so few samples

    def by_step(steps: int) -> Array:
        times = time.start + (np.arange(steps) + 0.5) * (time.duration / steps)
        return np.nan_to_num(signal(times), posinf=0, neginf=0) / steps

    finest = time.steps << (samples // time.steps).bit_length() - 1
    fine, steps = by_step(finest), time.steps
    while 4 * steps <= finest:
        missed = np.cumsum(by_step(steps) - fine.reshape(steps, -1).sum(axis=1))
        if np.abs(missed).max() <= _MISSED_IN_TIME * np.abs(fine).sum():
            return steps
        steps *= 2
    return None
