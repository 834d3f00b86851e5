"""Case files: schema, expressions and data. No MPI."""
