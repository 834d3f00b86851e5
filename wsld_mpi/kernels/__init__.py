"""Loops that Numba compiles. Import this package only where a kernel is about to run."""
