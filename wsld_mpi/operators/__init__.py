"""The WSLD operators as numbers: weights, stencils and symbols. No MPI."""
