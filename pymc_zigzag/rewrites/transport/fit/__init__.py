"""Fitting the map's numbers to the model, and judging whether the map pays."""
