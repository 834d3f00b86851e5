"""The source and the wells on a rank's nodes, as their mean over a span of time."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial, reduce
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy.special import roots_sh_legendre

from wsld_mpi import kernels
from wsld_mpi.case.fields import Field, Formula, Sampler
from wsld_mpi.case.setup import Setup
from wsld_mpi.case.structure import separated
from wsld_mpi.case.switches import Switches
from wsld_mpi.errors import InputError
from wsld_mpi.grid import Array, Block, magnitude
from wsld_mpi.model.boundary import Boundary
from wsld_mpi.model.points import PointMass
from wsld_mpi.stepping.timeline import Span

_ACCURACY = 1e-9  # of each integral, so that a million of them keep the mass to 1e-6
_RULES = roots_sh_legendre(3), roots_sh_legendre(5)
_PANELS = 1024  # over the run, so that a long step does not hide a brief rise from the rules


class _Profile(NamedTuple):
    slabs: list[tuple[Block, Array]]
    mass: float
    largest: float


class Sources:
    """A source with no switch is taken at one time, as in the paper. All else is integrated."""

    def __init__(
        self, setup: Setup, boundary: Boundary, block: Block, switches: Mapping[Field, Switches]
    ) -> None:
        self._block, self._rule = block, boundary.mass_rule
        grid, source, time = setup.grid, setup.problem.source, setup.time
        self._switches = switches[source]
        panel = time.duration / _PANELS
        terms = separated(source.node) if isinstance(source, Formula) else None
        is_integrated = bool(len(self._switches.times))
        # A source is a sum of signals in time, each with a profile; or else one whole field. Many
        # profiles take memory, and their sum can cancel, so only an integral is worth that.
        parts: list[tuple[_Signal | None, Field]] = []
        self._whole: list[tuple[Block, Sampler]] = []
        if isinstance(source, Formula) and terms and (is_integrated or len(terms) == 1):
            for signal, profile in () if source.is_zero else terms:
                field = replace(source, node=signal)
                parts.append(
                    (
                        _Signal(field, self._switches, panel, is_integrated),
                        replace(source, node=profile),
                    )
                )
        elif "t" not in source.variables:
            parts.append((None, source))
        else:
            self._whole = [(slab, source.sampler(grid, slab)) for slab in block.slabs()]
        self._profiles = [(signal, self._profile(field, setup)) for signal, field in parts]
        self._wells = [
            (
                _Signal(well.rate, switches[well.rate], panel),
                PointMass(setup, boundary, well.at, time.at(0.5), block),
            )
            for well in setup.problem.wells
        ]

    def add_to(
        self, values: Array, span: Span, t: float, factor: float, rise: float = 0.0
    ) -> tuple[float, Array]:
        """Add factor × the mean over `span`, or the value at `t`.

        `rise` adds that multiple of the rise from the span's first half to its second. Returns a
        bound on all that, and its masses for a `Tally`.
        """
        total, masses, stages = (
            0.0,
            np.zeros(2 * values.ndim + 1),
            [(span, t, factor)] * bool(factor),
        )
        if rise:
            early, late = span.parts(2)
            stages += (early, early.middle, -rise), (late, late.middle, rise)
        for signal, profile in self._profiles:
            weight = sum(w * signal.over(part, at) for part, at, w in stages) if signal else factor
            for slab, shape in profile.slabs if weight else ():
                kernels.passes.update(values[self._block.index(slab)], 1, weight, shape)
            masses[-1] += weight * profile.mass
            total += abs(weight) * profile.largest
        largest = 0.0
        for slab, sample in self._whole:
            added = reduce(np.add, (w * self._over(sample, part, at) for part, at, w in stages))
            values[self._block.index(slab)] += added
            masses[-1] += self._rule.weigh(added, slab)
            largest = max(largest, magnitude(added))
        for signal, point in self._wells:
            mass = sum(w * signal.over(part, at) for part, at, w in stages)
            total += point.add_to(values, mass)
            masses += mass * point.masses
        return total + largest, masses

    def _profile(self, field: Field, setup: Setup) -> _Profile:
        slabs = [
            (slab, field.sampler(setup.grid, slab)(t=setup.time.start))
            for slab in self._block.slabs()
        ]
        largest = max((magnitude(values) for _, values in slabs), default=0.0)
        return _Profile(slabs, sum(self._rule.weigh(v, slab) for slab, v in slabs), largest)

    def _over(self, sample: Sampler, span: Span, t: float) -> Array:
        if not len(self._switches.times):
            return sample(t=t)
        edges = [span.start, *self._switches.between(span.start, span.end).tolist(), span.end]
        total = np.zeros(())
        for start, end in pairwise(edges):  # in order, so that data is read a slice at a time
            total = total + (end - start) * _integral(partial(_at_share, sample, start, end))
        return total / span.length


class _Signal:
    """A function of time alone."""

    def __init__(
        self, field: Field, switches: Switches, panel: float, is_integrated: bool = True
    ) -> None:
        self._key, self._switches, self._panel = field.key, switches, panel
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
        panels = np.linspace(span.start, span.end, int(span.length / self._panel) + 2)
        edges = np.union1d(panels, self._switches.between(span.start, span.end))
        starts, widths = edges[:-1], np.diff(edges)
        total = float(
            _integral(lambda share: widths * self._sample(t=starts + share * widths)).sum()
        )
        if not np.isfinite(total):
            raise InputError(
                f"{self._key}: is not finite between t = {span.start:.6g} and {span.end:.6g}"
            )
        return total / span.length


def _at_share(sample: Sampler, start: float, end: float, share: float) -> Array:
    return sample(t=start + share * (end - start))


def _one_by_one(sample: Sampler, t: Array) -> Array:
    return np.array([sample(t=each) for each in t.tolist()])


def _integral(function: Callable[[float], Array]) -> Array:
    """From 0 to 1. Two Gauss rules settle most cases, at an eighth of the adaptive rule's cost."""
    rough, fine = (
        np.sum([weight * function(share) for share, weight in zip(*rule, strict=True)], axis=0)
        for rule in _RULES
    )
    if not magnitude(fine - rough) > _ACCURACY * magnitude(fine):
        return fine
    from scipy.integrate import quad_vec  # slow to import, and seldom needed

    return quad_vec(function, 0, 1, epsrel=_ACCURACY, norm="max", limit=200)[0]
