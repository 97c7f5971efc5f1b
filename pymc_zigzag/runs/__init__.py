"""Running the chains of `sample` and `resume` in rounds, until they have reached their goal."""
