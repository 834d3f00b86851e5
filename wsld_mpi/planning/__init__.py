"""Before a run: check the case on its grid, and decide what it leaves to "auto"."""
