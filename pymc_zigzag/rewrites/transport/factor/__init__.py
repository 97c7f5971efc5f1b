"""The map as it runs: a tape of scalar operations, and a sparse Cholesky factor."""
