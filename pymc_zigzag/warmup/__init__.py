"""Warm-up: one loop over windows of draws, which tunes a candidate and tries its rivals."""
