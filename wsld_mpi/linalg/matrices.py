"""A system as PETSc sees it: a matrix-free or an assembled Mat, and a PC."""

import atexit
import math
from collections.abc import Callable
from functools import cache

import numpy as np
from petsc4py import PETSc

from wsld_mpi.grid import Array
from wsld_mpi.linalg.systems import System, WholeSystem

_with_python_side: list[PETSc.Object] = []


def _track(owned: PETSc.Object) -> None:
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


class _Shell:
    """The Python side of a PETSc object. PETSc fixes the names of its methods."""

    def __init__(self, system: System, name: str) -> None:
        self.system = system
        self.name = name
        self.batch = 0

    def _run(
        self, event: str, kernel: Callable[[int, Array, Array], None], x: PETSc.Vec, y: PETSc.Vec
    ) -> None:
        shape = self.system.shape
        with _log_event(event):
            kernel(self.batch, x.array_r.reshape(shape), y.array_w.reshape(shape))

    @staticmethod
    def _print(viewer: PETSc.Viewer, text: str) -> None:
        if viewer.getType() == PETSc.Viewer.Type.ASCII:
            viewer.printfASCII(f"{text}\n")


class StepMatrix(_Shell):
    def mult(self, matrix: PETSc.Mat, x: PETSc.Vec, y: PETSc.Vec) -> None:
        self._run("WSLDProduct", self.system.multiply, x, y)

    def view(self, matrix: PETSc.Mat, viewer: PETSc.Viewer) -> None:
        self._print(viewer, f"WSLD step matrix, {self.name}: {self.system.matrix_description}")


class WholeStepMatrix(StepMatrix):
    system: WholeSystem

    def getDiagonal(self, matrix: PETSc.Mat, diagonal: PETSc.Vec) -> None:
        diagonal.array_w[:] = self.system.diagonal().ravel()


class Preconditioner(_Shell):
    def apply(self, pc: PETSc.PC, x: PETSc.Vec, y: PETSc.Vec) -> None:
        self._run("WSLDPrecondition", self.system.precondition, x, y)

    def view(self, pc: PETSc.PC, viewer: PETSc.Viewer) -> None:
        self._print(viewer, f"WSLD {self.system.preconditioner_description}")

    def attach(self, pc: PETSc.PC) -> None:
        pc.setType(PETSc.PC.Type.PYTHON)
        pc.setPythonContext(self)
        _track(pc)


def _sizes(system: System) -> tuple[tuple[int, int], tuple[int, int]]:
    own = math.prod(system.shape)
    sizes = own, system.comm.allreduce(own)
    return sizes, sizes


def matrix_free(system: System, name: str) -> PETSc.Mat:
    shell = (WholeStepMatrix if isinstance(system, WholeSystem) else StepMatrix)(system, name)
    matrix = PETSc.Mat().createPython(_sizes(system), shell, comm=system.comm)
    _track(matrix)
    matrix.setUp()
    return matrix


def assembled(system: WholeSystem, matrix: PETSc.Mat | None = None) -> PETSc.Mat:
    """Assemble the dense block of each line, into `matrix` if the pattern is already there."""
    (own, total), _ = sizes = _sizes(system)
    first = system.comm.scan(own) - own
    parts = system.numbered_operators(np.arange(first, first + own).reshape(system.shape))
    if matrix is None:
        width = sum(operator.size for operator, _ in parts)
        counts = min(width, own), min(width, total - own)
        matrix = PETSc.Mat().createAIJ(sizes, nnz=counts, comm=system.comm)
    else:
        matrix.zeroEntries()
    for operator, numbers in parts:
        for line, columns in enumerate(numbers.astype(PETSc.IntType)):
            rows = columns[operator.rows.start : operator.rows.stop]
            matrix.setValues(rows, columns, -operator.dense(line), addv=True)
    matrix.assemble()
    matrix.shift(1.0)
    return matrix
