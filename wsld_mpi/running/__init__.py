"""One job: the loop over its steps, the monitors that watch it, and its record."""
