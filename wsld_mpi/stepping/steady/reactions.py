"""The reactions of a steady case and their slopes: of one species, or of those that are coupled."""

from collections.abc import Mapping

import numpy as np
from mpi4py import MPI

from wsld_mpi.case.fields import Formula
from wsld_mpi.case.structure import is_linear
from wsld_mpi.grid import Array
from wsld_mpi.model.mixture import Mixture
from wsld_mpi.model.model import Model
from wsld_mpi.model.reaction import Rate
from wsld_mpi.parallel.faults import Faults

_NUDGE = 1e-7  # about the root of the precision
_FAINT = 1e-3  # of a species' scale: the least value of which the nudge is that share
_CHORD = 1e-8  # of the scale: too narrow to see, and far wider than the nudge
_BENT = 1.05  # R's fall over that width, against the next; a power of 0.96 has this
_HUGE = 2.0**200  # a nudge beside which any value is round-off, for a linear reaction
_EIGEN_NODES = 2048  # their eigenvalues take some milliseconds
_NEUTRAL = 1e-5  # of a node's fastest rate; the slopes' error makes a conserved sum grow so much


class Reactions:
    """Collective. A list has an array for each species, laid out like its state."""

    def __init__(self, models: Mapping[str, Model], faults: Faults) -> None:
        self._names, self._faults, self._first = [*models], faults, next(iter(models.values()))
        first = self._first
        self._t, self._mixture = first.setup.time.at(0.5), None
        if first.network:
            self._mixture = Mixture(models, faults)
        self._own = first.reaction(faults) if first.setup.problem.reaction else None
        fields = (each.setup.problem.any_reaction for each in models.values())
        self.is_linear = all(
            isinstance(f, Formula) and is_linear(f.node, "u") for f in fields if f is not None
        )
        self.scales = np.ones(len(models))
        self.slopes = np.zeros((len(models), len(models), 0))  # ∂R_row/∂u_column at each node

    def rates(self, values: list[Array]) -> list[Array]:
        return self._scattered(self._at(self._states(values)))

    def linearise(self, values: list[Array]) -> None:
        u, columns = self._states(values), []
        u = 0 * u if self.is_linear else u
        base = self._at(u)
        for number, scale in enumerate(self.scales):
            nudge = _HUGE if self.is_linear else _NUDGE * (np.abs(u[number]) + _FAINT * scale)
            moved = u.copy()
            moved[number] += nudge
            columns.append((self._at(moved) - base) / (moved[number] - u[number]))
        self.slopes = np.nan_to_num(np.stack(columns, axis=1), posinf=0, neginf=0)

    def times(self, changes: list[Array]) -> list[Array]:
        """The slopes × those."""
        return self._scattered(np.einsum("ijn,jn->in", self.slopes, self._gathered(changes)))

    def sizes(self) -> list[Array]:
        """Of the terms in each R, over that species' scale."""
        return self._scattered(self.scales @ np.abs(self.slopes) / self.scales[:, None])

    def decays(self, diagonals: list[Array], moves: list[bool]) -> list[Array]:
        """−∂R/∂u of each, less what comes back through the species that do not move."""
        own, still = -np.einsum("iin->in", self.slopes), np.logical_not(moves)
        if still.any() and not still.all():
            held = (np.maximum(own, 0) + self._gathered(diagonals))[still]
            back = np.einsum("ijn,jin,jn->in", self.slopes[:, still], self.slopes[still], 1 / held)
            own = own - np.c_[moves] * back
        return self._scattered(np.maximum(own, 0))

    def growth(self, capacities: list[Array], sinks: list[Array]) -> float:
        """A bound on the rate at which the reactions let a disturbance grow; 0 if they do not."""
        count, held = len(self.scales), self._gathered(capacities)
        inverse = np.divide(1, held, out=np.zeros(held.shape), where=held > 0)
        own = (np.einsum("iin->in", self.slopes) - self._gathered(sinks)) * inverse
        found = float(own.max(initial=0))
        if count > 1 and own.size:  # with every coupling taken to help the growth
            some = slice(None, None, own.shape[1] // _EIGEN_NODES + 1)
            bound = np.abs(self.slopes[..., some]) * inverse[:, None, some]
            bound[range(count), range(count)] = own[:, some]
            rates = np.linalg.eigvals(np.nan_to_num(bound.transpose(2, 0, 1)))
            is_real = rates.real.max(axis=1) > _NEUTRAL * np.abs(rates).max(axis=1)
            found = max(found, float(rates[is_real].real.max(initial=0)))
        return self._faults.comm.allreduce(found, op=MPI.MAX)

    def _at(self, u: Array) -> Array:
        """Of an array shaped (species, nodes)."""
        found = np.zeros(u.shape)
        if self._mixture:
            with self._faults.deferred():
                for nodes, rates in self._mixture.slabs:
                    found[:, nodes] = rates.restoring(u[:, nodes], self._t)
        elif self._own:
            state = u.reshape(self._first.layouts.state.shape)
            found[0] = self._own.by_slab(self._rate, self._t, self.scales[0], state).ravel()
        return found

    def _rate(self, rate: Rate, u: Array) -> Array:
        """Where the equation keeps u ≥ 0, a loose solve's negative noise must not grow.

        A root's slope is infinite at 0, which stops Newton's method. Close to 0 a chord stands in.
        """
        found, width = rate(u, self._t), _CHORD * self.scales[0]
        if not (self._first.kinetics.keeps_sign and u.min() < width):
            return found
        zero, near, further = (rate(np.full(u.shape, k * width), self._t) for k in range(3))
        is_root = (near < further + (zero - near) / _BENT) & (near < zero) & (further < near)
        found = np.where(u < 0, np.fmax(found, 0), found)
        return np.where(is_root & (u < width), zero + (near - zero) * u / width, found)

    def _states(self, values: list[Array]) -> Array:
        if self._mixture:
            return self._mixture.states(dict(zip(self._names, values, strict=True)), self._t)
        return self._gathered(values)

    def _gathered(self, values: list[Array]) -> Array:
        if self._mixture:
            return self._mixture.gathered(dict(zip(self._names, values, strict=True)))
        return np.broadcast_to(values[0], self._first.layouts.state.shape).reshape(1, -1)

    def _scattered(self, values: Array) -> list[Array]:
        if self._mixture:
            return [*self._mixture.scattered(values).values()]
        return [values.reshape(self._first.layouts.state.shape)]
