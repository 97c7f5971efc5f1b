"""One chain and its health."""
