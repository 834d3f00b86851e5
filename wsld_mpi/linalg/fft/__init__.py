"""Fourier transforms of lines and grids, and the order in which they need their values."""
