"""One line's step matrix and preconditioner, for a KSP that is not ours."""

from dataclasses import replace

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc

from wsld_mpi.linalg import shells
from wsld_mpi.linalg.circulant.preconditioner import LineCirculants
from wsld_mpi.linalg.fft.packing import choose_packing
from wsld_mpi.linalg.fft.product import FFTProduct
from wsld_mpi.linalg.matrix import AllLines, BatchByBatch
from wsld_mpi.operators.line import LineOperator
from wsld_mpi.parallel import ownership


def distributed_line(whole: LineOperator, comm: MPI.Comm) -> tuple[PETSc.Mat, PETSc.PC]:
    """In natural order, and in double precision so that any Krylov method may use it."""
    nodes = ownership.line_parts(range(whole.size), comm.size)[comm.rank].nodes[0]
    own = slice(nodes.start, nodes.stop)
    terms = tuple(
        replace(term, coefficient=term.coefficient[:, own], edge=np.empty((0, len(nodes))))
        for term in whole.terms
    )
    operator = replace(whole, rows=whole.rows[own], terms=terms)
    product = FFTProduct(operator, choose_packing(1, whole.size, comm))
    matrix = AllLines(product, product, comm)
    preconditioner = BatchByBatch(matrix, LineCirculants(product, "circulant", flexible=False))
    preconditioner.refresh()
    mat, pc = shells.matrix_free(matrix, "one line"), PETSc.PC().create(comm)
    pc.setOperators(mat)
    shells.PCShell(matrix, preconditioner, pc)
    return mat, pc
