"""Functions of time alone, such as the rates of wells, and their means over a step."""

from collections import defaultdict
from collections.abc import Callable, Hashable, Mapping, Sequence
from functools import partial

import numpy as np
from scipy.special import roots_sh_legendre

from wsld_mpi.case.fields import Field, Formula, Sampler
from wsld_mpi.case.setup import Span, Time
from wsld_mpi.case.structure import pattern, side_by_side
from wsld_mpi.case.switches import Switches
from wsld_mpi.errors import InputError
from wsld_mpi.grid import Array, magnitude

_ACCURACY = 1e-9  # of each integral, so that a million of them keep the mass to 1e-6
_RULES = roots_sh_legendre(3), roots_sh_legendre(5)
_PANELS = 1024  # over the run, so that a long step does not hide a brief rise from the rules
_SHARES = np.concatenate([shares for shares, _ in _RULES])
_BATCH = 256  # formulas sampled at once: 16 MB an array, if one step has all the panels


class Signal:
    """A function of time alone."""

    def __init__(
        self, field: Field, switches: Switches, time: Time, is_integrated: bool = True
    ) -> None:
        self._field, self._switches, self._time = field, switches, time
        self._is_integrated = is_integrated
        sample = field.at_points({})
        self.constant = None if "t" in field.variables else float(sample())
        self._sample: Callable[..., Array] = sample
        if not isinstance(field, Formula):  # a function is promised one time at a call
            self._sample = partial(_one_by_one, sample)

    def over(self, span: Span, t: float) -> float:
        """Its mean, or else its value at `t`."""
        if self.constant is not None:
            return self.constant
        if not self._is_integrated:
            return float(self._sample(t=t))
        edges = np.union1d(_panels(span, self._time), self._switches.between(span.start, span.end))
        times, widths, accuracy = _gauss_points(edges, self._time)
        values = np.broadcast_to(self._sample(t=times.ravel()), times.size).reshape(times.shape)
        total = float(_settled(values, widths, accuracy))
        if np.isnan(total):
            parts = integral(
                lambda share: widths * self._sample(t=edges[:-1] + share * widths), accuracy
            )
            total = float(parts.sum())
        if not np.isfinite(total):
            field = self._field
            raise InputError(
                f"{field.key}: is not finite between {field.when(span.start)} and "
                f"{field.when(span.end)}"
            )
        return total / span.length


class Signals:
    """Many of them. Formulas that differ only in their numbers are integrated together."""

    def __init__(
        self, fields: Sequence[Field], switches: Mapping[Field, Switches], time: Time
    ) -> None:
        self._time, self._each = time, [Signal(field, switches[field], time) for field in fields]
        self._constants = np.array(
            [np.nan if s.constant is None else s.constant for s in self._each]
        )
        alike: dict[Hashable, list] = defaultdict(list)
        for number, field in enumerate(fields):
            if isinstance(field, Formula) and "t" in field.variables:
                alike[pattern(field.node)].append((number, field.node))
        self._batches = []
        for group in (group for group in alike.values() if len(group) > 1):
            for first in range(0, len(group), _BATCH):
                numbers, nodes = zip(*group[first : first + _BATCH], strict=True)
                self._batches.append((np.array(numbers), side_by_side(nodes)))
        times = [switches[field].times for field in fields]
        owners = np.repeat(np.arange(len(fields)), [len(each) for each in times])
        order = np.argsort(merged := np.concatenate(times))
        self._switch_times, self._switch_owners = merged[order], owners[order]

    def over(self, span: Span) -> Array:
        """Their means. One that switches within the span, or is rough there, is taken alone."""
        means, edges = self._constants.copy(), _panels(span, self._time)
        times, widths, accuracy = _gauss_points(edges, self._time)
        for numbers, sample in self._batches:
            values = np.broadcast_to(sample(t=times.ravel()), (len(numbers), times.size))
            integrals = _settled(values.reshape(-1, *times.shape), widths, accuracy)
            means[numbers] = integrals / span.length
        first = np.searchsorted(self._switch_times, span.start, "right")
        means[self._switch_owners[first : np.searchsorted(self._switch_times, span.end)]] = np.nan
        for number in np.flatnonzero(~np.isfinite(means)):
            means[number] = self._each[number].over(span, span.middle)
        return means


def _panels(span: Span, time: Time) -> Array:
    return np.linspace(span.start, span.end, int(_PANELS * span.length / time.duration) + 2)


def _gauss_points(edges: Array, time: Time) -> tuple[Array, Array, float]:
    """Both rules' times as (shares, panels), the panels' widths, and the accuracy to ask for."""
    widths = np.diff(edges)
    noise = time.resolution / (widths.max(initial=0) or 1)
    return edges[:-1] + _SHARES[:, None] * widths, widths, max(_ACCURACY, noise)


def _settled(values: Array, widths: Array, accuracy: float) -> Array:
    """The integrals, of values as (…, shares, panels); NaN where the two rules disagree."""
    (_, few), (_, many) = _RULES
    with np.errstate(all="ignore"):
        rough = widths * (few @ values[..., : len(few), :])
        fine = widths * (many @ values[..., len(few) :, :])
        error, size = (np.abs(each).max(axis=-1, initial=0) for each in (fine - rough, fine))
        return np.where(error <= accuracy * size, fine.sum(axis=-1), np.nan)


def _one_by_one(sample: Sampler, t: Array) -> Array:
    return np.array([sample(t=each) for each in t.tolist()])


def integral(function: Callable[[float], Array], noise: float) -> Array:
    """From 0 to 1. Two Gauss rules settle most cases, at an eighth of the adaptive rule's cost.

    `noise` is the share of that range by which the clock rounds a time. No rule can do better.
    """
    accuracy = max(_ACCURACY, noise)
    rough, fine = (
        np.sum([weight * function(share) for share, weight in zip(*rule, strict=True)], axis=0)
        for rule in _RULES
    )
    if not magnitude(fine - rough) > accuracy * magnitude(fine):
        return fine
    from scipy.integrate import quad_vec  # slow to import, and seldom needed

    return quad_vec(function, 0, 1, epsrel=accuracy, norm="max", limit=200)[0]
