"""Unbiased estimates of a tall likelihood's gradient from a batch of its rows."""
