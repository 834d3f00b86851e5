"""From the unknowns of a rank's lines to their faces, and back."""

from collections.abc import Mapping

import numpy as np
from mpi4py import MPI

from wsld_mpi.case.ends import Datum, End
from wsld_mpi.grid import Array, Block
from wsld_mpi.parallel.layouts import Layouts
from wsld_mpi.parallel.transpose import Transpose

_HALO = 8  # more than an end reads of its neighbours


class Staggering:
    """Arrays are (lines, rows). Where ranks share a line, each method is collective."""

    def __init__(self, layouts: Layouts, ends: tuple[End, ...]) -> None:
        self._ends, cells = ends, layouts.grid.cells[ends[0].axis]
        unknowns, faces = layouts.grid.unknowns.nodes[ends[0].axis], range(cells)
        self._cells, self._unknowns = cells, unknowns
        self._nodes, self._faces = unknowns, faces  # this rank's
        self._near_faces, self._near_nodes = faces, range(cells + 1)  # those it needs
        self._exchanges: tuple[Transpose, Transpose] | None = None
        if layouts.is_line_split:
            rank, by_node, by_face = (
                layouts.comm.rank,
                layouts.parts(unknowns),
                layouts.parts(faces),
            )
            near_nodes = [_with_halo(part, cells + 1) for part in by_face]
            near_faces = [_with_halo(part, cells) for part in by_node]
            self._nodes, self._faces, self._near_nodes, self._near_faces = (
                each[rank].nodes[0] for each in (by_node, by_face, near_nodes, near_faces)
            )
            self._exchanges = (
                Transpose(layouts.comm, by_node, near_nodes, has_halo=True),
                Transpose(layouts.comm, by_face, near_faces, has_halo=True),
            )

    def to_faces(self, values: Array, data: Mapping[int, Datum]) -> tuple[Array, Array]:
        """The values at the nodes below and above each face."""
        nodes = self._gather_nodes(values)
        for end in self._ends_in(self._near_nodes, self._cells):
            end.fill(nodes[:, ::-1] if end.side else nodes, data.get(end.side, 0.0))
        return self._beside_faces(nodes)

    def extended(self, values: Array) -> tuple[Array, Array]:
        """The same for a quantity that only the unknowns have. An end takes its neighbour's."""
        nodes = self._gather_nodes(values)
        for end in self._ends_in(self._near_nodes, self._cells):
            if not end.takes_flux:
                nodes[:, -end.side] = nodes[:, -2 if end.side else 1]
        return self._beside_faces(nodes)

    def to_nodes(self, q: Array, data: Mapping[int, Datum]) -> tuple[Array, Array]:
        """D q, and as (2, lines) this rank's share of what enters through the ends."""
        if self._exchanges:
            q = self._exchanges[1](q[0])[None]
        change, inflow = np.zeros((len(q), q.shape[1] + 1)), np.zeros((2, len(q)))
        np.subtract(q[:, 1:], q[:, :-1], out=change[:, 1:-1])
        for end in self._ends_in(self._near_faces, self._cells - 1):
            seen, flux = (change[:, ::-1], -q[:, -1:]) if end.side else (change, q)
            entered = end.close(seen, flux, data.get(end.side, 0.0))
            if self._unknowns[-end.side] in self._nodes:
                inflow[end.side] = entered
        return _part(change, self._near_faces.start, self._nodes), inflow

    def node_means(self, q: Array) -> Array:
        """Of a quantity on the faces. An end takes its one face's."""
        if self._exchanges:
            q = self._exchanges[1](q[0])[None]
        padded = np.concatenate([q[:, :1], q, q[:, -1:]], axis=1)
        return _part(padded[:, :-1] + padded[:, 1:], self._near_faces.start, self._nodes) / 2

    def _gather_nodes(self, values: Array) -> Array:
        nodes = np.zeros((len(values), len(self._near_nodes)))
        if self._exchanges:
            self._exchanges[0](values[0], nodes[0])
        else:
            _part(nodes, 0, self._nodes)[...] = values
        return nodes

    def _beside_faces(self, nodes: Array) -> tuple[Array, Array]:
        first = self._near_nodes.start
        return _part(nodes, first, self._faces), _part(nodes, first - 1, self._faces)

    def _ends_in(self, points: range, last: int) -> list[End]:
        return [end for end in self._ends if end.side * last in points]


class Ring:
    """The same for periodic lines, where a rank has the face above each of its nodes."""

    def __init__(self, line_comm: MPI.Comm) -> None:
        self._comm = line_comm

    def to_faces(self, values: Array, data: Mapping[int, Datum]) -> tuple[Array, Array]:
        return values, self._turned(values, 1)

    def extended(self, values: Array) -> tuple[Array, Array]:
        return self.to_faces(values, {})

    def to_nodes(self, q: Array, data: Mapping[int, Datum]) -> tuple[Array, Array]:
        return q - self._turned(q, -1), np.zeros((2, len(q)))

    def node_means(self, q: Array) -> Array:
        return (q + self._turned(q, -1)) / 2

    def _turned(self, values: Array, step: int) -> Array:
        """Those of the next points, or of the ones before."""
        turned = np.roll(values, -step, axis=1)
        if self._comm.size > 1:
            firsts, rank = self._comm.allgather(values[0, ::step][:1]), self._comm.rank
            others = (firsts[(rank + step * k) % len(firsts)] for k in range(1, len(firsts) + 1))
            turned[0, ::step][-1:] = next(each for each in others if each.size)
        return turned


def _with_halo(part: Block, count: int) -> Block:
    own = part.nodes[0]
    wider = range(max(own.start - _HALO, 0), min(own.stop + _HALO, count))
    return part.with_nodes(0, wider if own else range(0))


def _part(values: Array, first: int, points: range) -> Array:
    """Of rows that start at the point `first`."""
    return values[:, points.start - first : points.stop - first] if points else values[:, :0]
