"""The state at which nothing changes."""
