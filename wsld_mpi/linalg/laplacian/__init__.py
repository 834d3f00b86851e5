"""The fractional Laplacian on the whole grid: its product and its preconditioner."""
