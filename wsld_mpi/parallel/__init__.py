"""Starting MPI, who owns which nodes, transposes, and errors agreed by all ranks."""
