"""The terms that feed a rank's nodes whatever u is: the source, the wells and the releases."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial, reduce
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from wsld_mpi import kernels
from wsld_mpi.case.fields import Field, Formula, Sampler
from wsld_mpi.case.setup import Point, Release, Setup, Span, Time
from wsld_mpi.case.structure import separated
from wsld_mpi.case.switches import Switches
from wsld_mpi.grid import Array, Block, magnitude
from wsld_mpi.linalg.vector import Vector
from wsld_mpi.model.boundary import Boundary
from wsld_mpi.model.ledger import Ledger
from wsld_mpi.model.points import PointMasses
from wsld_mpi.model.signals import Signal, Signals, integral
from wsld_mpi.parallel.faults import Faults
from wsld_mpi.parallel.layouts import Layouts


class _Profile(NamedTuple):
    """A shape in space, as pieces of a rank's array."""

    pieces: Sequence[tuple[tuple[slice, ...], Array]]
    masses: Array  # for the lines of the budget
    largest: float


class _Points(PointMasses):
    """Wells or releases, as `kind` says."""

    def __init__(
        self, setup: Setup, boundary: Boundary, at: list[Point], t: float, block: Block, kind: str
    ) -> None:
        super().__init__(setup, boundary, at, t, block)
        ledger = Ledger(setup)
        self.lines = np.outer(self.masses[:, -1], ledger.adding(kind, 1))  # of the budget
        self.lines[:, ledger.ends] = self.masses[:, :-1]


@dataclass(frozen=True)
class Forcing:
    """A sum of weighted profiles. It is never built, but added where a scheme needs it."""

    axis: int | None  # of their layout; None if no rank has any
    parts: Sequence[tuple[float, _Profile]] = ()
    at_points: Sequence[tuple[Array, _Points]] = ()  # with a weight for each point

    @property
    def largest(self) -> float:
        """A bound on it, on this rank."""
        spikes = sum(float(np.abs(weights) @ points.largest) for weights, points in self.at_points)
        return spikes + sum(abs(weight) * profile.largest for weight, profile in self.parts)

    def added_to(self, x: Vector, factor: float) -> Vector:
        """x + factor × this. It may overwrite x."""
        x = x if self.axis is None else x.along(self.axis)
        for weight, profile in self.parts:
            for index, values in profile.pieces if weight else ():
                kernels.passes.update(x.values[index], 1, factor * weight, values)
            x.moved = x.moved + factor * weight * profile.masses
        for weights, points in self.at_points:
            points.add(factor * weights, x.values)
            x.moved = x.moved + factor * weights @ points.lines
        return x


def released(
    setup: Setup, layouts: Layouts, boundary: Boundary, releases: Iterable[Release], t: float
) -> Forcing:
    """Their masses, laid out like a state. `t` is when the walls are taken."""
    if not (due := list(releases)):
        return Forcing(layouts.last)
    points = _Points(setup, boundary, [each.at for each in due], t, layouts.state, "releases")
    return Forcing(layouts.last, at_points=[(np.array([each.mass for each in due]), points)])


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
        self._parts: list[tuple[Signal | None, _Profile]] = []
        self._wells: list[tuple[Signals, _Points]] = []
        self._whole: list[Sampler] = []
        with faults.deferred():
            self._separate(source, time)
            if wells:
                rates = Signals([well.rate for well in wells], switches, time)
                at = [well.at for well in wells]
                points = _Points(setup, boundary, at, time.at(0.5), self._block, "wells")
                self._wells.append((rates, points))

    def over(self, span: Span, t: float, mean: float = 1.0, rise: float = 0.0) -> Forcing:
        """`mean` × their mean over the span, or their value at t; and `rise` × their rise.

        That rise is from the span's first half to its second.
        """
        stages, parts, at_points = [(span, t, mean)] * bool(mean), [], []
        if rise:
            early, late = span.parts(2)
            stages += (early, early.middle, -rise), (late, late.middle, rise)
        with self._faults.deferred():
            for signal, profile in self._parts:
                weight = (
                    sum(w * signal.over(part, at) for part, at, w in stages) if signal else mean
                )
                parts.append((weight, profile))
            for rates, points in self._wells if stages else ():
                weights = reduce(np.add, (w * rates.over(part) for part, _, w in stages))
                at_points.append((weights, points))
            if self._whole:
                slabs = (
                    reduce(np.add, (w * self._over(sample, part, at) for part, at, w in stages))
                    for sample in self._whole
                )
                parts.append((1.0, self._profile(slabs)))
        return Forcing(self.axis, parts, at_points)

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
                signal = Signal(replace(source, node=in_time), self._switches, time, is_integrated)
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
            total = total + (end - start) * integral(partial(_at_share, sample, start, end), noise)
        return total / span.length


def _at_share(sample: Sampler, start: float, end: float, share: float) -> Array:
    return sample(t=start + share * (end - start))
