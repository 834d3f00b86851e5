"""The source and the wells on a rank's nodes, as their mean over a span of time."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial

import numpy as np
from scipy.special import roots_sh_legendre

from wsld_mpi.case.fields import Computed, Field, Formula, Sampler
from wsld_mpi.case.model import Setup
from wsld_mpi.case.structure import separated
from wsld_mpi.case.switches import Switches
from wsld_mpi.discretization.boundary import Boundary
from wsld_mpi.discretization.points import PointMass
from wsld_mpi.errors import InputError
from wsld_mpi.grid import Array, Block, magnitude
from wsld_mpi.stepping.timeline import Span

_ACCURACY = 1e-9  # of each integral, so that a million of them keep the mass to 1e-6
_RULES = roots_sh_legendre(3), roots_sh_legendre(5)
_PANELS = 1024  # over the run, so that a long step does not hide a brief rise from the rules


class Sources:
    """A source with no switch is taken at one time, as in the paper. All else is integrated."""

    def __init__(
        self, setup: Setup, boundary: Boundary, block: Block, switches: Mapping[Field, Switches]
    ) -> None:
        self._block, self._rule = block, boundary.mass_rule
        grid, source, time = setup.grid, setup.problem.source, setup.time
        self._switches = switches[source]
        panel = time.duration / _PANELS
        terms = None
        if len(self._switches.times) and isinstance(source, Formula):
            terms = separated(source.node)
        # A source is a sum of signals in time, each with a profile; or else one whole field.
        parts: list[tuple[_Signal | None, Field]] = [] if source.is_zero else [(None, source)]
        if terms is not None and isinstance(source, Formula):
            parts = [
                (
                    _Signal(replace(source, node=signal), self._switches, panel),
                    replace(source, node=profile),
                )
                for signal, profile in terms
            ]
        self._parts = [
            (signal, [(slab, field.sampler(grid, slab)) for slab in block.slabs()])
            for signal, field in parts
        ]
        self._wells = [
            (
                _Signal(well.rate, switches[well.rate], panel),
                PointMass(setup, boundary, well.at, time.at(0.5), block),
            )
            for well in setup.problem.wells
        ]

    def add_to(self, values: Array, span: Span, t: float, factor: float) -> tuple[float, Array]:
        """Add factor × the mean over `span`, or the value at `t`.

        Returns a bound on that, and its masses for a `Tally`.
        """
        total, masses = 0.0, np.zeros(2 * values.ndim + 1)
        for signal, slabs in self._parts:
            largest, weight = 0.0, factor * signal.mean(span) if signal else factor
            for slab, sample in slabs if weight else ():
                is_integrated = signal is None and len(self._switches.times)
                added = weight * (self._mean(sample, span) if is_integrated else sample(t=t))
                values[self._block.index(slab)] += added
                masses[-1] += self._rule.weigh(added, slab)
                largest = max(largest, magnitude(added))
            total += largest
        for signal, point in self._wells:
            mass = factor * signal.mean(span)
            total += point.add_to(values, mass)
            masses += mass * point.masses
        return total, masses

    def _mean(self, sample: Sampler, span: Span) -> Array:
        edges = [span.start, *self._switches.between(span.start, span.end).tolist(), span.end]
        pieces = list(zip(edges, np.diff(edges).tolist(), strict=False))

        def along(share: float) -> Array:
            return np.sum([width * sample(t=start + share * width) for start, width in pieces], 0)

        return _integral(along) / span.length


class _Signal:
    """A function of time alone."""

    def __init__(self, field: Computed, switches: Switches, panel: float) -> None:
        self._key, self._switches, self._panel = field.key, switches, panel
        sample = field.at_points({})
        self._constant = None if "t" in field.variables else float(sample())
        self._sample: Callable[..., Array] = sample
        if not isinstance(field, Formula):  # a function is promised one time at a call
            self._sample = partial(_one_by_one, sample)

    def mean(self, span: Span) -> float:
        if self._constant is not None:
            return self._constant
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
