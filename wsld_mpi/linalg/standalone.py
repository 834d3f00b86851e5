"""One line's matrix a I + b L and its preconditioner, for solvers that are not ours.

They work in natural order, and in double precision so that any Krylov method may use them. PETSc
fixes the names of their methods.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc

from wsld_mpi.grid import Array
from wsld_mpi.linalg import shells
from wsld_mpi.linalg.circulant.preconditioner import LineCirculants
from wsld_mpi.linalg.fft.packing import choose_packing
from wsld_mpi.linalg.fft.product import FFTProduct
from wsld_mpi.linalg.matrix import AllLines, Kernel
from wsld_mpi.operators.line import LineOperator, Term
from wsld_mpi.parallel import ownership

# The preconditioner needs some share of I. This one is below the slowest wave of 10⁷ cells.
_STIFFEST = 1e16


class _Line:
    """A rank's rows of L."""

    def __init__(self, whole: LineOperator, comm: MPI.Comm) -> None:
        nodes = ownership.line_parts(range(whole.size), comm.size)[comm.rank].nodes[0]
        own = slice(nodes.start, nodes.stop)
        terms = tuple(
            replace(term, coefficient=term.coefficient[:, own], edge=term.edge[:, own])
            for term in whole.terms
        )
        diagonal = None if whole.diagonal is None else whole.diagonal[:, own]
        self.operator = replace(whole, rows=whole.rows[own], terms=terms, diagonal=diagonal)
        self.comm, self.packing = comm, choose_packing(1, whole.size, comm)
        self.norm = whole.norm
        # Near I, a product with I − A would lose the digits of A, whatever the units are.
        self._unit = whole.norm or 1.0
        self.product = self.scaled(1 / self._unit)

    def scaled(self, factor: float) -> FFTProduct:
        """I − factor × L."""
        given = self.operator
        terms = tuple(replace(t, coefficient=factor * t.coefficient) for t in given.terms)
        diagonal = None if given.diagonal is None else factor * given.diagonal
        return FFTProduct(replace(given, terms=terms, diagonal=diagonal), self.packing)

    def times(self, x: Array) -> Array:
        return self._unit * self.product.times(x)

    def transposed_times(self, x: Array) -> Array:
        given = self.operator
        y = np.zeros_like(x) if given.diagonal is None else given.diagonal[0] * x
        for term, mirrored in zip(given.terms, self._mirrored, strict=True):
            scaled = term.coefficient[0] * x
            at_edges = self.comm.allreduce(term.edge @ scaled)
            y += mirrored.times(scaled) + at_edges @ np.equal.outer(given.edge_nodes, given.rows)
        return y

    @cached_property
    def _mirrored(self) -> list[FFTProduct]:
        """The transpose of each term's Toeplitz matrix."""
        size, rows = self.operator.size, self.operator.rows
        ones = np.ones((1, len(rows)))
        terms = (
            Term(tuple((weight, part.mirror()) for weight, part in term.stencils), ones, ones[:0])
            for term in self.operator.terms
        )
        return [FFTProduct(LineOperator(size, 1, rows, (term,)), self.packing) for term in terms]


@dataclass
class _MatShell:
    line: _Line
    a: float
    b: float

    def as_mat(self) -> PETSc.Mat:
        sizes = len(self.line.operator.rows), self.line.operator.size
        mat = PETSc.Mat().createPython((sizes, sizes), self, comm=self.line.comm)
        shells.track(mat)
        mat.setUp()
        mat.assemble()
        return mat

    def mult(self, mat: PETSc.Mat, x: PETSc.Vec, y: PETSc.Vec) -> None:
        y.array_w[:] = self.a * x.array_r + self.b * self.line.times(x.array_r)

    def multTranspose(self, mat: PETSc.Mat, x: PETSc.Vec, y: PETSc.Vec) -> None:
        y.array_w[:] = self.a * x.array_r + self.b * self.line.transposed_times(x.array_r)

    def getDiagonal(self, mat: PETSc.Mat, diagonal: PETSc.Vec) -> None:
        diagonal.array_w[:] = self.a + self.b * self.line.operator.main_diagonal()[0]

    def shift(self, mat: PETSc.Mat, shift: float) -> None:
        self.a += shift

    def scale(self, mat: PETSc.Mat, factor: float) -> None:
        self.a, self.b = factor * self.a, factor * self.b

    def zeroEntries(self, mat: PETSc.Mat) -> None:
        self.a = self.b = 0.0

    def duplicate(self, mat: PETSc.Mat, option: int) -> PETSc.Mat:
        has_values = option == PETSc.Mat.DuplicateOption.COPY_VALUES
        return (replace(self) if has_values else replace(self, a=0.0, b=0.0)).as_mat()

    def copy(self, mat: PETSc.Mat, target: PETSc.Mat, structure: int) -> None:
        vars(target.getPythonContext()).update(vars(self))

    def view(self, mat: PETSc.Mat, viewer: PETSc.Viewer) -> None:
        shells.say(
            viewer, f"WSLD matrix {self.a:g} I {self.b:+g} L: {self.line.product.description}"
        )


class _PCShell:
    """It follows the shifts and scales of the PC's matrix, where that is one of ours."""

    def __init__(self, matrix: _MatShell) -> None:
        self._build(matrix)

    def setUp(self, pc: PETSc.PC) -> None:
        mat = pc.getOperators()[1]
        matrix = mat.getPythonContext() if mat.getType() == PETSc.Mat.Type.PYTHON else None
        if isinstance(matrix, _MatShell) and matrix != self._built_for:
            self._build(matrix)

    def apply(self, pc: PETSc.PC, x: PETSc.Vec, y: PETSc.Vec) -> None:
        self._run(self._circulants.apply, x, y)

    def applyTranspose(self, pc: PETSc.PC, x: PETSc.Vec, y: PETSc.Vec) -> None:
        self._run(self._circulants.apply_transposed, x, y)

    def view(self, pc: PETSc.PC, viewer: PETSc.Viewer) -> None:
        shells.say(viewer, f"WSLD {self._circulants.description}")

    def _build(self, matrix: _MatShell) -> None:
        """For size × (I − factor × L). Of an indefinite matrix, that is its definite likeness."""
        line, self._built_for = matrix.line, replace(matrix)
        size = max(abs(matrix.a), abs(matrix.b) * line.norm / _STIFFEST) or 1.0
        self._size = np.copysign(size, -matrix.b or matrix.a)
        product = line.scaled(abs(matrix.b) / size)
        self._lines = AllLines(product, product, line.comm)
        self._circulants = LineCirculants(product, "circulant", flexible=False)
        self._circulants.refresh()

    def _run(self, kernel: Kernel, x: PETSc.Vec, y: PETSc.Vec) -> None:
        self._lines.by_batch(kernel, x.array_r[None] / self._size, y.array_w[None])


def distributed_line(
    whole: LineOperator, shift: float, comm: MPI.Comm
) -> tuple[PETSc.Mat, PETSc.PC]:
    """I − shift × `whole`, and its preconditioner."""
    matrix = _MatShell(_Line(whole, comm), 1.0, -shift)
    mat, pc = matrix.as_mat(), PETSc.PC().create(comm)
    pc.setOperators(mat)
    pc.setType(PETSc.PC.Type.PYTHON)
    pc.setPythonContext(_PCShell(matrix))
    shells.track(pc)
    return mat, pc
