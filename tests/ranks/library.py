"""The Python interface on several ranks."""

import dense
import numpy as np
import petsc_checks
import pytest
from mpi4py import MPI
from problems import changed, distance, solve, uneven

import wsld_mpi

world = MPI.COMM_WORLD
PLANE = uneven(9, 14)
expected = solve(PLANE).u[-1]

group = world.Split(world.rank % 2)
own_case = changed(PLANE, x__alpha=1.2 + 0.5 * (world.rank % 2))
assert distance(solve(own_case, comm=group).u[-1, 1:-1, 1:-1], dense.solve(own_case)) < 1e-8

*_, last = wsld_mpi.states(wsld_mpi.Case(**PLANE))
assert last.u.size < expected.size and distance(last.u, expected[last.index]) < 1e-12

with wsld_mpi.solve(wsld_mpi.Case(**PLANE), "shared.h5") as result:
    assert distance(result.u[-1], expected) < 1e-12


def failing(x, t):
    if world.rank == 1 and t > 0.05:
        raise ZeroDivisionError("only here")
    return x


with pytest.raises(wsld_mpi.RunError, match=r"rank 1 failed.*only here") as caught:
    solve(PLANE, problem__source=failing)
assert isinstance(caught.value.__cause__, ZeroDivisionError) == (world.rank == 1)

left = np.linspace(0.1, 3, 199)
matrix, pc = wsld_mpi.Operator(1.7, 200, 0.01, left=left, right=1).as_petsc(0.005)
from petsc4py import PETSc  # noqa: E402

ksp = PETSc.KSP().create(world)
ksp.setPC(pc)
ksp.setTolerances(rtol=1e-12)
x, b = matrix.createVecs()
rhs, own = np.cos(np.arange(199.0)), slice(*b.getOwnershipRange())
b.array[:] = rhs[own]
ksp.solve(b, x)
toeplitz = dense.left_matrix(1.7, 199) / 0.01**1.7
known = np.linalg.solve(np.eye(199) - 0.005 * (left[:, None] * toeplitz + toeplitz.T), rhs)
assert 0 < ksp.getIterationNumber() < 20 and x.getLocalSize() < 199
assert distance(x.array, known[own]) < 1e-9
for check in petsc_checks.CHECKS:
    for given in petsc_checks.PLAIN, petsc_checks.CORRECTED:
        check(petsc_checks.Pair(given, world))
print("checked")
