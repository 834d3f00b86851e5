"""Time stepping: produces states and writes nothing."""
