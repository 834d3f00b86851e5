"""Operators and their inverses, and the PETSc Mat, PC and KSP behind those."""
