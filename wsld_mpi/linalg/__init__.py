"""PETSc matrices, preconditioners and solvers."""
