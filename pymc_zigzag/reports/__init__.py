"""Efficiency, comparisons and plots, for the result of any sampler."""
