"""The reactions between species, on the nodes where they meet.

Arrays have a first axis that counts the species. Where these have the same unknowns, the rest is
their own layout. Otherwise it is the slabs of all nodes, on which an end node has its end's value.
"""

from collections.abc import Iterator, Mapping

import numpy as np

from wsld_mpi.case.fields import Field, Formula
from wsld_mpi.grid import AXIS_NAMES, Array, Block, Grid
from wsld_mpi.model.model import Model
from wsld_mpi.model.storage import Medium
from wsld_mpi.parallel.faults import Faults

_SLAB_NODES = 1 << 14  # an integrator's temporaries for a few species then stay in cache


class Rates:
    """All species' R at some nodes, as a function of arrays shaped (species, nodes)."""

    def __init__(
        self, fields: Mapping[str, Field], points: Mapping[str, Array], keeps_sign: bool
    ) -> None:
        self._fields, self._keeps_sign = fields, keeps_sign
        self._samplers = [field.at_points(points) for field in fields.values()]
        self._shape = np.broadcast_shapes(*(each.shape for each in points.values()))
        self._is_uniform = _are_uniform(fields)
        self.depends_on_time = any("t" in field.variables for field in fields.values())
        self.uses = _uses(fields)

    def __call__(
        self, u: Array, t: Array | float, at: Array | None = None, rows: Array | None = None
    ) -> Array:
        """`at` numbers the nodes, if not all are given. Only the `rows` that are set are found."""
        if self._keeps_sign:  # negative values are the scheme's ripples, on which R may blow up
            u = np.maximum(u, 0)
        known, shape = dict(zip(self._fields, u, strict=True)) | {"t": t}, u.shape[1:]
        if not self._is_uniform:
            known = {name: self._spread(values, at) for name, values in known.items()}
        found = np.empty(u.shape) if rows is None else np.zeros(u.shape)
        for number, sample in enumerate(self._samplers):
            if rows is None or rows[number]:
                values = sample(**known)
                if not self._is_uniform:
                    values = np.broadcast_to(values, self._shape).reshape(-1)
                    values = values if at is None else values[at]
                found[number] = values.reshape(shape if values.size > 1 else -1)
        return found

    def restoring(self, u: Array, t: Array | float, at: Array | None = None) -> Array:
        """The same, but a reaction that uses a species up also refills it from below 0.

        That is its odd continuation. It spares a stiff reaction the kink where a species is rare.
        """
        found = self(u, t, at)
        if not (self._keeps_sign and u.min() < 0):
            return found
        plain = found.copy()
        for number, nodes in enumerate(u < 0):
            if self.uses[number, number] and nodes.any():
                mirrored, when = u[:, nodes], t[nodes] if isinstance(t, np.ndarray) else t
                mirrored[number] *= -1
                where = np.flatnonzero(nodes) if at is None else at[nodes]
                used = self(mirrored, when, where) - plain[:, nodes]
                found[:, nodes] -= used * (used[number] < 0)
        return found

    def _spread(self, values: Array | float, at: Array | None) -> Array | float:
        if not np.ndim(values):
            return values
        whole = np.asarray(values)
        if at is not None:
            whole = np.full(np.prod(self._shape), whole[0])
            whole[at] = values
        return whole.reshape(self._shape)


class Mixture:
    """Collective. Local failures wait in `faults`."""

    def __init__(self, models: Mapping[str, Model], faults: Faults) -> None:
        self._models, self._faults, first = models, faults, next(iter(models.values()))
        kinds = {(each.setup.grid, each.layouts.is_line_split) for each in models.values()}
        self._is_shared, self.grid = len(kinds) == 1, first.setup.grid
        self.block: Block = first.layouts.state if self._is_shared else first.layouts.slab
        couplings = {name: each.setup.problem.coupling for name, each in models.items()}
        self.fields = {name: each.field for name, each in couplings.items() if each}
        self.conserved = first.network.conserved if first.network else np.zeros((0, len(models)))
        self._have_unit_capacity = all(each.medium == Medium() for each in models.values())
        self.uses, self.is_uniform = _uses(self.fields), _are_uniform(self.fields)
        self.slabs: list[tuple[slice, Rates]] = []
        with faults.deferred():
            keeps_sign = bool(first.network and first.network.keeps_sign)
            self.slabs = list(_by_slab(self.fields, self.grid, self.block, keeps_sign))

    def states(self, own: Mapping[str, Array], t: float) -> Array:
        """From each species' unknowns at that time."""
        if self._is_shared:
            return self.gathered(own)
        models = self._models
        return _stack([models[name].on_all_nodes(own[name], t, self._faults) for name in models])

    def gathered(self, own: Mapping[str, Array]) -> Array:
        """From values that broadcast over the unknowns. An end that holds a value gets 0."""
        found = []
        for name, model in self._models.items():
            layouts, values = model.layouts, np.broadcast_to(own[name], model.layouts.state.shape)
            if not self._is_shared:
                values = layouts.to_slab(np.ascontiguousarray(values))
                model.boundary.extrapolate(values, layouts.slab, layouts.comm)
            found.append(values)
        return _stack(found)

    def inverses(self, own: Mapping[str, Array]) -> Array | None:
        """From each species' 1 / M. None if that is 1 throughout."""
        if self._is_shared and self._have_unit_capacity:
            return None
        return self.gathered(own)

    def drift(self, start: float, end: float) -> Array | None:
        """How fast the values that the ends hold change, if any do."""
        if self._is_shared or not any(any(m.boundary.moving) for m in self._models.values()):
            return None
        held = np.zeros((2, len(self._models), *self.block.shape))
        with self._faults.deferred():
            for number, model in enumerate(self._models.values()):
                model.boundary.fill(held[0, number], self.block, start)
                model.boundary.fill(held[1, number], self.block, end)
        return _stack(held[1] - held[0]) / (end - start)

    def scattered(self, values: Array) -> dict[str, Array]:
        """Back to each species' unknowns."""
        rows = zip(
            self._models.items(), values.reshape(len(values), *self.block.shape), strict=True
        )
        return {n: row if self._is_shared else m.layouts.from_slab(row) for (n, m), row in rows}


def _are_uniform(fields: Mapping[str, Field]) -> bool:
    """Whether they are formulas that take any number of nodes, wherever those lie."""
    return all(isinstance(f, Formula) and not f.variables & {*AXIS_NAMES} for f in fields.values())


def _uses(fields: Mapping[str, Field]) -> Array:
    """Whether the reaction of a row uses the species of a column."""
    return np.array([[name in each.variables for name in fields] for each in fields.values()])


def _stack(rows: list[Array] | Array) -> Array:
    return np.array(rows).reshape(len(rows), rows[0].size)


def _by_slab(
    fields: Mapping[str, Field], grid: Grid, block: Block, keeps_sign: bool
) -> Iterator[tuple[slice, Rates]]:
    start = 0
    for slab in block.slabs(_SLAB_NODES):
        yield slice(start, start + slab.size), Rates(fields, grid.coordinates(slab), keeps_sign)
        start += slab.size
