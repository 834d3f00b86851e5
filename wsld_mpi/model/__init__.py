"""The equation on its grid, as a sum of terms, and the state of a run. It knows no time scheme."""
