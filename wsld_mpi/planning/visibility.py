"""Whether the steps see what feeds a case, or it passes between them."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace
from functools import partial

import numpy as np

from wsld_mpi.case.fields import UNROUND, Field, Formula
from wsld_mpi.case.setup import Setup, Time
from wsld_mpi.case.structure import separated
from wsld_mpi.case.switches import Switches
from wsld_mpi.grid import Array

_MISSED_IN_TIME = 0.05  # of a signal; the error estimate warns from the same share
_LATTICE_NODES = 128  # each is sampled at thousands of times, so they must be few
# How often a signal is sampled: alone, on the lattice, and by calls to Python.
_SIGNAL_SAMPLES, _FIELD_SAMPLES, _FUNCTION_SAMPLES = 1 << 17, 1 << 13, 1 << 11

Signal = Callable[[Array], Array]


def steps_to_see(setup: Setup, switches: Mapping[Field, Switches]) -> dict[str, int | None]:
    """The smooth inputs that the case's steps miss, each with a number of steps that does not."""
    missed: dict[str, int | None] = {}
    for key, signal, samples in _signals(setup, switches):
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


def _signals(setup: Setup, switches: Mapping[Field, Switches]) -> Iterator[tuple[str, Signal, int]]:
    grid, source = setup.grid, setup.problem.source
    # A source that switches is integrated, and so needs no check.
    inputs = [] if len(switches[source].times) else [(source, grid.lattice(_LATTICE_NODES))]
    for axis, given in enumerate(setup.axes):
        for end, field in enumerate(given.boundary):
            if not len(switches[field].times):
                inputs.append((field, grid.face_lattice(_LATTICE_NODES, axis, end)))
    for field, points in inputs:
        if "t" not in field.variables:
            continue
        if not isinstance(field, Formula):
            yield field.key, partial(_by_calls, field, points), _FUNCTION_SAMPLES
        elif (terms := separated(field.node)) is None:
            yield field.key, partial(_at_once, field, points), _FIELD_SAMPLES
        else:
            for signal in (signal for signal, _ in terms if signal.variables):
                yield field.key, partial(_at_once, replace(field, node=signal), {}), _SIGNAL_SAMPLES
    # These are judged whole, since a faint ripple on a steady rate does no harm.
    rates = [*(field for axis in setup.axes for field in axis.coefficients), setup.problem.reaction]
    for rate in dict.fromkeys(rates):
        if rate and "t" in rate.variables and not len(switches[rate].times):
            is_formula, points = isinstance(rate, Formula), grid.lattice(_LATTICE_NODES)
            signal_of = partial(_at_once if is_formula else _by_calls, rate, points)
            yield rate.key, signal_of, _FIELD_SAMPLES if is_formula else _FUNCTION_SAMPLES


def _by_calls(field: Field, points: Mapping[str, Array], times: Array) -> Array:
    sample, u = field.lenient.at_points(points), np.full((1,) * len(points), UNROUND)
    return np.array([np.abs(sample(t=t, u=u)).sum() for t in times.tolist()])


def _at_once(field: Field, points: Mapping[str, Array], times: Array) -> Array:
    values = field.at_points(points)(t=times.reshape((-1,) + (1,) * len(points)), u=UNROUND)
    return (np.abs(values) if points else values).reshape(len(times), -1).sum(axis=1)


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
