"""The ways in, `ZigZag` and `sample`, and the results that they return."""
