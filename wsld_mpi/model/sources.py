"""The terms that feed a rank's nodes whatever u is: the source, the wells and the releases."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial, reduce
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy.special import roots_sh_legendre

from wsld_mpi import kernels
from wsld_mpi.case.fields import Field, Formula, Sampler
from wsld_mpi.case.setup import Point, Release, Setup, Span, Time
from wsld_mpi.case.structure import separated
from wsld_mpi.case.switches import Switches
from wsld_mpi.errors import InputError
from wsld_mpi.grid import Array, Block, magnitude
from wsld_mpi.linalg.vector import Vector
from wsld_mpi.model.boundary import Boundary
from wsld_mpi.model.ledger import Ledger
from wsld_mpi.model.points import PointMass
from wsld_mpi.parallel.faults import Faults
from wsld_mpi.parallel.layouts import Layouts

_ACCURACY = 1e-9  # of each integral, so that a million of them keep the mass to 1e-6
_RULES = roots_sh_legendre(3), roots_sh_legendre(5)
_PANELS = 1024  # over the run, so that a long step does not hide a brief rise from the rules


class _Profile(NamedTuple):
    """A shape in space, as pieces of a rank's array."""

    pieces: Sequence[tuple[tuple[slice, ...], Array]]
    masses: Array  # for the lines of the budget
    largest: float


@dataclass(frozen=True)
class Forcing:
    """A sum of weighted profiles. It is never built, but added where a scheme needs it."""

    axis: int | None  # of their layout; None if no rank has any
    parts: Sequence[tuple[float, _Profile]] = ()

    @property
    def largest(self) -> float:
        """A bound on it, on this rank."""
        return sum(abs(weight) * profile.largest for weight, profile in self.parts)

    def added_to(self, x: Vector, factor: float) -> Vector:
        """x + factor × this. It may overwrite x."""
        x = x if self.axis is None else x.along(self.axis)
        for weight, profile in self.parts:
            for index, values in profile.pieces if weight else ():
                kernels.passes.update(x.values[index], 1, factor * weight, values)
            x.moved = x.moved + factor * weight * profile.masses
        return x


def released(
    setup: Setup, layouts: Layouts, boundary: Boundary, releases: Iterable[Release], t: float
) -> Forcing:
    """Their masses, laid out like a state. `t` is when the walls are taken."""
    block = layouts.state
    parts = [(each.mass, _at(setup, boundary, each.at, t, block, "releases")) for each in releases]
    return Forcing(layouts.last, parts)


def _at(setup: Setup, boundary: Boundary, at: Point, t: float, block: Block, kind: str) -> _Profile:
    point = PointMass(setup, boundary, at, t, block)
    largest = max((magnitude(density) for _, density in point.pieces), default=0.0)
    ledger = Ledger(setup)
    masses = ledger.adding(kind, point.masses[-1])
    masses[ledger.ends] = point.masses[:-1]
    return _Profile(point.pieces, masses, largest)


class Sources:
    """A source with no switch is taken at one time, as in the paper. All else is integrated."""

    def __init__(
        self,
        setup: Setup,
        layouts: Layouts,
        boundary: Boundary,
        switches: Mapping[Field, Switches],
        axis: int,
        faults: Faults,
    ) -> None:
        """They take the layout of `axis`. Local failures wait in `faults`."""
        source, wells, time = setup.problem.source, setup.problem.wells, setup.time
        self.axis = None if source.is_zero and not wells else axis
        self.depend_on_time = any("t" in f.variables for f in (source, *(w.rate for w in wells)))
        self._grid, self._block, self._rule = setup.grid, layouts.blocks[axis], boundary.mass_rule
        self._switches, self._time, self._faults = switches[source], time, faults
        self._ledger = Ledger(setup)
        self._parts: list[tuple[_Signal | None, _Profile]] = []
        self._whole: list[Sampler] = []
        with faults.deferred():
            self._separate(source, time)
            for well in wells:
                signal = _Signal(well.rate, switches[well.rate], time)
                profile = _at(setup, boundary, well.at, time.at(0.5), self._block, "wells")
                self._parts.append((signal, profile))

    def over(self, span: Span, t: float, mean: float = 1.0, rise: float = 0.0) -> Forcing:
        """`mean` × their mean over the span, or their value at t; and `rise` × their rise.

        That rise is from the span's first half to its second.
        """
        stages, parts = [(span, t, mean)] * bool(mean), []
        if rise:
            early, late = span.parts(2)
            stages += (early, early.middle, -rise), (late, late.middle, rise)
        with self._faults.deferred():
            for signal, profile in self._parts:
                weight = (
                    sum(w * signal.over(part, at) for part, at, w in stages) if signal else mean
                )
                parts.append((weight, profile))
            if self._whole:
                slabs = (
                    reduce(np.add, (w * self._over(sample, part, at) for part, at, w in stages))
                    for sample in self._whole
                )
                parts.append((1.0, self._profile(slabs)))
        return Forcing(self.axis, parts)

    def _separate(self, source: Field, time: Time) -> None:
        """Into a sum of signals in time, each with a profile; or else it stays one whole field.

        Many profiles take memory, and their sum can cancel, so only an integral is worth that.
        """

        def samplers(field: Field) -> list[Sampler]:
            return [field.sampler(self._grid, slab) for slab in self._block.slabs()]

        def profile(field: Field) -> _Profile:
            return self._profile(sample(t=time.start) for sample in samplers(field))

        terms = separated(source.node) if isinstance(source, Formula) else None
        is_integrated = bool(len(self._switches.times))
        if isinstance(source, Formula) and terms and (is_integrated or len(terms) == 1):
            for in_time, in_space in () if source.is_zero else terms:
                signal = _Signal(replace(source, node=in_time), self._switches, time, is_integrated)
                self._parts.append((signal, profile(replace(source, node=in_space))))
        elif "t" not in source.variables:
            self._parts.append((None, profile(source)))
        else:
            self._whole = samplers(source)

    def _profile(self, by_slab: Iterable[Array]) -> _Profile:
        slabs = list(zip(self._block.slabs(), by_slab, strict=True))
        mass = sum(self._rule.weigh(values, slab) for slab, values in slabs)
        largest = max((magnitude(values) for _, values in slabs), default=0.0)
        pieces = [(self._block.index(slab), values) for slab, values in slabs]
        return _Profile(pieces, self._ledger.adding("sources", mass), largest)

    def _over(self, sample: Sampler, span: Span, t: float) -> Array:
        if not len(self._switches.times):
            return sample(t=t)
        edges = [span.start, *self._switches.between(span.start, span.end).tolist(), span.end]
        total, noise = np.zeros(()), self._time.resolution / span.length
        for start, end in pairwise(edges):  # in order, so that data is read a slice at a time
            total = total + (end - start) * _integral(partial(_at_share, sample, start, end), noise)
        return total / span.length


class _Signal:
    """A function of time alone."""

    def __init__(
        self, field: Field, switches: Switches, time: Time, is_integrated: bool = True
    ) -> None:
        self._field, self._switches, self._time = field, switches, time
        self._is_integrated = is_integrated
        sample = field.at_points({})
        self._constant = None if "t" in field.variables else float(sample())
        self._sample: Callable[..., Array] = sample
        if not isinstance(field, Formula):  # a function is promised one time at a call
            self._sample = partial(_one_by_one, sample)

    def over(self, span: Span, t: float) -> float:
        """Its mean, or else its value at `t`."""
        if self._constant is not None:
            return self._constant
        if not self._is_integrated:
            return float(self._sample(t=t))
        panels = np.linspace(
            span.start, span.end, int(_PANELS * span.length / self._time.duration) + 2
        )
        edges = np.union1d(panels, self._switches.between(span.start, span.end))
        starts, widths = edges[:-1], np.diff(edges)
        noise = self._time.resolution / (widths.max(initial=0) or 1)
        parts = _integral(lambda share: widths * self._sample(t=starts + share * widths), noise)
        if not np.isfinite(total := float(parts.sum())):
            field = self._field
            raise InputError(
                f"{field.key}: is not finite between {field.when(span.start)} and "
                f"{field.when(span.end)}"
            )
        return total / span.length


def _at_share(sample: Sampler, start: float, end: float, share: float) -> Array:
    return sample(t=start + share * (end - start))


def _one_by_one(sample: Sampler, t: Array) -> Array:
    return np.array([sample(t=each) for each in t.tolist()])


def _integral(function: Callable[[float], Array], noise: float) -> Array:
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
