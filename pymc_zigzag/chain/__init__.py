"""One chain, its health and its notices."""
