"""Warm-up: the start, the whitening, the pace and the choice of method. Arrays only."""
