"""An implicit Euler step of several species, by PETSc's SNES. All is collective.

Its unknowns are the species' changes, each over its scale. Its rows are divided by their sizes, so
that round-off leaves about ε in each.
"""

import math
from collections.abc import Callable, Sequence

import numpy as np
from petsc4py import PETSc

from wsld_mpi.grid import Array
from wsld_mpi.linalg import options
from wsld_mpi.linalg.shells import track
from wsld_mpi.parallel.faults import Faults
from wsld_mpi.stepping.steady.reactions import Reactions
from wsld_mpi.stepping.steady.species import Fields, SteadySpecies

ROUND_OFF = 8 * float(np.finfo(float).eps)  # in the root mean square of the rows
NOISY = 100  # times that, at which a formula's own cancellation may stop Newton's method
_FORCING = 1e-3  # of a linear solve; Newton's steps seldom gain more
_MOST_ITERATIONS = 600  # fast reactions between moving species take hundreds, and stall on restarts
_LEAST_RESTART, _BASIS = 30, 1e7  # the second is the numbers that its vectors may then hold


class _Shell:
    """The Python side of a Mat or a PC."""

    def __init__(self, kernel: Callable[[Array], Array]) -> None:
        self._kernel = kernel

    def mult(self, _: PETSc.Object, x: PETSc.Vec, y: PETSc.Vec) -> None:
        y.array_w[:] = self._kernel(x.array_r)

    apply = mult


class Newton:
    _start: list[Array]
    _diagonals: list[Array]
    _remembered: list[Array]
    _weights: Array

    def __init__(
        self, species: Sequence[SteadySpecies], reactions: Reactions, faults: Faults
    ) -> None:
        self._species, self._reactions, self._faults = species, reactions, faults
        self._cuts = np.cumsum([each.inside.size for each in species])
        own = int(self._cuts[-1])
        sizes = own, faults.comm.allreduce(own)
        self._root_of_count = math.sqrt(sizes[1])
        self._mat = PETSc.Mat().createPython((sizes, sizes), _Shell(self._times), comm=faults.comm)
        self._mat.setUp()
        self._x, self._b = self._mat.createVecs()
        self._snes = snes = PETSc.SNES().create(faults.comm)
        snes.setFunction(self._function, self._b)
        snes.setJacobian(self._jacobian, self._mat)
        self._ksp = ksp = snes.getKSP()
        ksp.setOptionsPrefix("steady_")  # the plain options are for each species' own solves
        ksp.setType("fgmres")
        ksp.setGMRESRestart(int(np.clip(_BASIS / sizes[1], _LEAST_RESTART, _MOST_ITERATIONS)))
        self._pc = pc = ksp.getPC()
        pc.setType(PETSc.PC.Type.PYTHON)
        pc.setPythonContext(_Shell(self._precondition))
        with options.adjusted({"steady_ksp_gmres_cgs_refinement_type": "refine_always"}, {}):
            snes.setFromOptions()
        for each in self._mat, snes, ksp, pc:
            track(each)

    def close(self) -> None:
        for each in self._snes, self._ksp, self._pc, self._mat, self._x, self._b:
            each.destroy()

    def step(
        self, fields: Sequence[Fields], sigma: float, rtol: float, most_iterations: int
    ) -> list[Array] | None:
        """The new solutions, or None. The reactions must be linearised at `fields`."""
        self._begin(fields, sigma)
        snes, floor = self._snes, ROUND_OFF * self._root_of_count
        snes.setTolerances(rtol, floor / 2, 0, most_iterations)
        forcing = rtol / 2 if self._reactions.is_linear else _FORCING
        self._ksp.setTolerances(forcing, floor / 8, max_it=_MOST_ITERATIONS)
        self._x.set(0)
        snes.solve(None, self._x)
        if snes.getConvergedReason() < 0 and not snes.getFunctionNorm() < NOISY * floor:
            return None
        return self._solutions(self._x.array_r)

    def unrest(self, fields: Sequence[Fields]) -> float:
        """The residual of the steady equation, in units of its round-off."""
        self._begin(fields, 0.0)
        rows = self._residual(self._start)
        return math.sqrt(self._faults.comm.allreduce(rows @ rows)) / self._root_of_count / ROUND_OFF

    def amplifier(
        self, fields: Sequence[Fields], sigma: float, rtol: float
    ) -> Callable[[Array], Array]:
        """What a step makes of a disturbance of those fields, as a vector of its unknowns."""
        self._begin(fields, sigma)
        self._prepare()
        self._ksp.setOperators(self._mat)
        self._ksp.setTolerances(rtol, 0.0, max_it=_MOST_ITERATIONS)
        inertia = self.joined([e.diagonal(sigma) - e.diagonal(0) for e in self._species], 0)

        def amplified(x: Array) -> Array:
            self._b.array_w[:] = self._weights * inertia * x
            self._ksp.solve(self._b, self._x)
            return self._x.array_r.copy()

        return amplified

    def joined(self, values: Sequence[Array], power: int = 1) -> Array:
        """As one vector, over that power of each species' scale."""
        parts = zip(self._species, values, self._reactions.scales**power, strict=True)
        return np.concatenate([(each.inside * v / scale).ravel() for each, v, scale in parts])

    def _split(self, x: Array) -> list[Array]:
        parts = zip(
            self._species, np.split(x, self._cuts[:-1]), self._reactions.scales, strict=True
        )
        return [scale * part.reshape(each.shape) for each, part, scale in parts]

    def _begin(self, fields: Sequence[Fields], sigma: float) -> None:
        self._start = [each["u"] for each in fields]
        self._diagonals = [each.diagonal(sigma) for each in self._species]
        self._remembered = [
            e.remembered(f, sigma) for e, f in zip(self._species, fields, strict=True)
        ]
        parts = zip(self._species, self._diagonals, self._reactions.sizes(), strict=True)
        sizes = [each.row_sizes + diagonal + own for each, diagonal, own in parts]
        self._weights = self.joined([1 / np.where(each > 0, each, 1) for each in sizes], 0)

    def _solutions(self, x: Array) -> list[Array]:
        return [u + change for u, change in zip(self._start, self._split(x), strict=True)]

    def _residual(self, values: list[Array]) -> Array:
        rates = self._reactions.rates(values)
        for k, (each, u) in enumerate(zip(self._species, values, strict=True)):
            supply = each.transport(u, with_data=True).values + each.source.values
            rates[k] = self._diagonals[k] * u - self._remembered[k] - supply - rates[k]
        return self._weights * self.joined(rates)

    def _function(self, _: PETSc.SNES, x: PETSc.Vec, f: PETSc.Vec) -> None:
        f.array_w[:] = self._residual(self._solutions(x.array_r))

    def _jacobian(self, snes: PETSc.SNES, x: PETSc.Vec, *_: PETSc.Mat) -> None:
        if not self._reactions.is_linear and snes.getIterationNumber():
            self._reactions.linearise(self._solutions(x.array_r))
        if not (self._reactions.is_linear and snes.getIterationNumber()):
            self._prepare()

    def _prepare(self) -> None:
        decays = self._reactions.decays(self._diagonals, [each.moves for each in self._species])
        for each, diagonal, decay in zip(self._species, self._diagonals, decays, strict=True):
            each.prepare(diagonal + decay)

    def _times(self, x: Array) -> Array:
        changes = self._split(x)
        parts = zip(
            self._species, changes, self._diagonals, self._reactions.times(changes), strict=True
        )
        rates = [d * v - each.transport(v).values - own for each, v, d, own in parts]
        return self._weights * self.joined(rates)

    def _precondition(self, x: Array) -> Array:
        """Each species in turn, given the others. Those that do not move come before and after."""
        rates = self._split(
            np.divide(x, self._weights, out=np.zeros(x.shape), where=self._weights > 0)
        )
        changes = [np.zeros(each.shape) for each in self._species]
        still = [k for k, each in enumerate(self._species) if not each.moves]
        moving = [k for k, each in enumerate(self._species) if each.moves]
        for k in still + moving + still * bool(moving):
            changes[k] = np.zeros(self._species[k].shape)
            given = self._reactions.times(changes)[k] if len(changes) > 1 else 0
            changes[k] = self._species[k].solve(rates[k] + given)
        return self.joined(changes)
