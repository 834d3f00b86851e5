"""The nodes at which species react, at the start of a step. Local failures wait in `faults`."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import islice
from typing import NamedTuple

import numpy as np
from mpi4py import MPI

from wsld_mpi.case.setup import Span
from wsld_mpi.errors import BlowUp
from wsld_mpi.grid import Array, magnitude
from wsld_mpi.model.mixture import Mixture
from wsld_mpi.parallel.faults import Faults
from wsld_mpi.stepping.reactions import NOTHING
from wsld_mpi.stepping.rosenbrock import Flow, StuckAt, integrate

_SAMPLES = 1024  # of a box; a third of their coordinates lies at each of its ends


class Survey(NamedTuple):
    """Of the Jacobian of R / M, the largest on any rank. None depends on units."""

    fastest: float  # about the largest eigenvalue, in size
    growth: float  # the most that some species can grow while the others stand still
    own: list[float]  # the size of each diagonal entry


@dataclass(frozen=True)
class Vessels:
    """Arrays are laid out as by `Mixture`."""

    mixture: Mixture
    u: Array
    inverse: Array | None  # 1 / M
    scales: Array
    span: Span
    faults: Faults
    is_stiff: bool = False

    def rates(self) -> Array:
        """R(u)."""
        found = np.zeros(self.u.shape)
        with self.faults.deferred():
            for part, flow in self._flows(NOTHING):
                found[:, part] = flow.reaction(self.u[:, part], self.span.middle)
        return found

    def survey(self, enough: float = 0.0) -> Survey:
        """Collective. A bound over the range of the values serves if its `fastest` is `enough`."""
        if (
            enough
            and self.mixture.is_uniform
            and (bound := self._over_the_range()).fastest <= enough
        ):
            return bound
        found = np.zeros(2 + len(self.u))
        with self.faults.deferred():
            for part, flow in self._flows(NOTHING):
                found = np.fmax(found, self._sizes(flow, self.u[:, part]))
        return self._agreed(found)

    def _over_the_range(self) -> Survey:
        """At the corners of the box that holds all nodes' values, and at points within."""
        inverse = np.ones((len(self.u), 1)) if self.inverse is None else self.inverse
        own = [each.max(axis=1, initial=-np.inf) for each in (self.u, inverse)]
        ends = np.array([*own, -self.u.min(axis=1, initial=np.inf)])[..., None]
        self.faults.comm.Allreduce(MPI.IN_PLACE, ends, op=MPI.MAX)
        shares = np.random.default_rng(0).uniform(-1, 2, (len(self.u), _SAMPLES)).clip(0, 1)
        u, found = shares * ends[0] - (1 - shares) * ends[2], np.zeros(2 + len(self.u))
        with self.faults.deferred():
            for _, flow in islice(self._flows(NOTHING), 1):
                found = self._sizes(replace(flow, inverse=ends[1]), u)
        return self._agreed(np.nan_to_num(found, nan=np.inf))

    def _sizes(self, flow: Flow, u: Array) -> Array:
        t = self.span.middle
        slopes = flow.jacobian(u, t, self.span.length, flow.reaction(u, t))
        pairs, diagonal = slopes * slopes.swapaxes(0, 1), np.einsum("aan->an", slopes)
        mutual = np.sqrt(np.maximum(pairs, 0)).sum(axis=0) - np.abs(diagonal)
        fastest = math.sqrt(magnitude(np.abs(pairs).sum(axis=(0, 1))))
        return np.array([fastest, (diagonal + mutual).max(initial=0), *map(magnitude, diagonal)])

    def _agreed(self, sizes: Array) -> Survey:
        self.faults.comm.Allreduce(MPI.IN_PLACE, sizes, op=MPI.MAX)
        fastest, growth, *each = sizes.tolist()
        return Survey(fastest, growth, each)

    def followed(self, feed: Array, tolerance: float) -> Array:
        """u after the step, under du/dt = R(u) / M + feed."""
        new = np.zeros(self.u.shape)
        with self.faults.deferred():
            for part, flow in self._flows(feed):
                if not np.isfinite(flow.feed.sum()):  # the cause lies elsewhere
                    new[:, part] = flow.feed
                    continue
                try:
                    new[:, part] = integrate(flow, self.u[:, part].copy(), self.span, tolerance)
                except StuckAt as stuck:
                    raise self._blow_up(stuck.args[0]) from None
        return new

    def _flows(self, feed: Array) -> Iterator[tuple[slice, Flow]]:
        feed, conserved = np.broadcast_to(feed, self.u.shape), self.mixture.conserved
        for part, rates in self.mixture.slabs:
            inverse = None if self.inverse is None else self.inverse[:, part]
            yield part, Flow(rates, inverse, feed[:, part], self.scales, conserved, self.is_stiff)

    def _blow_up(self, values: list[float]) -> BlowUp:
        pairs = zip(self.mixture.fields, values, strict=True)
        state = ", ".join(f"{name} = {value:.6g}" for name, value in pairs)
        return BlowUp(
            f"the reactions of the species blow up or are not finite near {state}. If the solution "
            "should stay finite, take more steps or set time.tolerance"
        )
