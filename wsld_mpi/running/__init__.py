"""One run: its checks, its state and guard, its record and its stop."""
