"""The nodes at which species react, at the start of a step. Local failures wait in `faults`."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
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


class Survey(NamedTuple):
    """R(u), and of its Jacobian over M the largest on any rank. None depends on units."""

    rates: Array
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

    def survey(self) -> Survey:
        """Collective."""
        rates, found, t = np.zeros(self.u.shape), np.zeros(2 + len(self.u)), self.span.middle
        with self.faults.deferred():
            for part, flow in self._flows(NOTHING):
                rates[:, part] = own = flow.reaction(self.u[:, part], t)
                slopes = flow.jacobian(self.u[:, part], t, self.span.length, own)
                pairs, diagonal = slopes * slopes.swapaxes(0, 1), np.einsum("aan->an", slopes)
                mutual = np.sqrt(np.maximum(pairs, 0)).sum(axis=0) - np.abs(diagonal)
                fastest = math.sqrt(magnitude(np.abs(pairs).sum(axis=(0, 1))))
                found = np.fmax(
                    found, [fastest, (diagonal + mutual).max(), *map(magnitude, diagonal)]
                )
        self.faults.comm.Allreduce(MPI.IN_PLACE, found, op=MPI.MAX)
        fastest, growth, *each = found.tolist()
        return Survey(rates, fastest, growth, each)

    def followed(self, feed: Array, tolerance: float) -> Array:
        """u after the step, under du/dt = R(u) / M + feed."""
        new = self.u.copy()
        with self.faults.deferred():
            for part, flow in self._flows(feed):
                if not np.isfinite(flow.feed.sum()):  # the cause lies elsewhere
                    new[:, part] += flow.feed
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
