"""Find the times at which a field switches: where it jumps, or its slope does."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from wsld_mpi.case.data.dataset import Data
from wsld_mpi.case.evaluation import Evaluator
from wsld_mpi.case.expression import COMPARISONS, Node
from wsld_mpi.case.fields import UNROUND, Field, Formula, Function
from wsld_mpi.case.setup import Time
from wsld_mpi.case.structure import Branching, branchings
from wsld_mpi.errors import InputError
from wsld_mpi.grid import Array, Grid

MAX_SWITCHES = 10**6
_FORMULA_SAMPLES = 1 << 16  # one array operation each
_FUNCTION_SAMPLES = 1 << 11  # one Python call each
_FUNCTION_NODES = 512  # a function is called thousands of times, so they must be few
_MOST_SUSPECTS = 1000  # bounds the search on a noisy function
_HALVINGS = 60  # from the samples' spacing to below one ulp
_SMALLEST_JUMP = 1e-7  # of the function's range


@dataclass(frozen=True)
class Switches:
    """Sorted times within the run."""

    times: Array
    jumps: Array  # those of `times` at which the value may jump

    def between(self, start: float, end: float) -> Array:
        return self.times[slice(*np.searchsorted(self.times, [start, end]))]


def find_switches(field: Field, grid: Grid, time: Time) -> Switches:
    kinks, jumps = np.zeros(0), np.zeros(0)
    if "t" in field.variables and isinstance(field, Formula):
        for data in field.data:
            own = _switches_of_data(data, time)
            kinks, jumps = np.union1d(kinks, own.times), np.union1d(jumps, own.jumps)
        known = kinks
        for branching in branchings(field.node):
            if branching.branch.variables == {"t"}:
                before, after = _changes(field.key, branching, time, known)
                # An outer condition may hold only beside an inner switch, as abs(t - 5) < 1e-9.
                known = np.concatenate([known, before, after])
                kinks = np.union1d(kinks, after)
                jumps = np.union1d(jumps, after) if branching.jumps else jumps
    elif "t" in field.variables and isinstance(field, Function):
        kinks = jumps = _jumps_of_function(field, grid, time)
    return Switches(kinks, jumps)


def _switches_of_data(data: Data, time: Time) -> Switches:
    """At each of its times, but for those at which a series does not change."""
    axis, none = data.time, np.zeros(0)
    if axis is None or axis.rising is None:
        return Switches(none, none)
    times = axis.rising
    if not data.space:
        changes = np.diff(data.read((slice(None),))[axis.bracket(times).below]) != 0
        is_ahead = np.append(changes, False) & (not axis.holds)
        times = times[np.append(False, changes) | is_ahead]
    times = times - time.origin
    times = times[(times > time.start - time.instant) & (times < time.end + time.instant)]
    # Two rows of one instant make a jump, as at the ends of a series that has an `outside`.
    is_twin = np.diff(times, prepend=-np.inf) <= time.resolution
    times, jumps = (each.clip(time.start, time.end) for each in (times[~is_twin], times[is_twin]))
    return Switches(times, times if axis.holds else jumps)


def _changes(key: str, branching: Branching, time: Time, known: Array) -> tuple[Array, Array]:
    """The last time on each branch, and the first on the next, by bisection."""
    branch = Evaluator(branching.branch, {})
    if (moment := _named_moment(branching.gap)) is not None:
        near = np.nextafter(moment, [-np.inf, moment, np.inf]).clip(time.start, time.end)
        changes = np.diff(branch(t=near)) != 0
        return near[:-1][changes], near[1:][changes]
    samples = np.union1d(np.linspace(time.start, time.end, _FORMULA_SAMPLES + 1), known)
    if branching.gap.variables:
        gap = Evaluator(branching.gap, {})
        samples = np.union1d(samples, _closest_approaches(lambda t: gap(t=t), samples))
    lower, upper = samples[:-1], samples[1:]
    for _ in range(_HALVINGS):
        differs = np.nan_to_num(branch(t=lower)) != np.nan_to_num(branch(t=upper))
        lower, upper = lower[differs], upper[differs]
        if len(lower) > MAX_SWITCHES:
            raise InputError(f"{key}: switches more than {MAX_SWITCHES:,} times during the run")
        before, after, middle = lower, upper, (lower + upper) / 2
        lower, upper = np.append(lower, middle), np.append(middle, upper)
    return before, after


def _named_moment(gap: Node) -> float | None:
    """The 5 of t − 5 or t < 5, which needs no search."""
    is_plain = not any(argument.operation for argument in gap.arguments)
    numbers = [argument.value for argument in gap.arguments if np.isfinite(argument.value)]
    compares = gap.operation in (np.subtract, *COMPARISONS.values())
    return numbers[0] if compares and is_plain and len(numbers) == 1 else None


def _closest_approaches(gap: Callable[[Array], Array], samples: Array) -> Array:
    """Where the gap turns back toward its side: it may cross zero twice between two samples."""
    values = gap(samples)
    sizes = np.abs(values)
    padded = np.pad(sizes, 1, constant_values=np.inf)
    dips = np.flatnonzero((sizes < padded[:-2]) & (sizes <= padded[2:]))
    lower, upper = samples[np.maximum(dips - 1, 0)], samples[np.minimum(dips + 1, len(sizes) - 1)]
    side = np.sign(values[dips])
    for _ in range(_HALVINGS):  # ternary search
        first, second = lower + 0.45 * (upper - lower), upper - 0.45 * (upper - lower)
        is_first = side * gap(first) < side * gap(second)
        lower, upper = np.where(is_first, lower, first), np.where(is_first, second, upper)
    return (lower + upper) / 2


def _jumps_of_function(field: Function, grid: Grid, time: Time) -> Array:
    """A Python function shows no operations, so its sum over some nodes is searched."""
    sample = field.at_points(grid.lattice(_FUNCTION_NODES))

    def signal(t: float) -> float:
        return float(np.sum(sample(t=t, u=np.full((1,) * grid.dimension, UNROUND))))

    times = np.linspace(time.start, time.end, _FUNCTION_SAMPLES + 1)
    try:
        values = np.nan_to_num([signal(t) for t in times.tolist()], posinf=0, neginf=0)
    except Exception:  # it need only work at the run's own nodes and times
        return np.zeros(0)
    changes = np.pad(np.diff(values), 1, mode="reflect")
    usual = np.median([changes[:-2], changes[1:-1], changes[2:]], axis=0)
    surprise, least = np.abs(changes[1:-1] - usual), _SMALLEST_JUMP * np.abs(values).max()
    jumps = []
    for n in np.argsort(-surprise)[: min(_MOST_SUSPECTS, int((surprise > least).sum()))]:
        (lower, upper), (before, after) = times[n : n + 2].tolist(), values[n : n + 2]
        for _ in range(_HALVINGS):
            middle = (lower + upper) / 2
            value = signal(middle)
            if abs(value - before) > abs(after - value):
                upper, after = middle, value
            else:
                lower, before = middle, value
            if not abs(after - before) > least:
                break
        else:
            jumps.append(upper)
    return np.sort(jumps)
