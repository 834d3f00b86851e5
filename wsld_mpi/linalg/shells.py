"""What PETSc sees of ours: a matrix-free or an assembled Mat, and a PC."""

import atexit
import math
from functools import cache

import numpy as np
from petsc4py import PETSc

from wsld_mpi.linalg.matrix import Kernel, Matrix, Preconditioner, WholeMatrix

_with_python_side: list[PETSc.Object] = []


def track(owned: PETSc.Object) -> None:
    _with_python_side[:] = [*(each for each in _with_python_side if each.handle), owned]


@atexit.register
def _abandon_survivors() -> None:
    """PETSc 3.18 would destroy them after Python has ended, and crash in their callbacks."""
    for each in _with_python_side:
        if each.handle:
            each.incRef()


@cache
def _log_event(name: str) -> PETSc.LogEvent:
    return PETSc.Log.Event(name)


def say(viewer: PETSc.Viewer, text: str) -> None:
    if viewer.getType() == PETSc.Viewer.Type.ASCII:
        viewer.printfASCII(f"{text}\n")


class Shell:
    """The Python side of a PETSc object. PETSc fixes the names of its methods."""

    def __init__(self, matrix: Matrix) -> None:
        self.matrix, self.batch = matrix, 0

    def _run(self, event: str, kernel: Kernel, x: PETSc.Vec, y: PETSc.Vec) -> None:
        shape = self.matrix.shape
        with _log_event(event):
            kernel(self.batch, x.array_r.reshape(shape), y.array_w.reshape(shape))


class MatShell(Shell):
    def __init__(self, matrix: Matrix, name: str) -> None:
        super().__init__(matrix)
        self._name = name

    def mult(self, mat: PETSc.Mat, x: PETSc.Vec, y: PETSc.Vec) -> None:
        self._run("WSLDProduct", self.matrix.multiply, x, y)

    def view(self, mat: PETSc.Mat, viewer: PETSc.Viewer) -> None:
        say(viewer, f"WSLD step matrix, {self._name}: {self.matrix.description}")


class WholeMatShell(MatShell):
    matrix: WholeMatrix

    def getDiagonal(self, mat: PETSc.Mat, diagonal: PETSc.Vec) -> None:
        diagonal.array_w[:] = self.matrix.diagonal().ravel()


class PCShell(Shell):
    def __init__(self, matrix: Matrix, preconditioner: Preconditioner, pc: PETSc.PC) -> None:
        """Makes itself the Python side of `pc`."""
        super().__init__(matrix)
        self._preconditioner = preconditioner
        pc.setType(PETSc.PC.Type.PYTHON)
        pc.setPythonContext(self)
        track(pc)

    def apply(self, pc: PETSc.PC, x: PETSc.Vec, y: PETSc.Vec) -> None:
        self._run("WSLDPrecondition", self._preconditioner.apply, x, y)

    def view(self, pc: PETSc.PC, viewer: PETSc.Viewer) -> None:
        say(viewer, f"WSLD {self._preconditioner.description}")


def _sizes(matrix: Matrix) -> tuple[tuple[int, int], tuple[int, int]]:
    own = math.prod(matrix.shape)
    sizes = own, matrix.comm.allreduce(own)
    return sizes, sizes


def matrix_free(matrix: Matrix, name: str) -> PETSc.Mat:
    shell = (WholeMatShell if isinstance(matrix, WholeMatrix) else MatShell)(matrix, name)
    mat = PETSc.Mat().createPython(_sizes(matrix), shell, comm=matrix.comm)
    track(mat)
    mat.setUp()
    return mat


def assembled(matrix: WholeMatrix, mat: PETSc.Mat | None = None) -> PETSc.Mat:
    """Assemble the dense block of each line, into `mat` if the pattern is already there."""
    (own, total), _ = sizes = _sizes(matrix)
    first = matrix.comm.scan(own) - own
    parts = matrix.numbered_operators(np.arange(first, first + own).reshape(matrix.shape))
    if mat is None:
        width = sum(operator.size for operator, _ in parts)
        counts = min(width, own), min(width, total - own)
        mat = PETSc.Mat().createAIJ(sizes, nnz=counts, comm=matrix.comm)
    else:
        mat.zeroEntries()
    for operator, numbers in parts:
        for line, columns in enumerate(numbers.astype(PETSc.IntType)):
            rows = columns[operator.rows.start : operator.rows.stop]
            mat.setValues(rows, columns, -operator.dense(line), addv=True)
    mat.assemble()
    mat.shift(1.0)
    return mat
