"""Discrete unknowns, which are summed out and drawn back, or else held and moved in turn."""
