"""From a case to line operators: axes, ends and points."""
