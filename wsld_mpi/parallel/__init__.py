"""Who owns which nodes, transposes, FFTs, and errors agreed by all ranks."""
