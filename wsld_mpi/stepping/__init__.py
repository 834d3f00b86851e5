"""Time alone: schemes, step control and pointwise integration. It writes nothing."""
