"""The matrix and the PC of `Operator.as_petsc` under PETSc's own solvers, on any ranks."""

import numpy as np
from problems import distance
from scipy import linalg

import wsld_mpi

SIZE, SHIFT = 59, 0.02
RHS = np.cos(np.arange(SIZE))
PLAIN = {"left": np.linspace(0.1, 3, SIZE), "right": 1, "tempering": (4, 1)}
CORRECTED = {"left": 1 + RHS / 2, "right": 0.25 + RHS / 8, "walls": "corrected"}


class Pair:
    def __init__(self, given, comm):
        operator = wsld_mpi.Operator(1.6, SIZE + 1, 1 / (SIZE + 1), **given)
        self.mat, self.pc = operator.as_petsc(SHIFT, comm)
        from petsc4py import PETSc

        self.petsc, self.comm, self.rates = PETSc, comm, operator @ np.eye(SIZE)
        self.dense = np.eye(SIZE) - SHIFT * self.rates

    def vec(self, values):
        vec = self.mat.createVecRight()
        vec.array[:] = values[slice(*vec.getOwnershipRange())]
        return vec

    def image(self, method, values=RHS):
        y = self.vec(np.zeros(SIZE))
        method(self.vec(values), y)
        return self.whole(y)

    def whole(self, vec):
        return np.concatenate(self.comm.allgather(vec.array_r.copy()))

    def ksp(self, kind):
        ksp = self.petsc.KSP().create(self.comm)
        ksp.setType(kind)
        ksp.setPC(self.pc)
        ksp.setTolerances(1e-12, max_it=2000)
        return ksp


def arithmetic(pair):
    copy, blank = pair.mat.duplicate(copy=True), pair.mat.duplicate()
    copy.scale(-3)
    copy.shift(0.5)
    assert not pair.image(blank.mult).any()
    for mat, dense in (pair.mat, pair.dense), (copy, 0.5 * np.eye(SIZE) - 3 * pair.dense):
        assert distance(pair.image(mat.mult), dense @ RHS) < 1e-11
        assert distance(pair.image(mat.multTranspose), dense.T @ RHS) < 1e-11
        assert distance(pair.whole(mat.getDiagonal()), np.diag(dense)) < 1e-11
    other = np.sin(np.arange(SIZE) ** 2)
    forward, backward = pair.image(pair.pc.apply), pair.image(pair.pc.applyTranspose, other)
    assert abs(other @ forward - RHS @ backward) < 1e-12


def krylov_methods(pair):
    expected, ksp = np.linalg.solve(pair.dense, RHS), pair.ksp("bicg")
    assert distance(pair.image(ksp.solve), expected) < 1e-9 and ksp.its < 25
    ksp = pair.ksp("gmres")
    assert distance(pair.image(ksp.solveTranspose), np.linalg.solve(pair.dense.T, RHS)) < 1e-9
    ksp = pair.petsc.KSP().create(pair.comm)
    ksp.setType("lsqr")
    ksp.getPC().setType("none")  # it would want one for the normal equations
    ksp.setOperators(pair.mat)
    ksp.setTolerances(1e-12)
    assert distance(pair.image(ksp.solve), expected) < 1e-7
    pair.mat.shift(-1)  # the PC follows
    ksp = pair.ksp("gmres")
    assert distance(pair.image(ksp.solve), np.linalg.solve(-SHIFT * pair.rates, RHS)) < 1e-8
    assert ksp.its < 25


def time_stepper(pair):
    pair.mat.shift(-1)
    pair.mat.scale(-1 / SHIFT)
    start = np.sin(np.pi * np.arange(1, SIZE + 1) / (SIZE + 1))
    ts, u = pair.petsc.TS().create(pair.comm), pair.vec(start)
    ts.setProblemType(ts.ProblemType.LINEAR)
    ts.setType("beuler")
    ts.setRHSFunction(pair.petsc.TS.computeRHSFunctionLinear, u.duplicate())
    ts.setRHSJacobian(pair.petsc.TS.computeRHSJacobianConstant, pair.mat, pair.mat)
    ts.getKSP().setPC(pair.pc)
    ts.getKSP().setTolerances(1e-12)
    ts.setTimeStep(0.01)
    ts.setMaxSteps(5)
    ts.setExactFinalTime(ts.ExactFinalTime.STEPOVER)
    ts.solve(u)
    step = linalg.inv(np.eye(SIZE) - 0.01 * pair.rates)
    assert distance(pair.whole(u), np.linalg.matrix_power(step, 5) @ start) < 1e-9
    assert ts.getKSPIterations() < 5 * 20


CHECKS = arithmetic, krylov_methods, time_stepper
