"""Spike-and-slab priors, written as an indicator times a coefficient, for the sticky Zig-Zag."""
