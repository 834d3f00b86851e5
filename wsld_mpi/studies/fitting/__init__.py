"""Fit numbers of a case to measured curves."""
