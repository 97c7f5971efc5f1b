"""Samplers of a rewritten model: the transport, subsampling and sticking."""
