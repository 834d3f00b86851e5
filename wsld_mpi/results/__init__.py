"""Result files and checkpoints. Reading them needs neither MPI nor PETSc."""
