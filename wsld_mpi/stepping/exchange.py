"""The storage zones over one step, as a capacity M and a source g: M u_t = L u + f + R(u) + g.

Each zone is integrated exactly, for a u that is linear in time. With δ = u⁺ − u, z = (r + k) τ,
p = r / (r + k), and φ = (1 − e^−z) / z:

    m⁺ = e^−z m + p (1 − e^−z) u + p (1 − φ) δ
    M = R + Σ β (p² (1 − φ) + θ p k τ)
    τ g = Σ β (p (1 − e^−z) (m − p u) − p k τ u)

θ is ½, and tends to 1 where the zones' decay is stiff. A damped step holds u at u⁺ in the zones as
in the transport, so 1 − φ becomes 1 − e^−z and θ becomes 1. Only that keeps the order 2 at a
singular start.
"""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from mpi4py import MPI

from wsld_mpi import kernels
from wsld_mpi.grid import Array
from wsld_mpi.model.storage import Storage, Zones
from wsld_mpi.stepping.pointwise import phi
from wsld_mpi.stepping.reactions import NOTHING, lead


class _Weights(NamedTuple):
    """For each zone: of m, u and u⁺ in m⁺, and of m in τ g."""

    kept: Array
    of_old: Array
    of_new: Array
    returned: Array


class Exchange:
    """For steps of one length. Making it is collective."""

    def __init__(self, storage: Storage, tau: float, is_damped: bool, comm: MPI.Comm) -> None:
        self.key, self._zones, self._weights = (tau, is_damped), storage.zones, []
        capacity, decaying, self._taken = storage.instant, NOTHING, NOTHING
        for each in storage.zones:
            total, beta = each.rates + each.decay, each.capacities
            p = np.divide(each.rates, total, out=np.zeros(total.shape), where=total > 0)
            renewed = -p * np.expm1(-tau * total)
            with np.errstate(over="ignore", invalid="ignore"):
                follows = renewed if is_damped else p * tau * total * phi(-tau * total)[1]
            weights = np.exp(-tau * total), renewed - follows, follows, beta * renewed
            self._weights.append(_Weights(*weights))
            capacity = capacity + each.shape * (beta * p * follows).sum(axis=0)
            decaying = decaying + each.shape * (beta * p).sum(axis=0) * each.decay * tau
            self._taken = self._taken + each.shape * (beta * p * renewed).sum(axis=0)
        self._taken = self._taken + decaying
        self.capacity = capacity + decaying * (1 if is_damped else 0.5 + lead(-decaying / capacity))
        self.inverse_capacity: Array = 1 / self.capacity
        self.rows: Array = storage.inside / self.capacity  # of the transport
        self._following: Array = self.capacity - storage.instant
        self.least: float = comm.allreduce(float(self.capacity.min(initial=np.inf)), op=MPI.MIN)

    def returned(self, fields: Mapping[str, Array]) -> Array:
        """τ g, as a new array; or else a single 0."""
        total, u = NOTHING, fields["u"]
        for each, weights in zip(self._zones, self._weights, strict=True):
            values, taken = fields[each.name], NOTHING if total.ndim else self._taken
            if each.shape.size == taken.size == 1 and _are_uniform(each):
                own, factors = np.empty(u.shape), each.shape.item() * weights.returned.ravel()
                kernels.zones.gather(_rows(values), factors, -taken.item(), u.ravel(), own.ravel())
            else:
                own = each.shape * np.einsum("j...,j...", weights.returned, values) - taken * u
            total = np.add(own, total, out=own) if total.ndim else own
        return total

    def zones_after(self, fields: Mapping[str, Array], new: Array) -> dict[str, Array]:
        """Their fields, once u has become `new`."""
        found, u = {}, fields["u"]
        for each, (kept, of_old, of_new, _) in zip(self._zones, self._weights, strict=True):
            values = fields[each.name]
            if _are_uniform(each):
                found[each.name] = after = np.empty(values.shape)
                factors = (w.ravel() for w in (kept, of_old, of_new))
                kernels.zones.relax(_rows(values), *factors, u.ravel(), new.ravel(), _rows(after))
            else:
                found[each.name] = np.asarray(kept * values + of_old * u + of_new * new)
        return found

    def decayed(self, before: Mapping[str, Array], after: Mapping[str, Array]) -> Array:
        """The mass per volume that left u and is not in the zones; or else a single 0."""
        if not any(each.decay for each in self._zones):
            return NOTHING
        lost: Array = self._following * (after["u"] - before["u"]) - self.returned(before)
        for each in self._zones:
            gain = after[each.name] - before[each.name]
            lost = lost - each.shape * np.einsum("j...,j...", each.capacities, gain)
        return lost


def _are_uniform(zones: Zones) -> bool:
    return zones.rates.size == len(zones.rates)


def _rows(values: Array) -> Array:
    return values.reshape(len(values), values[0].size)
