"""Move fields between two grids of one box. Their nodes need not coincide."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from mpi4py import MPI
from scipy import sparse

from wsld_mpi import kernels
from wsld_mpi.case.ends import End
from wsld_mpi.grid import Array
from wsld_mpi.linalg.multigrid.lines import node_lengths
from wsld_mpi.operators.faces import WallShape
from wsld_mpi.parallel import ownership
from wsld_mpi.parallel.transpose import Transpose


class Transfer:
    """A sparse matrix along each axis, from the layout of the `start` axis to that of `end`."""

    def __init__(
        self, comm: MPI.Comm, matrices: Sequence[sparse.csr_matrix], start: int, end: int
    ) -> None:
        points = [range(matrix.shape[1]) for matrix in matrices]
        blocks = ownership.whole_lines(tuple(points), start, comm.size)
        self._shape = blocks[comm.rank].shape
        self._stages: list[tuple[Transpose | None, sparse.csr_matrix | None]] = []
        others = [axis for axis in range(len(matrices)) if axis not in (start, end)]
        for axis in start, *others, end:
            is_first, matrix = not self._stages, matrices[axis]
            here = ownership.whole_lines(tuple(points), axis, comm.size)
            move = None if is_first else Transpose(comm, blocks, here)
            self._stages.append((move, matrix if is_first or axis != start else None))
            points[axis] = range(matrix.shape[0])
            blocks = ownership.whole_lines(tuple(points), axis, comm.size)

    def __call__(self, values: Array) -> Array:
        """Collective."""
        values = values.reshape(self._shape)
        for move, matrix in self._stages:
            values = move(values) if move else values
            values = values if matrix is None else resampled(matrix, values)
        return values


def resampled(matrix: sparse.csr_matrix, values: Array) -> Array:
    """The matrix times each line along the last axis."""
    lines = np.ascontiguousarray(values).reshape(-1, matrix.shape[1])
    result = np.empty((len(lines), matrix.shape[0]))
    kernels.passes.resample(matrix.indptr, matrix.indices, matrix.data, lines, result)
    return result.reshape(*values.shape[:-1], matrix.shape[0])


def interpolation(ends: Sequence[End], fine: int, coarse: int) -> sparse.csr_matrix:
    """Linear, from the unknowns of a line of `coarse` cells to those of `fine` ones."""
    nodes = _unknowns(ends, fine)
    below, remainder = np.divmod(nodes * coarse, fine)
    columns, shares = np.append(below, below + 1), np.append(fine - remainder, remainder) / fine
    known = _unknowns(ends, coarse)
    if not ends:
        columns %= coarse
    for side, end in enumerate(ends):
        if end.is_outlet:
            columns[columns == side * coarse] = known[-side]
    rows = np.tile(np.arange(len(nodes)), 2)
    whole = sparse.csr_matrix((shares, (rows, columns)), (len(nodes), coarse + 2))
    whole.eliminate_zeros()
    return whole[:, known]


def restriction(ends: Sequence[End], fine: int, coarse: int) -> sparse.csr_matrix:
    """The interpolation's adjoint, which keeps the mass."""
    adjoint = interpolation(ends, fine, coarse).T
    before = node_lengths(ends, adjoint.shape[1]) / fine
    after = node_lengths(plain(ends), adjoint.shape[0]) / coarse
    return (sparse.diags(1 / after) @ adjoint @ sparse.diags(before)).tocsr()


def node_means(ends: Sequence[End], fine: int, coarse: int) -> sparse.csr_matrix:
    matrix = restriction(ends, fine, coarse)
    return (sparse.diags(1 / (matrix @ np.ones(matrix.shape[1]))) @ matrix).tocsr()


def face_means(fine: int, coarse: int) -> sparse.csr_matrix:
    """Over the fine cells, as far as each lies within a coarse one."""
    cuts = np.union1d(np.arange(fine + 1) * coarse, np.arange(coarse + 1) * fine)
    return sparse.csr_matrix((np.diff(cuts) / fine, (cuts[:-1] // fine, cuts[:-1] // coarse)))


def plain(ends: Sequence[End]) -> tuple[End, ...]:
    """As coarse grids have them."""
    return tuple(replace(end, shape=WallShape()) for end in ends)


def _unknowns(ends: Sequence[End], cells: int) -> Array:
    if not ends:
        return np.arange(cells)
    return np.arange(not ends[0].takes_flux, cells + ends[1].takes_flux)
