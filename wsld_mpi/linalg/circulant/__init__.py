"""The circulant preconditioner."""
